//! The jobs that are swept, each with its own proof of success.

use gaugectl::Profile;
use gaugectl::job::Kind;
use gaugectl::testing::{Family, Memory, Raw, inside};

use super::ensure;
use super::unit::Unit;

const NEW_KEYS: &str = "unseal = [0x1234, 0x5678]\nfull_access = [0x9ABC, 0xDEF0]\n";
const NEW_SHA1: &str = "authentication = '00112233445566778899aabbccddeeff'\n";

/// How far the chip is open at the start. `--keys` opens it further.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Start {
    Open,
    Unsealed,
    Sealed,
}

/// How a host has left the FETs, beyond what the settings say.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Host {
    /// It has enabled them by command.
    Enabled,
    /// The settings enable them, and it holds them off. It has turned permanent fails off too.
    HoldsOff,
}

/// A step of a proof.
enum Step {
    /// A command line that passes only once the job is done.
    Run(String),
    /// Simulator options.
    Adjust(&'static str),
}

pub struct Job {
    pub name: String,
    chip: &'static str,
    options: &'static str,
    start: Start,
    /// Command lines that bring the unit into its running state.
    commands: &'static [&'static str],
    files: Vec<(&'static str, String)>,
    pub line: String,
    proof: Vec<Step>,
    /// Whether success leaves the very bytes that a run with no fault does.
    exact: bool,
    /// Whether it repeats a transfer that has failed. A stream sends each write once.
    pub retries: bool,
}

impl Job {
    fn new(chip: &'static str, start: Start, line: &str) -> Self {
        Self {
            name: format!("{} on {chip}, {start:?}", line.split(" @").next().unwrap()),
            chip,
            options: "",
            start,
            commands: &[],
            files: vec![("earlier.toml", scattered(chip, 1, 3))],
            line: format!("--keys default {line}"),
            proof: Vec::new(),
            exact: true,
            retries: true,
        }
    }

    /// The same job on a unit whose state a reload from the settings would change.
    pub fn after(self, host: Host) -> Self {
        let commands: &[&str] = match host {
            Host::Enabled => &["command fets on"],
            Host::HoldsOff => &[
                "set 'Mfg Status Init.FET_EN=1'",
                "command ALL_FETS_OFF",
                "command PF_ENABLE off",
            ],
        };
        Self {
            name: format!("{}, {host:?}", self.name),
            commands,
            ..self
        }
    }

    /// A unit with earlier work on it, so that a fall back to the factory state would not pass.
    pub fn prepare(&self) -> Unit {
        let unit = Unit::new(self.chip, self.options);
        self.files
            .iter()
            .for_each(|(name, content)| unit.write(name, content));
        unit.sound("apply @/earlier.toml").unwrap();
        if !self.commands.is_empty() {
            unit.adjust("physics=full");
        }
        for line in self.commands {
            unit.sound(line).unwrap();
        }
        unit.forget_backups();
        match self.start {
            Start::Open => {}
            Start::Unsealed => unit.adjust("security=unsealed"),
            Start::Sealed => unit.adjust("security=sealed"),
        }
        unit
    }

    pub fn prove(&self, unit: &Unit, expected: Option<&Memory>) -> Result<(), String> {
        let exact = !self.exact || expected.is_none_or(|bytes| unit.settings() == *bytes);
        ensure(exact, "it does not hold exactly what was asked")?;
        self.proof.iter().try_for_each(|step| match step {
            Step::Run(line) => unit.sound(line).map(drop),
            Step::Adjust(options) => {
                unit.adjust(options);
                Ok(())
            }
        })
    }

    /// Restores with whichever keys the chip now has.
    pub fn restore(&self, unit: &Unit) -> Result<(), String> {
        let with_new_keys = self.files.iter().any(|(name, _)| *name == "keys.toml");
        let restored = unit.sound("--keys default restore").or_else(|failure| {
            if with_new_keys {
                unit.sound("--keys @/keys.toml restore")
            } else {
                Err(failure)
            }
        });
        restored.map(drop)
    }

