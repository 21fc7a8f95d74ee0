//! The FETs, Manufacturing Status and power mode after a write or a seal.

use serde_json::Value;

use crate::harness::{Bench, Run};

const CHG: u64 = 0x01;
const DSG: u64 = 0x04;
/// A chip that reloads its status at every chance, one that does so once, and one that never does.
const MONITORS: [&str; 3] = [
    "physics=full",
    "physics=basic",
    "physics=full,quirk=keeps-manufacturing-status",
];
const KEYS: &str = "unseal = [0x1234, 0x5678]\nfull_access = [0x9ABC, 0xDEF0]\n";

fn prepared(chip: &str, options: &str, lines: &[&str]) -> Bench {
    let bench = Bench::with(chip, options);
    for line in lines {
        bench.run(line).exits(0);
    }
    bench
}

/// A monitor with a small load, which keeps it awake and is too small for the body diode rule.
fn loaded(options: &str, lines: &[&str]) -> Bench {
    prepared("bq769142", &format!("{options},current=-30mA"), lines)
}

pub fn raw(bench: &Bench, name: &str) -> u64 {
    bench.get(name)["raw"].as_u64().unwrap()
}

pub fn fets(bench: &Bench) -> u64 {
    raw(bench, "FET Status") & 0x0F
}

fn state(bench: &Bench) -> [u64; 4] {
    [
        fets(bench),
        raw(bench, "Manufacturing Status"),
        raw(bench, "Battery Status.SLEEP_EN"),
        raw(bench, "Control Status.DEEPSLEEP"),
    ]
}

#[track_caller]
pub fn is_quiet(run: Run) {
    let run = run.exits(0);
    assert!(!run.stderr.contains("warning"), "{}", run.stderr);
}

const AUTONOMOUS: &str = "set 'Mfg Status Init.FET_EN=1'";

#[test]
fn a_write_leaves_a_monitor_as_it_was_found() {
    let starts: [(&[&str], u64); 10] = [
        (&[], 0),
        (&[AUTONOMOUS], CHG | DSG),
        (&["command FET_ENABLE on"], CHG | DSG),
        (&["command DSGTEST on", "command SLEEP_DISABLE"], DSG),
        (&[AUTONOMOUS, "command FET_ENABLE off"], 0),
        (&[AUTONOMOUS, "command ALL_FETS_OFF"], 0),
        (&["command FET_ENABLE on", "command DSG_PDSG_OFF"], CHG),
        (&[AUTONOMOUS, "command FET_CONTROL 0x0C"], DSG),
        (&[AUTONOMOUS, "command DEEPSLEEP"], 0),
        (&["command DSGTEST on", "command ALL_FETS_OFF"], 0),
    ];
    for options in MONITORS {
        for (lines, on) in starts {
            let bench = loaded(options, lines);
            let found = state(&bench);
            assert_eq!(found[0], on, "{options} {lines:?}");
            is_quiet(bench.run("set COV:Delay=99ms"));
            assert_eq!(state(&bench), found, "{options} {lines:?}");
        }
    }
}

#[test]
fn every_kind_of_write_keeps_the_state() {
    let start = [
        "command FET_ENABLE on",
        "command CHG_PCHG_OFF",
        "command PF_ENABLE off",
        "command SLEEP_DISABLE",
    ];
    let bench = loaded("physics=full,seed=3,stack=11V", &start);
    let found = state(&bench);
    bench.write("a.toml", "chip = 'bq769142'\n'OTC:Threshold' = '53 C'");
    bench.write("b.toml", "chip = 'bq769142'\n'OTC:Threshold' = '51 C'");
    bench.write("keys.toml", KEYS);
    bench.offline("convert b.toml b.gm.fs").exits(0);
    for line in [
        "apply a.toml",
        "restore",
        "otp check a.toml",
        "stream b.gm.fs",
        "calibrate temperature --temperature 25C --sensor internal",
        "raw write memory 0x929A 32 --yes",
        "--chip bq769142 keys set keys.toml --yes",
    ] {
        bench.run(line).exits(0);
        assert_eq!(state(&bench), found, "{line}");
    }
}

