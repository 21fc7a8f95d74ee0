//! Command lines run in this process, on a bus whose every transfer the test can see or replace.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use gaugectl::testing::{
    Adapter, Bus, BusError, Handle, Output, Simulator, Transfer, execute, simulator,
};

type Reply = Result<Vec<u8>, BusError>;
type Tap = dyn FnMut(&mut Simulator, &Transfer) -> Reply + Send;

/// A simulated chip for which no time passes between two commands.
#[derive(Clone)]
pub struct Wired {
    chip: Arc<Mutex<Simulator>>,
    tap: Arc<Mutex<Tap>>,
    adapter: Adapter,
    pub handle: Handle,
}

impl Wired {
    pub fn new(chip: &str, options: &str) -> Self {
        Self::tapped(chip, options, |chip, transfer| chip.transfer(transfer))
    }

    /// `tap` answers each transfer, and may pass it on to the chip.
    pub fn tapped(
        chip: &str,
        options: &str,
        tap: impl FnMut(&mut Simulator, &Transfer) -> Reply + Send + 'static,
    ) -> Self {
        let chip = simulator(chip, options, None).unwrap();
        Self {
            adapter: chip.adapter().clone(),
            handle: chip.handle(),
            chip: Arc::new(Mutex::new(chip)),
            tap: Arc::new(Mutex::new(tap)),
        }
    }

    pub fn run(&self, line: &str) -> Output {
        let backups = tempfile::tempdir().unwrap();
        let words = shlex::split(&format!("gaugectl {line}")).unwrap();
        let bus = Box::new(self.clone());
        execute(&words, bus, Arc::default(), backups.path()).unwrap()
    }

    /// The JSON of a command that must end with this status.
    #[track_caller]
    pub fn exits(&self, status: u8, line: &str) -> serde_json::Value {
        let output = self.run(line);
        assert_eq!(output.exit_status(), status, "{line}: {}", output.json());
        output.json()
    }
}

impl Bus for Wired {
    fn adapter(&self) -> &Adapter {
        &self.adapter
    }

    fn transfer(&mut self, transfer: &Transfer) -> Reply {
        self.tap.lock().unwrap()(&mut self.chip.lock().unwrap(), transfer)
    }

    fn now(&self) -> Duration {
        self.handle.now()
    }

    fn wait(&mut self, time: Duration) {
        self.handle.wait(time);
    }
}
