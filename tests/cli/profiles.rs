//! Facts in the built-in profiles that no map covers: commands, flags and the rules of `check`.

use serde_json::{Value, json};

use crate::harness::{Bench, CHIPS};

fn flags(bench: &Bench, register: &str) -> Value {
    bench.json("status --all")["registers"][register]["set"].clone()
}

fn conducting(bench: &Bench) -> [bool; 2] {
    let set = flags(bench, "OperationStatus");
    ["CHG", "DSG"].map(|fet| set.as_array().unwrap().contains(&json!(fet)))
}

fn warnings(chip: &str, settings: &str) -> Vec<Value> {
    let bench = Bench::new(chip);
    bench.write("pack.toml", format!("chip = \"{chip}\"\n{settings}"));
    let report = bench.offline("--json check pack.toml").exits(0).json();
    report["warnings"].as_array().cloned().unwrap_or_default()
}

#[test]
fn ship_mode_asks_nothing_since_a_charger_undoes_it() {
    for chip in CHIPS.into_iter().chain(["bq40z50-r2"]) {
        Bench::new(chip)
            .run(&format!("--chip {chip} command ship"))
            .exits(0);
    }
}

#[test]
fn only_a_name_that_says_so_blows_a_fuse_and_it_asks_first() {
    for (chip, code) in [
        ("bq40z60", 0x1D),
        ("bq40z50-r2", 0x1D),
        ("bq78350-r1", 0x1D),
        ("bq20z45", 0x30),
    ] {
        let bench = Bench::new(chip);
        bench.run("command blow-fuse").exits(4);
        let list = bench.json(&format!("--chip {chip} command"));
        let mut commands = list["commands"].as_array().unwrap().iter();
        let aliases = &commands.find(|command| command["code"] == code).unwrap()["aliases"];
        let aliases = aliases.as_array().unwrap();
        assert!(
            aliases.contains(&json!("blow-fuse")) && !aliases.contains(&json!("fuse")),
            "{chip}"
        );
    }
}

#[test]
fn the_bq20z45_switches_its_fets_through_their_own_word() {
    let bench = Bench::new("bq20z45");
    for (command, on) in [
        ("fets-on", json!(["CHG", "DSG"])),
        ("charge-fet-only", json!(["CHG"])),
        ("discharge-fet-only", json!(["DSG"])),
        ("precharge-fet-only", json!(["ZVCHG"])),
        ("fets-off", json!([])),
    ] {
        bench.run(&format!("command {command}")).exits(0);
        let mut set = flags(&bench, "FETControl");
        set.as_array_mut().unwrap().sort_by_key(Value::to_string);
        assert_eq!(set, on, "{command}");
    }
}

#[test]
fn a_fet_that_a_fault_holds_off_is_not_reported_as_on() {
    Bench::with("bq20z45", "quirk=permanent-fail")
        .run("command fets-on")
        .exits(6);
}

#[test]
fn a_host_holds_the_fets_of_a_bq78350() {
    let bench = Bench::new("bq78350-r1");
    bench.run("command fets on").exits(0);
    for (command, on) in [
        ("host-fets-off", [false, false]),
        ("host-charge-fet-only", [true, false]),
        ("host-discharge-fet-only", [false, true]),
        ("host-fets-on", [true, true]),
    ] {
        bench.run(&format!("command {command}")).exits(0);
        assert_eq!(conducting(&bench), on, "{command}");
    }
}

#[test]
fn the_bq40z60s_charging_flags_start_at_the_second_byte() {
    let bench = Bench::new("bq40z60");
    bench
        .run("--trace wire.txt command charge-override on")
        .exits(0);
    // CVRD is the manual's bit 13.
    let wire = bench.read("wire.txt");
    assert!(wire.contains("55 00 00 00 20 00"), "{wire}");
}

#[test]
fn a_chip_as_shipped_gives_no_warning() {
    for chip in CHIPS.into_iter().chain(["bq40z50-r2"]) {
        let bench = Bench::new(chip);
        bench
            .run(&format!("--chip {chip} dump -o all.toml"))
            .exits(0);
        assert_eq!(
            bench.offline("check all.toml").exits(0).stderr,
            "",
            "{chip}"
        );
    }
}

#[test]
fn a_rule_rests_while_its_protection_is_off() {
    let enable = "[Settings.\"Permanent Failure\"]\n\"Enabled PF A\" = { SOT = true }";
    let hot = "[Protections.OTD]\nThreshold = \"90 C\"\n";
    for chip in ["bq769142", "bq40z60", "bq40z50-r2", "bq78350-r1"] {
        let with_sot = warnings(chip, &format!("{hot}{enable}"));
        assert_eq!(with_sot.len(), warnings(chip, hot).len() + 1, "{chip}");
    }
    let armed = "[\"2nd Level Safety\".Temperature]\n\"SOT1 Dsg Time\" = \"2 s\"";
    assert_eq!(warnings("bq20z45", armed).len(), 1);
}

#[test]
fn minus_one_is_no_threshold() {
    let full = |set| format!("[Configuration.\"Charge Termination\"]\n\"FC Set %\" = {set}");
    assert_eq!(warnings("bq28z560", &full(-1)).len(), 0);
    assert_eq!(warnings("bq28z560", &full(50)).len(), 1);
}

#[test]
fn enabling_gauging_through_flash_asks_as_the_command_does() {
    for chip in ["bq20z45", "bq28z560"] {
        let bench = Bench::new(chip);
        let set = |value| bench.run(&format!("--chip {chip} set 'Update Status={value}'"));
        set("0x02").exits(0);
        set("0x06").exits(4);
    }
}
