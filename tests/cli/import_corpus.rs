//! `profile import` and `diff` on TI's real exports.

use serde_json::Value;

use crate::harness::{Bench, shared};
use crate::import::{import, names, row};

fn definition(name: &str) -> Vec<u8> {
    std::fs::read(shared(&format!("corpus/definitions/{name}.gg.csv"))).unwrap()
}

#[test]
#[ignore = "needs the corpus"]
fn the_imported_bq78350_behaves_as_the_built_in_one() {
    let image = shared("corpus/images/bq78350-r1_pack_4000.bin");
    let golden = shared("corpus/firmware/bq78350-r1_golden_4000.bin");
    let [built_in, imported] =
        [(); 2].map(|()| Bench::with("bq78350-r1", &format!("image={image}")));
    let report = import(
        &imported,
        definition("bq78350-r1_all-columns"),
        "bq78350-r1",
    );
    assert_eq!(report["warnings"], serde_json::json!([]));
    for line in [
        "params",
        "dump --include calibration,identity,history",
        "status --all",
        "diagnose",
        "command",
        "set 'Specification Information=0x0131'",
        "get Voltage 'AFE Cell Map' 'Operation Status A'",
        "--dry-run set 'Enabled PF A.SOCC=on' SOCC:Threshold=5A",
        "set 'AFE Cell Map=0x7FFF'",
        "set 'DA Configuration.ExtAveEN=on'",
        "calibrate voltage --cells 3.7V --pack 22.2V",
        &format!("check {golden}"),
        &format!("apply {golden} --skip calibration"),
        &format!("verify {golden} --skip calibration"),
    ] {
        let outcome = |bench: &Bench, profile: &str| {
            let run = bench.run(&format!("--json {profile} {line}"));
            let folder = bench.path("").display().to_string();
            let text = run.stdout.replace("bq78350-r1-imported", "bq78350-r1");
            let mut json: Value = serde_json::from_str(&text.replace(&folder, "")).unwrap();
            json["backup"] = Value::Null;
            (run.status, serde_json::to_string_pretty(&json).unwrap())
        };
        let ours = outcome(&built_in, "");
        let theirs = outcome(&imported, "--profile mine.toml");
        let mut lines = ours.1.lines().zip(theirs.1.lines());
        assert_eq!(lines.find(|(a, b)| a != b), None, "{line}");
        assert_eq!(ours, theirs, "{line}");
    }
}

#[test]
#[ignore = "needs the corpus"]
fn a_later_firmware_names_what_has_changed() {
    let bench = Bench::new("bq40z50-r2");
    let report = import(&bench, definition("bq40z50-r5_all-columns"), "bq40z50-r2");
    let dropped = names(&report, "dropped");
    for name in ["Permanent Fail:SOT:Threshold", "OperationStatus.EMSHUT"] {
        assert!(dropped.contains(&name), "{name}");
    }
    assert!(!dropped.contains(&"roles.permanent_fail"));
    for name in [
        "Runtime Degrade",
        "Accumulated EVHTM Time",
        "ERETM Status",
        "EVTM Active",
        "No Of Wdt Resets",
    ] {
        assert_eq!(row(&bench, name)["kind"], "history", "{name}");
    }
    let line = "--profile mine.toml decode 'Enabled Protections A' 0x40";
    bench.offline(line).exits(0).says("AOLD");
    let report = import(&bench, definition("bq78350-r2_all-columns"), "bq78350-r1");
    let dropped = names(&report, "dropped");
    assert!(dropped.contains(&"ChargingStatus") && !dropped.contains(&"calibration.stack"));
}

#[test]
#[ignore = "needs the corpus"]
fn a_built_in_later_firmware_loses_nothing_to_its_own_export() {
    for chip in ["bq40z50-r3", "bq40z50-r5", "bq78350-r2", "bq78350-r3"] {
        let export = definition(&format!("{chip}_all-columns"));
        let report = import(&Bench::new(chip), export, chip);
        assert_eq!(report["dropped"], serde_json::json!([]), "{chip}");
    }
}

#[test]
#[ignore = "needs the corpus"]
fn a_subclass_chips_real_export_is_taken() {
    let bench = Bench::new("bq28z560");
    let export = definition("bq34z100-g1_all-columns_excerpt");
    import(&bench, export, "bq28z560");
    let bus = "--profile mine.toml --bus sim:bq28z560-imported";
    bench.offline(&format!("{bus} verify export.csv")).exits(0);
    let line = format!("{bus} --json set 'Design Capacity=2.5Ah' 'Taper Current=0.2A'");
    let changes = bench.offline(&line).exits(0).json()["changes"].clone();
    assert_eq!(changes.as_array().unwrap().len(), 2);
}

#[test]
#[ignore = "needs the corpus"]
fn real_exports_with_no_profile_are_compared() {
    let bench = Bench::new("bq40z60");
    let golden = shared("corpus/exports/bq40z80_golden.gg.csv");
    let text = String::from_utf8_lossy(&std::fs::read(&golden).unwrap()).into_owned();
    bench.write("unit.csv", text.replace("\"12152\"", "\"12000\""));
    let diff = format!("diff {golden} unit.csv");
    bench.offline(&diff).exits(0).says("calibration values");
    bench
        .offline(&format!("{diff} --include calibration"))
        .exits(1)
        .says("Cell Gain 12152 12000");
}
