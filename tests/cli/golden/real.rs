//! The images and exports of real packs.

use super::*;
use crate::harness::shared;

fn holding(chip: &str, image: &str) -> Bench {
    Bench::with(
        chip,
        &format!("image={}", shared(&format!("corpus/{image}"))),
    )
}

#[test]
#[ignore = "needs the corpus"]
fn a_real_golden_image_gives_a_real_pack_its_chemistry() {
    let bench = holding("bq78350-r1", "images/bq78350-r1_pack_4000.bin");
    bench
        .run("expect ChemID=0x2107 StaticChemDFSignature=0x6309")
        .exits(0);
    let golden = shared("corpus/firmware/bq78350-r1_golden_4000.bin");
    bench
        .run(&format!("apply {golden} --skip calibration"))
        .exits(0);
    bench
        .run("expect ChemID=0x2068 StaticChemDFSignature=0x6F34")
        .exits(0);
    bench
        .run(&format!("verify {golden} --skip calibration"))
        .exits(0);
}

#[test]
#[ignore = "needs the corpus"]
fn real_images_arrive_whole_and_a_simulators_image_erases_nothing() {
    for (gauge, image, area, signature) in [
        (BQ40Z50, "images/bq40z50-r2_default", 0x4600..0x4A92, 0x73B5),
        (BQ40Z60, "images/bq40z60_factory", 0x4580..0x4C92, 0x6C98),
        (
            LATER_FIRMWARE[0],
            "definitions/bq40z50-r3_default",
            0x47C0..0x4F44,
            0x73B5,
        ),
        (
            LATER_FIRMWARE[1],
            "definitions/bq40z50-r5_default",
            0x4940..0x5182,
            0x73B5,
        ),
    ] {
        let bench = Bench::new(gauge.chip);
        Image::of(&bench).save(&bench, "blank.bin");
        let path = shared(&format!("corpus/{image}_4000.bin"));
        let real = Image(std::fs::read(&path).unwrap());
        for file in [&path, "blank.bin"] {
            let line = format!("apply {file} --skip calibration --allow-unconfirmed");
            bench.run(&line).exits(0);
            assert_eq!(raw(&bench, "ChemID"), 0x1210);
            assert_eq!(raw(&bench, "StaticChemDFSignature"), signature);
            let held = Image::of(&bench);
            assert_eq!(held.at(gauge.unnamed, 8), real.at(gauge.unnamed, 8));
            if *file == *path {
                assert_eq!(
                    held.at(area.start, area.len()),
                    real.at(area.start, area.len())
                );
            }
        }
    }
}

#[test]
#[ignore = "needs the corpus"]
fn a_real_export_is_refused_by_a_gauge_with_the_default_chemistry() {
    let bench = holding("bq40z50-r2", "images/bq40z50-r2_default_4000.bin");
    let export = shared("corpus/exports/bq40z50-r2_user.gg.csv");
    bench
        .run(&format!("apply {export}"))
        .exits(4)
        .says("0x344F");
    bench
        .run(&format!("apply {export} --skip chemistry"))
        .exits(0);
    assert_eq!(raw(&bench, "StaticChemDFSignature"), 0x73B5);
}

#[test]
#[ignore = "needs the corpus"]
fn a_profile_that_has_no_tables_still_refuses_another_chemistry() {
    let corpus = |name: &str| shared(&format!("corpus/{name}"));
    let bench = Bench::new("bq78350-r2");
    let export = corpus("definitions/bq78350-r2_all-columns.gg.csv");
    bench
        .offline(&format!(
            "profile import '{export}' --like bq78350-r1 -o own.toml"
        ))
        .exits(0);
    bench.run("dump -o shipped.bin --include secret").exits(0);
    for (name, source) in [
        ("pack.bin", "images/bq78350-r1_pack_4000.bin"),
        ("golden.bin", "firmware/bq78350-r1_golden_4000.bin"),
    ] {
        let mut image = std::fs::read(bench.path("shipped.bin")).unwrap();
        let real = std::fs::read(corpus(source)).unwrap();
        for place in [0x340..0x422, 0x63..0x65] {
            image[place.clone()].copy_from_slice(&real[place]);
        }
        bench.write(name, image);
    }
    bench.adjust("image=pack.bin");
    let run = |line: &str| bench.run(&format!("--profile own.toml {line}"));
    run("apply golden.bin").exits(4).says("2068");
    run("verify golden.bin").exits(1);
    run("apply golden.bin --skip chemistry").exits(0);
    run("apply pack.bin").exits(0);
}
