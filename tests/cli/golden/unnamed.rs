//! The bytes of an image that no row names.

use super::*;

#[test]
fn unnamed_settings_are_copied_compared_and_listed_by_address() {
    for gauge in GAUGES.into_iter().chain(LATER_FIRMWARE) {
        let bench = pack(gauge);
        let image = file(&bench, "old.bin").with(gauge.unnamed, &[0x12, 0x34]);
        image.save(&bench, "private.bin");
        let name = format!("Unnamed bytes at {:#X}", gauge.unnamed);
        bench.run("verify private.bin").exits(1).says(&name);
        let diff = format!("--chip {} diff old.bin private.bin", gauge.chip);
        bench.offline(&diff).exits(1).says(&name).says("1234");
        bench.offline(&format!("{diff} --skip unnamed")).exits(0);
        for command in ["apply", "verify"] {
            bench
                .run(&format!("{command} private.bin --skip unnamed"))
                .exits(0);
        }
        assert_eq!(Image::of(&bench), file(&bench, "old.bin"));

        let report = bench.json("apply private.bin");
        assert_eq!(names(&report), [&name]);
        assert!(report["reset"].is_null());
        assert_eq!(Image::of(&bench), image);
        bench.run("verify old.bin").exits(1).says(&name);
    }
}

#[test]
fn keys_and_the_chips_own_areas_stay() {
    let bench = pack(BQ78350);
    let mut image = file(&bench, "old.bin");
    // The SHA-1 key, the unseal key, a counter among the lifetimes, and a reserved row.
    for address in [0x4440, 0x4450, 0x4760, 0x47C0] {
        image = image.with(address, &[0x5A]);
    }
    image.save(&bench, "other.bin");
    assert_eq!(bench.json("apply other.bin")["changed"], false);
}

#[test]
fn unnamed_bytes_do_not_pass_between_firmware_versions() {
    // Word 18 of the program names version 1.03 or 1.04.
    for (record, is_taken) in [
        ("S30900100048003D01035D", false),
        ("S30900100048003D01045C", true),
    ] {
        let bench = pack(BQ78350);
        let image = file(&bench, "golden.bin").with(BQ78350.unnamed, &[7]);
        image.save(&bench, "golden.bin");
        bench
            .run("--chip bq78350-r1 convert golden.bin data.srec")
            .exits(0);
        bench.write("whole.srec", bench.read("data.srec") + record);
        bench.run("apply whole.srec").exits(0);
        assert_eq!(Image::of(&bench).at(BQ78350.unnamed, 1) == [7], is_taken);
        assert_eq!(raw(&bench, "ChemID"), 0x0418);
    }
}

#[test]
fn the_second_resistance_tables_of_a_bq40z60_arrive() {
    let bench = pack(BQ40Z60);
    let image = file(&bench, "old.bin").with(0x42C0, &[0x55, 0, 0x96, 0]);
    image.save(&bench, "learned.bin");
    bench.run("apply learned.bin").exits(0);
    assert_eq!(Image::of(&bench), image);
    let export = "* Device Number 4600\nRa Table,R_a0x,xCell0 R_a 0,150,2^-10ohm\n";
    bench.write("owner.gg.csv", export);
    bench.run("apply owner.gg.csv").exits(0);
    assert_eq!(Image::of(&bench).at(0x4202, 2), [150, 0]);
}

#[test]
fn an_image_from_the_first_releases_simulator_lacks_the_newer_rows() {
    let bench = Bench::new("bq40z60");
    let shipped = Image::of(&bench);
    let old = shipped.clone().with(0x4200, &[0xFF; 0x100]);
    old.with(0x4580, &[0xFF; 2]).save(&bench, "old.bin");
    assert_eq!(bench.json("apply old.bin")["changed"], false);
    bench.adjust("image=old.bin");
    assert_eq!(Image::of(&bench), shipped);
}
