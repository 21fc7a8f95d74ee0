//! One fixture: its unit's way through the steps, and the wait for the next unit.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::Sender;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::record::Unit;
use super::serial_source::Scan;
use super::serials::Serial;
use super::socket::Socket;
use super::station::{Message, Station};
use super::step::{Action, Step};
use super::unit::UnitRun;
use super::{audit, lock};
use crate::device::Watch;
use crate::error::{Cause, Result};
use crate::formats::template::Values;
use crate::session::{Options, Session};

/// The name of what comes before the first step.
pub const IDENTIFY: &str = "identify";
/// The time between two looks for a unit.
const LOOK: Duration = Duration::from_millis(150);
/// Looks in a row that must agree. Contacts bounce, and a chip is silent while it restarts.
const LOOKS: usize = 3;

/// What a fixture is doing.
#[derive(Debug, Clone)]
pub enum Phase {
    Empty,
    Scan,
    /// For this.
    Waiting(&'static str),
    Step {
        number: usize,
        label: String,
    },
    Done,
    OutOfService,
}

impl Phase {
    pub fn step(&self) -> Option<&str> {
        match self {
            Self::Step { label, .. } => Some(label),
            _ => None,
        }
    }
}

/// A fixture at one moment, for a screen.
#[derive(Debug)]
pub struct FixtureStatus {
    pub bus: String,
    pub phase: Phase,
    /// The serial of the unit at work, and how long it has taken so far.
    pub serial: Option<Serial>,
    pub seconds: Option<f64>,
}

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

    pub fn status(&self) -> FixtureStatus {
        let progress = lock(&self.progress);
        let unit = progress.unit.as_ref();
        FixtureStatus {
            bus: self.bus.clone(),
            phase: progress.phase.clone(),
            serial: unit.and_then(|unit| unit.serial.clone()),
            seconds: unit.map(|_| seconds(progress.began)),
        }
    }
}

/// The time since a moment, to the millisecond.
pub fn seconds(since: Instant) -> f64 {
    since.elapsed().as_millis() as f64 / 1000.0
}

/// Lets time pass in short slices, so that Ctrl-C is heard.
pub fn wait(time: Duration, watch: &Watch, mut sleep: impl FnMut(Duration)) -> Result<()> {
    let mut left = time;
    while !left.is_zero() {
        watch.check()?;
        let slice = left.min(Duration::from_millis(100));
        sleep(slice);
        left -= slice;
    }
    Ok(())
}

/// Runs a step of `finally`, which Ctrl-C does not cut short.
pub fn run_finally(step: &Step, station: &Station, values: &Values) -> Result<()> {
    let Some(permit) = station.permit() else {
        return Ok(());
    };
    let watch = Watch::default();
    match step.instruction(values)?.action {
        Action::Exec(exec) => exec
            .run(&station.recipe.folder, values, &watch, permit)
            .map(drop),
        Action::Wait(time) => wait(time, &watch, std::thread::sleep),
        Action::Job(_) => Ok(()),
    }
}

/// The trace of the fixture with this index. With several, `bus.log` becomes `bus.2.log`.
pub fn trace(options: &Options, index: usize) -> Option<PathBuf> {
    let path = options.trace.as_ref()?;
    let number = index + 1;
    Some(match path.extension() {
        _ if options.buses.len() == 1 => path.clone(),
        Some(extension) => path.with_extension(format!("{number}.{}", extension.display())),
        None => path.with_extension(number.to_string()),
    })
}

pub struct Fixture<'a> {
    pub station: &'a Station,
    pub index: usize,
    pub slot: &'a Slot,
    pub watch: Watch,
    messages: &'a Sender<Message>,
}

impl<'a> Fixture<'a> {
    pub fn new(station: &'a Station, index: usize, messages: &'a Sender<Message>) -> Option<Self> {
        let slot = station.slots.get(index)?;
        let watch = Watch::new(slot.stop.clone(), None);
        Some(Self {
            station,
            index,
            slot,
            watch,
            messages,
        })
    }

    pub fn run_once(&self, serial: Option<Serial>) {
        self.make(serial);
        self.slot.socket.release();
    }

    pub fn run_loop(&self) {
        if let Err(error) = self.each_unit()
            && !error.is_interrupt()
        {
            self.station.halt.store(true, Ordering::Relaxed);
            self.tell(Message::Fault(error));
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
            if station.recipe.has_shared_steps {
                self.show(Phase::Waiting("the other fixtures to be loaded"));
                (station.gate).board(
                    self.index,
                    station.slots.len(),
                    station.recipe.load_time,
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
            Scan::Typed => self.tell(Message::Scanned),
            Scan::Rejected(why) => self.tell(Message::Warning(why)),
        }
    }

    /// Waits until a unit is there, or is not; `false` if the run ends first. A unit that has just
    /// been `finished` does not count: a poor contact must not earn it a second serial.
    fn await_unit(&self, wanted: bool, finished: Option<&Unit>) -> Result<bool> {
        let mut agreeing = 0;
        while self.station.wants_more() {
            self.watch.check()?;
            let is_there = self.session().and_then(|mut session| {
                let device = session.device(None)?;
                finished.map_or(Ok(true), |unit| {
                    Ok(audit::identity(device)? != unit.marks.identity)
                })
            });
            let is_there = is_there.or_else(|error| match error.cause {
                Cause::Glitch => Ok(false),
                Cause::Adapter => {
                    self.tell(Message::Warning(format!(
                        "fixture {}: {error}",
                        self.index + 1
                    )));
                    Ok(false)
                }
                Cause::BadInput => Err(error),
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
        let (unit, is_marked) = UnitRun::new(self, serial).run();
        let mut progress = lock(&self.slot.progress);
        if progress.unit.take().is_some() {
            progress.phase = Phase::Done;
            self.tell(Message::Unit(Box::new(unit.clone())));
        }
        self.station.gate.leave(self.index);
        (unit.ok && is_marked).then_some(unit)
    }

    /// A session on this fixture's bus, which has not yet spoken to the chip.
    pub fn session(&self) -> Result<Session> {
        let Station {
            recipe, options, ..
        } = self.station;
        let options = Options {
            buses: vec![self.slot.bus.clone()],
            trace: trace(options, self.index),
            interrupt: self.slot.stop.clone(),
            ..options.clone()
        };
        let mut session = Session::for_profile(&recipe.profile, options);
        session.bus = Some(self.slot.socket.lend(|| session.open_bus())?);
        // The bus that was lent writes the trace.
        session.options.trace = None;
        session.protected.clone_from(&recipe.protected);
        Ok(session)
    }

    pub fn show(&self, phase: Phase) {
        let mut progress = lock(&self.slot.progress);
        if !matches!(progress.phase, Phase::OutOfService) {
            progress.phase = phase;
        }
    }

    fn tell(&self, message: Message) {
        // The station stops listening only when the process is about to end.
        let _ = self.messages.send(message);
    }
}
