//! `otp check` and `otp program`, with every burn counted in the simulated chip.

use serde_json::Value;

use crate::harness::{Bench, project};

const COV: &str = "[Protections.COV]\nThreshold = \"raw:80\"\n";
const BURN: &str = "otp program unit.toml --yes";
const KEYS: &str = "[Security.Keys]\n\"Unseal Key Step 1\" = 0xA1B2\n\"Unseal Key Step 2\" = 0xC3D4\n\
                    \"Full Access Key Step 1\" = 0xE5F6\n\"Full Access Key Step 2\" = 0x9788\n";

/// A board on an 11 V fixture, and a file for it.
fn board(options: &str, file: &str) -> Bench {
    let bench = Bench::with("bq769142", &format!("stack=11V{options}"));
    bench.write("unit.toml", file);
    bench
}

fn calibrated(options: &str, file: &str) -> Bench {
    let bench = board(options, file);
    bench
        .run("set 'Cell 1 Gain=12345' 'Vcell Offset=3mV'")
        .exits(0);
    bench
}

#[track_caller]
fn is_calibrated(bench: &Bench) {
    assert_eq!(bench.get("Cell 1 Gain")["raw"], 12345);
    assert_eq!(bench.get("Vcell Offset")["raw"], 3);
}

fn security(bits: &str) -> String {
    format!("{COV}[Security.Settings]\n\"Security Settings\" = {{ {bits} }}\n")
}

fn burns(bench: &Bench) -> u64 {
    let state: Value = serde_json::from_str(&bench.read("chip.json")).unwrap();
    state["model"]["otp"]["burns"].as_u64().unwrap()
}

/// The chip's RAM as it is stored.
fn ram(bench: &Bench) -> Value {
    let state: Value = serde_json::from_str(&bench.read("chip.json")).unwrap();
    assert!(!state["model"]["ram"].is_null());
    state["model"]["ram"].clone()
}

/// Runs a line that must be refused, and sees that it left no mark.
#[track_caller]
fn refused(bench: &Bench, line: &str, why: &str) {
    let before = (burns(bench), ram(bench));
    bench.run(line).exits(4).says(why);
    assert_eq!((burns(bench), ram(bench)), before, "{line}");
    bench.run("expect 'Battery Status.CFGUPDATE=0'").exits(0);
}

#[test]
fn a_burn_outlasts_a_power_cycle_on_every_part() {
    for chip in ["bq769142", "bq76952", "bq76942"] {
        let bench = Bench::with(chip, "stack=11V");
        bench.write("unit.toml", COV);
        let report = bench.json(BURN);
        assert_eq!(
            (&report["changed"], &report["verified"]),
            (&true.into(), &true.into())
        );
        assert_eq!(report["result"]["raw"], 0x80);
        bench.adjust("power-cycle");
        bench.run("verify unit.toml").exits(0);
        assert_eq!(burns(&bench), 1);
    }
}

#[test]
fn a_check_lists_all_of_ram_and_leaves_no_mark() {
    let bench = calibrated(
        "",
        &format!(
            "{}{KEYS}",
            security("SEAL = true, PERM_SEAL = true, LOCK_CFG = true")
        ),
    );
    bench.run("set CUV:Threshold=raw:55").exits(0);
    let before = ram(&bench);
    for line in [
        "otp check unit.toml --manufacturer-data SN1",
        "otp program unit.toml --dry-run --yes",
    ] {
        let run = bench.run(&format!("{line} --trace log")).exits(0);
        let run = run
            .says("Cell 1 Gain 12345 calibration")
            .says("CUV:Threshold 2783 mV RAM");
        let run = run
            .says("COV:Threshold 4048 mV file")
            .says("Step 1 (secret)")
            .says("own consent");
        assert!(!run.stdout.contains("Cell 2 Gain") && !run.stdout.contains("A1B2"));
        assert!(!bench.read("log").contains("3E A1 "));
        assert_eq!((burns(&bench), ram(&bench)), (0, before.clone()));
    }
    assert_eq!(bench.json("info")["security"], "full_access");
    assert_eq!(bench.get("Manufacturer Data")["value"], "00".repeat(32));
    // The last write to undo is still the user's own.
    bench.run("restore").exits(0).says("CUV:Threshold");
}

