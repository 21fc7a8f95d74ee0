//! What stops a write on every family, and what brings a unit back.

use serde_json::json;

use crate::harness::{Bench, CHIPS};

/// A setting that each chip has, off its default.
fn change(chip: &str) -> &'static str {
    match chip {
        "bq769142" | "bq76952" | "bq76942" => "'CUV:Threshold=2783 mV'",
        "bq40z60" | "bq40z50-r2" | "bq78350-r1" => "'Design Capacity mAh=1234 mAh'",
        _ => "'Design Capacity=1234 mAh'",
    }
}

/// Runs a write that must be refused, and sees that none went out.
#[track_caller]
fn refused(bench: &Bench, line: &str, complaint: &str) {
    bench
        .run(&format!("{line} --trace t"))
        .exits(4)
        .says(complaint);
    assert!(!bench.read("t").contains("; write"), "{}", bench.read("t"));
}

#[test]
fn every_chip_takes_a_write_dumps_it_and_restores() {
    for chip in CHIPS
        .into_iter()
        .chain(["bq76952", "bq76942", "bq40z50-r2", "bq20z40"])
    {
        let bench = Bench::new(chip);
        bench.run("dump -o shipped.toml").exits(0);
        assert_eq!(
            bench.json(&format!("set {}", change(chip)))["changed"],
            true,
            "{chip}"
        );
        assert_eq!(
            bench.run("verify shipped.toml --json").exits(1).json()["changes"]
                .as_array()
                .unwrap()
                .len(),
            1
        );
        bench.run("restore").exits(0);
        assert_eq!(bench.json("apply shipped.toml")["changed"], false, "{chip}");
        assert_eq!(bench.json("restore")["changed"], false, "{chip}");
        for command in ["info", "status --all", "params", "command"] {
            let run = bench.run(command).exits(0);
            assert_eq!(
                run.stdout.lines().find(|line| line.chars().count() > 80),
                None,
                "{chip} {command}"
            );
            assert_eq!(run.stderr, "", "{chip} {command}");
        }
    }
}

#[test]
fn a_live_value_is_not_taken_for_its_copy_in_the_fault_record() {
    let bench = Bench::new("bq40z60");
    assert_eq!(bench.get("Cell 1 Voltage")["value"], 3700);
    assert_eq!(
        bench.get("Serial Number")["name"],
        "SBS Configuration:Data:Serial Number"
    );
}

#[test]
fn a_dropped_write_is_exit_5() {
    for chip in CHIPS {
        let bench = Bench::with(chip, "quirk=drop-writes");
        bench
            .run(&format!("set {}", change(chip)))
            .exits(5)
            .says("reads back as")
            .says("old values are back");
    }
}

#[test]
fn naming_another_chip_writes_nothing() {
    for actual in CHIPS {
        let bench = Bench::new(actual);
        for named in CHIPS.into_iter().filter(|&named| named != actual) {
            refused(
                &bench,
                &format!("--chip {named} set {}", change(named)),
                &format!("not a {named}"),
            );
        }
    }
}

#[test]
fn unknown_firmware_is_read_for_status_only() {
    for (chip, firmware) in [
        ("bq78350-r1", "2.04"),
        ("bq28z560", "1.17"),
        ("bq40z50-r2", "3.04"),
        ("bq769142", "0.28"),
    ] {
        let bench = Bench::with(chip, &format!("firmware={firmware}"));
        refused(
            &bench,
            &format!("set {}", change(chip)),
            &format!("firmware {firmware}"),
        );
        bench.run("dump").exits(4);
        assert_eq!(bench.json("status")["security"], "full_access");
    }
}

#[test]
fn weak_evidence_needs_allow_unconfirmed() {
    let r1 = Bench::with("bq20z45", "firmware=1.05");
    refused(
        &r1,
        &format!("set {}", change("bq20z45")),
        "--allow-unconfirmed",
    );
    r1.run(&format!("set {} --allow-unconfirmed", change("bq20z45")))
        .exits(0);
    let gauge = Bench::new("bq40z60");
    refused(
        &gauge,
        "set 'Current Offset:CC Offset=5'",
        "--allow-unconfirmed",
    );
    gauge
        .run("set 'Current Offset:CC Offset=5' --allow-unconfirmed")
        .exits(0);
    refused(
        &gauge,
        "set 'LED Configuration=0x01' --allow-unconfirmed",
        "no trusted address",
    );
}

#[test]
fn another_layout_is_refused() {
    refused(
        &Bench::with("bq40z60", "quirk=moved-layout"),
        &format!("set {}", change("bq40z60")),
        "profile import",
    );
}

