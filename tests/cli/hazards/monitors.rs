//! Hazards of a running BQ769x2.

use super::{ARM_SUV, wired};
use crate::harness::{Bench, project};

#[test]
fn an_empty_input_that_is_counted_must_not_blow_the_fuse() {
    let bench = wired("bq76952", "inputs=1-12/16");
    bench
        .refuses(&format!("set {ARM_SUV}"), &["permanent-fail"])
        .says("Permanent Fail:SUV:Threshold is 2200 mV and input 13 is at 0 mV")
        .says("blow the fuse")
        .says("Make Settings:Configuration:Vcell Mode count only the inputs that have a cell");
    assert!(!bench.is_set("Battery Status.PF"));

    bench
        .run(&format!("set {ARM_SUV} 'Vcell Mode=0x8FFF'"))
        .exits(0);
    assert!(!bench.is_set("Battery Status.PF"));
    bench.refuses("set 'Vcell Mode=0'", &["permanent-fail"]);
}

#[test]
fn allow_lets_one_hazard_through_and_the_forecast_comes_true() {
    let bench = wired("bq76952", "inputs=1-12/16");
    let line = format!("set {ARM_SUV} 'Vcell Mode=0x1FFF'");
    bench.refuses(&line, &["permanent-fail", "unprotected-cells"]);
    bench.refuses(
        &format!("{line} --allow unprotected-cells"),
        &["permanent-fail"],
    );
    bench
        .run(&format!(
            "--allow permanent-fail {line} --allow shutdown,unprotected-cells"
        ))
        .exits(0)
        .says("hazard permanent-fail, which is allowed");
    assert!(bench.is_set("Battery Status.FUSE"));
}

#[test]
fn a_permanent_fail_that_a_reset_clears_is_only_a_warning() {
    let bench = wired("bq76952", "inputs=1-12/16");
    bench
        .run("set 'Enabled PF A.SUV=1' 'Protection Configuration.PF_OTP=1'")
        .exits(0)
        .says("permanent fail (SUV), until a reset");
    // The fail is there already, and this write would make it last.
    bench.refuses("set 'Mfg Status Init.OTPW_EN=1'", &["permanent-fail"]);
    bench.refuses(
        "set 'Protection Configuration.PF_FUSE=1'",
        &["permanent-fail"],
    );
    bench.run("set OTC:Threshold=50C").exits(0);
}

#[test]
fn every_permanent_fail_that_a_reading_shows_is_foreseen() {
    let cases = [
        ("cells=4.55V", "cells=4.45V", "'Enabled PF A.SOV=1'"),
        ("current=11A", "current=9A", "'Enabled PF A.SOCC=1'"),
        (
            "current=-6A",
            "current=-4A",
            "'Enabled PF A.SOCD=1' SOCD:Threshold=-5A",
        ),
        ("temperature=70C", "temperature=60C", "'Enabled PF A.SOT=1'"),
        (
            "inputs=1/2/16,cells=4V/4V/3.4V",
            "inputs=1/2/16,cells=4V/4V/3.6V",
            "'Enabled PF B.VIMR=1' 'Vcell Mode=0x8003'",
        ),
        (
            "inputs=1/2/16,cells=4V/4V/3.7V,current=1A",
            "inputs=1/2/16,cells=4V/4V/3.7V",
            "'Enabled PF B.VIMA=1' 'Vcell Mode=0x8003'",
        ),
    ];
    for (harmful, harmless, settings) in cases {
        let line = format!("set 'Protection Configuration.PF_FUSE=1' {settings}");
        wired("bq76952", harmful).refuses(&line, &["permanent-fail"]);
        let twin = wired("bq76952", harmless);
        twin.run(&line).exits(0);
        assert!(!twin.is_set("Battery Status.PF"), "{harmless}");
    }
}

#[test]
fn a_new_gain_or_scale_is_judged_by_what_the_chip_will_read() {
    let bench = wired("bq76952", "inputs=1-16,cells=4.2V,current=5A");
    let arm = "'Enabled PF A=0x06' 'Enabled PF D.TOSF=1' 'Protection Configuration.PF_FUSE=1'";
    bench.run(&format!("set {arm}")).exits(0);
    bench
        .refuses("set 'Cell 3 Gain=14000'", &["permanent-fail"])
        .says("input 3");
    bench.refuses("set 'Vcell Offset=-400mV'", &["permanent-fail"]);
    bench
        .refuses("set 'CC Gain=0.25mOhm'", &["permanent-fail"])
        .says("CC2 Current would read");
    bench.refuses("set 'DA Configuration.USER_AMPS=0'", &["permanent-fail"]);
    bench
        .run("set 'Cell 3 Gain=12200' 'CC Gain=0.9mOhm'")
        .exits(0);

    bench.adjust("current=0A");
    bench
        .refuses("set 'TOS Gain=20000'", &["permanent-fail"])
        .says("TOSF");
}

