//! Files as people save them, files that read two ways, `convert` and `profile import`.

use serde_json::{Value, json};

use crate::harness::{Bench, CHIPS, project};

const HEADER: &str = "\
* Texas Instruments Data Flash File
*
* Device Number 7695
* Firmware Version 0.36
*
* bqz Device Number 7692
* bqz Firmware Version 0.36
*
* Field Order: Class name, Subclass name, Parameter name, Parameter Value, Display Units
";

const ROWS: &str = r#""Calibration","Current","CC Gain","2.125","mΩ"
"Calibration","Temperature","TS1 Temp Offset","-1.5","°C"
"Settings","Configuration","Power Config","0982","Hex"
"Settings","Configuration","Comm Type","12","—"
"Protections","COV","Threshold","83","50.6mV"
"Protections","SCD","Delay","45","µs"
"Power","Shutdown","Shutdown Cell Voltage","2250","mV"
"#;

/// The stored value of each parameter that a file changes on a chip as shipped.
#[track_caller]
fn stored(chip: &str, file: impl AsRef<[u8]>) -> Vec<Value> {
    let bench = Bench::new(chip);
    bench.write("file", file);
    let report = bench.json("apply file --include calibration,identity");
    let changes = report["changes"].as_array().unwrap().iter();
    changes.map(|change| change["to"]["raw"].clone()).collect()
}

/// Asserts that a file is refused with these words, and that the chip stays as shipped.
#[track_caller]
fn refused(chip: &str, file: impl AsRef<[u8]>, status: i32, words: &[&str]) {
    let bench = Bench::new(chip);
    let before = bench.json("dump")["parameters"].clone();
    bench.write("file", file);
    let run = bench.run("apply file --include calibration,identity");
    let run = words.iter().fold(run.exits(status), |run, w| run.says(w));
    assert!(!run.stderr.contains('\x1b'));
    assert_eq!(bench.json("dump")["parameters"], before);
}

fn each_line(text: &str, change: impl Fn(usize, &str) -> String) -> String {
    let lines = text.lines().enumerate();
    lines.map(|(n, line)| change(n, line) + "\n").collect()
}

fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(order).collect()
}

fn windows_1252(text: &str) -> Vec<u8> {
    let byte = |c: char| match c {
        '—' => 0x97,
        _ => u8::try_from(c).unwrap_or(b'?'),
    };
    text.chars().map(byte).collect()
}

#[test]
fn an_export_gives_the_same_bytes_however_it_was_saved() {
    let (whole, bare) = (format!("{HEADER}{ROWS}"), ROWS.replace('"', ""));
    let wanted = stored("bq76952", &whole);
    assert_eq!(wanted.len(), 8, "{wanted:?}");
    for raw in [
        json!(3.5616),
        json!(-15),
        json!(0x982),
        json!(0x12),
        json!(83),
        json!(4),
        json!(2250),
    ] {
        assert!(wanted.contains(&raw), "{raw} in {wanted:?}");
    }
    let padded = each_line(HEADER, |_, line| format!("{line},,,,"));
    let titles = "Class name,Subclass name,Parameter name,Parameter Value,Display Units";
    let texts = [
        format!("\u{FEFF}{}", whole.replace('\n', "\r\n")),
        whole.replace('\n', "\r"),
        whole.trim_end().to_owned(),
        whole.to_uppercase(),
        whole.to_lowercase(),
        whole.replace(',', "\t"),
        whole.replace("\",\"", "\", \""),
        whole.replace('\n', "\n\n,,,,\n"),
        whole.replace(['Ω', '°', '—', 'µ'], "?"),
        whole
            .replace("mΩ", "mO")
            .replace("°C", "degC")
            .replace('µ', "u"),
        whole.replace("50.6mV\"", "50.6mV"),
        padded + &bare.replace("0982", "982"),
        ROWS.to_owned(),
        format!("Pack A, golden settings\n\n{titles}\n{bare}"),
        format!("sep=;\n{}", bare.replace(',', ";").replace('.', ",")),
        bare.replace(',', "\t").replace('.', ","),
        format!(
            ",{titles}\n{}",
            each_line(&bare, |n, line| format!("{n},{line}"))
        ),
        each_line(&whole, |n, line| format!("{n},{line}")),
        each_line(&whole, |_, line| {
            format!("\"{}\";;", line.replace('"', "\"\""))
        }),
        format!(
            "Units,Value,Name,Subclass,Class\n{}",
            each_line(&bare, |_, line| line
                .rsplit(',')
                .collect::<Vec<_>>()
                .join(","))
        ),
    ];
    let encoded = [
        utf16(&format!("\u{FEFF}{whole}"), u16::to_le_bytes),
        utf16(&whole, u16::to_be_bytes),
        windows_1252(&whole),
    ];
    for file in texts.map(String::into_bytes).into_iter().chain(encoded) {
        let shown = String::from_utf8_lossy(&file);
        assert_eq!(stored("bq76952", &file), wanted, "{shown}");
    }
}

