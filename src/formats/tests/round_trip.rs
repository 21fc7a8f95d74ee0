//! What is written reads back as the same values, on every built-in profile.

use super::*;
use crate::formats::text;
use crate::profile::Family;

fn has_image(profile: &Arc<Profile>) -> bool {
    profile.chip.family == Family::BlockAccess
}

#[test]
fn toml_and_images_give_the_same_bytes_back() {
    let rng = &mut seeded(1);
    for profile in profiles() {
        let images = [FileFormat::Srec, FileFormat::Bin];
        let images = images.into_iter().filter(|_| has_image(&profile));
        for format in images.chain([FileFormat::Toml; 3]) {
            let memory = random_memory(&profile, rng);
            let settings = read(&written(format, &profile, &memory), &profile);
            assert_eq!(settings.whole_chip, format.is_image());
            let back = applied(&settings, factory(&profile), |_| true);
            assert_none(differences(&profile, &memory, &back));
        }
    }
}

#[test]
fn exports_show_the_same_values_again() {
    let rng = &mut seeded(2);
    for profile in profiles() {
        for format in [FileFormat::GgCsv, FileFormat::AllColumns, FileFormat::Evsw] {
            let memory = random_memory(&profile, rng);
            let file = written(format, &profile, &memory);
            let named = Document::parse(&file, "file").unwrap().chip().unwrap();
            assert_eq!(named.as_deref(), Some(profile.name()));
            let settings = read(&file, &profile);
            assert_eq!(settings.warnings, [""; 0]);
            let back = applied(&settings, factory(&profile), |_| true);
            let [first, again] = [file, written(format, &profile, &back)].map(String::from_utf8);
            for (first, again) in first.unwrap().lines().zip(again.unwrap().lines()) {
                assert_eq!(first, again, "{}", profile.name());
            }
        }
    }
}

#[test]
fn a_chip_equals_its_own_dump_whatever_it_holds() {
    let rng = &mut seeded(3);
    for profile in profiles() {
        let places = factory(&profile);
        let noise = places.iter().map(|(at, _)| (at, rng.next_u32() as u8));
        let mut memory: Memory = noise.collect();
        for (parameter, _) in profile.placed().filter(|(p, _)| p.format.ty == Type::Float) {
            parameter.store(&parameter.default, &mut memory);
        }
        for format in [FileFormat::Toml, FileFormat::GgCsv, FileFormat::Evsw] {
            let settings = read(&written(format, &profile, &memory), &profile);
            assert_eq!(settings.entries.len(), profile.placed().count());
            let back = applied(&settings, memory.clone(), |_| true);
            assert_none(differences(&profile, &memory, &back));
        }
    }
}

#[test]
fn keys_stay_out_of_every_file_unless_wanted() {
    for profile in profiles() {
        let mut memory = factory(&profile);
        let plain = memory.clone();
        for span in profile.secret_spans() {
            memory.put(span.first, &vec![0x5A; span.len()]);
        }
        use FileFormat::*;
        for format in [
            Toml,
            GgCsv,
            AllColumns,
            Evsw,
            Srec,
            Bin,
            FlashStream,
            CTable,
        ] {
            let [with, without] = [&memory, &plain].map(|memory| {
                let mut snapshot = snapshot(&profile, memory);
                snapshot.secrets = false;
                write(format, &snapshot).ok()
            });
            assert!(with == without, "{} {format:?}", profile.name());
        }
    }
}

#[test]
fn blanked_keys_are_no_entries() {
    let text = "format = 1\n[chip]\nname = 'mine'\nextends = 'bq78350-r1'\n[memory.Own.Keys]\n\
                Key = { at = 0x4450, type = 'h32', default = 0x36720414, kind = 'secret', doc = '' }";
    let profile = Profile::parse(text, "mine.toml").unwrap();
    let memory = factory(&profile);
    for secrets in [false, true] {
        let mut snapshot = snapshot(&profile, &memory);
        snapshot.secrets = secrets;
        let entries = read(&write(FileFormat::Bin, &snapshot).unwrap(), &profile).entries;
        let has_key = entries
            .iter()
            .any(|e| e.item.parameter.kind == Kind::Secret);
        assert_eq!(has_key, secrets);
    }
}

#[test]
fn an_image_of_another_gauge_is_refused() {
    for maker in profiles().filter(has_image) {
        let file = written(FileFormat::Srec, &maker, &factory(&maker));
        let document = Document::parse(&file, "file").unwrap();
        for taker in profiles() {
            let taken = document
                .settings(&taker)
                .is_ok_and(|s| s.problems.is_empty());
            assert_eq!(taken, maker.name() == taker.name(), "{}", taker.name());
        }
    }
}

#[test]
fn text_is_the_same_in_every_encoding() {
    let wanted = "a = \"55 °C\"\nb = \"15 µs — x\"\n";
    let utf16 = |bom: &str, order: fn(u16) -> [u8; 2]| -> Vec<u8> {
        let text = format!("{bom}{}", wanted.replace('\n', "\r\n"));
        text.encode_utf16().flat_map(order).collect()
    };
    let windows = encoding_rs::WINDOWS_1252;
    for bytes in [
        format!("\u{FEFF}{wanted}").into_bytes(),
        wanted.replace('\n', "\r").into_bytes(),
        (wanted.replace('\n', "\r\r\n") + "\u{1A}").into_bytes(),
        utf16("\u{FEFF}", u16::to_le_bytes),
        utf16("\u{FEFF}", u16::to_be_bytes),
        utf16("", u16::to_le_bytes),
        utf16("", u16::to_be_bytes),
        windows.encode(wanted).0.into_owned(),
        windows.decode(wanted.as_bytes()).0.into_owned().into(),
    ] {
        assert_eq!(text::decode(&bytes, "file").unwrap(), wanted);
    }
}

#[test]
fn text_steers_neither_terminal_nor_spreadsheet() {
    assert_eq!(
        text::printable("a\x1b[2J\n\u{9b}\u{202e}°"),
        r"a\x1b[2J\x0a\x9b\u{202e}°"
    );
    for formula in ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "'=1", "-inf"] {
        let safe = text::spreadsheet_safe(formula);
        assert_eq!(safe, format!("'{formula}"));
        assert_eq!(text::from_spreadsheet(&safe), formula);
    }
    for harmless in ["-20", "-0.5", "-", "LION", "'tis"] {
        assert_eq!(text::spreadsheet_safe(harmless), harmless);
        assert_eq!(text::from_spreadsheet(harmless), harmless);
    }
}
