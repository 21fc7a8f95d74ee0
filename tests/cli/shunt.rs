//! The sense resistor of a design, beside each unit's calibrated gain.

use crate::harness::{Bench, CHIPS};

const HALF: &str = "shunt = \"0.5 mOhm\"\n";
const NAMED_HALF: &str = "\"CC Gain\" = \"0.5 mOhm\"\n";
const BURN: &str = "otp program unit.toml --yes";

#[track_caller]
fn has_gain(bench: &Bench, milliohms: f64) {
    for name in ["CC Gain", "Capacity Gain", "CC Delta"] {
        let run = bench.run(&format!("--json get '{name}'"));
        if run.status == 0 || name == "CC Gain" {
            let value = run.json()["parameters"][0]["value"].as_f64().unwrap();
            assert!((value / milliohms - 1.0).abs() < 2e-3, "{name}: {value}");
        }
    }
}

fn set_gain(bench: &Bench, milliohms: f64) {
    bench
        .run(&format!("set 'CC Gain={milliohms}mOhm'"))
        .exits(0);
}

#[test]
fn the_gain_is_written_only_if_it_is_more_than_a_tenth_from_the_shunt() {
    for chip in CHIPS {
        let bench = Bench::new(chip);
        bench.write("unit.toml", "shunt = \"8 mΩ\"\n");
        bench.run("verify unit.toml").exits(1).says("CC Gain");
        assert_eq!(bench.json("apply unit.toml")["changed"], true);
        has_gain(&bench, 8.0);
        for near in [7.2, 8.8] {
            set_gain(&bench, near);
            bench.run("verify unit.toml").exits(0);
            assert_eq!(bench.json("apply unit.toml")["changed"], false, "{chip}");
            has_gain(&bench, near);
        }
        for far in [7.19, 8.81] {
            set_gain(&bench, far);
            bench.run("diff unit.toml").exits(1);
            let skipped = bench.json("apply unit.toml --skip calibration");
            assert_eq!(skipped["skipped"][0]["name"], "shunt");
            has_gain(&bench, far);
            bench.run("apply unit.toml").exits(0);
            has_gain(&bench, 8.0);
        }
    }
}

#[test]
fn a_capacity_gain_for_another_resistor_follows_the_calibrated_gain() {
    let bench = Bench::new("bq769142");
    bench.write("unit.toml", HALF);
    bench
        .run("set 'CC Gain=0.52mOhm' 'Capacity Gain=1mOhm'")
        .exits(0);
    bench.run("verify unit.toml").exits(1).says("Capacity Gain");
    bench.run("apply unit.toml").exits(0);
    has_gain(&bench, 0.52);
}

#[test]
fn a_shunt_that_cannot_be_meant_is_a_mistake_in_the_file() {
    let bench = Bench::new("bq40z60");
    for (file, why) in [
        ("shunt = 5", "with its unit"),
        ("shunt = \"5 mV\"", "not a resistance"),
        ("shunt = \"raw:1\"", "not a resistance"),
        ("shunt = \"-5 mOhm\"", "above 0"),
        ("shunt = \"0.5 mOhm\"", "below the limit"),
        ("shunt = \"1e300 Ohm\"", "shunt = "),
        ("shunt = \"2 mOhm\"\nShunt = \"3 mOhm\"", "twice"),
        (
            "shunt = \"2 mOhm\"\n\"CC Gain\" = \"3 mOhm\"",
            "contradicts",
        ),
        ("[Protections.COV]\nshunt = \"2 mOhm\"", "top of the file"),
    ] {
        bench.write("unit.toml", file);
        bench.run("check unit.toml").exits(2).says(why);
        bench.run("apply unit.toml").exits(2).says("unit.toml:");
    }
    bench.write(
        "unit.toml",
        "shunt = \"2 mOhm\"\n\"CC Gain\" = \"2.1 mOhm\"",
    );
    bench.run("apply unit.toml").exits(0);
    has_gain(&bench, 2.1);
}