#[test]
fn a_settings_file_takes_every_way_to_name_a_row() {
    let wanted = stored(
        "bq769142",
        "[Protections.COV]\nThreshold = \"4.25 V\"\n[Settings.Configuration]\n\"DA Configuration\" \
         = 0x0D\n",
    );
    assert_eq!(wanted, [0x0D, 84]);
    let texts = [
        "'Protections:COV:Threshold' = '4250mV'\nda_configuration = { TINT_EN = true }",
        "CHIP = 'BQ769142'\nformat = 1\ncov.threshold = '4,25 V'\n'DA Configuration'.TINT_EN = 1",
        "'DA Configuration.TINT_EN' = 'on'\n[protections]\ncov = { threshold = 'raw:84' }",
        "COV.Threshold = '4.25 V' # 55 °C\n[Settings.Configuration.DA-Configuration]\ntint_en = \
         true",
    ];
    for text in texts {
        for file in [
            text.into(),
            utf16(text, u16::to_le_bytes),
            windows_1252(text),
        ] {
            assert_eq!(stored("bq769142", file), wanted, "{text}");
        }
    }
}

#[test]
fn a_unit_may_lose_its_symbol() {
    let file = |[ohm, micro, degree]: [&str; 3]| {
        format!(
            "'CC Gain'\u{A0}= '2 m{ohm}'\nSCD.Delay = '45 {micro}s'\nOTC.Threshold = '50 {degree}C'"
        )
    };
    let wanted = stored("bq769142", file(["Ω", "µ", "°"]));
    for symbols in [["?"; 3], ["\u{FFFD}"; 3], ["O", "u", "¡ã"]] {
        assert_eq!(stored("bq769142", file(symbols)), wanted, "{symbols:?}");
    }
    refused("bq769142", "'CC Gain' = '2 ??'", 2, &["does not convert"]);
}

#[test]
fn an_evsw_file_takes_commas_tabs_and_quotes() {
    let plain = "[Header]\nDeviceName = bq20z45 v1.04\n[Temperature(1st Level Safety)]\n\
                 OT1 Chg Threshold = 52.5\n[Current(1st Level Safety)]\nAFE OC Dsg = 0B\n\
                 [Voltage(1st Level Safety)]\nCUV Threshold = 2550\n";
    for file in [
        plain.to_owned(),
        plain.trim_end().to_lowercase(),
        plain
            .replace("52.5", "52,5")
            .replace("0B", "B")
            .replace('\n', "\t\r\n"),
        plain.replace("2550", "\"2550\""),
        plain.replace(
            "[Header]\nDeviceName = bq20z45 v1.04",
            "* Device Number 0450",
        ),
    ] {
        assert_eq!(stored("bq20z45", &file), [2550, 0x0B, 525], "{file}");
    }
}

#[test]
fn a_date_is_the_same_in_every_spelling() {
    let wanted = [46 * 512 + 12 * 32 + 21];
    assert_eq!(
        stored("bq40z50-r2", "'Manufacture Date' = 2026-12-21"),
        wanted
    );
    for date in [
        "2026-12-21",
        "21.12.2026",
        "12/21/2026",
        "21-Dec-2026",
        "2026/12/21 0:00",
    ] {
        let row = format!("SBS Configuration,Data,Manufacture Date,{date},date\n");
        assert_eq!(stored("bq40z50-r2", row), wanted, "{date}");
    }
}

#[test]
fn what_reads_two_ways_is_named_and_nothing_is_written() {
    let bare = ROWS.replace('"', "");
    for (file, words) in [
        (
            ROWS.replace("2250", "2,250"),
            ["file:7:", "could be 2250 or 2.250"],
        ),
        (
            bare.replace("2250", "2,250"),
            ["file:7:", "a comma has split a number"],
        ),
        (
            bare.replace(',', ";")
                .replace('.', ",")
                .replace("2250", "2,250"),
            ["file:7:", "could be"],
        ),
        (
            bare.replace(',', ";")
                .replace('.', ",")
                .replace("2250", "2.250"),
            ["file:7:", "could be"],
        ),
        (
            ROWS.replace("2.125", "2,125"),
            ["file:1:", "could be 2125 or 2.125"],
        ),
        (
            ROWS.replace("0982", "1.00E+00"),
            ["file:3:", "scientific notation"],
        ),
        (ROWS.replace("0\",\"mV\"\n", ""), ["file:7:", "cut off"]),
        (bare.replace("0,mV\n", ""), ["file:7:", "cut off"]),
        (ROWS.replace("\"83\"", "\"83"), ["file:5:", "COV"]),
        (ROWS.replace("\"83\"", "\"\""), ["file:5:", "has no value"]),
        (
            ROWS.replace("2250\",\"mV", "2\",\"V"),
            ["file:7:", "shows this row in \"mV\""],
        ),
        (
            format!("{HEADER}{}", ROWS.replace("50.6mV", "mV")),
            ["file:14:", "50.6mV"],
        ),
        (
            format!("{ROWS}Protections,COV,Threshold,84,50.6mV\n"),
            ["file:8:", "twice"],
        ),
        (
            "COV.Threshold = '4.2V'\nCOV.Threshold = '4.3V'".into(),
            ["file:2:", "twice"],
        ),
        (
            ROWS.replace("Comm Type", "Comm\x1b[2J"),
            ["file:4:", "did you mean"],
        ),
    ] {
        refused("bq76952", file, 2, &words);
    }
    let date = "SBS Configuration,Data,Manufacture Date,3/4/2026,date\n";
    refused("bq40z50-r2", date, 2, &["2026-03-04 or 2026-04-03"]);
    let evsw = "[Voltage(1st Level Safety)]\nCUV Threshold = 250";
    refused("bq20z45", evsw, 2, &["file:2:", "cut off"]);
}

