//! Hazards of the flash gauges.

use super::wired;
use crate::harness::Bench;

const BQ40Z: [&str; 2] = ["bq40z60", "bq40z50-r2"];

#[test]
fn a_higher_cell_count_is_judged_by_the_stack() {
    for chip in BQ40Z {
        let bench = wired(chip, "inputs=1-3,pack=0V");
        bench
            .refuses("set 'DA Configuration.CC=3'", &["shutdown"])
            .says("Shutdown Voltage is 1750 mV and input 4 is at 0 mV (BAT Voltage reads 11100 mV")
            .says("DA Configuration.CC count only the inputs that have a cell");

        // The fourth cell reads 0 V until it is counted.
        let twin = wired(chip, "inputs=1-4,cells=4.1V/4.1V/4.1V/2.5V,seed=5");
        assert_eq!(twin.get("Cell 4 Voltage")["raw"], 0);
        twin.run("set 'DA Configuration.CC=3'").exits(0);
        twin.refuses("set 'DA Configuration.CC=2'", &["unprotected-cells"]);
    }
}

#[test]
fn a_cell_count_that_is_too_high_can_be_put_right() {
    let bench = wired("bq40z50-r2", "inputs=1-3,pack=19V");
    bench
        .run("set 'DA Configuration.CC=3'")
        .exits(0)
        .says("once the charger is removed");
    bench.run("set 'Design Capacity mAh=3000mAh'").exits(0);
    bench.run("set 'DA Configuration.CC=2'").exits(0);
}

#[test]
fn a_bq78350_undoes_a_cell_map_that_counts_an_empty_input() {
    let bench = wired("bq78350-r1", "inputs=1/2/5");
    let line = "set 'AFE Cell Map=0x0273'";
    bench
        .run(&format!("--dry-run {line}"))
        .exits(0)
        .says("cannot measure yet");
    let run = bench
        .run(&format!("--json {line}"))
        .exits(4)
        .says("OperationStatus.SDV");
    assert_eq!(run.json()["error"]["hazards"][0], "shutdown");
    assert_eq!(bench.get("AFE Cell Map")["raw"], 0x0013);
    assert!(!bench.is_set("OperationStatus.SDV"));
    bench.run("restore").exits(4);

    bench.run(&format!("{line} --allow shutdown")).exits(0);
    bench.run("info");
    assert!(!bench.answers());

    let twin = wired("bq78350-r1", "inputs=1/2/5/6/7/10");
    twin.run(line).exits(0);
    twin.refuses("set 'AFE Cell Map=0x0233'", &["unprotected-cells"])
        .says("input 7 is at");
}

#[test]
fn a_list_of_cells_shows_a_missing_one_without_fixed_inputs() {
    for (chip, line) in [
        ("bq40z50-r2", "set 'DA Configuration.CC=3'"),
        ("bq78350-r1", "set 'AFE Cell Map=0x0273'"),
    ] {
        Bench::with(chip, "cells=3.6V/3.6V/3.6V,pack=0V").refuses(line, &["shutdown"]);
        Bench::new(chip).run(line).exits(0);
    }
}

#[test]
fn a_permanent_fail_is_recorded_in_flash_once_it_is_enabled() {
    for chip in BQ40Z {
        let bench = wired(chip, "inputs=1-3,cells=3.7V/2V/3.7V");
        bench.run("set 'Enabled PF A.SUV=1'").exits(0);
        bench
            .refuses("command pf-enable on", &["permanent-fail"])
            .says("recorded in flash");
        bench.run("set SUV:Threshold=1.9V").exits(0);
        bench.run("command pf-enable on").exits(0);
        bench.refuses("set SUV:Threshold=2.1V", &["permanent-fail"]);
        bench.refuses(
            "set 'Enabled PF A.SOT=1' SOT:Threshold=20C",
            &["permanent-fail"],
        );
        bench.refuses("set 'Shutdown Voltage=2.1V'", &["shutdown"]);
        assert!(!bench.is_set("OperationStatus.PF"));
    }
}

