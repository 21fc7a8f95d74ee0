//! The jobs that are swept, each with its own proof of success.

use super::ensure;
use super::faults::{Mishap, Seen};
use super::unit::Unit;
use crate::profile::{self, Family, Kind, Memory, Raw};

pub struct Job {
    pub name: String,
    chip: &'static str,
    options: String,
    files: Vec<(&'static str, String)>,
    /// Earlier work on the unit, so that a rollback to the factory state would not pass.
    setup: Vec<String>,
    pub line: String,
    /// Command lines that pass only once the job is done.
    proof: Vec<String>,
    /// Whether success leaves the very bytes that a run with no fault does.
    exact: bool,
    /// Command lines that pass while the unit has the keys that it started with.
    opens: Vec<String>,
}

impl Job {
    pub fn prepare(&self) -> Unit {
        let unit = Unit::new(self.chip, &self.options);
        self.files
            .iter()
            .for_each(|(name, content)| unit.write(name, content));
        self.setup
            .iter()
            .for_each(|line| drop(unit.sound(line).unwrap()));
        unit.forget_backups();
        unit
    }

    pub fn prove(&self, unit: &Unit, expected: Option<&Memory>) -> Result<(), String> {
        ensure(
            !self.exact || expected.is_none_or(|bytes| unit.settings() == *bytes),
            "it does not hold exactly what was asked",
        )?;
        self.proof
            .iter()
            .try_for_each(|line| unit.sound(line).map(drop))
    }

    pub fn may_fail(&self, mishap: Mishap, seen: &Seen) -> bool {
        // A key that goes astray unnoticed looks like a wrong one, which gets no second try.
        matches!(mishap, Mishap::Lost | Mishap::FlippedBit)
            && seen.is_write
            && seen.meaning.starts_with("send the")
            && seen.meaning.ends_with(" key")
    }

    pub fn restore(&self, unit: &Unit) -> Result<(), String> {
        let keys = if self.opens.is_empty() {
            ""
        } else {
            "--keys @/old.toml"
        };
        unit.sound(&format!("{keys} restore")).map(drop)
    }

    pub fn prove_open(&self, unit: &Unit) -> Result<(), String> {
        // A power cycle leaves a BQ769x2 with the keys of its blank OTP.
        if !self.opens.is_empty()
            && unit.profile.chip.family == Family::Subcommand
            && unit.settings() == Unit::new(self.chip, &self.options).settings()
        {
            return unit
                .sound("--keys default unseal --full --dry-run")
                .map(drop);
        }
        self.opens
            .iter()
            .try_for_each(|line| unit.sound(line).map(drop))
    }
}

/// `NAME = "raw:N"` for every `stride`th plain setting from `first`, each one step off its default.
fn scattered(chip: &str, first: usize, stride: usize) -> String {
    let profile = profile::builtin(chip).unwrap();
    // Delays and currents can move by a step without tripping anything.
    let plain = profile.placed().filter(|(p, _)| {
        let unit = p.format.scaling.at(&Memory::default()).unit.to_string();
        p.kind == Kind::Config && !p.unconfirmed && ["s", "ms", "mA"].contains(&unit.as_str())
    });
    let rows = plain.filter_map(|(p, _)| {
        let Raw::Int(default) = p.default else {
            return None;
        };
        let moved = [default + 1, default - 1]
            .into_iter()
            .find(|&n| p.admits(n as f64))?;
        Some(format!("\"{}\" = \"raw:{moved}\"\n", p.name))
    });
    rows.skip(first).step_by(stride).take(4).collect()
}

pub fn apply(chip: &'static str, options: &str) -> Job {
    let mut wanted = scattered(chip, 0, 7);
    if profile::builtin(chip).unwrap().chip.family == Family::Subcommand {
        wanted += "\"Cell 2 Gain\" = 12000\n";
    }
    Job {
        name: format!("apply on {chip} {options}"),
        chip,
        options: options.into(),
        files: vec![
            ("earlier.toml", scattered(chip, 1, 3)),
            ("wanted.toml", wanted),
        ],
        setup: vec!["apply @/earlier.toml".into()],
        line: "apply @/wanted.toml".into(),
        proof: vec!["verify @/wanted.toml".into()],
        exact: true,
        opens: Vec::new(),
    }
}

/// New keys for a sealed unit that has keys of its own.
pub fn keys(chip: &'static str, options: &str) -> Job {
    let file = |n: u8| {
        let sha1 = format!("{n}0112233445566778899aabbccddee0{n}");
        format!(
            "unseal = [0xA{n}01, 0xB{n}02]\nfull_access = [0xC{n}03, 0xD{n}04]\nauthentication = '{sha1}'\n"
        )
    };
    let family = profile::builtin(chip).unwrap().chip.family;
    let has_sha1 = family != Family::Subcommand;
    let opens = |file: &str| {
        let lines =
            ["unseal --full --dry-run", "auth"].map(|line| format!("--keys @/{file} {line}"));
        lines[..1 + usize::from(has_sha1)].to_vec()
    };
    Job {
        name: format!("keys set on {chip} {options}"),
        chip,
        options: options.into(),
        files: vec![("old.toml", file(1)), ("new.toml", file(2))],
        setup: vec!["keys set @/old.toml".into(), "seal --yes".into()],
        line: "--keys @/old.toml keys set @/new.toml".into(),
        proof: opens("new.toml"),
        // With no CRC, one flipped bit makes IT_ENABLE (0x0021) out of a seal (0x0020).
        exact: family != Family::ControlBlock,
        opens: opens("old.toml"),
    }
}