#[test]
fn a_rollback_keeps_the_state() {
    let start = ["command FET_ENABLE on", "command DSG_PDSG_OFF"];
    let bench = loaded("physics=full", &start);
    let found = state(&bench);
    bench.adjust("quirk=drop-writes");
    bench.run("set 'Mfg Status Init.PF_EN=0'").exits(5);
    assert_eq!(state(&bench), found);
}

#[test]
fn a_changed_setting_governs_its_own_bit_and_no_other() {
    for options in MONITORS {
        let bench = loaded(options, &["command PF_ENABLE off"]);
        is_quiet(bench.run(&format!("{AUTONOMOUS} 'Power Config.SLEEP=0'")));
        assert_eq!(state(&bench), [CHG | DSG, 0x10, 0, 0], "{options}");
        bench.run("set 'Mfg Status Init.FET_EN=0'").exits(0);
        assert_eq!(state(&bench), [0, 0x00, 0, 0], "{options}");
    }
}

#[test]
fn a_hold_is_repeated_before_and_straight_after_the_chip_runs_again() {
    let bench = loaded("physics=full", &[AUTONOMOUS, "command ALL_FETS_OFF"]);
    bench.run("set COV:Delay=99ms --trace trace").exits(0);
    let trace = bench.read("trace");
    let lines: Vec<&str> = trace.lines().collect();
    let exit = (lines.iter()).position(|line| line.contains("leave CONFIG_UPDATE"));
    let exit = exit.unwrap();
    assert!(lines[exit - 1].contains("ALL_FETS_OFF"), "{trace}");
    assert!(lines[exit + 2].contains("ALL_FETS_OFF"), "{trace}");
}

#[test]
fn sleep_does_not_hide_a_hold_and_is_not_taken_for_one() {
    for (hold, on) in [("CHG_PCHG_OFF", DSG), ("ALL_FETS_ON", CHG | DSG)] {
        let command = format!("command {hold}");
        let bench = prepared("bq769142", "physics=full", &[AUTONOMOUS, &command]);
        assert!((0..5).any(|_| raw(&bench, "Battery Status.SLEEP") == 1));
        assert_eq!(fets(&bench), DSG);
        is_quiet(bench.run("set COV:Delay=99ms"));
        assert_eq!(raw(&bench, "Battery Status.SLEEP_EN"), 1);
        bench.run("command SLEEP_DISABLE").exits(0);
        assert_eq!(fets(&bench), on, "{hold}");
    }
}

#[test]
fn a_hold_is_kept_on_a_chip_that_is_about_to_fall_asleep() {
    let bench = Bench::with("bq769142", "physics=full");
    let steps = [
        "command FET_ENABLE on",
        "set COV:Delay=99ms",
        "command ALL_FETS_OFF",
    ];
    let steps = [
        &steps[..],
        &["set COV:Delay=198ms", "command SLEEP_DISABLE"],
    ]
    .concat();
    bench.write(
        "recipe.toml",
        format!("chip = 'bq769142'\nsteps = {steps:?}"),
    );
    bench.run("run recipe.toml --yes").exits(0);
    assert_eq!(fets(&bench), 0);
}

#[test]
fn fets_that_start_held_are_released_again() {
    let held = format!("{AUTONOMOUS} 'FET Options.FET_INIT_OFF=1'");
    for (release, on) in [("ALL_FETS_ON", CHG | DSG), ("FET_CONTROL 3", CHG)] {
        let bench = loaded("physics=full", &[&held, &format!("command {release}")]);
        is_quiet(bench.run("set COV:Delay=99ms"));
        assert_eq!(fets(&bench), on, "{release}");
    }
    let bench = loaded("physics=full", &[&held, "set COV:Delay=99ms"]);
    assert_eq!(fets(&bench), 0);
    bench.run("set 'FET Options.FET_INIT_OFF=0'").exits(0);
    assert_eq!(fets(&bench), CHG | DSG);
}

#[test]
fn a_hold_is_kept_where_a_pin_could_also_be_the_cause() {
    let pin = format!("{AUTONOMOUS} 'DFETOFF Pin Config=0x02'");
    let bench = loaded("physics=full", &[&pin, "command DSG_PDSG_OFF"]);
    is_quiet(bench.run("set COV:Delay=99ms"));
    assert_eq!(fets(&bench), CHG);
}

