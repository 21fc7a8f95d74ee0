//! Real exports, images and streams, through the binary.

use crate::harness::{Bench, shared};

fn export(name: &str) -> String {
    shared(&format!("corpus/exports/{name}.gg.csv"))
}

#[test]
#[ignore = "needs the corpus"]
fn the_edited_export_applies_and_verifies() {
    let (bench, file) = (Bench::new("bq76952"), export("bq76952_all-columns_edited"));
    bench
        .run(&format!("apply {file}"))
        .exits(4)
        .says("--skip calibration");
    bench
        .run(&format!("apply {file} --skip calibration"))
        .exits(0);
    bench
        .run(&format!("verify {file} --skip calibration"))
        .exits(0);
    // The row before OCD2's threshold has lost a quote.
    let report = bench.json(&format!("verify {file} --skip calibration"));
    let rows =
        report["compared"].as_u64().unwrap() as usize + report["skipped"].as_array().unwrap().len();
    assert_eq!(rows, 272);
    for (name, raw) in [
        ("Vcell Mode", 0xD57F),
        ("COV:Threshold", 83),
        ("Shutdown Stack Voltage", 360),
    ] {
        assert_eq!(bench.get(name)["raw"], raw, "{name}");
    }
}

#[test]
#[ignore = "needs the corpus"]
fn the_defaults_and_the_readout_change_nothing() {
    let bench = Bench::new("bq76952");
    let defaults = export("bq76952_all-columns_defaults");
    assert_eq!(
        bench.json(&format!("apply {defaults} --include calibration"))["changed"],
        false
    );
    let readout = export("bq76952_readout_tabs_no-header");
    assert_eq!(bench.json(&format!("apply {readout}"))["changed"], false);
    bench
        .run(&format!("apply {readout} --include calibration"))
        .exits(0);
    assert_eq!(bench.get("Cell 13 Gain")["raw"], 12130);
    Bench::new("bq769142")
        .run(&format!("apply {readout} --chip bq769142"))
        .exits(4)
        .says("16 cells");
}

#[test]
#[ignore = "needs the corpus"]
fn the_old_definition_changes_only_the_defaults_that_differ() {
    let (bench, file) = (
        Bench::new("bq76952"),
        export("bq76952_all-columns_old-definition"),
    );
    let report = bench.json(&format!("apply {file}"));
    let changes = report["changes"].as_array().unwrap().iter();
    let raws: Vec<_> = changes.map(|change| change["to"]["raw"].clone()).collect();
    let thermistor = [-11130, 19142, -19262, 28203, 892, 328, -605, -2443, 4696];
    assert_eq!(raws, [&thermistor[..], &[0x0982, 10, 10, 100]].concat());
}

#[test]
#[ignore = "needs the corpus"]
fn check_names_the_real_mistakes() {
    let file = export("bq76952_edited_with-mistakes");
    (Bench::new("bq76952")
        .offline(&format!("check {file}"))
        .exits(2))
    .says("Capacity Gain = 223004430")
    .says("SOCC:Threshold = 32768 userA is above the limit of 32767 userA")
    .says("OCD1:Threshold = 33 mV")
    .says("SCD:Delay = 2 µs");
}

#[test]
#[ignore = "needs the corpus"]
fn a_gauges_export_applies_and_comes_out_the_same() {
    let (bench, file) = (Bench::new("bq40z50-r2"), export("bq40z50-r2_user"));
    for command in ["apply", "verify"] {
        bench
            .run(&format!(
                "{command} {file} --include calibration,identity,history --skip chemistry --yes"
            ))
            .exits(0);
    }
    bench.run("dump -o again.gg.csv").exits(0);
    let (theirs, ours) = (
        std::fs::read_to_string(file).unwrap(),
        bench.read("again.gg.csv"),
    );
    let rows = theirs.lines().filter(|line| line.starts_with('"'));
    for row in rows.filter(|row| !row.contains("Static Chem DF Signature")) {
        assert!(ours.contains(row), "{row}");
    }
}

#[test]
#[ignore = "needs the corpus"]
fn real_streams_stop_at_the_wrong_chip_or_at_rom_mode() {
    let bench = Bench::new("bq28z560");
    let stream = |name: &str| {
        bench.run(&format!(
            "stream {}",
            shared(&format!("corpus/streams/{name}"))
        ))
    };
    stream("bq27621-g1.gm.fs")
        .exits(1)
        .says("no setting changed");
    stream("bq34z100-r2.df.fs").exits(4).says("enters ROM mode");
    stream("bq27520_no-comments.dffs")
        .exits(4)
        .says("starts in ROM mode");
}

#[test]
#[ignore = "needs the corpus"]
fn an_imported_profile_applies_an_export() {
    let (bench, defaults) = (
        Bench::new("bq76952"),
        export("bq76952_all-columns_defaults"),
    );
    bench
        .offline(&format!(
            "profile import {defaults} --like bq76952 -o mine.toml"
        ))
        .exits(0);
    let edited = export("bq76952_all-columns_edited");
    bench
        .run(&format!(
            "--profile mine.toml apply {edited} --skip calibration"
        ))
        .exits(0);
    bench
        .run(&format!("verify {edited} --skip calibration"))
        .exits(0);
    let old = export("bq76952_all-columns_old-definition");
    bench
        .offline(&format!("profile import {old} --like bq76952 -o old.toml"))
        .exits(0)
        .says("0.28 only");
    bench
        .run("--profile old.toml set COV:Threshold=4V")
        .exits(4);
}