#[test]
fn a_calibration_that_would_cross_a_limit_is_refused() {
    let bench = wired("bq76952", "inputs=1-16,cells=4.2V");
    let arm = "'Enabled PF A.SOV=1' SOV:Threshold=4.22V 'Protection Configuration.PF_FUSE=1'";
    bench.run(&format!("set {arm}")).exits(0);
    bench.refuses("calibrate voltage --cells 4.24V", &["permanent-fail"]);
    bench.run("calibrate voltage --cells 4.21V").exits(0);
}

#[test]
fn switching_the_checks_on_by_command_is_judged_too() {
    let bench = wired("bq76952", "inputs=1-12/16");
    bench
        .run(&format!("set {ARM_SUV} 'Mfg Status Init.PF_EN=0'"))
        .exits(0);
    bench.refuses("command PF_ENABLE on", &["permanent-fail"]);
    bench.refuses("set 'Mfg Status Init.PF_EN=1'", &["permanent-fail"]);
    bench.run("set 'Vcell Mode=0x8FFF'").exits(0);
    bench.run("command PF_ENABLE on").exits(0);
}

#[test]
fn a_shutdown_limit_beyond_the_present_readings_is_refused() {
    let bench = wired("bq76952", "inputs=1-12/16,cells=3V");
    bench
        .refuses("set 'Shutdown Stack Voltage=40V'", &["shutdown"])
        .says("Shutdown Stack Voltage is 40000 mV and Stack Voltage reads 39000 mV");
    bench.refuses("set 'Shutdown Cell Voltage=2V'", &["shutdown"]);
    bench.refuses("set 'Shutdown Temperature=20C'", &["shutdown"]);
    let sound = "'Shutdown Stack Voltage=38V' 'Shutdown Cell Voltage=2V' 'Vcell Mode=0x8FFF'";
    bench.run(&format!("set {sound}")).exits(0);
    assert!(bench.answers());

    bench
        .run("set 'Shutdown Stack Voltage=40V' --allow shutdown")
        .exits(0);
    assert!(!bench.answers());
}

#[test]
fn a_charger_makes_a_shutdown_doubtful() {
    let bench = wired("bq76952", "inputs=1-16,cells=2V,pack=50V");
    bench
        .run("set 'Shutdown Stack Voltage=40V'")
        .exits(0)
        .says("once the charger is removed");
}

#[test]
fn a_live_cell_stays_in_the_protections() {
    let example = format!("apply '{}'", project("examples/pack-14s.toml"));
    wired("bq769142", "inputs=1-14").run(&example).exits(0);

    let bench = wired("bq76952", "inputs=1-16");
    bench
        .refuses("set 'Vcell Mode=0xAFFF'", &["unprotected-cells"])
        .says("input 13 is at 3700 mV, input 15 is at 3700 mV");
    wired("bq76952", "inputs=1-12/14/16")
        .run("set 'Vcell Mode=0xAFFF'")
        .exits(0);

    let bench = wired("bq769142", "inputs=1-14");
    bench
        .refuses("set 'Vcell Mode=0x8FFF'", &["unprotected-cells"])
        .says("input 13 is at");
    // A programming fixture feeds every input, and none of them is a cell.
    bench.adjust("stack=11V");
    bench
        .run("set 'Vcell Mode=0x8FFF'")
        .exits(0)
        .says("out of the protections");
}

#[test]
fn cells_that_follow_the_settings_are_no_hazard() {
    let bench = Bench::new("bq76952");
    bench
        .run(&format!("set {ARM_SUV} 'Vcell Mode=0x8003'"))
        .exits(0);
    bench.run("set 'Vcell Mode=0x80FF'").exits(0);
    assert!(!bench.is_set("Battery Status.PF"));
}