#[test]
fn every_mistake_comes_at_once() {
    let file = "chip = 'bq769142'\nCOV.Threshold = 4.25 V\nCUV.Treshold = '3 V'\n\
                COV.Delay = '9 s'\n'Power Config' = { SLEP = true }\n'Vcell Mode' = [1]\n";
    let words = [
        "file:2: this is not TOML",
        "file:3:",
        "CUV:Threshold",
        "file:4:",
        "file:5:",
        "SLEEP",
        "file:6:",
    ];
    refused("bq769142", file, 2, &words);
}

#[test]
fn a_file_for_another_chip_or_firmware_is_refused() {
    let cells = |count: usize| -> String {
        let row = |n| format!("Calibration,Voltage,Cell {n} Gain,0,-\n");
        (1..=count).map(row).collect()
    };
    refused(
        "bq769142",
        "chip = 'bq99'\nx = 1",
        4,
        &["bq99", "profile import"],
    );
    let bench = Bench::new("bq769142");
    for (file, chip, words) in [
        (cells(16), "bq769142", "rows for 16 cells"),
        (cells(14), "bq76952", "rows for 14 cells"),
        (cells(10), "bq769142", "rows for 10 cells"),
        (format!("{HEADER}{ROWS}"), "bq40z60", "device 7695"),
        (
            format!("{HEADER}{ROWS}").replace("0.36", "0.40"),
            "bq76952",
            "firmware 0.40",
        ),
        (
            "chip = 'bq769142'\nCOV.Delay = '1 s'".into(),
            "bq76952",
            "names the bq769142",
        ),
    ] {
        bench.write("file", file);
        bench
            .offline(&format!("check file --chip {chip}"))
            .exits(4)
            .says(words);
    }
    bench.write("file", cells(10));
    assert_eq!(
        bench.offline("check file --json").exits(0).json()["chip"],
        "bq76942"
    );
}

#[test]
fn other_kinds_of_file_are_pointed_to_their_command() {
    for (file, words) in [
        (&b"PK\x03\x04\x14\0"[..], "profile import"),
        (b"PK\x03\x04[Content_Types].xml", "save it as CSV"),
        (b"; golden\nW: 10 3E 90 00\n", "gaugectl stream"),
        (b"steps = ['seal']", "gaugectl run"),
        (b"format = 2\nCOV.Delay = '1 s'", "upgrade"),
        (b"", "empty"),
        (
            b"chip = 'bq769142'\nCOV.Delay = '1\0 s'",
            "file:2: there is a zero byte",
        ),
    ] {
        refused("bq769142", file, 2, &[words]);
    }
    refused("bq769142", vec![b'#'; (16 << 20) + 1], 2, &["16 MiB"]);
    refused("bq40z60", vec![0; 8000], 2, &["8000 bytes", "cut off"]);
}

#[test]
fn every_dump_verifies_and_converts_to_the_others() {
    for chip in CHIPS {
        let bench = Bench::new(chip);
        let images = ["srec", "bin"]
            .into_iter()
            .filter(|_| ["bq40z60", "bq78350-r1"].contains(&chip));
        for format in images.chain(["toml", "gg.csv", "gg"]) {
            bench.run(&format!("dump -o a.{format}")).exits(0);
            bench.run(&format!("verify a.{format}")).exits(0);
            let other = if format == "toml" { "gg.csv" } else { "toml" };
            bench
                .offline(&format!("convert a.{format} b.{other} --chip {chip}"))
                .exits(0);
            bench.run(&format!("verify b.{other}")).exits(0);
        }
    }
}