    /// Sees that the keys from before the job still open and authenticate the chip.
    pub fn prove_open(&self, unit: &Unit) -> Result<(), String> {
        unit.adjust("security=sealed");
        if has_sha1(self.chip) {
            unit.sound("--keys default auth")?;
        }
        unit.sound("--keys default unseal --full").map(drop)
    }
}

fn has_sha1(chip: &str) -> bool {
    inside(&Profile::builtin(chip).unwrap()).chip.family != Family::Subcommand
}

/// `NAME = "raw:N"` for every `stride`th plain setting from `first`, each one step off its default.
fn scattered(chip: &str, first: usize, stride: usize) -> String {
    let profile = Profile::builtin(chip).unwrap();
    // Delays and currents can move by a step without tripping anything.
    let plain = inside(&profile).placed.into_iter().filter(|(p, _)| {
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

pub fn apply(chip: &'static str, start: Start) -> Job {
    let mut job = Job::new(chip, start, "apply @/wanted.toml");
    // A gain that is a factory trim until now.
    let gain = if has_sha1(chip) {
        ""
    } else {
        "'Cell 2 Gain' = 12000\n"
    };
    job.files
        .push(("wanted.toml", scattered(chip, 0, 7) + gain));
    job.proof = vec![Step::Run("--keys default verify @/wanted.toml".into())];
    job
}

pub fn stream(chip: &'static str, start: Start) -> Job {
    let mut job = Job::new(chip, start, "stream @/wanted.gm.fs");
    let (unit, wanted) = (Unit::new(chip, ""), scattered(chip, 0, 7));
    unit.write("wanted.toml", &wanted);
    unit.sound("convert @/wanted.toml @/wanted.gm.fs").unwrap();
    job.files.push(("wanted.toml", wanted));
    job.files.push(("wanted.gm.fs", unit.read("wanted.gm.fs")));
    job.proof = vec![Step::Run("verify @/wanted.toml".into())];
    job.retries = false;
    job
}

fn calibrate(chip: &'static str, start: Start, line: &str, expect: String) -> Job {
    let proof = vec![Step::Run(format!("--keys default expect {expect}"))];
    Job {
        options: "seed=3,current=-2A",
        proof,
        exact: false,
        ..Job::new(chip, start, line)
    }
}

pub fn calibrate_current(chip: &'static str, start: Start) -> Job {
    let current = inside(&Profile::builtin(chip).unwrap())
        .roles
        .current
        .clone()
        .unwrap()
        .name
        .clone();
    calibrate(
        chip,
        start,
        "calibrate current --current -2A",
        format!("'{current}=-2006mA..-1994mA'"),
    )
}

pub fn calibrate_cells(chip: &'static str, start: Start) -> Job {
    let cell = inside(&Profile::builtin(chip).unwrap()).roles.cell_voltages[0]
        .name
        .clone();
    calibrate(
        chip,
        start,
        "calibrate voltage --cells 3.7V",
        format!("'{cell}=3697mV..3703mV'"),
    )
}

pub fn set_keys(chip: &'static str, start: Start) -> Job {
    let mut job = Job::new(chip, start, "keys set @/keys.toml");
    job.files.push((
        "keys.toml",
        [NEW_KEYS, if has_sha1(chip) { NEW_SHA1 } else { "" }].concat(),
    ));
    job.proof = vec![
        Step::Adjust("security=sealed"),
        Step::Run("--keys @/keys.toml unseal --full".into()),
    ];
    job.proof
        .extend(has_sha1(chip).then(|| Step::Run("--keys @/keys.toml auth".into())));
    job
}

pub fn program_otp(chip: &'static str, start: Start) -> Job {
    let mut job = Job::new(chip, start, "otp program @/wanted.toml --yes");
    job.options = "stack=11V";
    job.files.push((
        "wanted.toml",
        scattered(chip, 0, 7) + "'Cell 2 Gain' = 12000\n",
    ));
    job.proof = vec![
        Step::Adjust("power-cycle"),
        Step::Run("verify @/wanted.toml".into()),
    ];
    job
}