#[test]
fn nothing_burns_on_an_unfit_fixture_and_config_update_is_not_entered() {
    let cases = [
        ("cells=3.7V", "cells are attached"),
        ("stack=9V", "10 to 12 V"),
        ("temperature=60C", "-40 to 45 °C"),
    ];
    for (options, why) in cases {
        let bench = board("", COV);
        bench.adjust(options);
        for line in [BURN, "otp check unit.toml"] {
            refused(&bench, &format!("{line} --trace log"), why);
            assert!(!bench.read("log").contains("enter CONFIG_UPDATE"));
        }
    }
}

#[test]
fn stale_readings_are_not_trusted() {
    let bench = board("", COV);
    bench.run("command DEEPSLEEP").exits(0);
    refused(&bench, BURN, "stale");
    let bench = board("", COV);
    // As a host does that is switched off half-way through its set-up.
    let mut state: Value = serde_json::from_str(&bench.read("chip.json")).unwrap();
    state["model"]["run"]["mode"] = "config-update".into();
    bench.write("chip.json", state.to_string());
    bench.adjust("cells=3.7V");
    bench.run(BURN).exits(4).says("stale");
    assert_eq!(burns(&bench), 0);
}

#[test]
fn no_signature_left_is_a_refusal_that_keeps_the_calibration() {
    refused(&calibrated(",quirk=otp-no-signature", COV), BURN, "NOSIG");
}

#[test]
fn a_bit_changes_twice_and_no_more() {
    let bench = board("", COV);
    bench.write("back.toml", COV.replace("80", "86"));
    bench.run(BURN).exits(0);
    bench.run("otp program back.toml --yes").exits(0);
    bench.run("set 'Cell 1 Gain=12345'").exits(0);
    for line in [BURN, "otp check unit.toml"] {
        refused(&bench, line, "first in Protections:COV:Threshold");
    }
}

#[test]
fn each_act_takes_its_own_consent() {
    let bench = calibrated("", COV);
    refused(&bench, "otp program unit.toml", "--yes");
    bench.write("unit.toml", security("PERM_SEAL = true, LOCK_CFG = true"));
    refused(
        &bench,
        "otp program unit.toml --allow-lock --allow-permanent-seal",
        "--yes",
    );
    refused(
        &bench,
        &format!("{BURN} --allow-lock"),
        "--allow-permanent-seal",
    );
    refused(
        &bench,
        &format!("{BURN} --allow-permanent-seal"),
        "--allow-lock",
    );
    // A bit that only RAM has is burnt just the same.
    bench.write("unit.toml", COV);
    bench
        .run("set 'Security Settings.PERM_SEAL=on' --yes")
        .exits(0);
    refused(&bench, BURN, "--allow-permanent-seal");
}

#[test]
fn a_chip_that_comes_back_blank_fails_and_keeps_its_calibration() {
    for (quirk, why) in [
        ("otp-blank", "reported a successful burn"),
        ("otp-not-ready", "0xFF"),
    ] {
        let bench = calibrated(&format!(",quirk={quirk}"), &security("SEAL = true"));
        let before = ram(&bench);
        let run = bench
            .run(&format!("{BURN} --json --trace log"))
            .exits(1)
            .says(why);
        assert_eq!(run.json()["verified"], false);
        assert_eq!(bench.read("log").matches("send OTP_WRITE").count(), 1);
        assert_eq!(ram(&bench), before);
    }
    let bench = calibrated(",quirk=otp-not-ready", COV);
    bench
        .run(&format!("{BURN} --no-reset"))
        .exits(6)
        .says("0xFF");
    is_calibrated(&bench);
}

