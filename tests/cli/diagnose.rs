//! The causes that `diagnose` finds where no fault flag shows them, each beside a sound twin.

use serde_json::{Value, json};

use crate::harness::{Bench, CHIPS};

const FETS_ON: &str = "'Mfg Status Init.FET_EN=on' 'FET Options.SLEEPCHG=on'";

#[track_caller]
fn set(bench: &Bench, chip: &str, words: &str) {
    bench.run(&format!("--chip {chip} set {words}")).exits(0);
}

/// A BQ76952 whose FETs are on, with these further settings.
#[track_caller]
fn monitor(words: &str) -> Bench {
    let bench = Bench::new("bq76952");
    set(&bench, "bq76952", &format!("{FETS_ON} {words}"));
    bench
}

fn names(list: &Value) -> Vec<String> {
    let causes = list.as_array().unwrap().iter();
    causes
        .map(|cause| cause["name"].as_str().unwrap().to_owned())
        .collect()
}

#[track_caller]
fn causes(bench: &Bench) -> Vec<String> {
    names(&bench.json("diagnose")["causes"])
}

#[track_caller]
fn finds(bench: &Bench, name: &str) -> bool {
    causes(bench).iter().any(|cause| cause == name)
}

/// The option for a stack of `count` cells at `usual`, but for the first.
fn cells(first: &str, usual: &str, count: usize) -> String {
    format!("cells={first}{}", format!("/{usual}").repeat(count - 1))
}

#[test]
fn a_sound_pack_has_no_cause_and_an_open_chip_leaves_none_unchecked() {
    let report = monitor("").json("diagnose");
    assert_eq!(report["causes"], json!([]));
    assert_eq!(report["charge"]["allowed"], true);
    for chip in CHIPS.into_iter().chain(["bq76942", "bq40z50-r2"]) {
        let report = Bench::new(chip).json("diagnose");
        assert_eq!(report["unchecked"], json!([]), "{chip}");
        let mut causes = report["causes"].as_array().unwrap().iter();
        assert!(causes.all(|cause| cause["affects"] != "pack"), "{report}");
    }
}

#[test]
fn a_fet_setting_is_named_and_nothing_is_called_allowed() {
    for (name, setting) in [
        ("FET_INIT_OFF", "'FET Options.FET_INIT_OFF=on'"),
        ("FET_CTRL_EN", "'FET Options.FET_CTRL_EN=off'"),
        ("CPEN", "'Chg Pump Control.CPEN=off'"),
    ] {
        let bench = monitor(setting);
        let run = bench.run("diagnose").exits(0);
        assert!(!run.stdout.contains("is allowed"), "{}", run.stdout);
        run.says(&format!("Charging is blocked by {name}"));
        let report = bench.json("diagnose");
        assert_eq!(report["discharge"]["causes"], json!([name]));
        assert_eq!(report["discharge"]["allowed"], false);
    }
    let released = monitor("'FET Options.FET_INIT_OFF=on'");
    released.run("--chip bq76952 command ALL_FETS_ON").exits(0);
    assert!(causes(&released).is_empty());
    let low_side = "'Chg Pump Control.CPEN=off' 'DCHG Pin Config=0xA2' 'DDSG Pin Config=0xA2'";
    assert!(causes(&monitor(low_side)).is_empty());
}

#[test]
fn a_host_command_is_offered_only_where_nothing_else_explains_the_fet() {
    let bench = monitor("'CFETOFF Pin Config=0x02'");
    assert!(causes(&bench).is_empty());
    bench.run("--chip bq76952 command DSG_PDSG_OFF").exits(0);
    assert!(finds(&bench, "host command") && !finds(&bench, "CFETOFF pin"));
    bench
        .run("diagnose")
        .says("Possible cause: host command")
        .says("ALL_FETS_ON");
    assert!(!finds(&Bench::new("bq76952"), "host command"));
}

#[test]
fn a_sealed_chip_says_what_could_not_be_checked() {
    let bench = monitor("'Chg Pump Control.CPEN=off'");
    bench.adjust("security=sealed");
    let run = bench.run("diagnose").exits(0);
    assert!(!run.stdout.contains("is allowed") && !run.stdout.contains("Nothing is wrong"));
    run.says("could not be checked: FET_CTRL_EN, CPEN,")
        .says("--keys");
    let report = bench.json("diagnose");
    assert_eq!(report["charge"]["allowed"], Value::Null);
    // The FETs are on, which rules this one out.
    assert!(!names(&report["unchecked"]).contains(&"FET_INIT_OFF".into()));
    let opened = bench.json("--chip bq76952 diagnose --keys default");
    assert_eq!(names(&opened["causes"]), ["CPEN"]);
    assert_eq!(opened["unchecked"], json!([]));
}

