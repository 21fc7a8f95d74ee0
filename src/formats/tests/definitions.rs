//! The profiles of the later firmware, against bqStudio's definitions and TI's images.

use super::*;
use crate::corpus;
use crate::profile::{Address, Parameter};

const LATER: [(&str, usize); 4] = [
    ("bq40z50-r3", 858),
    ("bq40z50-r5", 1192),
    ("bq78350-r2", 498),
    ("bq78350-r3", 498),
];

fn definition(chip: &str) -> Vec<u8> {
    corpus::read(&format!("definitions/{chip}_all-columns.gg.csv"))
}

/// The cells of each row. No cell of these files holds a comma.
fn cells(file: Vec<u8>) -> Vec<Vec<String>> {
    let text = String::from_utf8(file).unwrap();
    let rows = text.lines().filter(|line| line.starts_with('"'));
    let cell = |text: &str| text.trim_matches('"').trim().to_owned();
    rows.map(|row| row.split(',').map(cell).collect()).collect()
}

fn number(text: &str) -> f64 {
    match text.strip_prefix("0x") {
        Some(digits) => u32::from_str_radix(digits, 16).unwrap().into(),
        None => text.parse().unwrap(),
    }
}

/// Each row of the definition, with the parameter of its name.
fn rows(profile: &Profile) -> Vec<(&Parameter, Vec<String>)> {
    let with_parameter = |row: Vec<String>| {
        let mut parameters = profile.parameters.iter();
        let parameter = parameters.find(|p| p.export_segments() == row[..3]);
        (parameter.unwrap_or_else(|| panic!("{row:?}")).as_ref(), row)
    };
    let rows = cells(definition(profile.name()));
    rows.into_iter().map(with_parameter).collect()
}

#[test]
#[ignore = "needs the corpus"]
fn every_row_has_the_address_type_and_limits_of_its_definition() {
    let mut wrong = Vec::new();
    for (chip, count) in LATER {
        let profile = builtin(chip).unwrap();
        assert_eq!([profile.parameters.len(), rows(&profile).len()], [count; 2]);
        for (parameter, row) in rows(&profile) {
            let ty = parameter.format.ty;
            let (least, most) = ty.limits();
            let has_limits =
                || parameter.range == (number(&row[8]).max(least), number(&row[9]).min(most));
            let fits = match (ty, row[4].as_str()) {
                (Type::Signed(_), "I") | (Type::Unsigned(_) | Type::Hex(_), "U" | "B") => {
                    has_limits()
                }
                (Type::Float, "F") | (Type::Text(_), "S") | (Type::Date, "U") => true,
                _ => false,
            };
            let address = Address(0x4000 + number(&row[6]) as u16);
            if !fits || parameter.address() != Some(address) || ty.size().to_string() != row[5] {
                wrong.push(format!("{chip}: {ty} {:?}, but {row:?}", parameter.range));
            }
        }
    }
    assert_none(wrong);
}

#[test]
#[ignore = "needs the corpus"]
fn every_default_is_read_and_shown_as_in_its_definition() {
    let mut wrong = Vec::new();
    for (chip, count) in LATER {
        let profile = builtin(chip).unwrap();
        let theirs = definition(chip);
        let named = Document::parse(&theirs, chip).unwrap().chip().unwrap();
        assert_eq!(named.as_deref(), Some(chip));
        let settings = read(&theirs, &profile);
        assert_eq!(settings.entries.len(), count);
        let shipped = factory(&profile);
        let memory = applied(&settings, Memory::default(), |_| true);
        let ours = cells(written(FileFormat::GgCsv, &profile, &shipped));
        for (parameter, row) in rows(&profile) {
            // A gain is shown with too few digits to give its very bytes back.
            let is_exact = parameter.format.ty != Type::Float;
            if is_exact && parameter.load(&memory) != parameter.load(&shipped) {
                wrong.push(format!("{chip}: {:?}, but {row:?}", parameter.default));
            }
            let shown = ours.iter().find(|own| own[..3] == row[..3]).unwrap();
            // TI leaves some decimals out, and has several spellings of a unit.
            let is_same = shown[3] == row[7] || shown[3].parse() == Ok(number(&row[7]));
            let unit = row[3].replace("degC", "°C");
            let unit = if unit == "1°C" { "°C" } else { &unit };
            if !is_same || !shown[4].eq_ignore_ascii_case(unit) {
                wrong.push(format!("{chip}: {shown:?}, but {row:?}"));
            }
        }
    }
    assert_none(wrong);
}

#[test]
#[ignore = "needs the corpus"]
fn every_flag_of_a_definition_has_its_place() {
    // TI's misspellings and other spellings, and the manuals' names.
    const SPELLINGS: [(&str, &str); 6] = [
        ("XCGH", "XCHG"),
        ("RDIS", "R_DIS"),
        ("TDA", "TD"),
        ("TCA", "TC"),
        ("is_Qmax_Field_Updated", "QMax"),
        ("LEDCNTLC_PIN20", "LEDCNTLA_PIN20"),
    ];
    let mut wrong = Vec::new();
    for (chip, _) in LATER {
        let profile = builtin(chip).unwrap();
        let old = cells(definition("bq78350-r1"));
        for (parameter, row) in rows(&profile) {
            // The -R1's manual decides where its definition has the same flags.
            if chip.starts_with("bq78350")
                && old.iter().any(|r| r[..3] == row[..3] && r[13] == row[13])
            {
                continue;
            }
            // Its two bytes are codes, which TI lists bit by bit.
            if row[2].ends_with("R_a flag") {
                continue;
            }
            let mut flags = Vec::from_iter(row[13].split('|').rev());
            // A bq78350's record of OperationStatus is listed with its low byte first.
            if chip.starts_with("bq78350") && row[2].starts_with("Operation Status") {
                flags.rotate_left(8);
            }
            for (bit, flag) in (0..).zip(flags) {
                let mut fields = parameter.format.fields().iter();
                let field = fields.find(|field| (field.low..=field.high).contains(&bit));
                let is_named = field.is_some_and(|field| {
                    flag == field.name
                        || field.low != field.high && flag.starts_with(&field.name)
                        || SPELLINGS.contains(&(flag, &field.name))
                });
                if !(is_named || flag.is_empty() || flag.starts_with("RSVD")) {
                    wrong.push(format!("{chip}: {}: bit {bit} is {flag}", parameter.name));
                }
            }
        }
    }
    assert_none(wrong);
}

#[test]
#[ignore = "needs the corpus"]
fn every_default_is_in_tis_image_and_no_other_revision_takes_that() {
    for chip in ["bq40z50-r3", "bq40z50-r5"] {
        let profile = builtin(chip).unwrap();
        let bytes = corpus::read(&format!("definitions/{chip}_default_4000.bin"));
        let document = Document::parse(&bytes, "image.bin").unwrap();
        let image = document.image(&profile).unwrap();
        let differs = |row: &&Arc<Parameter>| row.load(&image).as_ref() != Some(&row.default);
        let wrong = profile.parameters.iter().filter(differs);
        assert_none(wrong.map(|row| format!("{chip}: {}", row.name)).collect());
        for other in profiles() {
            assert_eq!(document.settings(&other).is_ok(), other.name() == chip);
        }
    }
}