#[test]
fn a_low_pack_is_refused_with_both_voltages() {
    for (chip, cells, now, limit) in [
        ("bq40z60", "1.1V", "3.3 V", "3.5 V"),
        ("bq78350-r1", "1.1V", "3.3 V", "3.5 V"),
        ("bq20z45", "1.6V,pack=0V", "6.4 V", "7.5 V"),
        ("bq28z560", "2.7V", "2.7 V", "2.8 V"),
    ] {
        let bench = Bench::new(chip);
        // Without this the gauge would shut down first.
        if chip != "bq28z560" {
            bench.run("set 'Shutdown Voltage=raw:0'");
        }
        bench.adjust(&format!("cells={cells}"));
        refused(
            &bench,
            &format!("set {}", change(chip)),
            &format!("at {now}"),
        );
        bench
            .run(&format!("set {}", change(chip)))
            .says(&format!("below {limit}"));
    }
}

#[test]
fn permanent_fail_is_refused() {
    for chip in ["bq40z60", "bq78350-r1", "bq20z45"] {
        refused(
            &Bench::with(chip, "quirk=permanent-fail"),
            &format!("set {}", change(chip)),
            "permanent fail",
        );
    }
}

#[test]
fn a_sealed_chip_gives_status_and_no_settings() {
    for (chip, quirk) in CHIPS
        .map(|chip| (chip, "none"))
        .into_iter()
        .chain([("bq20z45", "stale-when-sealed")])
    {
        let bench = Bench::with(chip, &format!("security=sealed,quirk={quirk}"));
        assert_eq!(bench.json("status")["security"], "sealed");
        refused(&bench, &format!("set {}", change(chip)), "--keys");
    }
}

#[test]
fn a_sealed_bq78350_still_scales_its_stack_voltage() {
    let bench = Bench::new("bq78350-r1");
    bench
        .run("set 'Specification Information.VSCALE=1'")
        .exits(0);
    bench.run("command reset").exits(0);
    bench.adjust("security=sealed");
    assert_eq!(
        bench.json("status")["readings"]["Voltage"],
        json!({"raw": 1110, "value": 11100, "unit": "mV"})
    );
}

#[test]
fn narrow_adapters_and_slow_or_fussy_chips_work() {
    for (chip, options) in [
        ("bq40z60", "adapter=smbus"),
        ("bq78350-r1", "adapter=smbus"),
        ("bq20z45", "adapter=smbus"),
        ("bq28z560", "adapter=smbus"),
        ("bq40z60", "quirk=slow-flash"),
        ("bq28z560", "quirk=single-byte-writes"),
        ("bq28z560", "wire=hdq"),
    ] {
        let bench = Bench::with(chip, options);
        bench
            .run(&format!(
                "set {} 'Device Name=a name of 20 letters'",
                change(chip)
            ))
            .exits(0);
        assert_eq!(
            bench.get("Data:Device Name")["value"],
            "a name of 20 letters",
            "{chip} {options}"
        );
        bench.run("status").exits(0);
    }
    Bench::new("bq40z60")
        .run(&format!("--no-pec set {}", change("bq40z60")))
        .exits(0);
}

#[test]
fn an_8_bit_address_gets_a_hint() {
    let bench = Bench::new("bq40z60");
    bench.run("--address 0x16 info").exits(3).says("try 0x0B");
    bench.run("--address 0xAA info").exits(2).says("0x55");
    bench.adjust("address=0x20");
    bench
        .run("info")
        .exits(3)
        .says("nothing answers at address 0x0B");
    bench.run("--address 0x20 info").exits(0);
}

#[test]
fn an_unwritable_backup_folder_stops_a_write_before_it_starts() {
    for chip in CHIPS {
        let bench = Bench::new(chip);
        bench.write("state", "a file where the folder should be");
        bench
            .run(&format!("set {} --trace t", change(chip)))
            .exits(2)
            .says("cannot save the backup");
        assert!(!bench.read("t").contains("; write") && !bench.read("t").contains("CONFIG_UPDATE"));
    }
}

#[cfg(unix)]
#[test]
fn a_full_disk_stops_a_write_before_it_starts() {
    // With a file size limit of 0 and its signal ignored, every write fails as on a full disk.
    let bench = Bench::new("bq40z60");
    let script = format!(
        "trap '' XFSZ; ulimit -f 0; exec \"$0\" --bus sim:bq40z60 --trace /dev/stdout set {}",
        change("bq40z60")
    );
    let mut shell = std::process::Command::new("sh");
    let output = shell
        .args(["-c", &script, env!("CARGO_BIN_EXE_gaugectl")])
        .env("XDG_STATE_HOME", bench.path("state"))
        .output()
        .unwrap();
    let trace = String::from_utf8_lossy(&output.stdout);
    assert_eq!(output.status.code(), Some(2));
    assert!(
        trace.contains("; read") && !trace.contains("; write"),
        "{trace}"
    );
}

