//! A chip in ROM mode is recognised and gets nothing harmful, and streams know that mode.

use std::sync::{Arc, Mutex};

use gaugectl::testing::{Bus, BusError, Fault, Request, crc8};

use crate::harness::Bench;
use crate::wired::Wired;

const SMBUS_GAUGES: [(&str, &str); 4] = [
    ("bq40z50-r2", "bq40z50"),
    ("bq40z60", "bq40z50"),
    ("bq78350-r1", "bq78350"),
    ("bq20z45", "bq78350"),
];

#[track_caller]
fn assert_only_asked(bus: &Wired) {
    let rom = bus.handle.inspect().rom;
    assert!(rom.active && !rom.flash_changed);
    assert_eq!(rom.commands, [0x0D]);
}

/// The command line that plays this stream.
fn stream(bench: &Bench, text: &str) -> String {
    bench.write("a.fs", text);
    format!("stream '{}'", bench.path("a.fs").display())
}

/// A chip whose answer to word 0x0D is replaced, with a good PEC.
fn answering(chip: &str, options: &str, word: u16) -> Wired {
    Wired::tapped(chip, options, move |chip, transfer| {
        let reply = chip.transfer(transfer)?;
        let [low, high] = word.to_le_bytes();
        let pec = crc8(&[&[0x16, 0x0D, 0x17, low, high]]);
        Ok(match transfer.request {
            Request::Read {
                register: 0x0D,
                len,
            } => [low, high, pec][..len].into(),
            _ => reply,
        })
    })
}

#[test]
fn info_names_the_rom_and_the_way_on() {
    for (chip, rom) in SMBUS_GAUGES {
        for adapter in ["i2c", "smbus"] {
            let bus = Wired::new(chip, &format!("rom=marked,adapter={adapter}"));
            let named = format!("--chip {chip}");
            for options in ["", &named, "--no-pec", "--address 0x0B", "--address 0x0C"] {
                let report = bus.exits(0, &format!("{options} info"));
                assert_eq!(report["rom_mode"], true);
                assert_eq!(report["rom"], rom);
            }
            assert_only_asked(&bus);
        }
        let way_on = if chip == "bq20z45" { "stream" } else { "flash" };
        let run = Bench::with(chip, "rom=unmarked").run("info").exits(0);
        run.says("in ROM mode").says(&format!("gaugectl {way_on}"));
        assert_eq!(Bench::new(chip).json("info")["rom_mode"], false);
    }
}

#[test]
fn a_rom_with_another_signature_is_recognised_and_a_wrong_charge_is_not() {
    for (word, rom) in [(0x9101, "bq40z50"), (0x0502, "unknown")] {
        let bus = answering("bq20z45", "rom=marked", word);
        for line in ["info", "--no-pec info"] {
            assert_eq!(bus.exits(0, line)["rom"], rom);
        }
        assert_only_asked(&bus);
    }
    for charge in [0, 100, 101, 0xFFFF] {
        let report = answering("bq20z45", "", charge).exits(0, "info");
        assert_eq!(report["chip"], "bq20z45");
    }
}

#[test]
fn a_bq28z560_in_rom_mode_is_recognised_without_a_write() {
    for wire in ["i2c", "hdq"] {
        let options = format!("rom=marked,wire={wire}");
        let bus = Wired::tapped("bq28z560", &options, |chip, transfer| {
            assert!(matches!(transfer.request, Request::Read { .. }));
            chip.transfer(transfer)
        });
        for named in ["", "--chip bq28z560"] {
            assert_eq!(bus.exits(4, &format!("{named} info"))["rom"], "bq28z560");
            let error = &bus.exits(4, &format!("{named} status"))["error"];
            assert!(error["hint"].as_str().unwrap().contains("64 0F"));
        }
    }
    Wired::new("bq28z560", "absent").exits(3, "--chip bq28z560 info");
}