#[test]
fn a_running_regulator_keeps_its_voltage() {
    let bench = wired("bq76952", "inputs=1-16");
    bench
        .run("set 'REG0 Config=0x01' 'REG12 Config=0x0D'")
        .exits(0);
    bench
        .refuses("set 'REG12 Config=0x0F'", &["regulator"])
        .says("REG1 is running at 3.3 V")
        .says("REG1V to 5 V");
    for line in [
        "set 'REG12 Config=0x0C'",
        "set 'REG0 Config=0x00'",
        "command REG12_CONTROL 0x0F",
        "command REG12_CONTROL 0x00",
    ] {
        bench.refuses(line, &["regulator"]);
    }
    bench
        .refuses("command DEEPSLEEP", &["regulator"])
        .says("DPSLP_LDO is clear");

    // REG2 is off, so it may be set up and switched on.
    bench.run("command REG12_CONTROL 0x1D").exits(0);
    bench.run("set 'REG12 Config=0x1D'").exits(0);
    // The codes 0 to 3 all mean 1.8 V.
    bench
        .run("set 'REG12 Config=0x7D' 'Power Config.DPSLP_LDO=1'")
        .exits(0);
    bench.run("command DEEPSLEEP").exits(0);
    bench
        .run("command reset")
        .exits(0)
        .says("follows the settings in OTP");
}

#[test]
fn a_regulator_without_its_pre_regulator_is_doubtful() {
    let bench = Bench::new("bq76952");
    bench.run("set 'REG12 Config=0x0D'").exits(0);
    bench
        .run("set 'REG12 Config=0x0F'")
        .exits(0)
        .says("if the board supplies it");
}

#[test]
fn a_sealed_chip_takes_a_command_with_a_warning() {
    let bench = Bench::with("bq76952", "security=sealed");
    bench
        .run("command DEEPSLEEP")
        .exits(0)
        .says("the hazards of DEEPSLEEP are not checked");
}

#[test]
fn a_swap_must_leave_a_working_interface() {
    for (settings, command) in [
        ("'Comm Type=0x05'", "SWAP_COMM_MODE"),
        ("'I2C Address=0x08'", "SWAP_COMM_MODE"),
        ("'I2C Address=0xF0'", "SWAP_COMM_MODE"),
        ("'Comm Type=0x04' 'HDQ Pin Config=0x07'", "SWAP_COMM_MODE"),
        ("'CFETOFF Pin Config=0x07'", "SWAP_TO_SPI"),
        ("'SPI Configuration=0x60'", "SWAP_TO_SPI"),
        ("'ALERT Pin Config=0x2A'", "SWAP_TO_HDQ"),
    ] {
        let bench = Bench::new("bq76952");
        bench.run(&format!("set {settings}")).exits(0);
        bench.refuses(&format!("command {command}"), &["unreachable"]);
    }
    for command in ["SWAP_COMM_MODE", "SWAP_TO_SPI", "SWAP_TO_HDQ"] {
        let bench = Bench::new("bq76952");
        bench.run("set 'DFETOFF Pin Config=0x07'").exits(0);
        bench.run(&format!("command {command}")).exits(0);
    }
}

#[test]
fn stale_readings_are_used_with_a_warning() {
    let bench = wired("bq76952", "inputs=1-16");
    bench.run("command DEEPSLEEP").exits(0);
    for flags in ["--dry-run", ""] {
        let line = format!("set 'Shutdown Stack Voltage=40V' {flags}");
        bench.run(&line).exits(0).says("judged by old readings");
    }
}

#[test]
fn a_clipped_stack_voltage_is_not_taken_for_a_low_one() {
    let bench = wired("bq76952", "inputs=1-16");
    bench.run("set 'DA Configuration.USER_VOLTS_CV=0'").exits(0);
    bench
        .run("set 'Shutdown Stack Voltage=40V'")
        .exits(0)
        .says("Stack Voltage is clipped");
    assert!(bench.answers());
}

#[test]
fn taking_a_pin_from_the_interface_in_use_draws_a_warning() {
    let line = "set 'CFETOFF Pin Config=0x07'";
    let on_spi = Bench::with("bq76952", "wire=spi");
    on_spi.run(line).exits(0).says("SPI needs the CFETOFF pin");
    assert_eq!(
        Bench::new("bq76952").json(line)["warnings"],
        serde_json::json!([])
    );
}

#[test]
fn counting_an_empty_input_draws_a_warning() {
    let bench = wired("bq76952", "inputs=1-9/16");
    assert_eq!(
        bench.json("set 'Vcell Mode=0x81FF'")["warnings"],
        serde_json::json!([])
    );
    bench
        .run("set 'Vcell Mode=0x83FF'")
        .exits(0)
        .says("an input that has no cell")
        .says("input 10");
}

#[test]
fn a_commanded_fail_that_lasts_needs_more_than_consent() {
    let bench = Bench::new("bq76952");
    bench
        .run("set 'Enabled PF C.CMDF=1' 'Protection Configuration.PF_FUSE=1'")
        .exits(0);
    bench.refuses("command PF_FORCE", &["permanent-fail"]);
    bench
        .run("set 'Protection Configuration.PF_FUSE=0'")
        .exits(0);
    bench.run("command PF_FORCE --yes").exits(0);
}
