//! `profile import` carries what it can, and names what it drops or guesses.

use serde_json::Value;

use crate::harness::Bench;

const COLUMNS: &str = "Class name, SubClass name, Parameter name, Display Units, Data Type, Data \
    Length, Address Offset, Default Value, Minimum Value, Maximum Value, Display Format, Read \
    Formula, Write Formula, Flags,  Help, Native Units";

/// An all-columns export as bqStudio writes it with no chip attached.
fn export(device: &str, firmware: &str, rows: &str) -> String {
    format!(
        "* bqz Device Number {device}\n* bqz Firmware Version {firmware}\n\
         * Field Order: {COLUMNS}\n{rows}"
    )
}

/// The all-columns export of a simulated chip, which has no keys, with another version in it.
fn own_export(chip: &str, versions: [&str; 2]) -> String {
    let bench = Bench::new(chip);
    bench.run("dump -o a.gg.csv").exits(0);
    bench
        .offline("convert a.gg.csv all.gg.csv --all-columns")
        .exits(0);
    let [old, new] = versions.map(|version| format!("Version {version}"));
    bench.read("all.gg.csv").replace(&old, &new)
}

/// Replaces a text that has to be there.
#[track_caller]
fn edited(export: &str, old: &str, new: &str) -> String {
    assert!(export.contains(old), "no {old:?}");
    export.replace(old, new)
}

fn without(export: &str, text: &str) -> String {
    let lines = export.lines().filter(|line| !line.contains(text));
    lines.map(|line| format!("{line}\n")).collect()
}

/// Imports an export as mine.toml. Every note of the JSON has to be in the text too.
#[track_caller]
pub fn import(bench: &Bench, export: impl AsRef<[u8]>, like: &str) -> Value {
    bench.write("export.csv", export);
    let line = format!("profile import export.csv --like {like} -o mine.toml");
    let report = bench.offline(&format!("{line} --json")).exits(0).json();
    let text = bench.offline(&line).exits(0).stderr;
    let text = Vec::from_iter(text.split_whitespace()).join(" ");
    for name in [names(&report, "dropped"), names(&report, "guessed")].concat() {
        let name = Vec::from_iter(name.split_whitespace()).join(" ");
        assert!(text.contains(&name), "no {name} in {text}");
    }
    report
}

pub fn names<'a>(report: &'a Value, list: &str) -> Vec<&'a str> {
    let notes = report[list].as_array().unwrap().iter();
    notes.map(|note| note["name"].as_str().unwrap()).collect()
}

/// One row of `params` with the imported profile.
pub fn row(bench: &Bench, name: &str) -> Value {
    let line = format!("--profile mine.toml params '{name}' --json");
    bench.offline(&line).exits(0).json()["parameters"][0].clone()
}

#[test]
fn an_unchanged_export_loses_nothing() {
    for (chip, firmware) in [
        ("bq78350-r1", "1.04"),
        ("bq40z50-r2", "2.11"),
        ("bq76952", "0.36"),
    ] {
        let bench = Bench::new(chip);
        let report = import(&bench, own_export(chip, [firmware; 2]), chip);
        assert_eq!(report["warnings"], serde_json::json!([]), "{chip}");
        let status = bench.json("--profile mine.toml status");
        assert_eq!(status["warnings"], bench.json("status")["warnings"]);
    }
}

#[test]
fn bits_that_ti_spells_otherwise_keep_their_scales_and_rules() {
    let export = own_export("bq78350-r1", ["1.04", "1.77"]);
    let export = edited(&export, "VSCALE_1|VSCALE_0", "VSCL1|VSCL0");
    let export = edited(&export, "SOCC|SOV|SUV", "SOCC|RSVD_1|RSVD");
    let export = edited(&export, "ExtAveEN", "VEXTAVG_EN");
    let bench = Bench::with("bq78350-r1", "firmware=1.77");
    let report = import(&bench, export, "bq78350-r1");
    let guessed = names(&report, "guessed");
    for bit in [
        "SBS Configuration:Data:Specification Information.VSCALE",
        "Settings:Permanent Failure:Enabled PF A.SOV",
        "Settings:Configuration:DA Configuration.ExtAveEN",
    ] {
        assert!(guessed.contains(&bit), "{bit}");
    }
    let mut dropped = report["dropped"].as_array().unwrap().iter();
    assert!(dropped.all(|note| note["what"] == "address"), "{report}");
    bench.json("--profile mine.toml set 'Specification Information.VSCALE=1'");
    let voltage = &bench.json("--profile mine.toml get Voltage")["parameters"][0];
    assert_eq!(
        (&voltage["raw"], &voltage["value"]),
        (&1110.into(), &11100.into())
    );
    bench
        .run("--profile mine.toml --dry-run set 'Enabled PF A.SOCC=on' SOCC:Threshold=5A")
        .exits(0)
        .says("Protections:OCC:Threshold");
}