#[test]
fn every_other_command_refuses_with_the_way_on() {
    let bench = Bench::new("bq40z60");
    let file = |name: &str| format!("'{}'", bench.path(name).display());
    let lines = [
        "status --all".to_owned(),
        "status --watch --count 2".into(),
        "get Temperature".into(),
        "--yes set 'Cycle Count=1'".into(),
        "diagnose".into(),
        "log --count 2".into(),
        "unseal".into(),
        "--yes seal".into(),
        "--yes command reset".into(),
        "raw read word 0x08".into(),
        format!("dump -o {}", file("a.toml")),
        format!("--trace {} selftest", file("trace")),
        stream(&bench, "SCW: 16 08 00 00\n"),
    ];
    for (chip, _) in SMBUS_GAUGES {
        let bus = Wired::new(chip, "rom=marked");
        let named = format!("--chip {chip}");
        let named = lines.iter().map(|line| format!("{named} {line}"));
        let other_family = ["bq28z560", "bq76952"];
        let misnamed = other_family.map(|other| format!("--chip {other} --address 0x0B status"));
        for line in named.chain(lines.clone()).chain(misnamed) {
            let error = &bus.exits(4, &line)["error"];
            assert_eq!(error["code"], "rom_mode", "{line}");
            assert!(error["hint"].as_str().unwrap().contains("gaugectl"));
            assert_only_asked(&bus);
        }
    }
}

#[test]
fn the_look_for_a_rom_comes_first_and_replaces_the_look_for_a_battery() {
    for (chip, _) in SMBUS_GAUGES {
        let bench = Bench::new(chip);
        bench.run("--trace trace info").exits(0);
        let trace = bench.read("trace");
        let mut transfers = trace.lines().filter(|line| !line.starts_with('#'));
        assert!(transfers.next().unwrap().contains(" R 16 0D "), "{trace}");
        assert!(!transfers.any(|line| line.contains("look for")), "{trace}");
    }
}

#[test]
fn a_log_ends_when_the_pack_comes_back_in_rom_mode() {
    for (back, interval, away, status) in [
        ("rom=marked", 1, 2, 4),
        ("rom=marked", 60, 0, 4),
        ("present", 1, 2, 0),
    ] {
        let start = Arc::new(Mutex::new(None));
        let mut has_swapped = false;
        let bus = Wired::tapped("bq78350-r1", "", move |chip, transfer| {
            let now = chip.now();
            let seconds = (now - *start.lock().unwrap().get_or_insert(now)).as_secs();
            if (2..2 + away).contains(&seconds) {
                return Err(BusError::new(Fault::Nack, "the pack is out"));
            }
            if seconds >= 2 && !std::mem::replace(&mut has_swapped, true) {
                chip.handle().set(back).unwrap();
            }
            chip.transfer(transfer)
        });
        let line = format!("log Temperature --count 8 --interval {interval}s");
        bus.exits(status, &line);
        if status == 4 {
            assert_only_asked(&bus);
        }
    }
}

#[test]
fn a_line_fails_a_unit_in_rom_mode_and_leaves_it_there() {
    for options in ["", "--loop --count 1"] {
        let bench = Bench::with("bq40z60", "rom=marked");
        bench.write("line.toml", "chip = 'bq40z60'\nsteps = ['status']\n");
        let run = bench.run(&format!("run line.toml --yes {options}"));
        assert_ne!(run.says("ROM mode").status, 0);
        assert_eq!(bench.json("info")["rom_mode"], true);
    }
}

#[test]
fn no_later_step_talks_to_a_rom_that_a_step_has_entered() {
    for entry in ["stream a.fs", "raw write sub 0x0F00"] {
        for next in ["get Temperature", "info"] {
            let bench = Bench::new("bq40z60");
            bench.write("a.fs", "SWW: 16 00 00 0F\nX: 200\n");
            let recipe = format!("chip = 'bq40z60'\nsteps = ['{entry}', '{next}']\n");
            bench.write("line.toml", recipe);
            let run = bench.run("run line.toml --yes").says("is in ROM mode");
            assert_ne!(run.status, 0);
            assert_eq!(bench.json("info")["rom_mode"], true);
        }
    }
}

#[test]
fn plain_lines_to_an_smbus_gauge_are_not_taken_for_rom_mode() {
    let bench = Bench::new("bq40z60");
    let alarm = "W: 16 44 02 01 00\nC: 16 44 04 01 00 00 46\nW: 16 01 0F 00\nC: 16 01 0F 00\n";
    let line = stream(&bench, alarm);
    assert_eq!(bench.json(&format!("--dry-run {line}"))["compared"], 1);
    assert_eq!(bench.json(&line)["rom_mode"], false);
    for (text, why) in [
        ("W: 16 44 02 00 0F\n", "enters ROM mode"),
        ("W: 16 07 DE 83\n", "starts in ROM mode"),
        ("W: 16 44 02 30 00\n", "sends Seal"),
        ("W: 16 00 30 00\n", "sends Seal"),
    ] {
        bench.run(&stream(&bench, text)).exits(4).says(why);
    }
    let keys = stream(&bench, "W: 16 44 02 35 00\nR: 16 44 9\n");
    bench
        .run(&format!("--yes {keys}"))
        .exits(0)
        .says("(secret)");
}

