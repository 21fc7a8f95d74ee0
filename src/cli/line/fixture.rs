//! One fixture: its unit's way through the steps, and the wait for the next unit.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::Sender;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::program::Program;
use super::serials::Scan;
use super::station::{Event, Station};
use super::step::{Action, Step};
use super::unit::Pass;
use super::view::Phase;
use crate::cli::Session;
use crate::device::Watch;
use crate::error::{Code, Result};
use crate::formats::template::Values;
use crate::workflow::line::record::Unit;
use crate::workflow::line::serials::Serial;
use crate::workflow::line::socket::Socket;
use crate::workflow::line::{audit, lock};

/// The name of what comes before the first step.
pub const IDENTIFY: &str = "identify";
/// The time between two looks for a unit.
const LOOK: Duration = Duration::from_millis(150);
/// Looks in a row that must agree. Contacts bounce, and a chip is silent while it restarts.
const LOOKS: usize = 3;

/// What the station sees of a fixture.
pub struct Slot {
    pub bus: String,
    pub socket: Socket,
    /// Ctrl-C, or the station has given this fixture up.
    pub stop: Arc<AtomicBool>,
    pub progress: Mutex<Progress>,
}

pub struct Progress {
    pub phase: Phase,
    /// The unit at work, as far as it has come. Whoever takes it reports it.
    pub unit: Option<Unit>,
    pub began: Instant,
}

impl Slot {
    pub fn new(bus: &str) -> Self {
        let progress = Progress {
            phase: Phase::Empty,
            unit: None,
            began: Instant::now(),
        };
        Self {
            bus: bus.into(),
            socket: Socket::default(),
            stop: Arc::default(),
            progress: Mutex::new(progress),
        }
    }
}

/// The time since a moment, to the millisecond.
pub fn seconds(since: Instant) -> f64 {
    since.elapsed().as_millis() as f64 / 1000.0
}

/// Runs a step of `finally`, which Ctrl-C does not cut short.
pub fn run_finally(step: &Step, program: &Program, values: &Values) -> Result<()> {
    match step.parsed(values)?.action {
        Action::Exec(exec) => exec
            .run(&program.folder, values, &Watch::default())
            .map(drop),
        Action::Wait(wait) => wait.run_alone(&Watch::default()),
        Action::Chip(_) => Ok(()),
    }
}

pub struct Fixture<'a> {
    pub station: &'a Station,
    pub index: usize,
    pub slot: &'a Slot,
    pub watch: Watch,
    events: &'a Sender<Event>,
}

impl<'a> Fixture<'a> {
    pub fn new(station: &'a Station, index: usize, events: &'a Sender<Event>) -> Option<Self> {
        let slot = station.slots.get(index)?;
        let watch = Watch::new(slot.stop.clone(), None);
        Some(Self {
            station,
            index,
            slot,
            watch,
            events,
        })
    }

    pub fn run_once(&self, serial: Option<Serial>) {
        self.make(serial);
        self.slot.socket.release();
    }

    pub fn run_loop(&self) {
        if let Err(error) = self.each_unit()
            && error.code != Code::Interrupted
        {
            self.station.halt.store(true, Ordering::Relaxed);
            self.tell(Event::Fault(error));
        }
        self.station.gate.leave(self.index);
        self.slot.socket.release();
    }

    fn each_unit(&self) -> Result<()> {
        let station = self.station;
        let mut finished = None;
        while self.await_unit(true, finished.as_ref())? && station.admit() {
            let serial = match &station.serials {
                None => None,
                Some(serials) => {
                    self.show(Phase::Waiting("the scanner"));
                    let taken = lock(serials).take(1, &self.watch, |scan| self.hear(scan))?;
                    let Some(mut taken) = taken else { break };
                    taken.pop()
                }
            };
            if station.program.shares {
                self.show(Phase::Waiting("the other fixtures to be loaded"));
                (station.gate).board(
                    self.index,
                    station.slots.len(),
                    station.program.load_time,
                    &self.watch,
                )?;
            }
            if station.halt.load(Ordering::Relaxed) {
                break;
            }
            finished = self.make(serial);
            if !self.await_unit(false, None)? {
                break;
            }
            self.show(Phase::Empty);
        }
        Ok(())
    }

    fn hear(&self, scan: Scan) {
        match scan {
            Scan::Wanted(_) => self.show(Phase::Scan),
            Scan::Typed => self.tell(Event::Typed),
            Scan::Rejected(why) => self.tell(Event::Warning(why)),
        }
    }

    /// Waits until a unit is there, or is not; `false` if the run ends first. A unit that has just
    /// been `finished` does not count: a poor contact must not earn it a second serial.
    fn await_unit(&self, wanted: bool, finished: Option<&Unit>) -> Result<bool> {
        let mut agreeing = 0;
        while self.station.wants_more() {
            self.watch.check()?;
            let is_there = self.session().and_then(|mut session| {
                let device = session.device()?;
                finished.map_or(Ok(true), |unit| {
                    Ok(audit::identity(device)? != unit.marks.identity)
                })
            });
            let is_there = is_there.or_else(|error| match error.code {
                Code::NoAnswer | Code::BadReply => Ok(false),
                Code::Bus => {
                    self.tell(Event::Warning(format!(
                        "fixture {}: {error}",
                        self.index + 1
                    )));
                    Ok(false)
                }
                Code::Usage | Code::File => Err(error),
                _ => Ok(true),
            })?;
            agreeing = if is_there == wanted { agreeing + 1 } else { 0 };
            if agreeing == LOOKS {
                return Ok(true);
            }
            // It is a person that is waited for, so the chip's clock does not apply.
            std::thread::park_timeout(LOOK);
        }
        Ok(false)
    }

    /// Takes one unit through the recipe. Gives it back if it passed and can be told from others.
    fn make(&self, serial: Option<Serial>) -> Option<Unit> {
        let (unit, is_marked) = Pass::new(self, serial).run();
        let mut progress = lock(&self.slot.progress);
        if progress.unit.take().is_some() {
            progress.phase = Phase::Done;
            self.tell(Event::Unit(Box::new(unit.clone())));
        }
        self.station.gate.leave(self.index);
        (unit.ok && is_marked).then_some(unit)
    }

    /// A session on this fixture's bus, which has not yet spoken to the chip.
    pub fn session(&self) -> Result<Session> {
        let mut session = self.station.session();
        session.watch = self.watch.clone();
        session.options.bus = vec![self.slot.bus.clone()];
        session.options.trace = session.options.trace.map(|path| self.own_file(path));
        session.bus = Some(self.slot.socket.lend(|| session.open_bus())?);
        // The bus that was lent writes the trace.
        session.options.trace = None;
        Ok(session)
    }

    /// `bus.log` becomes `bus.2.log`, where there are several fixtures.
    fn own_file(&self, path: PathBuf) -> PathBuf {
        let number = self.index + 1;
        match path.extension() {
            _ if self.station.slots.len() == 1 => path,
            Some(extension) => path.with_extension(format!("{number}.{}", extension.display())),
            None => path.with_extension(number.to_string()),
        }
    }

    pub fn show(&self, phase: Phase) {
        let mut progress = lock(&self.slot.progress);
        if !matches!(progress.phase, Phase::OutOfService) {
            progress.phase = phase;
        }
    }

    fn tell(&self, event: Event) {
        // The station stops listening only when the process is about to end.
        let _ = self.events.send(event);
    }
}