#[test]
fn a_dump_takes_the_sense_resistor_to_a_second_board() {
    for chip in CHIPS {
        let bench = Bench::new(chip);
        assert!(!bench.run("dump").exits(0).stdout.contains("\nshunt"));
        set_gain(&bench, 6.21);
        assert_eq!(bench.json("dump -o unit.toml")["shunt_mohm"], 6.21);
        assert!(bench.read("unit.toml").contains("shunt = \"6.21 mOhm\"\n"));
        for kinds in ["--skip calibration", "--include calibration"] {
            let dump = bench.run(&format!("dump {kinds}")).exits(0);
            assert!(!dump.stdout.contains("\nshunt"), "{chip} {kinds}");
        }
        bench.adjust("new-unit");
        bench.run("verify unit.toml").exits(1);
        bench.run("apply unit.toml").exits(0);
        has_gain(&bench, 6.21);
    }
}

#[test]
fn a_dump_of_a_gain_at_its_limit_is_valid() {
    let bench = Bench::new("bq40z60");
    bench.run("set 'CC Gain=raw:4'").exits(0);
    bench.run("dump -o unit.toml").exits(0);
    bench.run("check unit.toml").exits(0).says("CC Gain");
}

#[test]
fn boot_tables_load_a_gain_that_is_not_as_shipped() {
    let bench = Bench::new("bq769142");
    bench.run("dump -o shipped.gg.csv").exits(0);
    set_gain(&bench, 0.25);
    bench.run("dump -o pack.gg.csv").exits(0);
    bench.run("dump -o pack.toml").exits(0);
    let sources = ["dump -o", "convert pack.gg.csv", "convert pack.toml"];
    for source in sources {
        set_gain(&bench, 0.25);
        bench
            .run(&format!("{source} t.h"))
            .exits(0)
            .says("calibration in OTP");
        let table = bench.read("t.h");
        assert!(table.contains("CC Gain = 0.25 mOhm") && table.contains("Capacity Gain = 0.25"));
        assert!(!table.contains("Cell 1 Gain"));
        bench
            .run(&format!("{source} t.h --skip calibration"))
            .exits(0);
        assert!(!bench.read("t.h").contains("CC Gain"), "{source}");
        bench.run(&format!("{source} t.gm.fs")).exits(0);
        bench.adjust("new-unit");
        bench.run("stream t.gm.fs --yes").exits(0);
        has_gain(&bench, 0.25);
    }
    bench.adjust("new-unit");
    for source in ["dump -o", "convert shipped.gg.csv"] {
        bench.run(&format!("{source} t.h")).exits(0);
        assert!(!bench.read("t.h").contains("CC Gain"), "{source}");
    }
}

#[test]
fn a_converted_file_keeps_the_sense_resistor() {
    let bench = Bench::new("bq78350-r1");
    set_gain(&bench, 2.0);
    bench.run("dump -o pack.gg.csv").exits(0);
    bench.run("dump -o pack.srec").exits(0);
    bench.write("own.toml", "shunt = \"2 mOhm\"");
    for source in ["pack.gg.csv", "pack.srec", "own.toml"] {
        bench.run(&format!("convert {source} new.toml")).exits(0);
        let file = bench.read("new.toml");
        assert!(file.contains("shunt = \"2 mOhm\"") && !file.contains("CC Gain"));
    }
    bench.run("convert own.toml new.gg.csv").exits(0);
    bench.adjust("new-unit");
    bench.run("apply new.gg.csv").exits(4).says("2.000 mOhm");
}

#[test]
fn two_files_differ_only_if_their_resistors_do() {
    let bench = Bench::new("bq769142");
    for (first, second, status) in [
        (HALF, "shunt = \"0.52 mOhm\"", 0),
        (HALF, "\"CC Gain\" = \"0.52 mOhm\"", 0),
        (HALF, "shunt = \"0.6 mOhm\"", 1),
        (HALF, "\"Power Config\" = 0x2982", 1),
        ("shunt = \"1 mOhm\"", "\"Power Config\" = 0x2982", 0),
        ("shunt = \"0.93 mOhm\"", "shunt = \"1.11 mOhm\"", 1),
    ] {
        bench.write("a.toml", first);
        bench.write("b.toml", second);
        bench.run("diff a.toml b.toml").exits(status);
        bench.run("diff b.toml a.toml").exits(status);
    }
}

