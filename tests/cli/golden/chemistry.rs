//! The chemistry tables of an image.

use super::*;

#[test]
fn an_image_brings_its_chemistry_and_the_gauge_proves_it() {
    for gauge in GAUGES.into_iter().chain(LATER_FIRMWARE) {
        let bench = pack(gauge);
        let failed = bench.run("verify golden.bin").exits(1);
        failed.says("ChemID 1210").says("ChemID 0418");
        bench.run("verify golden.bin --skip chemistry").exits(0);
        let diff = format!("--chip {} diff old.bin golden.bin", gauge.chip);
        bench.offline(&diff).exits(1).says("ChemID 0418");
        bench.offline(&format!("{diff} --skip chemistry")).exits(0);

        let report = bench.json("apply golden.bin");
        assert!(names(&report).contains(&"Chemistry"));
        assert_eq!(report["chemistry"]["to"]["id"], 0x0418);
        assert_eq!(
            (&report["changed"], &report["reset"]),
            (&true.into(), &true.into())
        );
        assert_eq!(Image::of(&bench), file(&bench, "golden.bin"));
        assert_eq!(raw(&bench, "ChemID"), 0x0418);
        assert!(raw(&bench, "StaticChemDFSignature") < 0x8000);
        bench.run("verify golden.bin").exits(0);
        assert!(!resets(&bench, "apply golden.bin"));
    }
}

#[test]
fn a_skipped_chemistry_stays_with_its_signature() {
    for gauge in GAUGES {
        let bench = pack(gauge);
        for flags in [
            "--skip chemistry",
            "--skip config,learned --include identity",
        ] {
            assert!(!resets(&bench, &format!("apply golden.bin {flags}")));
            assert_eq!(Image::of(&bench), file(&bench, "old.bin"));
        }
    }
}

#[test]
fn tables_that_do_not_fit_their_signature_are_rolled_back() {
    for gauge in GAUGES {
        let bench = pack(gauge);
        let old = file(&bench, "old.bin");
        let damaged = old.clone().with(gauge.tables + 20, &[1, 2]);
        damaged.save(&bench, "damaged.bin");
        let run = bench.run("apply damaged.bin").exits(5);
        run.says("the chemistry is not proven")
            .says("the old values are back");
        assert_eq!(Image::of(&bench), old);
        bench
            .run("verify damaged.bin")
            .exits(1)
            .says("other tables");
    }
}

#[test]
fn equal_bytes_do_not_pass_while_the_gauge_rejects_them() {
    let bench = pack(BQ78350);
    bench.run("raw write memory 0x4350 01 02 --yes").exits(0);
    bench.run("dump -o own.bin").exits(0);
    bench
        .run("verify own.bin")
        .exits(1)
        .says("has the chemistry tables of");
    bench.run("apply own.bin").exits(4);
    bench.run("apply old.bin").exits(0);
}

#[test]
fn a_wrong_stored_signature_is_mended_without_a_reset() {
    for gauge in GAUGES {
        let bench = pack(gauge);
        let line = format!("raw write memory {:#X} 12 12 --yes", gauge.signature);
        bench.run(&line).exits(0);
        assert!(raw(&bench, "StaticChemDFSignature") >= 0x8000);
        bench.run("verify old.bin").exits(1);
        assert!(!resets(&bench, "apply old.bin"));
        assert!(raw(&bench, "StaticChemDFSignature") < 0x8000);
    }
}

#[test]
fn a_changed_chemistry_takes_the_learned_values_to_a_used_gauge() {
    for gauge in [BQ78350, BQ40Z50] {
        let bench = pack(gauge);
        let worn = format!("set '{}=3100mAh' 'State:Cycle Count=400'", gauge.learned);
        bench.run(&worn).exits(0);
        bench
            .run("apply old.bin")
            .exits(0)
            .says("has learned in use");
        assert_eq!(raw(&bench, gauge.learned), 3100);
        bench.run("apply golden.bin").exits(0);
        assert_eq!(raw(&bench, gauge.learned), 4400);
        assert_eq!(raw(&bench, "State:Cycle Count"), 400);
    }
}

#[test]
fn restore_undoes_the_chemistry_and_the_unnamed_bytes() {
    for gauge in GAUGES {
        let bench = pack(gauge);
        let golden = file(&bench, "golden.bin").with(gauge.unnamed, &[7]);
        golden.save(&bench, "golden.bin");
        bench.run("apply golden.bin").exits(0);
        assert_eq!(Image::of(&bench), golden);
        assert!(resets(&bench, "restore"));
        assert_eq!(Image::of(&bench), file(&bench, "old.bin"));
        assert_eq!(raw(&bench, "ChemID"), 0x1210);
    }
}

#[test]
fn an_image_without_tables_erases_none() {
    let bench = pack(BQ78350);
    Image::of(&Bench::new(BQ78350.chip)).save(&bench, "blank.bin");
    bench
        .run("apply blank.bin")
        .exits(0)
        .says("erased in the image");
    assert_eq!(Image::of(&bench), file(&bench, "old.bin"));
}

#[test]
fn an_image_with_a_gap_in_its_tables_is_refused() {
    let bench = pack(BQ40Z50);
    bench
        .run("convert golden.bin golden.srec --chip bq40z50-r2")
        .exits(0);
    let whole = bench.read("golden.srec");
    let kept = whole
        .lines()
        .filter(|line| !line.starts_with("S32500004700"));
    bench.write("gap.srec", Vec::from_iter(kept).join("\n"));
    bench.run("apply gap.srec").exits(2).says("has a gap");
    bench.run("apply golden.srec").exits(0);
}

#[test]
fn a_profile_for_another_firmware_inherits_no_address() {
    let head = "format = 1\n[chip]\nname = 'own'\nextends = 'bq78350-r1'\n";
    let bench = pack(BQ78350);
    let same_tables = file(&bench, "old.bin").with(BQ78350.unnamed, &[7]);
    same_tables.save(&bench, "private.bin");
    bench.write("other.toml", format!("{head}firmware = ['1.04', '9.00']"));
    for (image, exit, words) in [
        ("golden", 4, "another chemistry"),
        ("private", 0, "image.chemistry"),
        ("private", 0, "image.settings_area"),
    ] {
        let run = bench.run(&format!("--profile other.toml apply {image}.bin"));
        run.exits(exit).says(words);
        assert_eq!(Image::of(&bench), file(&bench, "old.bin"));
    }
    bench.write("same.toml", format!("{head}firmware = ['1.04']"));
    bench.run("--profile same.toml apply golden.bin").exits(0);
    assert_eq!(raw(&bench, "ChemID"), 0x0418);
}