#[test]
fn ram_that_matches_is_still_burnt_and_otp_that_matches_is_not() {
    let bench = calibrated("", COV);
    bench.run("apply unit.toml").exits(0);
    assert_eq!(bench.json(BURN)["changed"], true);
    for before in ["info", "set COV:Threshold=raw:70"] {
        bench.run(before).exits(0);
        let again = bench.json(BURN);
        assert_eq!(
            (&again["changed"], &again["verified"]),
            (&false.into(), &true.into())
        );
        is_calibrated(&bench);
    }
    bench.adjust("power-cycle");
    assert_eq!(bench.json(BURN)["changed"], false);
    is_calibrated(&bench);
    assert_eq!(burns(&bench), 1);
    // The file is in OTP, but this is not.
    bench.run("set 'Cell 2 Gain=12001'").exits(0);
    assert_eq!(bench.json(BURN)["changed"], true);
    bench.adjust("power-cycle");
    assert_eq!(bench.get("Cell 2 Gain")["raw"], 12001);
}

#[test]
fn factory_trims_are_never_pinned() {
    let bench = board(",seed=3", COV);
    bench
        .run("dump --include calibration -o dump.toml")
        .exits(0);
    bench.run("set COV:Threshold=raw:70").exits(0);
    bench.write(
        "unit.toml",
        bench.read("dump.toml").replace("4351.6 mV", "4048 mV"),
    );
    assert_eq!(bench.json(BURN)["changed"], true);
    bench.write(
        "zero.toml",
        "[Calibration.Voltage]\n\"Cell 2 Gain\" = 0\n\"TOS Gain\" = 0\n",
    );
    bench.run("verify zero.toml").exits(0);
}

#[test]
fn without_a_reset_it_is_not_verified() {
    let bench = calibrated("", COV);
    let run = bench.run(&format!("{BURN} --no-reset --json --trace log"));
    assert_eq!(run.exits(0).says("not verified").json()["verified"], false);
    assert!(!bench.read("log").contains("send RESET"));
    bench.adjust("power-cycle");
    is_calibrated(&bench);
}

#[test]
fn it_follows_the_chip_to_a_new_address_crc_mode_and_keys() {
    let moved = "[Settings.Configuration]\n\"I2C Address\" = 0x24\n\"Comm Type\" = 0x08\n";
    let bench = calibrated("", &format!("{}{KEYS}{moved}", security("SEAL = true")));
    let report = bench.json(&format!("{BURN} --trace log"));
    assert_eq!(
        (&report["verified_by"], &report["address"]),
        (&"read_back".into(), &0x12.into())
    );
    assert!(!bench.read("log").contains("B2 A1") && !report.to_string().contains("41394"));
    assert_eq!(bench.json("--address 0x12 info")["security"], "sealed");
    bench.write(
        "keys.toml",
        "unseal = [0xA1B2, 0xC3D4]\nfull_access = [0xE5F6, 0x9788]\n",
    );
    assert_eq!(
        bench.json(&format!("--address 0x12 --keys keys.toml {BURN}"))["changed"],
        false
    );
    assert_eq!(bench.json("--address 0x12 info")["security"], "sealed");
    assert_eq!(burns(&bench), 1);
}

#[test]
fn a_chip_that_is_shut_for_good_is_still_verified() {
    let bench = calibrated("", &security("SEAL = true, PERM_SEAL = true"));
    assert_eq!(
        bench.json(&format!("{BURN} --allow-permanent-seal"))["verified_by"],
        "signature"
    );
    bench.run("unseal --keys default").exits(4);

    let bench = calibrated("", &security("SEAL = true, LOCK_CFG = true"));
    assert_eq!(
        bench.json(&format!("{BURN} --allow-lock"))["verified_by"],
        "read_back"
    );
    assert_eq!(bench.json("info")["security"], "sealed");
    assert_eq!(
        bench.json(&format!("{BURN} --keys default"))["changed"],
        false
    );
    bench.write("unit.toml", COV.replace("80", "81"));
    refused(&bench, &format!("{BURN} --keys default"), "LOCK_CFG");

    let bench = calibrated(
        ",quirk=otp-blank",
        &security("SEAL = true, PERM_SEAL = true"),
    );
    bench
        .run(&format!("{BURN} --allow-permanent-seal"))
        .exits(1);
    is_calibrated(&bench);
}