/// A board whose resistor is 5 % below its nominal value, with the file applied and then calibrated.
fn calibrated(file: &str) -> Bench {
    let bench = Bench::with("bq769142", "shunt=0.4751mOhm,current=-10A");
    bench.write("unit.toml", file);
    bench.run("apply unit.toml").exits(0);
    bench.run("calibrate current --current -10A").exits(0);
    bench.adjust("stack=11V,current=0A");
    bench
}

#[test]
fn a_burn_keeps_the_calibration_however_often_it_is_run() {
    for file in [HALF, NAMED_HALF] {
        let bench = calibrated(file);
        bench.run("otp check unit.toml").exits(0).says("is kept");
        bench.run(BURN).exits(0).says("is kept");
        assert_eq!(bench.json(BURN)["changed"], false);
        bench.adjust("power-cycle");
        assert_eq!(bench.json(BURN)["changed"], false);
        bench.adjust("power-cycle,current=-10A");
        bench.run("expect 'CC2 Current=-10.03A..-9.97A'").exits(0);
        let verify = bench.run("verify unit.toml");
        if file == HALF {
            verify.exits(0);
        } else {
            verify.exits(1).says("write shunt = \"0.5 mOhm\"");
        }
    }
}

#[test]
fn a_recipe_verifies_the_file_whose_gain_the_burn_did_not_take() {
    for file in [HALF, NAMED_HALF] {
        let bench = Bench::with("bq769142", "shunt=0.4751mOhm,current=-10A,stack=11V");
        bench.write("unit.toml", file);
        let recipe = |last: &str| {
            let steps = "'apply unit.toml', 'calibrate current --current -10A', \
                         'otp program unit.toml'";
            bench.write(
                "line.toml",
                format!("chip = 'bq769142'\nsteps = [{steps}, {last}]"),
            );
            bench.run("run line.toml --yes")
        };
        recipe("'verify unit.toml', \"expect 'CC2 Current=-10.03A..-9.97A'\"").exits(0);
        bench.adjust("new-unit");
        recipe("\"set 'CC Gain=0.6mOhm'\", 'verify unit.toml'").exits(1);
    }
}

#[test]
fn a_burn_takes_the_files_gain_where_ram_has_no_calibration() {
    // The gain in RAM is as shipped, and so what OTP holds; or it is for another resistor.
    for (before, gain) in [("Vcell Offset=3mV", 1.0), ("CC Gain=0.6mOhm", 0.5)] {
        let bench = Bench::with("bq769142", "stack=11V");
        bench.write("unit.toml", format!("\"CC Gain\" = \"{gain} mOhm\""));
        bench.run(&format!("set '{before}'")).exits(0);
        assert!(!bench.run(BURN).exits(0).stderr.contains("is kept"));
        bench.adjust("power-cycle");
        has_gain(&bench, gain);
    }
}

#[test]
fn a_second_burn_corrects_the_gain_of_the_first() {
    for between in ["present", "power-cycle"] {
        let bench = Bench::with("bq769142", "stack=11V");
        bench.write("unit.toml", NAMED_HALF);
        bench.run(BURN).exits(0);
        bench.adjust(between);
        bench.write("unit.toml", "\"CC Gain\" = \"0.51 mOhm\"");
        bench.run(BURN).exits(0).says("replaces it");
        bench.adjust("power-cycle");
        has_gain(&bench, 0.51);
        set_gain(&bench, 0.52);
        bench.run("otp check unit.toml").says("is kept");
    }
}

#[test]
fn a_burn_keeps_a_gain_that_was_set_by_hand() {
    let bench = Bench::with("bq769142", "stack=11V");
    bench.write("unit.toml", NAMED_HALF);
    set_gain(&bench, 0.52);
    bench.run(BURN).exits(0).says("0.52 mOhm is kept");
    bench.adjust("power-cycle");
    has_gain(&bench, 0.52);
}