#[test]
fn a_reset_or_a_seal_that_arms_a_permanent_fail_is_refused() {
    let arm = "set 'Enabled PF A.SUV=1' 'Mfg Status init.PF_EN=1'";
    let low = "inputs=1-3,cells=3.7V/2V/3.7V";
    let bench = wired("bq40z50-r2", low);
    bench
        .run(arm)
        .exits(0)
        .says("permanent fail (SUV) at its next reset or seal");
    bench.refuses("command reset", &["permanent-fail"]);
    bench.refuses("seal", &["permanent-fail"]);
    bench.adjust("cells=3.7V");
    bench.run("command reset").exits(0);
    bench.run("seal --yes").exits(0);

    // A gauge that was found sealed is sealed again, so there the write itself arms it.
    let sealed = wired("bq40z50-r2", &format!("{low},security=sealed"));
    sealed.refuses(&format!("--keys default {arm}"), &["permanent-fail"]);
}

#[test]
fn a_bq78350_cannot_switch_its_voltage_fails_off() {
    let bench = wired("bq78350-r1", "inputs=1/2/5,cells=4.1V");
    bench.refuses("set 'AFE SOV:Threshold=3.9V'", &["permanent-fail"]);
    bench.run("set 'AFE SOV:Threshold=4.2V'").exits(0);
    bench.adjust("cells=2.8V");
    bench.refuses("set 'AFE SUV:Threshold=3V'", &["permanent-fail"]);
}

#[test]
fn a_bq20z45_fails_for_good_only_after_it_enable() {
    let bench = wired("bq20z45", "inputs=1-4,cells=3.7V/1.9V/3.7V/3.7V");
    bench
        .run("set 'SUV Time=2s' --dry-run")
        .exits(0)
        .says("until a reset");
    bench.refuses(
        "set 'SUV Time=2s' 'Operation Cfg C.PRE_ZT_PF_En=1'",
        &["permanent-fail"],
    );
    bench.run("set 'Shutdown Voltage=14V'").exits(0);
    bench.refuses("command gauging", &["shutdown"]);
    bench.run("set 'Shutdown Voltage=10V'").exits(0);
    bench.run("command gauging --yes").exits(0);
    bench.refuses("set 'SUV Time=2s'", &["permanent-fail"]);
    bench.refuses(
        "set 'Operation Cfg A.CC=2'",
        &["shutdown", "unprotected-cells"],
    );
}

#[test]
fn a_missing_cell_is_seen_without_the_shutdown_flag() {
    let bench = Bench::with("bq78350-r1", "inputs=1/2/5");
    bench
        .run("set 'AFE Cell Map=0x1F'")
        .exits(4)
        .says("input 3 is at 0 mV");
    assert_eq!(bench.get("AFE Cell Map")["raw"], 0x0013);
}

#[test]
fn a_charger_on_the_terminals_proves_no_missing_cell() {
    let prepare = |options: &str| {
        let bench = wired("bq20z45", options);
        let three =
            "set 'Operation Cfg A.CC=2' 'Operation Cfg C.SHUTV=1' --allow unprotected-cells";
        bench.run(three).exits(0);
        bench.run("command gauging --yes").exits(0);
        bench
    };
    let four = "set 'Operation Cfg A.CC=3'";
    prepare("inputs=1-4,pack=12V")
        .run(four)
        .exits(0)
        .says("cannot measure yet");
    prepare("inputs=1-3").refuses(four, &["shutdown"]);
}

#[test]
fn a_command_passes_where_the_adapter_cannot_read_the_settings() {
    let bench = Bench::with("bq40z50-r2", "limit=16");
    bench.run("command reset").exits(0).says("are not checked");
}

#[test]
fn a_later_revision_that_is_named_as_its_base_is_checked_too() {
    let bench = Bench::new("bq40z50-r3");
    let arm = "set 'Mfg Status init.PF_EN=1' 'Enabled PF A.SOV=1' SOV:Threshold=4.4V";
    bench.run(arm).exits(0);
    bench.adjust("cells=4.45V");
    bench.refuses("--chip bq40z50-r2 seal", &["permanent-fail"]);
    bench.adjust("cells=4V");
    bench.run("--chip bq40z50-r2 seal --yes").exits(0);
}
