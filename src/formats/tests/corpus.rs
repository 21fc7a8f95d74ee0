//! The real files.

use super::import::{disagreements, imported};
use super::*;
use crate::corpus;
use crate::formats::flashstream::Stream;
use crate::profile::{Input, Version};

#[test]
#[ignore = "needs the corpus"]
fn every_row_of_every_export_is_understood() {
    for (name, chip, rows) in [
        ("bq76952_all-columns_defaults.gg.csv", "bq76952", 272),
        ("bq76952_all-columns_edited.gg.csv", "bq76952", 272),
        ("bq76952_all-columns_old-definition.gg.csv", "bq76952", 264),
        ("bq76952_edited_with-mistakes.gg.csv", "bq76952", 272),
        ("bq76952_readout_tabs_no-header.gg.csv", "bq76952", 272),
        ("bq40z50-r2_user.gg.csv", "bq40z50-r2", 768),
        ("bq20z45-r1_excerpt.gg", "bq20z45", 72),
    ] {
        let bytes = corpus::read(&format!("exports/{name}"));
        let named = Document::parse(&bytes, name).unwrap().chip().unwrap();
        assert_eq!(named.as_deref(), Some(chip));
        let entries = read(&bytes, &builtin(chip).unwrap()).entries;
        assert_eq!(entries.len(), rows, "{name}");
        let garbled = entries
            .iter()
            .filter(|e| matches!(e.input, Input::Garbled { .. }));
        assert_none(
            garbled
                .map(|entry| format!("{name}: {} {:?}", entry.item, entry.input))
                .collect(),
        );
    }
}

#[test]
#[ignore = "needs the corpus"]
fn our_export_has_the_very_rows_of_bqstudios() {
    for (name, chip) in [
        ("bq40z50-r2_user.gg.csv", "bq40z50-r2"),
        ("bq76952_readout_tabs_no-header.gg.csv", "bq76952"),
    ] {
        let profile = builtin(chip).unwrap();
        let theirs = corpus::read(&format!("exports/{name}"));
        let memory = applied(&read(&theirs, &profile), factory(&profile), |_| true);
        let ours = String::from_utf8(written(FileFormat::GgCsv, &profile, &memory)).unwrap();
        let theirs = String::from_utf8(theirs).unwrap().replace('\t', ",");
        let lacking = theirs
            .lines()
            .filter(|l| l.starts_with('"') && !ours.contains(l));
        assert_none(lacking.map(String::from).collect());
    }
}

#[test]
#[ignore = "needs the corpus"]
fn the_old_definition_is_told_by_header_or_by_units() {
    let profile = builtin("bq76952").unwrap();
    let whole = corpus::read("exports/bq76952_all-columns_old-definition.gg.csv");
    let five_columns = |line: &str| {
        let cells: Vec<&str> = line.split(',').collect();
        [0, 1, 2, 7, 3].map(|n| cells[n]).join(",") + "\n"
    };
    let text = String::from_utf8(whole.clone()).unwrap();
    let bare: String = text
        .lines()
        .filter(|l| l.starts_with('"'))
        .map(five_columns)
        .collect();
    for bytes in [whole, bare.into_bytes()] {
        let memory = applied(&read(&bytes, &profile), Memory::default(), |_| true);
        for (name, raw) in [
            ("COV:Threshold", 86),
            ("CUV:Delay", 74),
            ("OCD1:Delay", 1),
            ("OCC:Delay", 4),
        ] {
            let parameter = profile
                .find_parameter(&format!("Protections:{name}"))
                .unwrap();
            assert_eq!(parameter.load(&memory), Some(Raw::Int(raw)), "{name}");
        }
    }
}

