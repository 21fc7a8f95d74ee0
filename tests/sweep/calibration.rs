//! Calibration over many seeded boards, and what it costs in time.

use std::time::Duration;

use super::faults::Mishap;
use super::unit::Unit;

/// The mean of a reading over several refreshes, apart from the calibration's own account.
fn mean(unit: &Unit, names: &[&str]) -> Vec<f64> {
    const LOOKS: u32 = 6;
    let (mut device, mut means) = (unit.device(), vec![0.0; names.len()]);
    for _ in 0..LOOKS {
        unit.pass(Duration::from_secs(1));
        for (mean, name) in means.iter_mut().zip(names) {
            let value = serde_json::json!(device.get(name).unwrap());
            *mean += value["value"].as_f64().unwrap() / f64::from(LOOKS);
        }
    }
    means
}

/// Runs a calibration, and checks each reading that it names to lie within `limit` of its reference.
fn calibrate(unit: &Unit, case: &str, line: &str, limit: impl Fn(f64) -> f64) {
    let output = unit.sound(&format!("calibrate {line}"));
    let json = output.unwrap_or_else(|why| panic!("{case}: {why}")).json();
    let lines = json["calibration"].as_array().unwrap();
    let names: Vec<&str> = lines.iter().map(|l| l["name"].as_str().unwrap()).collect();
    for (line, reading) in lines.iter().zip(mean(unit, &names)) {
        let reference = line["reference"].as_f64().unwrap();
        let error = (reading - reference).abs();
        assert!(
            error <= limit(reference) + 1e-6,
            "{case}: {reading} after {line}"
        );
    }
    assert!(!unit.inspect().in_special_mode, "{case}");
}

fn boards(chip: &str, quirk: &str, seeds: u32) {
    for seed in 0..seeds {
        // Most references lie between two steps of the reading.
        let (mv, celsius) = (
            3300.0 + 37.3 * f64::from(seed % 20),
            20.0 + f64::from(seed % 17) * 0.53,
        );
        let case = format!("seed={seed},cells={mv:.1}mV,temperature={celsius:.2}C,quirk={quirk}");
        let unit = Unit::new(chip, &case);
        let per_cell = |reference: f64| 1.5 * (reference / mv).round();
        calibrate(
            &unit,
            &case,
            &format!("voltage --cells {mv:.1}mV"),
            per_cell,
        );
        calibrate(
            &unit,
            &case,
            &format!("temperature --temperature {celsius:.2}C"),
            |_| 0.15,
        );
        if chip != "bq20z45" {
            calibrate(&unit, &case, "offset", |_| 3.0);
        }
        unit.adjust("current=-2A");
        calibrate(&unit, &case, "current --current -2A", |_| 4.0);
        // The gain has to hold away from the point at which it was found.
        unit.adjust("current=-4A");
        let current = gaugectl::testing::inside(&unit.profile)
            .roles
            .current
            .as_ref()
            .unwrap();
        let error = mean(&unit, &[&current.name])[0] + 4000.0;
        assert!(error.abs() <= 8.0, "{case}: {error} mA off at -4 A");
    }
}

macro_rules! boards {
    ($($name:ident: $chip:expr, $quirk:expr;)*) => {
        mod some_boards {
            $(#[test]
            fn $name() {
                super::boards($chip, $quirk, 8);
            })*
        }

        mod many_boards {
            $(#[test]
            #[ignore = "takes minutes without --release"]
            fn $name() {
                super::boards($chip, $quirk, 200);
            })*
        }
    };
}

boards! {
    bq769142: "bq769142", "none";
    bq76952_with_a_fine_offset: "bq76952", "fine-board-offset";
    bq40z60: "bq40z60", "none";
    bq40z50: "bq40z50-r2", "none";
    bq78350: "bq78350-r1", "none";
    bq78350_whose_offsets_add: "bq78350-r1", "offset-adds";
    bq20z45: "bq20z45", "none";
    bq28z560: "bq28z560", "none";
}

#[test]
fn the_cells_of_a_bq78350_take_at_most_eight_conversions() {
    for seed in 0..24 {
        let unit = Unit::new("bq78350-r1", &format!("seed={seed}"));
        let map = ["0x0013", "0x0273", "0x7FFF"][seed % 3];
        unit.sound(&format!("set 'AFE Cell Map={map}'")).unwrap();
        // The counter and the readings run free, so start at every phase of them.
        unit.pass(Duration::from_millis(43 * seed as u64));
        let taken = unit.time("calibrate voltage --cells 3.7V");
        assert!(taken <= 8 * Duration::from_millis(250), "{seed}: {taken:?}");
    }
}

#[test]
fn a_kill_after_a_correction_is_undone_by_one_restore() {
    let prepare = || Unit::new("bq78350-r1", "seed=3,quirk=offset-adds");
    let line = "calibrate voltage --cells 3.7V";
    let transfers = prepare().run(line, None).1;
    let writes = transfers.iter().filter(|t| t.meaning.starts_with("write"));
    assert!(writes.count() >= 2);
    for mishap in [Mishap::Kill, Mishap::BusGone] {
        let unit = prepare();
        let before = unit.settings();
        let output = unit.run(line, Some((transfers.len() - 1, mishap))).0;
        assert!(output.is_none_or(|output| output.exit_status() == 6));
        assert_ne!(unit.settings(), before);
        unit.sound("restore").unwrap();
        assert_eq!(unit.settings(), before);
    }
}

#[test]
fn a_reset_during_a_comparators_search_never_leaves_the_old_code_as_the_result() {
    let prepare = || {
        let unit = Unit::new("bq769142", "cells=4.3V,quirk=stale-comparator-reply");
        unit.sound("calibrate cov --voltage 4.3V").unwrap();
        unit.adjust("cells=3.65V");
        unit
    };
    let line = "calibrate cov --voltage 3.65V";
    let transfers = prepare().run(line, None).1;
    let search = transfers.iter().position(|t| t.meaning.contains("CAL_COV"));
    for at in (search.unwrap() - 4..).take(24) {
        let unit = prepare();
        let status = unit
            .run(line, Some((at, Mishap::Reset)))
            .0
            .unwrap()
            .exit_status();
        let code = unit.device().get("COV Threshold Override").unwrap();
        let expected = if status == 0 { 3650 } else { 4300 };
        assert_eq!(
            serde_json::json!(code)["raw"],
            expected,
            "{at}: exit {status}"
        );
        assert!(!unit.inspect().in_special_mode, "{at}");
    }
}
