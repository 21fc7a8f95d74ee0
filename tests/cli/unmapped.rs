//! What needs no map works on any firmware, and each refusal names a way on.

use serde_json::json;

use crate::harness::{Bench, CHIPS};

fn on_unknown_firmware(chip: &str) -> Bench {
    Bench::with(chip, "firmware=9.99")
}

fn csv(firmware: &str, rows: &str) -> String {
    format!(
        "* Device Number 4500\n* Firmware Version {firmware}\n* Field Order: Class name, Subclass \
         name, Parameter name, Parameter Value, Display Units\n{rows}"
    )
}

fn evsw(part: &str, threshold: &str) -> String {
    format!(
        "[Header]\nDeviceName = {part}\n[Voltage(1st Level Safety)]\nCOV Threshold = {threshold}\n"
    )
}

#[test]
fn memory_is_read_by_address() {
    for (chip, place) in [
        ("bq40z50-r2", "0x4000"),
        ("bq78350-r1", "0x4000"),
        ("bq769142", "0x9278"),
        ("bq20z45", "0/0"),
        ("bq28z560", "48/0"),
    ] {
        let line = format!("raw read memory {place} 2");
        let bytes = on_unknown_firmware(chip).json(&line)["bytes"].clone();
        assert_eq!(bytes, Bench::new(chip).json(&line)["bytes"], "{chip}");
    }
    Bench::with("bq40z60", "quirk=moved-layout").json("raw read memory 0x4000 2");
}

#[test]
fn a_raw_read_still_hides_the_keys() {
    let bench = on_unknown_firmware("bq78350-r1");
    let line = "raw read memory 0x4450 2";
    assert_eq!(bench.json(line)["bytes"], json!([null, null]));
    bench.run(line).says("may keep them elsewhere");
    let shown = bench.json(&format!("{line} --include secret"));
    assert_eq!(shown["bytes"], json!([0x04, 0x14]));
}

#[test]
fn an_image_needs_include_secret_only_where_keys_lie_in_it() {
    let image = |bench: &Bench, options: &str| {
        bench.run(&format!("dump -o a.bin {options}")).exits(0);
        std::fs::read(bench.path("a.bin")).unwrap()
    };
    assert_eq!(
        image(&on_unknown_firmware("bq40z50-r2"), "")[..0x100],
        image(&Bench::new("bq40z50-r2"), "")[..0x100]
    );
    image(&Bench::with("bq40z60", "quirk=moved-layout"), "");
    let bench = on_unknown_firmware("bq78350-r1");
    bench.run("dump -o a.bin").exits(4).says("--include secret");
    assert!(!bench.path("a.bin").exists());
    assert_eq!(
        image(&bench, "--include secret")[0x450..0x452],
        [0x04, 0x14]
    );
    bench
        .run("dump -o a.toml")
        .exits(4)
        .says("dump -o FILE.srec");
}

#[test]
fn a_command_needs_allow_unconfirmed() {
    for (chip, command) in [
        ("bq40z50-r2", "fet-control on"),
        ("bq78350-r1", "fet-control on"),
        ("bq769142", "FET_ENABLE on"),
        ("bq769142", "SWAP_TO_I2C"),
        ("bq20z45", "reset"),
        ("bq28z560", "reset"),
    ] {
        let bench = on_unknown_firmware(chip);
        let line = format!("command {command}");
        bench.run(&line).exits(4).says("--allow-unconfirmed");
        bench
            .run(&format!("{line} --allow-unconfirmed"))
            .exits(0)
            .says("its commands may differ");
    }
}

#[test]
fn a_permanent_fail_is_cleared_with_a_warning_for_what_is_not_checked() {
    let bench = Bench::with("bq40z50-r2", "firmware=4.02,quirk=permanent-fail");
    let clear = "command clear-pf --allow-unconfirmed";
    bench.run(clear).exits(4).says("--yes");
    bench.run("expect OperationStatus.PF=1").exits(0);
    bench
        .run(&format!("{clear} --yes"))
        .exits(0)
        .says("not checked against Permanent Fail:");
    bench.run("expect OperationStatus.PF=0").exits(0);
    let erased = bench.json("command clear-black-box --allow-unconfirmed --yes");
    assert_eq!(erased["confirmed"], false);
    assert!(
        erased["warnings"]
            .to_string()
            .contains("cannot be read back")
    );
}

#[test]
fn another_revision_than_the_named_one_needs_no_map_either() {
    let bench = Bench::with("bq40z50-r2", "firmware=5.05,quirk=permanent-fail");
    bench.run("raw read memory 0x43F8 2").exits(0);
    bench.run("dump -o pack.srec").exits(0);
    let clear = "command clear-pf --yes";
    bench.run(clear).exits(4).says("--chip bq40z50-r5");
    bench.run(&format!("{clear} --allow-unconfirmed")).exits(0);
}