#[test]
#[ignore = "needs the corpus"]
fn every_image_parses() {
    for (name, chip) in [
        ("bq40z50-r2_default_4000.bin", "bq40z50-r2"),
        ("bq40z60_factory_4000.bin", "bq40z60"),
        ("bq78350-r1_pack_4000.bin", "bq78350-r1"),
    ] {
        let document = Document::parse(&corpus::read(&format!("images/{name}")), name).unwrap();
        for profile in profiles() {
            assert_eq!(
                document.settings(&profile).is_ok(),
                profile.name() == chip,
                "{name}"
            );
        }
    }
    let like = builtin("bq40z50-r2").unwrap();
    let records =
        Document::parse(&corpus::read("images/bq40z80_data-flash-only.srec"), "srec").unwrap();
    let image = records.image(&like).unwrap();
    assert_eq!(image.iter().count(), 8192);
    assert!(records.settings(&like).is_err());
    let dump = Document::parse(&corpus::read("images/bq40z80_golden_hexdump.gg"), "dump").unwrap();
    assert!(dump.chip().unwrap_err().message.contains("bq40z80"));
    let own = "format = 1\n[chip]\nname = 'bq40z80'\nextends = 'bq40z50-r2'\nfirmware = ['0.04']";
    let dumped = dump.image(&Profile::parse(own, "own").unwrap()).unwrap();
    assert_eq!(dumped.runs()[0].1.len(), 0xD20);
    assert_eq!(dumped.runs()[0].1[..6], image.runs()[0].1[..6]);
}

#[test]
#[ignore = "needs the corpus"]
fn every_stream_parses() {
    for (name, rom) in [
        ("bq27520_no-comments.dffs", Some((true, false))),
        ("bq27621-g1.gm.fs", None),
        ("bq34z100-r2.df.fs", Some((false, true))),
    ] {
        let stream = Stream::parse(&corpus::read(&format!("streams/{name}")), name).unwrap();
        assert_eq!(
            stream.rom_mode().map(|r| (r.from_start, r.leaves)),
            rom,
            "{name}"
        );
    }
}

#[test]
#[ignore = "needs the corpus"]
fn the_imported_defaults_agree_with_the_built_in_profile() {
    let like = builtin("bq76952").unwrap();
    let profile = imported(
        &corpus::read("exports/bq76952_all-columns_defaults.gg.csv"),
        &like,
    );
    // bqStudio caps this one row at 80, and the manual at 90.
    let differing = disagreements(&like, &profile);
    assert_eq!(differing.len(), 1, "{differing:?}");
    let (ours, theirs) = differing[0].split_once('\n').unwrap();
    assert!(ours.starts_with("Protections:CUV:Threshold"));
    assert_eq!(ours.replace("90.0", "80.0"), theirs);
    let old = imported(
        &corpus::read("exports/bq76952_all-columns_old-definition.gg.csv"),
        &like,
    );
    assert_eq!(old.chip.firmware, [Version(0x0028)]);
    imported(
        &corpus::read("exports/bq76952_all-columns_edited.gg.csv"),
        &like,
    );
}

#[test]
#[ignore = "needs the corpus"]
fn the_imported_bq78350_has_every_row_and_rule_of_the_built_in_one() {
    let like = builtin("bq78350-r1").unwrap();
    let export = corpus::read("definitions/bq78350-r1_all-columns.gg.csv");
    let profile = imported(&export, &like);
    assert_none(disagreements(&like, &profile));
    let tables = |it: &Profile| {
        [
            format!("{:?}", it.parameters),
            format!("{:?}", (&it.readings, &it.commands, &it.roles)),
            format!("{:?}", (&it.calibration, &it.checks, &it.faults)),
            format!("{:?}", (&it.state, &it.hazards, &it.otp, &it.image)),
            format!("{:?}", (it.secret_spans(), it.chip.memory, &it.warnings)),
        ]
    };
    for (ours, theirs) in tables(&like).iter().zip(tables(&profile)) {
        let mut parts = ours.split("Parameter {").zip(theirs.split("Parameter {"));
        assert_eq!(parts.find(|(a, b)| a != b), None);
        assert_eq!(ours.len(), theirs.len());
    }
}
