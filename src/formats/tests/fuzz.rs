//! Damaged files give errors, never a panic, and never control codes in a message.

use super::*;
use crate::formats::flashstream::Stream;
use crate::formats::import;

/// Set `GAUGECTL_FUZZ_ROUNDS` for a longer search.
fn rounds() -> usize {
    let wanted = std::env::var("GAUGECTL_FUZZ_ROUNDS").ok();
    wanted.and_then(|n| n.parse().ok()).unwrap_or(60)
}

fn mutate(file: &[u8], rng: &mut TestRng) -> Vec<u8> {
    const PIECES: [&str; 32] = [
        "\"",
        ",",
        ";",
        "\t",
        "\n",
        "*",
        "=",
        "[",
        "]",
        "(",
        ")",
        ".",
        ":",
        "{",
        "}",
        "|",
        "-",
        "0",
        "Ω",
        "😀",
        "\x1b[2J",
        "\0",
        "0x",
        "raw:",
        "1e999",
        "NaN",
        "99999999999999999999",
        "\\x",
        "1.00E+00",
        "/0",
        "\"\"",
        "\\u001b",
    ];
    let mut file = file.to_vec();
    for _ in 0..=below(rng, 6) {
        let at = below(rng, file.len() + 1);
        let end = file.len().min(at + below(rng, 12));
        let piece = PIECES[below(rng, PIECES.len())].bytes();
        match below(rng, 12) {
            0 => file.truncate(at),
            1 => file.insert(at, rng.next_u32() as u8),
            2 | 3 => drop(file.drain(at..end)),
            4 => drop(file.splice(at..at, file[at..file.len().min(at + 200)].to_vec())),
            5..=7 => drop(file.splice(at..end, piece)),
            _ => drop(file.splice(at..at, piece)),
        }
    }
    file
}

#[track_caller]
fn assert_harmless(message: &str) {
    let steers = |c: char| c.is_control() && c != '\n';
    assert!(!message.contains(steers), "{message:?}");
}

fn exercise(file: &[u8], profile: &Profile, memory: &Memory) -> crate::error::Result<()> {
    if let Ok(stream) = Stream::parse(file, "file") {
        stream.rom_mode();
        crate::formats::flashstream::buffer_writes(stream.exchanges());
    }
    let document = Document::parse(file, "file")?;
    let others = [document.chip().err(), document.image(profile).err()];
    for error in others.iter().flatten() {
        assert_harmless(&error.message);
    }
    let settings = document.settings(profile)?;
    for problem in &settings.problems {
        assert_harmless(&problem.message);
    }
    for entry in &settings.entries {
        if let Ok(resolved) = entry.item.resolve(&entry.input, memory) {
            let format = &entry.item.parameter.format;
            assert!(format.encoding.encode(format.ty, &resolved.raw).is_some());
        }
    }
    import(&document, profile).map(drop)
}

#[test]
fn mutated_files_of_every_format() {
    use FileFormat::*;
    let rng = &mut seeded(4);
    let dump = "* Texas Instruments Data Flash Binary Image File.\n* Device Name bq78350\n\
                0000:   78  2F  8A  AB \n0004:   72  40  7B  00 \n";
    let smbus =
        "SWB: 16 44 02 00\nSCL: 16 44 02 00 45\nSWW: 16 00 00 0F\nX: 5\nR: 16 00 2\nSWC: 16 08\n";
    for (chip, formats) in [
        ("bq76952", &[Toml, GgCsv, AllColumns, FlashStream][..]),
        ("bq78350-r1", &[Toml, GgCsv, Srec, Bin]),
        ("bq20z45", &[Evsw, AllColumns]),
    ] {
        let profile = builtin(chip).unwrap();
        let memory = factory(&profile);
        // A short file takes more of its damage in each kind of line.
        let is_rare = |ty| matches!(ty, Type::Text(_) | Type::Date | Type::Float);
        let rows = profile.parameters.iter().enumerate();
        let rows = rows.filter(|(n, p)| n % 30 == 29 || is_rare(p.format.ty));
        let parameters: Vec<_> = rows.map(|(_, p)| p.clone()).collect();
        let mut snapshot = snapshot(&profile, &memory);
        snapshot.parameters = &parameters;
        let files = formats
            .iter()
            .map(|&format| write(format, &snapshot).unwrap());
        for file in files.chain([dump.into(), smbus.into()]) {
            for _ in 0..rounds() {
                if let Err(error) = exercise(&mutate(&file, rng), &profile, &memory) {
                    assert_harmless(&error.message);
                }
            }
        }
    }
}

#[test]
fn a_huge_name_or_value_is_neither_copied_for_each_row_nor_quoted() {
    let profile = builtin("bq76952").unwrap();
    let huge = "x".repeat(50_000);
    let rows: String = (0..50).map(|n| format!("T{n} = 83\n")).collect();
    for file in [
        format!("[Header]\n[COV(Protections)]\n[{huge}(P)]\n{rows}"),
        format!("[{huge}]\n{rows}"),
        format!("COV.Threshold = '{huge}'"),
    ] {
        let size = match Document::parse(file.as_bytes(), "file") {
            Ok(document) => format!("{document:?}").len(),
            Err(error) => error.message.len(),
        };
        assert!(size < 2 * huge.len());
        let settings = Document::parse(file.as_bytes(), "file").and_then(|d| d.settings(&profile));
        for entry in settings.iter().flat_map(|settings| &settings.entries) {
            assert!(entry.input.to_string().len() < 200);
        }
    }
}

#[test]
fn a_row_cut_at_any_byte_never_gives_another_value() {
    let profile = builtin("bq76952").unwrap();
    let memory = factory(&profile);
    let parameters = [
        "Protections:OCD3:Threshold",
        "Settings:Configuration:Power Config",
    ]
    .map(|name| profile.find_parameter(name).unwrap().clone());
    let mut snapshot = snapshot(&profile, &memory);
    snapshot.parameters = &parameters;
    for format in [FileFormat::GgCsv, FileFormat::AllColumns, FileFormat::Evsw] {
        let quoted = write(format, &snapshot).unwrap();
        let bare: Vec<u8> = quoted.iter().copied().filter(|&b| b != b'"').collect();
        for file in [quoted, bare] {
            for end in file.len() - 110..file.len() {
                let settings =
                    Document::parse(&file[..end], "file").and_then(|d| d.settings(&profile));
                for entry in settings
                    .iter()
                    .filter(|s| s.problems.is_empty())
                    .flat_map(|s| &s.entries)
                {
                    let raw = entry.item.resolve(&entry.input, &memory).map(|r| r.raw);
                    assert!(raw.is_err() || raw.as_ref() == Ok(&entry.item.parameter.default));
                }
            }
        }
    }
}