#[test]
fn a_move_to_spi_is_not_verified_and_a_dead_end_is_refused() {
    let setting = |text: &str| format!("[Settings.Configuration]\n{text}\n");
    let bench = board("", &setting("\"Comm Type\" = 0x05"));
    refused(&bench, BURN, "reserved code");
    bench.write("unit.toml", setting("\"I2C Address\" = 0x08"));
    refused(&bench, BURN, "8-bit form");
    bench.write("unit.toml", KEYS.replace("C3D4", "A1B2"));
    refused(&bench, BURN, "unseal key");
    bench.write("unit.toml", setting("\"Comm Type\" = 0x10"));
    let run = bench
        .run(&format!("{BURN} --json"))
        .exits(0)
        .says("moved to SPI");
    assert_eq!(run.json()["verified"], false);
    Bench::new("bq40z60")
        .run(&format!(
            "otp check {}",
            project("tests/rig/settings/bq40z60.toml")
        ))
        .exits(4)
        .says("no OTP");
}

#[test]
fn settings_that_would_trip_on_the_fixture_are_named() {
    let file = "[Power.Shutdown]\n\"Shutdown Stack Voltage\" = \"30 V\"\n\
                [Settings.\"Permanent Failure\"]\n\"Enabled PF A\" = { SUV = true }\n";
    let bench = board("", file);
    let run = bench.run("otp check unit.toml").exits(0);
    run.says("Shutdown Stack Voltage is 30000 mV")
        .says("SUV:Threshold")
        .says("until a reset");
    bench.write("unit.toml", COV);
    assert_eq!(
        bench.json("otp check unit.toml")["warnings"],
        Value::Array(Vec::new())
    );
}

#[test]
fn manufacturer_data_is_burnt_once_and_only_gains_bits() {
    let bench = board("", COV);
    let line = format!("{BURN} --manufacturer-data SN42");
    assert_eq!(bench.json(&line)["changed"], true);
    assert_eq!(bench.json(&line)["changed"], false);
    refused(
        &bench,
        &format!("{BURN} --manufacturer-data SN41"),
        "byte 3",
    );
    bench
        .run(&format!("{BURN} --manufacturer-data 0x123"))
        .exits(2);
    assert_eq!(
        bench.json(&format!("{BURN} --manufacturer-data 0x534e343201"))["changed"],
        true
    );
    bench.adjust("power-cycle");
    assert_eq!(
        bench.get("Manufacturer Data")["value"],
        format!("534e343201{}", "00".repeat(27))
    );
}

#[test]
fn a_burn_that_was_answered_is_never_sent_again() {
    // This profile cannot decode the answer, so the report has no result, as if there had been none.
    let profile = "format = 1\n[chip]\nname = 'own'\nextends = 'bq769142'\n[registers]\n\
                   'OTP Write Check Result' = { sub = 0x00A0, type = 'h16', doc = '' }";
    for quirk in ["otp-blank", "otp-not-ready"] {
        let bench = board(&format!(",quirk={quirk}"), COV);
        bench.write("own.toml", profile);
        let run = bench.run(&format!("--profile own.toml {BURN} --json --trace log"));
        assert_eq!(run.exits(1).json()["result"], Value::Null);
        assert_eq!(bench.read("log").matches("send OTP_WRITE").count(), 1);
    }
}

#[test]
fn a_rehearsal_leaves_no_file_and_no_folder() {
    for line in ["otp check unit.toml", "--dry-run otp program unit.toml"] {
        let bench = board("", COV);
        bench.run(line).exits(0);
        assert!(!bench.path("state").exists(), "{line}");
        std::fs::create_dir(bench.path("state")).unwrap();
        bench.run(line).exits(0);
        assert_eq!(bench.path("state").read_dir().unwrap().count(), 0, "{line}");
    }
}

#[test]
fn a_dry_run_names_every_consent_that_the_burn_will_need() {
    let bench = board("", &security("PERM_SEAL = true, LOCK_CFG = true"));
    bench
        .run("--dry-run otp program unit.toml")
        .exits(0)
        .says("will need consent: burning all of this")
        .says("its own consent: burning Security:Settings:Security Settings.PERM_SEAL")
        .says("its own consent: burning Security:Settings:Security Settings.LOCK_CFG");
    assert_eq!(burns(&bench), 0);
}
