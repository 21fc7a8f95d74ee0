//! A command line and a recipe step pass the same checks, and give the same results.

use serde_json::{Value, json};

use crate::harness::Bench;
use crate::line::{line, run, units};

#[test]
fn a_mistake_that_needs_no_chip_is_found_without_one_in_both_places() {
    for (chip, mistake, status) in [
        (
            "bq769142",
            "calibrate temperature --temperature 25C --sensor TS9",
            2,
        ),
        ("bq769142", "calibrate voltage --aux 1V --pin TS9", 2),
        ("bq40z60", "calibrate voltage --load 11V", 4),
        ("bq40z60", "calibrate voltage --cells 3V,3V,3V,3V,3V", 2),
        ("bq40z60", "calibrate cov --voltage 4.2V", 4),
        ("bq20z45", "dump -o x.srec", 2),
        ("bq769142", "dump -o x.bin", 2),
        ("bq40z60", "dump -o x.gm.fs", 2),
        ("bq40z60", "dump -o missing/x.toml", 2),
        ("bq40z60", "log --count 1 -o a.svg --plot a.svg", 2),
        ("bq40z60", "raw read word 0x09 4", 2),
        ("bq40z60", "raw read register 0x09", 2),
        ("bq769142", "raw read block 0x20", 2),
        ("bq769142", "raw write memory 0x0100 00", 2),
        ("bq769142", "--keys default auth", 4),
        ("bq769142", "command FET_ENABLE maybe", 2),
        ("bq769142", "get 'Unseal Key Step 1'", 4),
        ("bq40z60", "otp check empty.toml", 4),
        ("bq20z45", "verify units.jsonl", 4),
    ] {
        let bench = Bench::new(chip);
        bench.write("empty.toml", "'CUV:Threshold' = '2.6 V'");
        bench.write("units.jsonl", "");
        bench.write(
            "line.toml",
            format!("chip = '{chip}'\nsteps = ['info',\n{mistake:?}]"),
        );
        // No chip answers on this bus, so a command that needs one would exit with 3.
        let bus = format!("--bus sim:{chip},absent --yes");
        let alone = bench
            .offline(&format!("{bus} --json {mistake}"))
            .exits(status)
            .json();
        let words = alone["error"]["message"].as_str().unwrap();
        bench
            .offline(&format!("{bus} run line.toml"))
            .exits(2)
            .says(&format!("line.toml:3: {words}"));
    }
}

#[test]
fn an_option_on_both_sides_of_the_command_is_never_dropped_silently() {
    let bench = Bench::new("bq40z60");
    for command in [
        "info",
        "set CUV:Threshold=2.7V",
        "calibrate offset",
        "raw read word 9",
    ] {
        bench
            .run(&format!("{command} --bus sim:bq40z60,state=other.json"))
            .exits(2)
            .says("one --bus");
    }
    assert!(!bench.path("other.json").exists() && !bench.path("chip.json").exists());
    bench
        .run("--address 0x0C info --address 0x0B")
        .exits(2)
        .says("twice");
    bench
        .run("--chip bq20z45 info --chip bq40z60")
        .exits(0)
        .says("--chip is given twice");
    let twice = bench.json(&format!(
        "--address 11 info --address 0x0B --bus {}",
        bench.bus()
    ));
    assert_eq!(twice["warnings"], json!([]));
}

#[test]
fn a_record_has_what_the_same_commands_print() {
    let steps = [
        "calibrate voltage --cells 3.7V",
        "get CUV:Threshold",
        "expect SafetyStatus=0",
        "--keys default auth",
        "keys set keys.toml",
    ];
    let bench = line(&steps, "");
    bench.write("keys.toml", "unseal = [0xA101, 0xB102]");
    run(&bench, &["seed=5"], "").exits(0);
    let unit = &units(&bench)[0];
    let alone = |step: &str| {
        bench
            .offline(&format!("--bus sim:bq78350-r1,seed=5 --json {step}"))
            .exits(0)
            .json()
    };
    let printed: Vec<Value> = steps.into_iter().map(alone).collect();
    let recorded = unit["calibration"].as_array().unwrap();
    assert_eq!(recorded.len(), 3);
    for (row, printed) in recorded
        .iter()
        .zip(printed[0]["calibration"].as_array().unwrap())
    {
        for field in ["name", "unit", "reference", "tolerance"] {
            assert_eq!(row[field], printed[field]);
        }
        for field in ["before", "after"] {
            assert!((row[field].as_f64().unwrap() - printed[field].as_f64().unwrap()).abs() <= 2.0);
        }
    }
    for (step, field) in [
        (0, "changed"),
        (1, "parameters"),
        (2, "checks"),
        (3, "authentic"),
        (4, "changed_keys"),
        (4, "proof"),
    ] {
        assert!(!printed[step][field].is_null(), "{field}");
        assert_eq!(unit["steps"][step][field], printed[step][field]);
    }
}