#[test]
fn a_moved_bit_takes_its_rules_along_and_a_displaced_one_is_named() {
    let export = own_export("bq78350-r1", ["1.04", "1.77"]);
    let lines = export.lines().map(|line| {
        if line.contains("\"Enabled PF A\"") {
            edited(line, "SOCD|SOCC", "SOCC|NEW") + "\n"
        } else {
            format!("{line}\n")
        }
    });
    let bench = Bench::with("bq78350-r1", "firmware=1.77");
    let report = import(&bench, String::from_iter(lines), "bq78350-r1");
    let dropped = names(&report, "dropped");
    for name in [
        "Settings:Permanent Failure:Enabled PF A.SOCD",
        "checks.protections.SOCD",
        "hazards.fails.SOCD",
    ] {
        assert!(dropped.contains(&name), "{name} in {dropped:?}");
    }
    assert!(!dropped.iter().any(|name| name.ends_with("SOCC")));
    let set = bench.json("--profile mine.toml --dry-run set 'Enabled PF A.SOCC=on'");
    assert_eq!(set["changes"][0]["to"]["raw"], 8);
}

#[test]
fn each_rule_of_a_missing_row_is_named() {
    let export = own_export("bq78350-r1", ["1.04"; 2]);
    let export = without(&export, "\"SOCC\",\"Threshold\"");
    let export = without(&without(&export, "\"T2 Temp Offset\""), "\"Cell7 Offset\"");
    let bench = Bench::new("bq78350-r1");
    let report = import(&bench, export, "bq78350-r1");
    let dropped = names(&report, "dropped");
    for name in [
        "Permanent Fail:SOCC:Threshold",
        "checks.order for Protections:OCC:Threshold",
        "checks.protections.SOCC",
        "faults.PFStatus.SOCC",
        "hazards.fails.SOCC",
        "state.fail_causes for PFStatus.SOCC",
        "calibration.sensors.TS2",
        "calibration.cells",
    ] {
        assert!(dropped.contains(&name), "{name} in {dropped:?}");
    }
    // The rules beside them still hold.
    bench
        .run("--profile mine.toml --dry-run set CUV:Threshold=4.4V")
        .says("Protections:COV:Threshold");
}

#[test]
fn a_packs_own_counters_and_latches_are_history() {
    let rows = "Advanced Charge Algorithm,Aging,Accumulated Hot Time,hours,U,2,1538,0,0,65535,ddd,x+0,x,,,-\n\
        Advanced Charge Algorithm,Aging,Aging Status,-,B,1,1546,00,0,0xff,hh,x,x,,,-\n\
        Advanced Charge Algorithm,Aging,Hot Time Threshold,hours,U,2,1548,0,0,65535,ddd,x+0,x,,,-\n\
        Power,Power Events,No Of Brownouts,events,U,1,2112,0,0,255,ddd,x+0,x,,,-\n\
        Security,Codes,Sealed to Unsealed,hex,U,4,2116,36720414,0,0xffffffff,hhhh,x,x,,,-\n";
    let bench = Bench::new("bq40z50-r2");
    let report = import(&bench, export("4500", "4.02", rows), "bq40z50-r2");
    for (name, kind) in [
        ("Accumulated Hot Time", "history"),
        ("Aging Status", "history"),
        ("No Of Brownouts", "history"),
        ("Hot Time Threshold", "config"),
        ("Sealed to Unsealed", "secret"),
    ] {
        assert_eq!(row(&bench, name)["kind"], kind, "{name}");
        let mut notes = report["guessed"].as_array().unwrap().iter();
        let note = notes.find(|note| note["name"].as_str().unwrap().ends_with(name));
        assert_eq!(note.unwrap()["detail"], kind);
    }
}

