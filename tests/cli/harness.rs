//! A scratch folder with a simulated chip in it, and the binary run there as a user would.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde_json::Value;
use tempfile::TempDir;

/// One chip of each driver, and both byte orders of the block-access one.
pub const CHIPS: [&str; 5] = ["bq769142", "bq40z60", "bq78350-r1", "bq20z45", "bq28z560"];

/// A path in the project.
pub fn project(path: &str) -> String {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join(path)
        .display()
        .to_string()
}

/// A path in the folder of real files beside the project, which does not come with a clone. Only
/// ignored tests may use it.
pub fn shared(path: &str) -> String {
    project(&format!("../shared/{path}"))
}

pub struct Bench {
    folder: TempDir,
    chip: String,
}

impl Bench {
    /// A fresh chip whose state lasts between commands.
    pub fn new(chip: &str) -> Self {
        Self {
            folder: TempDir::new().unwrap(),
            chip: chip.to_owned(),
        }
    }

    /// The same with simulator options, which last too.
    pub fn with(chip: &str, options: &str) -> Self {
        let bench = Self::new(chip);
        bench.adjust(options);
        bench
    }

    /// Changes what the simulated bench applies.
    pub fn adjust(&self, options: &str) {
        let run = self.offline(&format!("--bus '{},{options}' info", self.bus()));
        assert_ne!(run.status, 2, "{}", run.stderr);
    }

    pub fn bus(&self) -> String {
        format!("sim:{},state=chip.json", self.chip)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    /// The binary with these shell words, in the scratch folder and with no bus.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_gaugectl"));
        command
            .args(shlex::split(line).unwrap())
            .current_dir(self.folder.path())
            .stdin(Stdio::null());
        for variable in ["GAUGECTL_BUS", "GAUGECTL_CHIP", "GAUGECTL_KEYS"] {
            command.env_remove(variable);
        }
        command.env("XDG_STATE_HOME", self.path("state"));
        command
    }

    /// Runs a command line with no bus but the one that it gives.
    pub fn offline(&self, line: &str) -> Run {
        let output = self.command(line).output().unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Run {
            line: line.to_owned(),
            status: output.status.code().unwrap_or(-1),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }

    /// Runs a command line on this bench's chip.
    pub fn run(&self, line: &str) -> Run {
        self.offline(&format!("--bus '{}' {line}", self.bus()))
    }

    /// The JSON of a command that must succeed.
    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        self.run(&format!("--json {line}")).exits(0).json()
    }

    /// `{raw, value, unit}` of one parameter or reading.
    #[track_caller]
    pub fn get(&self, name: &str) -> Value {
        self.json(&format!("get '{name}'"))["parameters"][0].clone()
    }
}

#[derive(Debug)]
pub struct Run {
    line: String,
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Run {
    #[track_caller]
    pub fn exits(self, status: i32) -> Self {
        assert_eq!(
            self.status, status,
            "{}\n{}{}",
            self.line, self.stdout, self.stderr
        );
        self
    }

    /// Asserts that either stream has this text, however its lines were wrapped.
    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        let all = format!("{} {}", self.stdout, self.stderr)
            .split_whitespace()
            .collect::<Vec<_>>()
            .join(" ");
        assert!(
            all.contains(text),
            "{}: no {text:?} in\n{}{}",
            self.line,
            self.stdout,
            self.stderr
        );
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout)
            .unwrap_or_else(|error| panic!("{}: {error}\n{}", self.line, self.stdout))
    }
}
