//! Chips that take the other reading where their documents leave room for two.

use crate::harness::Bench;

const BURN: &str = "otp program unit.toml --yes";

fn otp_board(chip: &str, quirks: &str) -> Bench {
    let bench = Bench::with(chip, &format!("stack=11V,{quirks}"));
    bench.write("unit.toml", "[Protections.COV]\nThreshold = \"raw:80\"\n");
    bench
}

#[test]
fn a_burn_needs_neither_por_nor_manufacturer_data() {
    for chip in ["bq769142", "bq76952"] {
        for quirk in ["quirk=no-por", "quirk=no-manufacturer-data"] {
            let bench = otp_board(chip, quirk);
            assert_eq!(bench.json(BURN)["verified"], true, "{chip} {quirk}");
            assert_eq!(bench.json(BURN)["changed"], false, "{chip} {quirk}");
            bench.adjust("power-cycle");
            bench.run("verify unit.toml").exits(0);
        }
    }
}

#[test]
fn a_blank_chip_is_found_out_without_por() {
    for chip in ["bq769142", "bq76952"] {
        let bench = otp_board(chip, "quirk=no-por,quirk=otp-blank");
        bench.run(BURN).exits(1).says("OTP are as they were");
    }
}

#[test]
fn flash_is_written_where_the_selection_cannot_be_read_back() {
    let bench = Bench::with("bq28z560", "quirk=no-selection-echo");
    bench.run("set 'Terminate Voltage=3.1V'").exits(0);
    assert_eq!(bench.get("Terminate Voltage")["raw"], 3100);
}

#[test]
fn offsets_are_calibrated_where_the_flags_do_not_show_it() {
    for quirk in ["quirk=quick-routines", "quirk=blank-pack-config"] {
        let bench = Bench::with("bq28z560", quirk);
        let before = bench.get("Pack Configuration")["raw"].clone();
        bench.run("calibrate offset").exits(0);
        assert_eq!(bench.get("Pack Configuration")["raw"], before, "{quirk}");
        bench.run("expect CONTROL_STATUS.CALMODE=0").exits(0);
    }
}

#[test]
fn the_conversion_counter_outranks_the_sleep_flag() {
    let bench = Bench::with("bq769142", "cells=3.7V,quirk=stuck-sleep-flag");
    bench.run("calibrate voltage --cells 3.7V").exits(0);
}

#[test]
fn no_standard_command_of_a_bq28z560_is_read_thrice_in_a_second() {
    let bench = Bench::new("bq28z560");
    for line in ["status", "diagnose", "selftest", "log -o l.csv --count 3"] {
        bench.run(&format!("{line} --trace t"));
        let trace = bench.read("t");
        for register in ["08", "0A"] {
            let reads = trace.lines().filter_map(|line| {
                let (time, _) = line.split_once(&format!(" R AA {register} "))?;
                time.parse::<f64>().ok()
            });
            let times: Vec<f64> = reads.collect();
            assert!(!times.is_empty() || register == "08", "{line}: {trace}");
            let is_slow = |three: &[f64]| three[2] - three[0] >= 0.99;
            assert!(times.windows(3).all(is_slow), "{line}: {times:?}");
        }
    }
}

#[test]
fn pack_voltage_is_read_directly_unless_the_chip_is_sealed() {
    let bench = Bench::with("bq20z45", "pack=14.8V");
    let transfers = || {
        bench
            .run("expect PackVoltage=14V..15.5V --trace t")
            .exits(0);
        bench.read("t").matches("; read PackVoltage").count()
    };
    assert_eq!(transfers(), 1);
    bench.run("seal --yes").exits(0);
    assert!(transfers() > 1);
}

#[test]
fn restore_with_keys_seals_a_chip_that_a_write_left_open() {
    let bench = Bench::new("bq78350-r1");
    bench.run("seal --yes").exits(0);
    bench.run("set CUV:Threshold=2.7V --keys default").exits(0);
    bench.run("unseal --keys default").exits(0);
    bench.run("restore").exits(0).says("is open now");
    assert_eq!(bench.json("info")["security"], "unsealed");
    bench.run("restore --keys default").exits(0);
    assert_eq!(bench.json("info")["security"], "sealed");
}