#[test]
fn scales_survive_another_spelling() {
    let rows = "Gas Gauging,Turbo Cfg,Ten Second Max C Rate,1C-rate,I,2,1603,-2.00,-32768,0,d.dd,x+0,x,,,0.01C-rate\n\
        Gas Gauging,Turbo Cfg,Turbo Adjustment Factor,-,U,1,1608,1.00,0,255,d.dd,x+0,x,,,%\n\
        Ra Table,R_a0,Cell0 R_a 1,mOhm,I,2,260,1024,0,32767,ddd,x+0,x,,,mOhm\n\
        Ra Table,R_a4,Cell4 R_a 1,mOhm,I,2,516,1024,0,32767,ddd,x+0,x,,,mOhm\n\
        Ra Table,R_a1,Cell1 R_a 1,mOhm,I,2,324,2048,0,32767,ddd,x*2,x/2,,,2mOhm\n";
    let bench = Bench::new("bq40z50-r2");
    import(&bench, export("4500", "4.02", rows), "bq40z50-r2");
    let run = |line: &str| {
        bench.offline(&format!(
            "--profile mine.toml --bus sim:bq40z50-r2-imported --json {line}"
        ))
    };
    let stored = |pair: &str| {
        run(&format!("set '{pair}'")).exits(0).json()["changes"][0]["to"]["raw"].clone()
    };
    assert_eq!(stored("Ten Second Max C Rate=-1.5C"), -150);
    assert_eq!(stored("Turbo Adjustment Factor=110%"), 110);
    run("set 'Turbo Adjustment Factor=1.00'").exits(2);
    assert_eq!(stored("R_a0:Cell0 R_a 1=500mOhm"), 512);
    assert_eq!(stored("R_a4:Cell4 R_a 1=500mOhm"), 512);
    assert_eq!(stored("R_a1:Cell1 R_a 1=500mOhm"), 250);
}

#[test]
fn a_register_whose_copy_has_other_bits_is_left_out() {
    let export = own_export("bq78350-r1", ["1.04", "1.77"]);
    let bench = Bench::with("bq78350-r1", "firmware=1.77");
    let registers = || bench.json("--profile mine.toml status --all")["registers"].clone();
    import(&bench, edited(&export, "XCHG", "XCGH"), "bq78350-r1");
    assert!(registers()["OperationStatus"].is_object());
    // Two flags have changed places. The others still guard a write.
    let swapped = edited(&export, "DSG|CHG|PRES", "CHG|DSG|PRES");
    let report = import(&bench, &swapped, "bq78350-r1");
    let dropped = names(&report, "dropped");
    assert!(dropped.contains(&"OperationStatus.CHG") && dropped.contains(&"roles.charge_fet"));
    assert!(!dropped.contains(&"roles.permanent_fail"));
    let decoded = bench.json("--profile mine.toml decode OperationStatus 0x1007");
    assert!(
        decoded.to_string().contains("[\"PRES\",\"PF\"]"),
        "{decoded}"
    );

    let shuffled = edited(&swapped, "SLEEP|XCHG|XDSG|PF", "PF|XDSG|XCHG|SLEEP");
    let report = import(&bench, shuffled, "bq78350-r1");
    let own_simulator = "--profile mine.toml --bus sim:bq78350-r1-imported status";
    bench.offline(own_simulator).exits(0);
    let dropped = names(&report, "dropped");
    for name in [
        "OperationStatus",
        "roles.charge_fet",
        "faults.OperationStatus.PRES",
        "SAFEToggle",
        "HostFETsOff",
    ] {
        assert!(dropped.contains(&name), "{name} in {dropped:?}");
    }
    let registers = registers();
    assert!(registers["OperationStatus"].is_null() && registers["SafetyStatus"].is_object());
    bench.json("--profile mine.toml set CUV:Threshold=2.7V");
    bench.json("--profile mine.toml command fet-control on");
    bench.run("--profile mine.toml command led on").exits(2);
}

#[test]
fn lifetime_readings_go_with_the_layout_of_their_rows() {
    let export = own_export("bq78350-r1", ["1.04", "1.77"]);
    let bench = Bench::with("bq78350-r1", "firmware=1.77");
    let get = "--profile mine.toml get 'Lifetime Cell 1 Max Voltage'";
    import(&bench, &export, "bq78350-r1");
    bench.run(get).exits(0);
    let report = import(&bench, without(&export, "Cb Time Cell 2"), "bq78350-r1");
    assert!(names(&report, "dropped").contains(&"Lifetime Cell 1 Max Voltage"));
    bench.run(get).exits(2);
}

