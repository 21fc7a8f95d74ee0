//! Hazards of a burn on an 11 V fixture.

use super::wired;
use crate::harness::{Bench, project};

const SUV: &str = "'Enabled PF A' = { SUV = true }\n";
const RECORDED: &str =
    "'Protection Configuration' = { PF_OTP = true }\n'Mfg Status Init' = { OTPW_EN = true }\n";
const SHUTDOWN: &str = "'Shutdown Stack Voltage' = '35 V'\n";

fn fixture(settings: &[&str]) -> Bench {
    let bench = wired("bq769142", "inputs=1-14,stack=11V");
    bench.write(
        "f.toml",
        format!("chip = 'bq769142'\n{}", settings.concat()),
    );
    bench
}

fn passes_at_next_power_up(bench: &Bench) {
    bench.adjust("cells=3.7V,power-cycle");
    bench.run("--keys default verify f.toml").exits(0);
    assert!(!bench.is_set("Battery Status.PF"));
}

#[test]
fn a_burn_that_would_ruin_the_chip_is_refused() {
    let bench = fixture(&[SUV, RECORDED]);
    bench.refuses("otp check f.toml", &["permanent-fail"]);
    bench
        .refuses("otp program f.toml", &["permanent-fail"])
        .says("recorded in OTP for ever")
        .says("--stay-in-config-update");
    bench.refuses("otp program f.toml --no-reset", &["permanent-fail"]);
    bench.adjust("power-cycle");
    assert_eq!(bench.get("Enabled PF A")["raw"], 0);

    bench.write(
        "r.toml",
        "chip = 'bq769142'\nsteps = ['otp program f.toml']\n",
    );
    let unit = bench
        .run("--json run r.toml --yes --record r.jsonl")
        .exits(1);
    assert!(unit.stdout.contains(r#""hazards":["permanent-fail"]"#));
    assert!(bench.read("r.jsonl").contains(r#""code":"hazard""#));
    bench.run("report r.jsonl").says("otp program");
}

#[test]
fn a_chip_that_stays_in_config_update_takes_such_a_burn() {
    let bench = fixture(&[SUV, RECORDED, SHUTDOWN]);
    let burn = bench.json("otp program f.toml --yes --stay-in-config-update");
    assert_eq!(
        (&burn["changed"], &burn["verified"]),
        (&true.into(), &false.into())
    );
    assert!(bench.is_set("Battery Status.CFGUPDATE"));
    bench.refuses("command EXIT_CFGUPDATE", &["permanent-fail", "shutdown"]);
    bench.refuses("command RESET", &["permanent-fail"]);
    bench.refuses("set OTC:Threshold=50C", &["permanent-fail", "shutdown"]);
    passes_at_next_power_up(&bench);
}

#[test]
fn an_ordinary_production_file_burns_and_is_verified() {
    for more in ["", "'Security Settings' = { SEAL = true }\n"] {
        let bench = fixture(&[SUV, SHUTDOWN, more]);
        bench.run("otp check f.toml").exits(0);
        let run = bench.run("--json otp program f.toml --yes").exits(0);
        assert_eq!(run.json()["verified_by"], "read_back");
        run.says("stays in CONFIG_UPDATE");
        bench.run("verify f.toml").exits(0);
        passes_at_next_power_up(&bench);
    }
}

#[test]
fn without_a_shutdown_delay_the_proof_waits_for_the_next_power_up() {
    let bench = fixture(&[SHUTDOWN, "'Low V Shutdown Delay' = '0 s'\n"]);
    assert_eq!(bench.json("otp program f.toml --yes")["verified"], false);
    assert!(bench.answers());
    passes_at_next_power_up(&bench);
}

#[test]
fn a_burn_must_leave_a_working_interface() {
    for settings in [
        "'Comm Type' = 0x10\n'CFETOFF Pin Config' = 0x07\n",
        "'Comm Type' = 0x0F\n'HDQ Pin Config' = 0x07\n",
        "'Comm Type' = 0x10\n'SPI Configuration' = 0x60\n",
        "'Comm Type' = 0x03\n'ALERT Pin Config' = 0x2A\n",
    ] {
        fixture(&[settings]).refuses("otp program f.toml", &["unreachable"]);
    }
    let bench = fixture(&[
        "'Comm Type' = 0x10\n'SPI Configuration' = 0x60\n",
        "'REG0 Config' = 0x01\n'REG12 Config' = 0x0D\n'ALERT Pin Config' = 0x2A\n",
    ]);
    bench
        .run("otp program f.toml --yes")
        .exits(0)
        .says("moved to SPI");

    // RAM is burnt too, though the file does not name these settings.
    let bench = fixture(&[SUV]);
    bench
        .run("set 'Comm Type=0x10' 'HDQ Pin Config=0x07'")
        .exits(0)
        .says("SPI needs the HDQ pin");
    bench.refuses("otp program f.toml", &["unreachable"]);
}

#[test]
fn comm_type_ff_is_i2c() {
    let bench = fixture(&["'Comm Type' = 0xFF\n"]);
    bench.adjust("wire=spi");
    bench
        .run("otp check f.toml")
        .exits(0)
        .says("after the burn the chip answers on I2C");
}

#[test]
fn a_burn_after_a_swap_keeps_the_calibration() {
    let bench = fixture(&["'OTD:Threshold' = '58 C'\n"]);
    bench.run("set 'Cell 1 Gain=12200'").exits(0);
    bench.run("command SWAP_TO_SPI").exits(0);
    let over = |wire: &str, line: &str| {
        bench.offline(&format!("--bus {},wire={wire} {line}", bench.bus()))
    };
    over("spi", "otp program f.toml --yes").exits(0);
    over("i2c,power-cycle", "verify f.toml").exits(0);
    assert_eq!(bench.get("Cell 1 Gain")["raw"], 12200);
}

#[test]
fn a_burn_must_not_change_a_running_regulator() {
    let bench = fixture(&["'REG12 Config' = 0x0F\n"]);
    bench
        .run("set 'REG0 Config=0x01' 'REG12 Config=0x0D'")
        .exits(0);
    bench.refuses("otp check f.toml", &["regulator"]);
    bench.refuses("otp program f.toml", &["regulator"]);
}

#[test]
fn the_example_recipe_burns_a_production_file() {
    let bench = Bench::new("bq769142");
    let recipe = project("examples/line/bq769142.toml");
    let supply = bench.path("supply");
    let bus = format!(
        "{},physics=full,inputs=1-14,seed=4,bench={}",
        bench.bus(),
        supply.display()
    );
    bench
        .offline(&format!(
            "--bus '{bus}' run '{recipe}' --yes --serial-from 7"
        ))
        .exits(0);
    bench.adjust("power-cycle");
    assert_eq!(bench.get("Shutdown Stack Voltage")["value"], 35000);
    assert!(bench.is_set("Enabled PF A.SUV") && !bench.is_set("Battery Status.PF"));
}