#[test]
fn a_backup_from_another_unit_is_refused() {
    let gauge = Bench::new("bq40z60");
    gauge.run("set 'Serial Number=7'").exits(0);
    let backup = gauge.json(&format!("set {}", change("bq40z60")))["backup"]
        .as_str()
        .unwrap()
        .to_owned();
    gauge.adjust("new-unit");
    gauge
        .run(&format!("restore {backup}"))
        .exits(4)
        .says("another unit");
    gauge.run(&format!("restore {backup} --any-unit")).exits(0);
    let monitor = Bench::with("bq769142", "seed=1");
    monitor.run(&format!("set {}", change("bq769142"))).exits(0);
    monitor.adjust("new-unit,seed=2");
    monitor.run("restore").exits(4).says("another unit");
    monitor
        .run(&format!("restore {backup}"))
        .exits(4)
        .says("is from a bq40z60");
}

#[test]
fn commands_read_toggles_and_ask_before_the_irreversible() {
    let gauge = Bench::new("bq40z60");
    assert_eq!(gauge.json("command FETControl on")["changed"], true);
    assert_eq!(gauge.json("command FETControl on")["changed"], false);
    assert_eq!(gauge.get("ManufacturingStatus.FET_EN")["raw"], 1);
    gauge.run("command FETControl off").exits(0);
    assert_eq!(gauge.get("ManufacturingStatus.FET_EN")["raw"], 0);
    gauge.run("command reset on").exits(2);
    let small = Bench::new("bq28z560");
    small.run("command IT_ENABLE").exits(4).says("--yes");
    small.run("command IT_ENABLE --yes").exits(0);
    Bench::new("bq769142")
        .run("command OTP_WRITE --yes")
        .exits(4)
        .says("otp program");
}

#[test]
fn a_shared_date_or_lot_does_not_make_another_fixtures_backup_fit() {
    for (chip, mark) in [
        ("bq78350-r1", "'Manufacture Date=2026-12-21'"),
        ("bq28z560", "'Pack Lot Code=0x1234'"),
    ] {
        let bench = Bench::new(chip);
        let other = |line: &str| bench.offline(&format!("--bus sim:{chip},state=b.json {line}"));
        let ours = bench.json(&format!("set {mark}"))["backup"].clone();
        other(&format!("set {mark}")).exits(0);
        other(&format!("set {}", change(chip))).exits(0);
        assert_eq!(bench.json("restore")["restored"], ours, "{chip}");
    }
}

#[test]
fn the_backup_of_a_serial_number_follows_its_unit_and_fits_no_other() {
    let bench = Bench::new("bq78350-r1");
    let other = |line: &str| bench.offline(&format!("--bus sim:bq78350-r1,state=b.json {line}"));
    other("set 'Serial Number=12'").exits(0);
    let backup = bench.json("set 'Serial Number=11'")["backup"].clone();
    let (first, second) = (bench.read("chip.json"), bench.read("b.json"));
    bench.write("chip.json", second);
    bench.write("b.json", first);
    let named = format!("restore {}", backup.as_str().unwrap());
    bench.run(&named).exits(4).says("another unit");
    assert_ne!(bench.json("restore")["restored"], backup);
    assert_eq!(other("restore --json").exits(0).json()["restored"], backup);
}

#[test]
fn restore_undoes_a_raw_write_to_part_of_a_parameter_or_to_none() {
    for (chip, address) in [
        ("bq78350-r1", "0x4700"),
        ("bq78350-r1", "0x44CD"),
        ("bq769142", "0x9181"),
        ("bq769142", "0x9247"),
    ] {
        let bench = Bench::new(chip);
        let read = || bench.json(&format!("raw read memory {address} 1"));
        let before = read();
        bench.json(&format!("--yes raw write memory {address} 12"));
        assert_ne!(read(), before, "{chip} {address}");
        assert_eq!(bench.json("restore")["changed"], true, "{chip} {address}");
        assert_eq!(read(), before, "{chip} {address}");
    }
}

#[test]
fn verify_does_not_pass_on_nothing() {
    let bench = Bench::new("bq78350-r1");
    bench.run("dump -o all.gg.csv").exits(0);
    let run = bench.run("verify all.gg.csv --skip config,learned");
    run.exits(2).says("nothing was compared");
}