#[test]
fn a_protection_keeps_its_fet_and_lets_it_recover() {
    let bench = loaded("physics=full,cells=4.4V", &["command FET_ENABLE on"]);
    assert_eq!(fets(&bench), DSG);
    is_quiet(bench.run("set COV:Delay=99ms"));
    assert_eq!(fets(&bench), DSG);
    bench.adjust("cells=3.7V");
    assert_eq!(fets(&bench), CHG | DSG);
}

#[test]
fn a_fet_that_a_write_frees_from_its_protection_is_named() {
    let bench = loaded("physics=full,cells=4.4V", &[AUTONOMOUS]);
    let run = bench.run("set COV:Threshold=4.5V").exits(0);
    run.says("the charge FET was off, with Safety Status A.COV, and is on now");
}

#[test]
fn a_hold_that_the_chip_no_longer_takes_is_reported() {
    let bench = loaded("physics=full", &[AUTONOMOUS, "command ALL_FETS_OFF"]);
    let report = bench.json("set 'FET Options.HOST_FET_EN=0'");
    assert!(warns(&report, "discharge FET was held off and is on now"));
}

fn warns(report: &Value, text: &str) -> bool {
    let mut warnings = report["warnings"].as_array().unwrap().iter();
    warnings.any(|warning| warning.as_str().unwrap().contains(text))
}

#[test]
fn a_calibration_does_not_turn_the_permanent_fails_back_on() {
    let armed = "set 'Enabled PF A.SOV=1' SOV:Threshold=4.45V 'Protection Configuration.PF_FUSE=1'";
    for options in MONITORS {
        let bench = loaded(options, &[armed, "command PF_ENABLE off"]);
        bench.adjust("seed=3,cells=4.5V");
        bench.run("calibrate voltage --cells 4.5V").exits(0);
        assert_eq!(raw(&bench, "Manufacturing Status.PF_EN"), 0, "{options}");
        assert_eq!(raw(&bench, "Battery Status.PF"), 0, "{options}");
        assert_eq!(raw(&bench, "Battery Status.FUSE"), 0, "{options}");
    }
}

#[test]
fn a_stream_keeps_what_it_does_not_command_itself() {
    let update = "W: 10 3E 90 00\nX: 10\nW: 10 3E 92 00\nX: 10\n";
    let start = ["command FET_ENABLE on", "command PF_ENABLE off"];
    for tail in ["", "W: 10 3E 22 00\nX: 10\n"] {
        let bench = prepared("bq76952", "physics=full,current=-30mA", &start);
        bench.write("s.gm.fs", format!("{update}{tail}"));
        bench.run("stream s.gm.fs --yes").exits(0);
        assert_eq!(state(&bench)[..2], [CHG | DSG, 0x10], "{tail}");
    }
}

#[test]
fn a_command_that_only_reads_leaves_a_gain_of_zero_unchecked() {
    let bench = loaded("physics=full", &["set 'Cell 1 Gain=12000'"]);
    bench.write("z.toml", "chip = 'bq769142'\n'Cell 1 Gain' = 0");
    for line in [
        "verify z.toml",
        "diff z.toml",
        "apply z.toml --dry-run",
        "set 'Cell 1 Gain=0' --dry-run",
        "restore --dry-run",
    ] {
        let report = bench.json(&format!("{line} --trace trace"));
        assert!(!bench.read("trace").contains("CONFIG_UPDATE"), "{line}");
        assert_eq!(report["skipped"][0]["reason"], "not_checked", "{line}");
        bench.run(line).exits(0).says("Not checked");
    }
    assert_eq!(bench.json("apply z.toml")["changed"], true);
    assert_eq!(bench.json("apply z.toml")["changed"], false);
}

#[test]
fn a_dry_run_does_not_seal_the_fets_off_on_its_way_back_to_unsealed() {
    let options = "physics=full,security=unsealed";
    let bench = loaded(options, &["command FET_ENABLE on"]);
    let run = bench.run("--keys default set COV:Delay=99ms --dry-run --trace trace");
    run.exits(0).says("stays in full access");
    assert!(!bench.read("trace").contains("send seal"));

    let bench = loaded(options, &["command FET_ENABLE on"]);
    is_quiet(bench.run("--keys default set COV:Delay=99ms"));
    assert_eq!(bench.json("info")["security"], "unsealed");
    assert_eq!(fets(&bench), CHG | DSG);
}

