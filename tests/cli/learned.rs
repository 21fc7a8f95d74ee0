//! What belongs to one pack, and has to survive a golden file.

use serde_json::Value;

use crate::harness::Bench;

/// Each gauge, with a capacity that it learns and the rows that show it used.
const GAUGES: [(&str, &str, &[&str]); 5] = [
    (
        "bq40z50-r2",
        "Qmax Pack",
        &["State:Cycle Count=400", "Update Status=0x0E"],
    ),
    ("bq40z60", "Qmax Pack", &["Update Status=0x0E"]),
    (
        "bq78350-r1",
        "Learned Full Charge Capacity",
        &["State:Cycle Count=1"],
    ),
    (
        "bq20z45",
        "Qmax Pack",
        &["Cycle Count=400", "Update Status=0x0D"],
    ),
    (
        "bq28z560",
        "Qmax Cell 0",
        &[
            "Data:Cycle Count=9",
            "State:Cycle Count=9",
            "Update Status=0x05",
        ],
    ),
];

fn set(bench: &Bench, pair: &str) {
    bench
        .run(&format!("set '{pair}' --yes --allow-unconfirmed"))
        .exits(0);
}

fn raw(bench: &Bench, name: &str) -> Value {
    bench.get(name)["raw"].clone()
}

/// A bq40z50 that has worn down from the 4000 mAh of its `golden.toml`.
fn worn() -> Bench {
    let bench = Bench::new("bq40z50-r2");
    set(&bench, "Qmax Pack=4000mAh");
    bench.run("dump -o golden.toml").exits(0);
    set(&bench, "Qmax Pack=3300mAh");
    set(&bench, "State:Cycle Count=400");
    bench
}

#[test]
fn a_used_gauge_keeps_what_it_has_learned_and_a_new_one_takes_the_files() {
    for (chip, capacity, signs) in GAUGES {
        let bench = Bench::new(chip);
        let has_image = !chip.starts_with("bq2");
        let files = ["g.toml", "g.gg.csv", "g.srec"].into_iter();
        let files = Vec::from_iter(files.take(if has_image { 3 } else { 2 }));
        set(&bench, &format!("{capacity}=900mAh"));
        set(&bench, "Dsg Current Threshold=77mA");
        for file in &files {
            bench.run(&format!("dump -o {file}")).exits(0);
        }
        for (file, sign) in files.iter().cycle().zip(signs.iter().cycle()).take(3) {
            bench.adjust("new-unit");
            bench.run(&format!("apply {file}")).exits(0);
            assert_eq!(raw(&bench, capacity), 900, "{chip} {file}");
            set(&bench, &format!("{capacity}=700mAh"));
            bench.run(&format!("verify {file}")).exits(1);
            set(&bench, sign);
            let verify = bench.run(&format!("verify {file}"));
            verify.exits(0).says("has learned in use");
            set(&bench, "Dsg Current Threshold=88mA");
            bench.run(&format!("diff {file}")).exits(1);
            let report = bench.json(&format!("apply {file}"));
            assert_eq!(
                report["changes"].as_array().unwrap().len(),
                1,
                "{chip} {sign}"
            );
            let mut skipped = report["skipped"].as_array().unwrap().iter();
            assert!(
                skipped.any(|row| row["reason"] == "learned_in_use" && row["kind"] == "learned")
            );
            assert_eq!(raw(&bench, capacity), 700);
            let include = "--include learned --allow-unconfirmed";
            bench.run(&format!("verify {file} {include}")).exits(1);
            bench.run(&format!("apply {file} {include}")).exits(0);
            assert_eq!(raw(&bench, capacity), 900);
        }
    }
}

#[test]
fn a_used_gauge_takes_the_learned_values_that_a_person_gives() {
    let bench = worn();
    let dump = bench.read("golden.toml");
    let head = &dump[..dump.find("\n[").unwrap()];
    for (head, capacity) in [("", 3500), (head, 3600)] {
        bench.write(
            "own.toml",
            format!("{head}\n\"Qmax Pack\" = \"{capacity} mAh\""),
        );
        bench.run("convert own.toml converted.toml").exits(0);
        bench.run("verify converted.toml").exits(1);
        bench.run("apply own.toml").exits(0);
        assert_eq!(raw(&bench, "Qmax Pack"), capacity);
    }
}

#[test]
fn a_dump_is_still_one_after_it_was_edited_or_converted() {
    let bench = worn();
    let dump = bench.read("golden.toml");
    let lines = dump
        .lines()
        .filter(|line| !line.starts_with('#') && !line.starts_with("Delay"));
    bench.write("edited.toml", Vec::from_iter(lines).join("\r\n"));
    bench.run("convert golden.toml golden.gg.csv").exits(0);
    bench.run("convert golden.gg.csv converted.toml").exits(0);
    bench
        .run("convert golden.toml learned.toml --skip config")
        .exits(0);
    for file in ["edited.toml", "converted.toml", "learned.toml"] {
        assert_eq!(bench.json(&format!("apply {file}"))["changed"], false);
    }
}

