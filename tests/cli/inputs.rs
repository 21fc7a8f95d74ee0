//! Typed values, and the files that hold no settings, as people make them.

use crate::harness::Bench;

fn saved_every_way(text: &str) -> [Vec<u8>; 3] {
    let windows = format!("\u{FEFF}{}", text.replace('\n', "\r\n\r\n"));
    [
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        windows.into_bytes(),
    ]
}

fn line() -> Bench {
    let bench = Bench::new("bq78350-r1");
    bench.write(
        "line.toml",
        "chip = 'bq78350-r1'\nsteps = [\"set 'Serial Number={serial}'\"]\n",
    );
    bench
}

#[test]
fn hex_that_lost_its_prefix_or_its_digits_is_refused() {
    let bench = Bench::new("bq769142");
    for (value, why) in [
        ("2982", "0x2982 or raw:2982"),
        ("0982", "0x0982 or raw:982"),
        ("298A", "0x in front"),
        ("0B10", "0x in front"),
        ("1E03", "0x in front"),
        ("1.00E+00", "spreadsheet"),
    ] {
        bench
            .run(&format!("set 'Power Config={value}'"))
            .exits(2)
            .says(why);
        bench.write("a.toml", format!("'Power Config' = '{value}'"));
        bench.run("apply a.toml").exits(2).says(why);
    }
    for (value, raw) in [("2", 2), ("10370", 0x2882), ("raw:130", 130), ("0b110", 6)] {
        bench.run(&format!("set 'Power Config={value}'")).exits(0);
        assert_eq!(bench.get("Power Config")["raw"], raw);
    }
    bench.write("a.toml", "'Power Config' = 2434");
    bench.run("apply a.toml").exits(0);
    assert_eq!(bench.get("Power Config")["raw"], 0x0982);

    let gauge = line();
    gauge.run("set 'Serial Number=1.23E+04'").exits(2);
    gauge.run("set 'Serial Number=1,7'").exits(2);
    gauge.run("set 'Serial Number=0100'").exits(0);
    assert_eq!(gauge.get("Data:Serial Number")["raw"], 100);
}

#[test]
fn a_serial_list_may_come_from_a_spreadsheet() {
    let bench = line();
    for list in saved_every_way("Serial No.;;\n;;\n\"007\";;\n8;;\n") {
        bench.write("list.csv", list);
        bench
            .run("run line.toml --serial-list list.csv")
            .exits(0)
            .says("serial 007 ");
    }
    for (list, why) in [
        ("1,7\n2,8\n", "several columns"),
        (
            "7\n1.23457E+11\n",
            "list.csv:2: 1.23457E+11 is what a spreadsheet",
        ),
    ] {
        bench.write("list.csv", list);
        bench
            .run("run line.toml --serial-list list.csv")
            .exits(2)
            .says(why);
    }
}

#[test]
fn records_and_backups_survive_windows() {
    let bench = line();
    bench
        .run("run line.toml --serial-from 5 --record units.jsonl")
        .exits(0);
    for record in saved_every_way(&bench.read("units.jsonl")) {
        bench.write("copy", &record);
        bench.run("report copy").exits(0).says("1 passed");
        bench.run("verify copy").exits(0).says("serial 5");
        if record.contains(&0) {
            bench
                .run("run line.toml --serial-from 5 --record copy")
                .exits(2)
                .says("UTF-16");
        }
    }
    let report = bench.json("set CUV:Threshold=2.7V");
    for backup in saved_every_way(&bench.read(report["backup"].as_str().unwrap())) {
        bench.write("copy", backup);
        assert_eq!(bench.json("restore copy --dry-run")["changed"], true);
    }
}

#[test]
fn a_damaged_backup_gives_no_key_away() {
    let bench = line();
    bench.write("backup", r#"{"keys": {"before": {"unseal": "A1B2"}}}"#);
    let run = bench.run("restore backup").exits(2).says("damaged");
    assert!(!run.stderr.contains("A1B2"), "{}", run.stderr);
}

#[test]
fn curly_quotes_are_named() {
    let bench = line();
    for (command, text) in [
        ("run a", "chip = 'bq78350-r1'\nsteps = [“info”]"),
        ("--keys a auth", "\nauthentication = “00”"),
        ("profile check a", "[chip]\nname = ‘x’"),
    ] {
        bench.write("a", text);
        bench.run(command).exits(2).says("line 2 has curly quotes");
    }
}

#[test]
fn a_word_that_is_refused_steers_no_terminal() {
    let run = line().run("check a 'b\x1b[2J\u{9b}'").exits(2);
    assert!(!run.stderr.contains(['\x1b', '\u{9b}']), "{:?}", run.stderr);
}

#[test]
fn a_huge_file_gets_a_bounded_answer() {
    let bench = line();
    for (command, text) in [
        ("run line.toml --serial-list a", "-\n".repeat(100_000)),
        ("run a", format!("steps = [{}]", "'bogus',\n".repeat(5000))),
        ("profile check a", "a".repeat(500_000) + " = 1"),
    ] {
        bench.write("a", text);
        assert!(
            bench.run(command).exits(2).stderr.len() < 250_000,
            "{command}"
        );
    }
    bench.write("a", "#".repeat(2 << 20));
    bench.run("profile check a").exits(2).says("1 MiB");
}

#[cfg(target_os = "linux")]
#[test]
fn a_pipe_is_read_unless_nothing_writes_to_it() {
    let bench = line();
    let pipe = bench.path("pipe");
    assert!(
        std::process::Command::new("mkfifo")
            .arg(&pipe)
            .status()
            .unwrap()
            .success()
    );
    bench.run("apply pipe").exits(2).says("nothing writes");
    bench
        .offline("--bus sim:bq40z60,state=pipe info")
        .says("not an ordinary file");
    bench.run("apply /dev/zero").exits(2).says("16 MiB");
    std::thread::spawn(|| std::fs::write(pipe, "'CUV:Threshold' = '2.7 V'"));
    bench.run("apply pipe").exits(0).says("2700 mV");
}
