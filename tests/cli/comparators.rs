//! A BQ769x2's calibrated COV and CUV comparators, and the thresholds that they override.

use crate::harness::Bench;

const VOID: &str = "Threshold has no effect";

#[test]
fn a_threshold_that_an_override_makes_void_is_never_done_in_silence() {
    for (name, volts) in [("COV", "4.3V"), ("CUV", "2.6V")] {
        let bench = Bench::with("bq769142", &format!("cells={volts}"));
        bench.write("unit.toml", format!("\"{name}:Threshold\" = \"raw:70\"\n"));
        let set = format!("set {name}:Threshold=raw:70");
        let lines = [
            &set,
            "apply unit.toml",
            "verify unit.toml",
            "apply unit.toml --dry-run",
        ];
        let are_silent = || {
            for line in lines {
                assert!(!bench.run(line).exits(0).stderr.contains(VOID), "{line}");
            }
        };
        are_silent();
        let calibrate = format!("calibrate {} --voltage {volts}", name.to_lowercase());
        bench.run(&calibrate).exits(0);
        for line in lines {
            bench.run(line).exits(0).says(&format!("{name}:{VOID}"));
        }
        bench.run("dump -o all.toml --include calibration").exits(0);
        bench.run("check all.toml").exits(0).says(VOID);
        bench.run("convert all.toml all.h").exits(0).says(VOID);
        for line in [
            "check unit.toml",
            "set COV:Delay=99ms",
            "check all.toml --skip calibration",
        ] {
            assert!(!bench.run(line).exits(0).stderr.contains(VOID), "{line}");
        }
        let cure = bench.run(&format!("{set} '{name} Threshold Override=0xFFFF'"));
        assert!(!cure.exits(0).stderr.contains(VOID));
        are_silent();
    }
}

#[test]
fn the_result_of_a_search_is_read_from_data_memory() {
    for (command, row, millivolts) in [("cov", "COV", 4225), ("cuv", "CUV", 2810)] {
        let options = format!("quirk=stale-comparator-reply,cells={millivolts}mV");
        let bench = Bench::with("bq769142", &options);
        // The second search finds the code that is there already.
        for is_changed in [true, false] {
            let report = bench.json(&format!("calibrate {command} --voltage {millivolts}mV"));
            assert_eq!(report["changed"], is_changed);
            assert_eq!(
                bench.get(&format!("{row} Threshold Override"))["raw"],
                millivolts
            );
        }
    }
}

#[test]
fn an_earlier_code_is_not_taken_for_the_result_of_a_search() {
    let bench = Bench::with("bq769142", "cells=4.3V");
    bench.run("calibrate cov --voltage 4.3V").exits(0);
    bench.adjust("cells=3.65V,quirk=no-comparator-search");
    let search = bench.run("calibrate cov --voltage 3.65V");
    search.exits(1).says("found no threshold");
    assert_eq!(bench.get("COV Threshold Override")["raw"], 4300);
    bench.run("expect 'Battery Status.CFGUPDATE=0'").exits(0);
}