#[test]
fn a_charger_that_is_off_or_out_of_range_blocks_charging() {
    let bench = Bench::with("bq40z60", "pack=19V");
    bench.run("command fets on").exits(0);
    let run = bench.run("diagnose").says("Charging is blocked by CHGR_EN");
    run.says("Discharging is allowed");
    bench.run("command charger on").exits(0);
    bench.run("diagnose").says("Charging is allowed");
    set(&bench, "bq40z60", "'DA Configuration.CC=3'");
    let run = bench.run("diagnose").says("blocked by charger range");
    run.says("ends at 12669 mV");
    // It still charges an empty pack a little.
    bench.adjust("cells=3V");
    assert!(finds(&bench, "charger range"));
    assert_eq!(bench.json("diagnose")["charge"]["allowed"], true);
    set(
        &bench,
        "bq40z60",
        "'Minimum Voltage Output=9000mV' 'Voltage Resolution=35mV'",
    );
    assert!(causes(&bench).is_empty());
}

#[test]
fn a_wrong_cell_count_is_named() {
    for (chip, setting, right, too_few, too_many) in [
        ("bq769142", "Vcell Mode", "1-14", Some("1-12/14"), None),
        (
            "bq40z60",
            "DA Configuration",
            "1-3",
            Some("1-2"),
            Some("1-4"),
        ),
        (
            "bq40z50-r2",
            "DA Configuration",
            "1-3",
            Some("1-2"),
            Some("1-4"),
        ),
        (
            "bq78350-r1",
            "AFE Cell Map",
            "1-2/5",
            Some("1-2"),
            Some("1-3/5"),
        ),
        ("bq20z45", "Operation Cfg A", "1-4", Some("1-3"), None),
    ] {
        let wired = |inputs: &str| Bench::with(chip, &format!("inputs={inputs}"));
        assert!(!finds(&wired(right), "cell count"), "{chip}");
        for (inputs, text) in [(too_few, "reads about 0 V"), (too_many, "may be too low")] {
            if let Some(inputs) = inputs {
                let run = wired(inputs).run("diagnose").exits(0);
                run.says(text).says(&format!("make {setting} match"));
            }
        }
    }
    let bench = monitor("'Vcell Mode=0xFFFB'");
    assert!(!finds(&bench, "cell count"));
    bench.adjust("inputs=1-16");
    bench
        .run("diagnose")
        .says("a live cell that the settings leave out")
        .says("Cell 3 Voltage");
}

#[test]
fn a_reading_beyond_a_disabled_limit_is_named() {
    let bench = monitor("");
    for (options, found) in [
        (cells("2.3V", "3.7V", 16).as_str(), &["CUV disabled"][..]),
        ("cells=3.7V,current=5A", &["OCC disabled"]),
        ("current=3A", &[]),
        ("current=-7A", &["OCD2 disabled", "OCD3 disabled"]),
        ("current=0A,temperature=57C", &["OTC disabled"]),
    ] {
        bench.adjust(options);
        let mut causes = causes(&bench);
        causes.retain(|cause| cause.ends_with("disabled"));
        assert_eq!(causes, found, "{options}");
    }
    for (chip, switch, options, name) in [
        (
            "bq40z60",
            "Enabled Protections A.COV",
            "cells=4.4V",
            "COV disabled",
        ),
        (
            "bq40z50-r2",
            "Enabled Protections A.OCD1",
            "current=-7A",
            "OCD1 disabled",
        ),
        (
            "bq78350-r1",
            "Enabled Protections A.CUV",
            "cells=2.4V",
            "CUV disabled",
        ),
        (
            "bq20z45",
            "OT1 Dsg Time",
            "temperature=65C",
            "OT1D disabled",
        ),
        ("bq28z560", "OT Dsg Time", "temperature=65C", "OTD disabled"),
    ] {
        assert!(!finds(&Bench::with(chip, options), name), "{chip}");
        let bench = Bench::new(chip);
        set(&bench, chip, &format!("'{switch}=0'"));
        assert!(!finds(&bench, name), "{chip}");
        bench.adjust(options);
        assert!(finds(&bench, name), "{chip}");
    }
}

#[test]
fn a_stale_reading_proves_no_cause() {
    let bench = monitor("");
    bench.adjust("cells=2.3V");
    assert!(finds(&bench, "CUV disabled"));
    bench.run("--chip bq76952 command DEEPSLEEP --yes").exits(0);
    let report = bench.json("diagnose");
    assert_eq!(report["causes"], json!([]));
    assert!(names(&report["unchecked"]).contains(&"disabled protections".into()));
}