#[test]
fn a_subclass_chips_export_has_the_subclass_in_its_address() {
    let rows = "Configuration,Safety,OT Chg,1degC,I,2,0x02000000,50.0,0,1200,ddd.d,x+0,x,,,-\n\
        Configuration,Data,Rated Charge,MilliAmpHour,I,2,0x3000000b,2000,0,32767,ddddd,x+0,x,,,-\n";
    let bench = Bench::new("bq28z560");
    import(&bench, export("100", "0.16", rows), "bq28z560");
    let profile = bench.read("mine.toml");
    assert!(profile.contains("\"OT Chg\" = { at = [2, 0]"));
    assert!(profile.contains("\"Rated Charge\" = { at = [48, 11]"));
    let line = "--profile mine.toml --bus sim:bq28z560-imported --json get 'OT Chg' 'Rated Charge'";
    let values = bench.offline(line).exits(0).json()["parameters"].clone();
    assert_eq!(values[0]["raw"], 500);
    assert_eq!(values[1]["unit"], "mAh");
    for address in ["11", "0x3001000b"] {
        let rows = rows.replace("0x3000000b", address);
        bench.write("bad.csv", export("100", "0.16", &rows));
        bench
            .offline("profile import bad.csv --like bq28z560")
            .exits(2)
            .says("Rated Charge");
    }
}

#[test]
fn an_imported_profile_takes_its_own_chips_hex_dump() {
    let rows = "Calibration,Voltage,Cell Gain,-,I,2,0,12101,-32767,32767,ddd,x+0,x,,,-\n";
    let bench = Bench::new("bq40z50-r2");
    import(&bench, export("4800", "0.04", rows), "bq40z50-r2");
    let check = |part: &str| {
        let dump = format!(
            "* Texas Instruments Data Flash Binary Image File.\n* Device Identifier {part}\n\
             0000:   E0  2E  FF  FF  FF  FF  FF  FF\n"
        );
        bench.write("dump.gg", dump);
        bench.offline("--profile mine.toml check dump.gg --include calibration")
    };
    check("bq40z80 v0.04 build 5").exits(0).says("12000");
    bench.offline("--chip bq40z60 check dump.gg").exits(4);
    check("bq40z80 v0.05 build 5").exits(4);
    check("bq40z60 v0.04 build 5").exits(4);
}

#[test]
fn a_monitors_export_needs_no_key_rows() {
    let bench = Bench::new("bq76952");
    import(&bench, own_export("bq76952", ["0.36"; 2]), "bq76952");
    let get = "--profile mine.toml get 'Unseal Key Step 1' --include secret";
    assert_eq!(bench.json(get)["parameters"][0]["raw"], 0x0414);

    let bench = Bench::with("bq76952", "firmware=0.40");
    let export = own_export("bq76952", ["0.36", "0.40"]);
    let report = import(&bench, &export, "bq76952");
    assert!(names(&report, "guessed").contains(&"Security:Keys:Unseal Key Step 1"));
    bench.write("keys.toml", "unseal = [0x1234, 0x5678]\n");
    bench
        .run("--profile mine.toml keys set keys.toml --yes")
        .exits(4)
        .says("--allow-unconfirmed");

    let taken = format!("{export}Settings,New,Row,0,-,U,2,0x00009257,0,0,65535,ddd,x,x,,,-\n");
    let report = import(&bench, taken, "bq76952");
    let dropped = names(&report, "dropped");
    assert!(dropped.contains(&"Security:Keys:Unseal Key Step 1") && dropped.contains(&"otp"));
    bench.json("--profile mine.toml set COV:Threshold=4.2V");
    bench
        .run("--profile mine.toml keys set keys.toml --yes --allow-unconfirmed")
        .exits(4);
}

#[test]
fn another_firmware_inherits_no_address_unannounced() {
    let bench = Bench::new("bq78350-r1");
    let export = own_export("bq78350-r1", ["1.04", "1.77"]);
    let report = import(&bench, &export, "bq78350-r1");
    assert!(names(&report, "guessed").contains(&"chip.secret_ranges"));
    for key in [
        "image.chemistry",
        "image.signature_at",
        "image.settings_area",
    ] {
        assert!(names(&report, "dropped").contains(&key), "{key}");
    }
    let taken = format!("{export}Settings,New,Row,0,-,U,2,1088,0,0,65535,ddd,x,x,,,-\n");
    let report = import(&bench, taken, "bq78350-r1");
    assert!(names(&report, "dropped").contains(&"chip.secret_ranges"));
    let report = import(&bench, own_export("bq40z60", ["0.15"; 2]), "bq40z60");
    assert!(names(&report, "dropped").contains(&"chip.fingerprint"));
}
