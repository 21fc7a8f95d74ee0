//! Rows that have no trusted address, or that a chip may lack.

use super::*;

fn write_export(bench: &Bench, name: &str, leds: &str) {
    let rows = format!(
        "* Device Number 4600\nProtections,CUV,Threshold,2700,mV\n\
         Settings,Configuration,LED Configuration,{leds},hex\n"
    );
    bench.write(name, rows);
}

#[test]
fn a_value_that_cannot_be_written_stops_apply_and_fails_verify() {
    // The second is outside the row's limits.
    for leds in ["05", "d0"] {
        let bench = Bench::new("bq40z60");
        write_export(&bench, "leds.gg.csv", leds);
        let refused = bench.run("apply leds.gg.csv").exits(4);
        refused.says("LED Configuration").says("--skip unplaced");
        assert_eq!(raw(&bench, "CUV:Threshold"), 2500);
        bench.run("apply leds.gg.csv --skip unplaced").exits(0);
        let report = bench.run("verify leds.gg.csv --json").exits(1).json();
        assert_eq!(
            report["unchecked"][0],
            "Settings:Configuration:LED Configuration"
        );
        bench.run("verify leds.gg.csv --skip unplaced").exits(0);
        bench
            .offline("check leds.gg.csv")
            .exits(0)
            .says("--skip unplaced");
    }
}

#[test]
fn an_unplaced_row_at_its_default_passes() {
    let bench = Bench::new("bq40z60");
    write_export(&bench, "plain.gg.csv", "00");
    bench.run("apply plain.gg.csv").exits(0);
    bench.run("verify plain.gg.csv").exits(0);
}

#[test]
fn a_recipe_with_such_a_value_touches_no_unit() {
    let bench = Bench::new("bq40z60");
    write_export(&bench, "leds.gg.csv", "05");
    let recipe = "chip = 'bq40z60'\nsteps = ['set CUV:Delay=3s', 'apply leds.gg.csv']";
    bench.write("line.toml", recipe);
    assert_ne!(bench.run("run line.toml").says("--skip unplaced").status, 0);
    assert_eq!(raw(&bench, "CUV:Delay"), 2);
    bench.write("line.toml", recipe.replace(".csv", ".csv --skip unplaced"));
    bench.run("run line.toml").exits(0);
}

#[test]
fn two_exports_are_compared_in_such_rows() {
    let bench = Bench::new("bq40z60");
    write_export(&bench, "a.gg.csv", "05");
    write_export(&bench, "b.gg.csv", "01");
    bench
        .offline("diff a.gg.csv b.gg.csv")
        .exits(1)
        .says("LED Configuration");
    bench
        .offline("diff a.gg.csv b.gg.csv --skip unplaced")
        .exits(0);
    bench.offline("diff a.gg.csv a.gg.csv").exits(0);
}

#[test]
fn the_rows_of_the_bq20z45_r1_need_allow_unconfirmed() {
    let bench = Bench::with("bq20z45", "firmware=1.05");
    let line = "set 'CUV Time=3s' 'Pack Lot Code=0x1234'";
    bench.run(line).exits(4);
    bench.run(&format!("{line} --allow-unconfirmed")).exits(0);
    let dump = bench.run("dump --include identity").exits(0);
    dump.says("\"CUV Time\" = \"3 s\"")
        .says("\"Pack Lot Code\" = 0x1234");
}

#[test]
fn an_earlier_bq20z45_is_not_asked_for_them() {
    let bench = Bench::new("bq20z45");
    let dump = bench.run("dump --include identity").exits(0).stdout;
    assert!(!dump.contains("CUV Time") && !dump.contains("Lot Code"));
    // On this firmware the byte may hold anything.
    bench.run("set 'CUV Time=9s' --allow-unconfirmed").exits(0);
    for (seconds, status) in [(2, 0), (30, 4)] {
        let export = format!(
            "[Header]\nDeviceName = bq20z45R1 v1.05\n[Voltage(1st Level Safety)]\n\
             CUV Threshold = 2600\nCUV Time = {seconds}\n"
        );
        bench.write("r1.gg", export);
        bench.run("apply r1.gg").exits(status);
    }
    bench.run("apply r1.gg --skip unplaced").exits(0);
    assert_eq!(raw(&bench, "CUV Time"), 9);
}
