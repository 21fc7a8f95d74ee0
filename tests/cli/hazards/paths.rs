//! Every way to a chip's settings passes the same check, and no way back does.

use super::wired;
use crate::harness::{Bench, project};

const HIGH_SHUTDOWN: &str = "chip = 'bq76952'\n'Shutdown Stack Voltage' = '70 V'\n";

#[test]
fn files_streams_and_raw_bytes_are_checked() {
    let bench = wired("bq76952", "inputs=1-16");
    bench.write("f.toml", HIGH_SHUTDOWN);
    bench.refuses("apply f.toml", &["shutdown"]);
    bench.refuses("raw write memory 0x9241 0x58 0x1B", &["shutdown"]);
    bench.offline("convert f.toml f.gm.fs").exits(0);
    bench.refuses("stream f.gm.fs", &["shutdown"]);

    // With a command in it, a stream does not take the write path.
    bench.write("more.fs", bench.read("f.gm.fs") + "W: 10 3E 9A 00\n");
    bench.refuses("stream more.fs", &["shutdown"]);
    bench.adjust("cells=4.4V");
    bench.run("stream more.fs").exits(0);
}

#[test]
fn the_commands_in_a_stream_are_checked() {
    let bench = wired("bq76952", "inputs=1-16");
    bench
        .run("set 'REG0 Config=0x01' 'REG12 Config=0x0D'")
        .exits(0);
    bench.write("5v.fs", "W: 10 3E 98 00 0F\nW: 10 60 58 05\n");
    bench.refuses("stream 5v.fs", &["regulator"]);
    bench.write("same.fs", "W: 10 3E 98 00 0D\nW: 10 60 5A 05\n");
    bench.run("stream same.fs").exits(0);
}

#[test]
fn a_stream_that_writes_a_gauge_is_checked() {
    let bench = wired("bq40z50-r2", "inputs=1-3");
    let shutdown_at = |bytes: &str| format!("SWB: 16 44 02 00\nSWB: 16 44 96 48 {bytes}\nX: 50\n");
    bench.write("4000.fs", shutdown_at("A0 0F"));
    bench.refuses("stream 4000.fs", &["shutdown"]);
    bench.write("2000.fs", shutdown_at("D0 07"));
    bench.run("stream 2000.fs").exits(0);
    assert_eq!(bench.get("Shutdown Voltage")["value"], 2000);

    let bench = wired("bq20z45", "inputs=1-4");
    bench.run("command gauging --yes").exits(0);
    bench.write("16v.fs", "SWW: 16 77 44 00\nSWB: 16 78 1D 4C 3E 80\n");
    bench.refuses("stream 16v.fs", &["shutdown"]);
}

#[test]
fn a_recipe_is_checked_and_a_step_may_allow_a_hazard() {
    let recipe =
        |flags: &str| format!("chip = 'bq76952'\nsteps = [\"set Vcell_Mode=0x8003{flags}\"]\n");
    let bench = wired("bq76952", "inputs=1-16");
    bench.write("plain.toml", recipe(""));
    bench.write("allows.toml", recipe(" --allow unprotected-cells"));
    for flags in ["--dry-run", "--yes"] {
        bench
            .run(&format!("run plain.toml {flags}"))
            .exits(1)
            .says("hazard unprotected-cells");
    }
    bench
        .run("run plain.toml --dry-run --allow unprotected-cells")
        .exits(0);
    bench.run("run allows.toml").exits(0);
    assert_eq!(bench.get("Vcell Mode")["raw"], 0x8003);
}

#[test]
fn restore_is_never_blocked() {
    let bench = wired("bq76952", "inputs=1-16");
    bench
        .run("set 'REG0 Config=0x01' 'REG12 Config=0x0D'")
        .exits(0);
    bench.run("restore").exits(0);
    assert_eq!(bench.get("REG12 Config")["raw"], 0);
}

#[test]
fn a_profile_without_the_rules_takes_those_that_fit() {
    let bench = wired("bq769142", "inputs=1-14");
    let built_in = std::fs::read_to_string(project("profiles/bq769142.toml")).unwrap();
    let (head, rest) = built_in.split_once("\n[hazards]\n").unwrap();
    let (_, tail) = rest.split_once("\n[calibration]\n").unwrap();
    let older = format!("{head}\n[calibration]\n{tail}");
    bench.write("older.toml", &older);
    let too_high = "set 'Shutdown Stack Voltage=70V'";
    bench
        .refuses(&format!("--profile older.toml {too_high}"), &["shutdown"])
        .says("this profile lacks `[hazards]`");

    bench.write(
        "renamed.toml",
        older.replace("Shutdown Stack Voltage", "Lowest Stack"),
    );
    bench
        .run("--profile renamed.toml set 'Lowest Stack=30V'")
        .exits(0)
        .says("they are not checked: shutdowns.stack");
}

#[test]
fn a_profile_can_add_a_rule_and_a_wrong_one_is_an_error() {
    let profile = |limit: &str| {
        format!(
            "format = 1\n[chip]\nname = 'mine'\nextends = 'bq76952'\n[hazards.shutdowns]\n\
             mine = {{ when = ['highest cell > {limit}'] }}\n"
        )
    };
    let bench = Bench::new("bq76952");
    bench.write("mine.toml", profile("Protections:COV:Threshold"));
    bench.refuses("--profile mine.toml set COV:Threshold=3.5V", &["shutdown"]);
    bench.refuses(
        "--profile mine.toml set 'Shutdown Cell Voltage=4V'",
        &["shutdown"],
    );
    bench.write("wrong.toml", profile("Protections:COV:Limit"));
    bench
        .offline("profile check wrong.toml")
        .exits(2)
        .says("Protections:COV:Limit");
}

#[test]
fn a_dry_run_of_a_recipe_knows_what_its_earlier_steps_would_write() {
    let recipe = |first: &str| {
        let arm = "'set Enabled_PF_A.SUV=1', 'set Protection_Configuration.PF_FUSE=1'";
        format!("chip = 'bq76952'\nsteps = ['set {first}', {arm}]\n")
    };
    let bench = wired("bq76952", "inputs=1-9/16");
    bench.write("harmful.toml", recipe("OTC:Threshold=50C"));
    bench
        .run("run harmful.toml --dry-run")
        .exits(1)
        .says("hazard permanent-fail");
    bench.write("harmless.toml", recipe("Vcell_Mode=0x81FF"));
    bench.run("run harmless.toml --dry-run").exits(0);
    bench.run("run harmless.toml").exits(0);
}