#[test]
fn command_0x08_is_the_way_out() {
    for exit in ["W: 16 08", "W: 16 08 11", "SWC: 16 08"] {
        let bench = Bench::with("bq78350-r1", "rom=marked");
        let line = stream(&bench, exit);
        assert!(!bench.run(&line).exits(4).stderr.contains("never"));
        bench.run(&format!("--yes {line}")).exits(0);
        assert_eq!(bench.json("info")["firmware"], "1.04");
    }
    let bench = Bench::new("bq78350-r1");
    let line = stream(&bench, "W: 16 44 02 00 0F\n");
    bench.run(&line).exits(4).says("never leaves");
}

#[test]
fn a_stream_for_another_rom_is_refused() {
    let bench = Bench::new("bq40z60");
    for (chip, text) in [
        ("bq40z60", "W: 16 07 DE 83\nX: 600\nW: 16 12 DE 83\n"),
        ("bq78350-r1", "W: 16 07 DE 83\nX: 600\nW: 16 1A DE 83\n"),
        ("bq78350-r1", "W: 16 00 03 00 00\nW: 16 64 03 00\n"),
    ] {
        let bus = Wired::new(chip, "rom=marked");
        let report = bus.exits(4, &format!("--yes {}", stream(&bench, text)));
        assert_eq!(report["error"]["code"], "wrong_chip");
        assert_only_asked(&bus);
    }
    let bus = Wired::new("bq78350-r1", "rom=marked");
    let own = stream(&bench, "W: 16 07 DE 83\nX: 600\nW: 16 12 DE 83\n");
    bus.exits(0, &format!("--yes {own}"));
    assert!(bus.handle.inspect().rom.flash_changed);
}

#[test]
fn a_stream_in_hdq_form_plays_on_hdq_only() {
    let text = "W: 00 01\nW: 01 00\nC: 00 41\nC: 01 05\nR: 08 1\n";
    let bench = Bench::with("bq28z560", "wire=hdq");
    let report = bench.json(&stream(&bench, text));
    assert_eq!(report["compared"], 2);
    assert_eq!(report["reads"][0]["bytes"], "74");
    let other = stream(&bench, &text.replace("41", "42"));
    bench.run(&other).exits(1);
    let cut = stream(&bench, &format!("{text}W: 00\n"));
    bench.run(&cut).exits(2).says("a.fs:6:");

    let bench = Bench::new("bq28z560");
    bench.run(&stream(&bench, text)).exits(2).says("HDQ form");
}

#[test]
fn a_stream_in_hdq_form_enters_and_leaves_rom_mode() {
    let bench = Bench::new("bq28z560");
    let text = "W: 00 00\nW: 01 0F\nX: 100\nC: 66 00\nW: 00 0F\nW: 64 0F\nW: 65 00\nX: 4000\n";
    let line = stream(&bench, text);
    let bus = Wired::new("bq28z560", "wire=hdq,physics=full");
    bus.exits(4, &line);
    assert!(!bus.handle.inspect().entered_rom);
    bus.exits(0, &format!("--yes {line}"));
    let chip = bus.handle.inspect();
    assert!(chip.entered_rom && !chip.rom.active);
}

#[test]
fn a_stream_in_hdq_form_is_judged_for_the_chip_that_is_there() {
    let bench = Bench::new("bq76952");
    let bus = Wired::new("bq76952", "wire=hdq");
    let burn = bus.exits(4, &stream(&bench, "W: 3E A1\nW: 3F 00\n"));
    assert_eq!(burn["error"]["code"], "needs_consent");
    bus.exits(0, &stream(&bench, "W: 3E 01\nW: 3F 00\nX: 5\nC: 40 95\n"));
}

#[test]
fn no_byte_of_a_key_in_hdq_form_is_traced() {
    for (chip, low, high) in [("bq28z560", "00", "01"), ("bq76952", "3E", "3F")] {
        let bench = Bench::with(chip, "wire=hdq");
        let key = format!("W: {low} 5A\nW: {high} A5\nW: {low} 3C\nW: {high} C3\n");
        let line = stream(&bench, &key);
        bench.run(&format!("--trace trace {line}")).exits(0);
        let trace = bench.read("trace");
        for line in trace.lines().filter(|line| line.contains("play line")) {
            let bytes = [" 5A ", " A5 ", " 3C ", " C3 "];
            assert!(!bytes.iter().any(|byte| line.contains(byte)), "{line}");
        }
    }
}