#[test]
fn a_profile_without_the_stored_count_asks_the_gauge_for_its_cycles() {
    let bench = worn();
    bench.write(
        "mine.toml",
        "format = 1\n[chip]\nname = 'mine'\nextends = 'bq40z50-r2'\n\
         remove = ['Gas Gauging:State:Cycle Count', 'Gas Gauging:State:Qmax Cycle Count']\n",
    );
    let dump = bench.read("golden.toml");
    bench.write("golden.toml", dump.replace("\"Qmax Cycle Count\"", "#"));
    let verify = bench.run("--profile mine.toml verify golden.toml");
    verify.exits(0).says("cycle count is 400");
}

#[test]
fn it_enable_survives_a_golden_file() {
    for chip in ["bq28z560", "bq20z45"] {
        // Gauging is enabled after the file was applied, or before.
        for is_applied in [true, false] {
            let bench = Bench::new(chip);
            set(&bench, "Update Status=0x02");
            set(&bench, "Qmax Cell 0=900mAh");
            bench.run("dump -o golden.toml").exits(0);
            if !is_applied {
                bench.adjust("new-unit");
            }
            bench.run("command gauging --yes").exits(0);
            bench.run("apply golden.toml").exits(0);
            bench.run("verify golden.toml").exits(0);
            assert_eq!(raw(&bench, "Update Status"), 6, "{chip}");
            assert_eq!(raw(&bench, "Qmax Cell 0"), 900);
            let apply = bench.run("apply golden.toml --include learned");
            apply.exits(0).says("keeps its FETs off");
            assert_eq!(raw(&bench, "Update Status"), 2);
        }
    }
}

#[test]
fn the_update_status_of_a_real_pack_is_accepted_from_its_export() {
    for chip in ["bq20z40", "bq20z45", "bq40z50-r2", "bq40z60"] {
        let bench = Bench::new(chip);
        bench.run("dump -o pack.gg").exits(0);
        let export = bench.read("pack.gg");
        for (status, exit) in [("0D", 0), ("0E", 0), ("1D", 2)] {
            let row = format!("Update Status = {status}");
            bench.write("real.gg", export.replace("Update Status = 00", &row));
            let apply = bench.run("apply real.gg --yes --allow-unconfirmed --include learned");
            assert!(!apply.exits(exit).stderr.contains("reserved"), "{chip}");
        }
        assert_eq!(raw(&bench, "Update Status"), 0x0E);
    }
}

const FREE_DATA: [(&str, &str); 5] = [
    ("bq40z50-r2", "Manufacturer Info Block B01"),
    ("bq40z60", "Manufacturer Info Block A01"),
    ("bq78350-r1", "Manufacturer Info Block A32"),
    ("bq20z45", "Manuf. Block 1"),
    ("bq28z560", "Block B 0"),
];

#[test]
fn manufacturer_info_stays_with_its_pack() {
    for (chip, row) in FREE_DATA {
        let bench = Bench::new(chip);
        set(&bench, &format!("{row}=7"));
        let golden = raw(&bench, row);
        bench
            .run("dump -o g.toml")
            .exits(0)
            .says("Manufacturer Info");
        bench.run("dump -o g.gg.csv").exits(0);
        bench.adjust("new-unit");
        bench
            .run("apply g.gg.csv")
            .exits(0)
            .says("Manufacturer Info");
        set(&bench, &format!("{row}=8"));
        for file in ["g.toml", "g.gg.csv"] {
            let report = bench.json(&format!("apply {file}"));
            assert_eq!(report["changed"], false, "{chip}");
            assert!(!report["warnings"].to_string().contains("Manufacturer Info"));
        }
        bench.run("apply g.gg.csv --include identity").exits(0);
        assert_eq!(raw(&bench, row), golden);
    }
}

#[test]
fn a_backup_fits_its_pack_after_a_host_has_changed_the_manufacturer_info() {
    for (chip, row) in FREE_DATA {
        let bench = Bench::new(chip);
        let report = bench.json("set 'Dsg Current Threshold=77mA'");
        set(&bench, &format!("{row}=7"));
        let backup = report["backup"].as_str().unwrap();
        bench.run(&format!("restore '{backup}'")).exits(0);
    }
}

#[test]
fn the_iata_flag_is_no_setting() {
    let bench = Bench::new("bq40z50-r2");
    bench.run("dump -o golden.gg.csv").exits(0);
    set(&bench, "IATA Flag=0x01");
    assert_eq!(bench.json("apply golden.gg.csv")["changed"], false);
}

#[test]
fn a_dump_of_the_first_release_leaves_a_used_pack_its_own_data() {
    let bench = Bench::new("bq28z560");
    bench.write(
        "golden.toml",
        include_str!("../stored/1/bq28z560.dump.toml"),
    );
    set(&bench, "Block B 0=7");
    assert_eq!(bench.json("apply golden.toml")["changed"], true);
    assert_eq!(raw(&bench, "Block B 0"), 0);
    for pair in ["Block B 0=7", "Qmax Cell 0=700mAh", "Data:Cycle Count=9"] {
        set(&bench, pair);
    }
    assert_eq!(bench.json("apply golden.toml")["changed"], false);
}