#[test]
fn an_image_applies_by_name_and_leaves_firmware_alone() {
    let (source, bench) = (Bench::new("bq78350-r1"), Bench::new("bq78350-r1"));
    source
        .run("set 'CUV:Threshold=2.7V' 'Serial Number=0x1234'")
        .exits(0);
    source.run("dump -o a.srec").exits(0);
    source
        .run("convert a.srec a.bin")
        .exits(0)
        .says("keys blanked");
    assert_eq!(
        std::fs::read(source.path("a.bin")).unwrap()[0x440..0x458],
        [0xFF; 24]
    );
    bench.write("a.srec", source.read("a.srec") + "S3090010000001020304DC\n");
    bench
        .run("apply a.srec")
        .exits(0)
        .says("4 bytes of firmware records");
    assert_eq!(bench.get("CUV:Threshold")["raw"], 2700);
    assert_ne!(bench.get("Serial Number")["raw"], 0x1234);
    let records = source.read("a.srec");
    let lines: Vec<&str> = records.lines().collect();
    refused("bq78350-r1", lines[..20].join("\n"), 2, &["cut off"]);
    refused("bq78350-r1", &records[..1000], 2, &["cut off"]);
    refused(
        "bq78350-r1",
        records.replacen("S32500004000", "S32500004001", 1),
        2,
        &["file:2:", "checksum"],
    );
}

#[test]
fn text_from_a_chip_is_no_formula_in_an_export() {
    let bench = Bench::new("bq40z60");
    bench.run("set 'Manufacturer Name==1+1, \"x\"'").exits(0);
    bench.run("dump -o a.gg.csv").exits(0);
    assert!(bench.read("a.gg.csv").contains("\"'=1+1, "));
    bench.run("verify a.gg.csv").exits(0);
}

#[test]
fn convert_writes_a_c_table_and_refuses_what_cannot_be() {
    let bench = Bench::new("bq769142");
    bench.write(
        "a.toml",
        "chip = 'bq769142'\n'Cell 1 Gain' = 12410\n'Cell 2 Gain' = 0\n",
    );
    bench.offline("convert a.toml a.h").exits(0);
    // The manual's own example, checksum included.
    let table = bench.read("a.h");
    assert!(table.contains("{ 0x9180, 2, { 0x7A, 0x30 }, 0x44 }") && !table.contains("0x9182"));
    bench.write("b.toml", "chip = 'bq40z60'\nCUV.Threshold = '2.7 V'\n");
    for (line, words) in [
        ("a.toml a.bin", "no flat data flash"),
        ("b.toml b.bin", "every byte"),
        ("b.toml b.gm.fs", "in flash"),
        ("a.toml a.xlsx", ".gg.csv"),
        ("a.toml ./a.toml", "would be lost"),
    ] {
        bench
            .offline(&format!("convert {line}"))
            .exits(2)
            .says(words);
    }
    bench.offline("convert a.toml a.gg --dry-run").exits(0);
    assert!(!bench.path("a.gg").exists() && !bench.path("b.bin").exists());
}

#[test]
fn the_example_survives_every_format() {
    let bench = Bench::new("bq769142");
    let example = project("examples/pack-14s.toml");
    bench.write("a.toml", std::fs::read(example).unwrap());
    bench.run("apply a.toml").exits(0);
    for output in ["b.toml", "b.gg", "b.gg.csv", "b.gg.csv --all-columns"] {
        bench.offline(&format!("convert a.toml {output}")).exits(0);
        let name = output.split(' ').next().unwrap();
        bench
            .run(&format!("verify {name} --include calibration"))
            .exits(0);
    }
}

#[test]
fn an_imported_profile_opens_another_firmware() {
    let known = Bench::new("bq78350-r1");
    known.run("dump -o a.gg.csv").exits(0);
    known
        .offline("convert a.gg.csv all.gg.csv --all-columns")
        .exits(0);
    let bench = Bench::with("bq78350-r1", "firmware=2.01");
    bench.write(
        "all.gg.csv",
        known
            .read("all.gg.csv")
            .replace("Version 1.04", "Version 2.01"),
    );
    bench.write("five.gg.csv", known.read("a.gg.csv"));
    bench.run("set CUV:Threshold=2.7V").exits(4);
    let import = |line: &str| bench.offline(&format!("profile import {line} -o mine.toml"));
    import("five.gg.csv --like bq78350-r1")
        .exits(2)
        .says("Export All Columns");
    import("all.gg.csv --like bq40z60")
        .exits(4)
        .says("--like bq78350-r1");
    import("all.gg.csv --like bq78350-r1").exits(0);
    bench.offline("profile check mine.toml").exits(0);
    bench.run("--profile mine.toml verify all.gg.csv").exits(0);
    bench
        .run("--profile mine.toml set CUV:Threshold=2.7V")
        .exits(0);
}