#[test]
fn two_exports_are_compared_by_row_name() {
    let bench = Bench::new("bq40z60");
    let diff = |first: &str, second: &str, options: &str| {
        bench.write("a.csv", csv("4.02", first));
        bench.write("b.csv", csv("4.02", second));
        bench.offline(&format!("diff a.csv b.csv {options}"))
    };
    let cuv = "Protections,CUV,Threshold,2500,mV\n";
    let higher = cuv.replace("2500", "2800");
    diff(cuv, &higher, "").exits(1).says("2500 mV 2800 mV");
    let change = diff(cuv, &higher, "--json").json()["changes"][0].clone();
    assert_eq!(change["name"], "Protections:CUV:Threshold");
    assert_eq!(
        change["to"],
        json!({"raw": null, "value": 2800, "unit": "mV"})
    );
    diff(cuv, "Protections,CUV,Threshold,2.5,V\n", "").exits(0);
    diff(cuv, "Protections,CUV,Threshold,2500,V\n", "").exits(1);
    diff(cuv, "Protections,CUV,Threshold,2,500,mV\n", "").exits(2);
    diff(cuv, "Other,Row,Name,1,-\n", "").exits(4);
    diff(cuv, &format!("{cuv}New,Row,Name,1,-\n"), "")
        .exits(1)
        .says("(no row)");
    let word = |value: &str| format!("New,Row,Bits,{value},-\n");
    diff(&word("00A1"), &word("a1"), "").exits(0);
    diff(&word("0e10"), &word("0e20"), "").exits(1);
    diff(&word("1.50"), &word("1.5"), "").exits(0);
    diff(cuv, &higher, "--chip bq78350-r1").exits(4);
    diff(cuv, &higher, "--chip bq40z50-r2").exits(1);
}

#[test]
fn a_comparison_by_name_skips_a_units_own_values_and_its_keys() {
    let bench = Bench::new("bq40z60");
    for (file, gain, key) in [("a.csv", 12000, "1111aaaa"), ("b.csv", 12100, "2222bbbb")] {
        let rows = format!(
            "Protections,CUV,Threshold,2500,mV\nCalibration,Voltage,Cell Gain,{gain},-\n\
             Security,Codes,Sealed to Unsealed,{key},hex\nNew,Group,Maker Key2,{key},hex\n"
        );
        bench.write(file, csv("4.02", &rows));
    }
    bench.offline("diff a.csv b.csv").exits(0);
    for json in ["", "--json"] {
        let line = format!("diff a.csv b.csv --include calibration {json}");
        let run = bench.offline(&line).exits(1).says("12100");
        assert!(!(run.stdout + &run.stderr).contains("2222bbbb"));
    }
    bench
        .offline("diff a.csv b.csv --include secret")
        .exits(1)
        .says("2222bbbb");
}

#[test]
fn exports_of_other_parts_and_of_two_firmwares_are_compared() {
    let bench = Bench::new("bq40z60");
    bench.write("a.gg", evsw("bq20z75 v1.80", "4250"));
    bench.write("b.gg", evsw("bq20z75 v1.80", "4300"));
    bench.offline("diff a.gg a.gg").exits(0);
    bench.offline("diff a.gg b.gg").exits(1).says("4250 4300");
    bench.write(
        "old.csv",
        csv("2.11", "Protections,CUV,Threshold,2500,mV\n"),
    );
    bench.write(
        "new.csv",
        csv("4.02", "Protections,CUV,Threshold,2800,mV\n"),
    );
    for files in ["old.csv new.csv", "new.csv old.csv"] {
        let run = bench.offline(&format!("diff {files}"));
        run.exits(1).says("firmware 4.02");
    }
    bench.write("r3.csv", csv("3.09", "Protections,CUV,Threshold,2800,mV\n"));
    bench.offline("diff old.csv r3.csv").exits(1);
    // The files of two built-in chips are a mix-up.
    bench.run("dump -o z60.gg.csv").exits(0);
    bench.offline("diff old.csv z60.gg.csv").exits(4);
}

#[test]
fn a_refusal_names_only_the_ways_that_the_chip_has() {
    for chip in CHIPS {
        let bench = match chip {
            "bq40z60" => Bench::with(chip, "quirk=moved-layout"),
            _ => on_unknown_firmware(chip),
        };
        let error = bench.run("dump --json").exits(4).json()["error"].clone();
        let hint = error["hint"].as_str().unwrap();
        let is_evsw = matches!(chip, "bq20z45" | "bq28z560");
        assert_eq!(hint.contains("bqStudio"), !is_evsw, "{hint}");
        assert_eq!(hint.contains("`extends`"), is_evsw, "{hint}");
        let can_flash = matches!(chip, "bq40z60" | "bq78350-r1");
        assert_eq!(hint.contains("gaugectl flash"), can_flash, "{hint}");
        assert!(hint.contains("raw read memory"), "{hint}");
    }
}

#[test]
fn the_owner_of_an_evsw_chip_has_a_way_on() {
    let bench = Bench::with("bq20z45", "device=0x0700,firmware=1.80");
    bench.write("a.gg", evsw("bq20z75 v1.80", "4250"));
    for (line, status) in [("check a.gg", 4), ("profile import a.gg --like bq20z45", 2)] {
        let run = bench.offline(line).exits(status).says("`extends`");
        assert!(!run.stderr.contains("bqStudio"), "{}", run.stderr);
    }
    let profile = "format = 1\n[chip]\nname = 'mine'\nextends = 'bq20z45'\ndevices = [0x0700]\n\
        firmware = ['1.80']\nunconfirmed_firmware = []\n\
        remove = ['1st Level Safety:Voltage:LT COV Threshold']\n\
        [memory.'1st Level Safety'.Voltage]\n\
        'COV Threshold' = { at = [0, 0], type = 'i16', default = 4300, unit = 'mV', doc = '' }\n";
    bench.write("mine.toml", profile);
    bench.run("--profile mine.toml apply a.gg").exits(0);
}