#[test]
fn a_capacity_gain_that_does_not_fit_is_named() {
    for (chip, capacity) in [
        ("bq769142", "Capacity Gain"),
        ("bq40z60", "Capacity Gain"),
        ("bq78350-r1", "Capacity Gain"),
        ("bq20z45", "CC Delta"),
        ("bq28z560", "CC Delta"),
    ] {
        let bench = Bench::new(chip);
        set(&bench, chip, "'CC Gain=5mOhm'");
        assert!(!finds(&bench, "capacity gain"), "{chip}");
        set(
            &bench,
            chip,
            &format!("'CC Gain=5mOhm' '{capacity}=15mOhm'"),
        );
        bench
            .run("diagnose")
            .says(&format!("{capacity} is 3 times too small for CC Gain"));
    }
    // Some tools store the current gain in both places.
    let bench = Bench::new("bq40z50-r2");
    bench.run("dump -o gains.bin").exits(0);
    let mut image = std::fs::read(bench.path("gains.bin")).unwrap();
    image.copy_within(6..10, 10);
    bench.write("gains.bin", image);
    bench.adjust("image=gains.bin");
    bench.run("diagnose").says("298262 times too small");
}

#[test]
fn a_new_bq20z45_waits_for_it_enable() {
    let bench = Bench::new("bq20z45");
    bench
        .run("diagnose")
        .says("Charging is blocked by IT enable")
        .says("shutdown is disabled");
    bench.run("command ITEnable --yes").exits(0);
    bench.run("diagnose").says("Charging is allowed");
    assert!(causes(&bench).is_empty());
}

#[test]
fn it_says_why_no_cell_balances() {
    let (full, half) = (cells("4.1V", "4V", 16), cells("3.7V", "3.6V", 16));
    let awake = "'Power Config.SLEEP=off' 'Balancing Configuration";
    for (configuration, options, found) in [
        ("0x00", "cells=4V".to_owned(), &[][..]),
        ("0x10", "cells=4V".to_owned(), &["CB_NO_CMD"]),
        ("0x00", full.clone(), &["CB_CHG and CB_RLX"]),
        ("0x01", full.clone(), &["CB_RLX"]),
        ("0x02", format!("{full},current=1A"), &["CB_CHG"]),
        ("0x02", half, &["balancing voltage at rest"]),
        ("0x03", cells("4.02V", "4V", 16), &["balancing spread"]),
        (
            "0x03",
            format!("{full},temperature=62C"),
            &["balancing too hot"],
        ),
        (
            "0x03",
            format!("{full},temperature=-25C"),
            &["balancing too cold"],
        ),
        ("0x03", full.clone(), &[]),
    ] {
        let bench = monitor(&format!("{awake}={configuration}'"));
        bench.adjust(&options);
        let mut causes = causes(&bench);
        causes.retain(|cause| !cause.ends_with("disabled"));
        assert_eq!(causes, found, "{configuration} {options}");
    }
    let run = monitor(&format!("{awake}.CB_NO_CMD=on'")).run("diagnose");
    assert!(run.stdout.starts_with("Charging is allowed"));
    run.says("No cell balances: with CB_NO_CMD");

    for (chip, count, name) in [
        ("bq40z60", 3, "balancing before learning"),
        ("bq40z50-r2", 3, "CBR"),
        ("bq78350-r1", 3, "balancing without charge"),
        ("bq20z45", 4, "balancing before IT enable"),
    ] {
        let bench = Bench::new(chip);
        assert!(!finds(&bench, name), "{chip}");
        bench.adjust(&cells("4.1V", "4V", count));
        assert!(finds(&bench, name), "{chip}");
    }
}

#[test]
fn it_says_why_the_chip_will_not_shut_down() {
    let run = monitor("'TS2 Config=0x07'").run("diagnose");
    run.says("will not shut down: a thermistor")
        .says("SHUT_TS2");
    assert!(finds(&Bench::with("bq76952", "load=48V"), "LD pin"));
    assert!(!finds(&Bench::with("bq76952", "load=0V"), "LD pin"));

    let low = "physics=full,pack=12V,cells=1.6V/3V/3V";
    assert!(finds(&Bench::with("bq40z50-r2", low), "charger present"));
    assert!(!finds(
        &Bench::with("bq40z50-r2", "pack=12V"),
        "charger present"
    ));
}

#[test]
fn a_profile_without_rules_does_not_call_charging_allowed() {
    let bench = monitor("'Chg Pump Control.CPEN=off'");
    let text = std::fs::read_to_string(crate::harness::project("profiles/bq769142.toml")).unwrap();
    let mut profile: toml::Table = text.parse().unwrap();
    profile.remove("checks");
    bench.write("old.toml", profile.to_string());
    let report = bench.json("--profile old.toml diagnose");
    assert_eq!(report["charge"]["allowed"], Value::Null);
}
