//! One simulated unit, with command lines run on it in this process.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::time::Duration;

use gaugectl::job::Kind;
use gaugectl::testing::{self, Bus, Family, Inspection, Memory, Output};
use gaugectl::{Device, Profile};
use tempfile::TempDir;

use super::faults::{Faulty, Killed, Mishap, Seen};

/// Long enough for a lock-out after a half-sent key to end.
const BETWEEN_COMMANDS: Duration = Duration::from_secs(6);

/// What a chip holds besides its settings.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct RunningState {
    pub charge_fet: bool,
    pub discharge_fet: bool,
    pub manufacturing_status: Option<u16>,
    pub deep_sleep: bool,
}

pub struct Unit {
    pub profile: Arc<Profile>,
    bus: Faulty,
    folder: TempDir,
}

impl Unit {
    pub fn new(chip: &str, options: &str) -> Self {
        // Every backup is synced, which takes most of the time on a real disk.
        let folder = TempDir::new_in("/dev/shm")
            .or_else(|_| TempDir::new())
            .unwrap();
        let bus = Faulty::new(testing::simulator(chip, options, None).unwrap());
        Self {
            profile: Profile::builtin(chip).unwrap(),
            bus,
            folder,
        }
    }

    pub fn write(&self, name: &str, content: &str) {
        std::fs::write(self.folder.path().join(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.folder.path().join(name)).unwrap()
    }

    pub fn forget_backups(&self) {
        let _ = std::fs::remove_dir_all(self.folder.path().join("backups"));
    }

    pub fn count_files(&self, folder: &str) -> usize {
        let entries = self.folder.path().join(folder).read_dir();
        entries.map_or(0, Iterator::count)
    }

    /// Changes the bench or the chip, as simulator options do.
    pub fn adjust(&self, options: &str) {
        self.bus.handle.set(options).unwrap();
    }

    /// The chip, for a look at it outside any command.
    pub fn device(&self) -> Device {
        testing::connect(Box::new(self.bus.with(None)), self.profile.clone()).unwrap()
    }

    /// Lets time go by.
    pub fn pass(&self, time: Duration) {
        self.bus.handle.wait(time);
    }

    /// How long a command line takes on the chip's clock.
    pub fn time(&self, line: &str) -> Duration {
        let start = self.bus.handle.now() + BETWEEN_COMMANDS;
        self.sound(line).unwrap();
        self.bus.handle.now() - start
    }

    pub fn inspect(&self) -> Inspection {
        self.bus.handle.inspect()
    }

    /// The FETs and the manufacturing status.
    pub fn running_state(&self) -> RunningState {
        let chip = self.inspect();
        // A BQ769x2 in sleep turns its charge FET off by itself, so it is woken for this look.
        let is_monitor = testing::inside(&self.profile).chip.family == Family::Subcommand;
        let charge_fet = chip.charge_fet
            || is_monitor
                && chip.discharge_fet
                && self.sound("command SLEEP_DISABLE").is_ok()
                && self.inspect().charge_fet;
        RunningState {
            charge_fet,
            discharge_fet: chip.discharge_fet,
            manufacturing_status: chip.manufacturing_status,
            deep_sleep: chip.deep_sleep,
        }
    }

    /// The stored settings and keys, less what the chip changes by itself.
    pub fn settings(&self) -> Memory {
        let profile = testing::inside(&self.profile);
        let steady = profile
            .placed
            .into_iter()
            .filter(|(p, _)| p.kind != Kind::History)
            .map(|(_, span)| span);
        self.inspect().memory.only(steady.chain(profile.secrets))
    }

    /// Runs a command line, in which `@/` is this unit's folder. `None` if the process was killed.
    pub fn run(&self, line: &str, mishap: Option<(usize, Mishap)>) -> (Option<Output>, Vec<Seen>) {
        self.run_through(line, mishap, |bus| bus)
    }

    /// The same, with something between the command and the chip.
    pub fn run_through<B: Bus + 'static>(
        &self,
        line: &str,
        mishap: Option<(usize, Mishap)>,
        between: impl FnOnce(Faulty) -> B,
    ) -> (Option<Output>, Vec<Seen>) {
        let line = format!("gaugectl --chip {} {line}", self.profile.name());
        let words = shlex::split(&line)
            .unwrap()
            .into_iter()
            .map(|word| word.replace("@/", &format!("{}/", self.folder.path().display())));
        let words = Vec::from_iter(words);
        let bus = self.bus.with(mishap);
        self.pass(BETWEEN_COMMANDS);
        let backups = self.folder.path().join("backups");
        let execute = || {
            testing::execute(
                &words,
                Box::new(between(bus.clone())),
                bus.interrupt.clone(),
                &backups,
            )
            .unwrap()
        };
        let output = match catch_unwind(AssertUnwindSafe(execute)) {
            Ok(output) => Some(output),
            Err(cause) if cause.is::<Killed>() => None,
            Err(panic) => resume_unwind(panic),
        };
        let seen = bus.seen.lock().unwrap().clone();
        (output, seen)
    }

    /// Runs a command line on a sound bus; the error is its message.
    pub fn sound(&self, line: &str) -> Result<Output, String> {
        let output = self.run(line, None).0.unwrap();
        match &output.error {
            Some(error) => Err(format!("`{line}`: {error}")),
            None => Ok(output),
        }
    }
}
