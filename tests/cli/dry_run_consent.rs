//! A dry run names every consent that the real run will need, and changes nothing.

use crate::harness::{Bench, CHIPS, project};

/// The real run is refused without `--yes`, and the dry run warns of the same act.
#[track_caller]
fn assert_dry_run_warns(bench: &Bench, line: &str) {
    let dry = bench.json(&format!("{line} --dry-run --trace trace"));
    assert!(!bench.path("state").exists(), "{line} saved a backup");
    let trace = bench.read("trace");
    for change in ["; write ", "; make a raw write", "; send "] {
        assert!(!trace.contains(change), "{line}:\n{trace}");
    }
    let real = bench.run(&format!("{line} --json")).exits(4).json();
    assert_eq!(real["error"]["code"], "needs_consent", "{line}");
    let refusal = real["error"]["message"].as_str().unwrap();
    let warning = refusal.replace("this needs consent", "this will need consent");
    let warnings = dry["warnings"].as_array().unwrap();
    assert!(warnings.contains(&warning.into()), "{line}: {dry}");
}

#[test]
fn every_named_command_that_needs_consent_warns() {
    for chip in CHIPS {
        let text = std::fs::read_to_string(project(&format!("profiles/{chip}.toml"))).unwrap();
        let profile: toml::Table = text.parse().unwrap();
        let bench = Bench::new(chip);
        let mut tested = 0;
        for (name, command) in profile["commands"].as_table().unwrap() {
            let has = |key: &str| command.get(key).is_some();
            // The others are never sent alone, or take more data than a command line can give.
            if has("consent") && !has("purpose") && !has("data") {
                assert_dry_run_warns(&bench, &format!("command {name}"));
                tested += 1;
            }
        }
        assert!(tested > 0, "{chip}");
    }
}

#[test]
fn raw_access_warns_on_every_family() {
    for chip in CHIPS {
        let bench = Bench::new(chip);
        assert_dry_run_warns(&bench, "raw read sub 0x0777");
        assert_dry_run_warns(&bench, "raw write sub 0x0777");
    }
    assert_dry_run_warns(&Bench::new("bq769142"), "raw write memory 0x9278 50");
}

#[test]
fn a_first_seal_a_lasting_bit_and_a_stream_warn() {
    for gauge in &CHIPS[1..] {
        assert_dry_run_warns(&Bench::new(gauge), "seal");
    }
    let bench = Bench::new("bq769142");
    bench.write("a.toml", "'Security Settings' = { PERM_SEAL = true }\n");
    bench.write("fuse.fs", "W: 10 3E 1D 00\n");
    for line in [
        "set 'Security Settings.PERM_SEAL=1'",
        "apply a.toml",
        "stream fuse.fs",
    ] {
        assert_dry_run_warns(&bench, line);
    }
}

#[test]
fn a_harmless_command_does_not_warn() {
    let dry = Bench::new("bq769142").json("command SLEEP_DISABLE --dry-run");
    assert_eq!(dry["warnings"], serde_json::json!([]));
}