#[test]
fn a_seal_that_turns_the_fets_off_says_so() {
    for chip in ["bq769142", "bq78350-r1"] {
        let bench = prepared(chip, "physics=full", &["command fets on"]);
        let run = bench.run("seal --dry-run").exits(0);
        run.says("it will have FET_EN off, which turns the FETs off");
        assert!(warns(&bench.json("seal --yes"), "turns the FETs off"));

        let keeps = "physics=full,quirk=keeps-manufacturing-status";
        let bench = prepared(chip, keeps, &["command fets on"]);
        assert!(!warns(&bench.json("seal --yes"), "FET"), "{chip}");
    }
    let bench = prepared("bq40z50-r2", "physics=full", &["command fets on"]);
    assert!(!warns(&bench.json("seal --yes"), "FET"));
}

#[test]
fn a_seal_does_not_turn_on_fets_that_the_host_took_off() {
    let bench = loaded("physics=full", &[AUTONOMOUS, "command FET_ENABLE off"]);
    bench.run("seal").exits(0).says("until ALL_FETS_ON");
    assert_eq!(fets(&bench), 0);
    bench.run("command ALL_FETS_ON").exits(0);
    assert_eq!(fets(&bench), CHG | DSG);
}

#[test]
fn a_chip_that_is_sealed_again_says_what_it_could_not_keep() {
    let bench = loaded("physics=full", &["command FET_ENABLE on"]);
    bench.adjust("security=sealed");
    let report = bench.json("--keys default set COV:Delay=99ms");
    assert!(warns(&report, "FET_EN off, which turns the FETs off"));
    is_quiet(bench.run("--keys default set COV:Delay=198ms"));

    let bench = loaded("physics=full", &["command FET_ENABLE on"]);
    let run = bench.run("set 'Security Settings.SEAL=1' --yes");
    run.exits(0).says("the chip has sealed itself");
}

#[test]
fn new_keys_are_proven_without_leaving_a_gauge_with_its_fets_off() {
    let bench = prepared("bq78350-r1", "security=unsealed", &["command fets on"]);
    bench.write("keys.toml", KEYS);
    let line = "--keys default keys set keys.toml --yes --trace trace";
    bench.run(line).exits(0);
    assert!(bench.read("trace").contains("send seal"));
    assert_eq!(raw(&bench, "ManufacturingStatus.FET_EN"), 1);
}

#[test]
fn a_gauge_says_when_its_initial_status_waits_or_arms_the_fuse() {
    for (chip, fuse) in [("bq78350-r1", "SAFE_EN"), ("bq40z50-r2", "FUSE_EN")] {
        let bench = Bench::new(chip);
        let report = bench.json("set 'Mfg Status init.FET_EN=1'");
        assert!(warns(&report, "only at the next reset or seal: FET_EN on"));
        assert!(!warns(&report, "fuse"), "{chip}");
        assert!(!warns(
            &bench.json("set 'Mfg Status init=0'"),
            "takes effect"
        ));
        let arm = format!("--keys default set 'Mfg Status init.{fuse}=1' --yes");
        assert!(warns(
            &bench.json(&format!("{arm} --dry-run")),
            "arms the fuse"
        ));
        bench.adjust("security=sealed");
        assert!(warns(&bench.json(&arm), "the fuse is armed now"), "{chip}");
    }
}

#[test]
fn a_profile_without_the_rows_of_a_rule_still_writes_and_names_the_rule() {
    let bench = loaded("physics=full", &["command FET_ENABLE on"]);
    let profile =
        "format = 1\n[chip]\nname = 'own'\nextends = 'bq769142'\nremove = ['ALL_FETS_ON']";
    bench.write("own.toml", profile);
    let run = bench.run("--profile own.toml set COV:Delay=99ms");
    run.exits(0).says("lacks `state.host_fets`");
    assert_eq!(fets(&bench), CHG | DSG);
}
