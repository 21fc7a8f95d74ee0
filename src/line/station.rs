//! The station: it starts a thread for each fixture, watches them, and keeps the record.
//!
//! Only this thread sends events or writes the record, so no fixture waits for a disk or a screen.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::check::{CheckedRecipe, station_values};
use super::fixture::{self, Fixture, FixtureStatus, Phase, Slot};
use super::gate::Gate;
use super::record::{Record, Unit};
use super::serial_source::{Scan, Serials};
use super::serials::{Serial, too_few};
use super::{Event, lock};
use crate::device::Watch;
use crate::effects::{Effects, Permit};
use crate::error::{Code, Error, Result};
use crate::formats::template::Values;
use crate::formats::text::count;
use crate::job::Outcome;
use crate::job::outcome::conclude;
use crate::session::{Options, Session};

const TICK: Duration = Duration::from_millis(20);

type Listener<'a> = &'a mut dyn FnMut(Event);

/// What the fixtures of a run have in common.
pub struct Station {
    pub name: String,
    pub recipe: CheckedRecipe,
    pub options: Options,
    pub effects: Effects,
    /// Hears Ctrl-C.
    pub watch: Watch,
    pub serials: Option<Mutex<Serials>>,
    record: Option<Record>,
    pub gate: Gate,
    pub slots: Vec<Slot>,
    is_looping: bool,
    /// How many more units a loop may begin.
    quota: AtomicU32,
    /// Set when something is wrong that no further unit can put right.
    pub halt: AtomicBool,
}

/// What a fixture tells the station.
pub enum Message {
    Unit(Box<Unit>),
    Warning(String),
    Scanned,
    Fault(Error),
    Ended,
}

/// What every fixture of a line is doing now.
#[derive(Debug)]
pub struct Overview {
    pub(crate) fixtures: Vec<FixtureStatus>,
    pub(crate) steps: usize,
    pub(crate) has_serials: bool,
    pub(crate) is_stopping: bool,
}

/// How a run went.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct LineReport {
    /// The number of units that passed.
    pub passed: usize,
    /// The number of units that failed.
    pub failed: usize,
    /// How long the run took.
    pub duration: Duration,
}

impl Station {
    pub fn new(
        name: String,
        recipe: CheckedRecipe,
        options: Options,
        serials: Option<Serials>,
        record: Option<Record>,
        loop_for: Option<u32>,
    ) -> Self {
        let session = Session::new(options.clone());
        Self {
            slots: options.buses.iter().map(|bus| Slot::new(bus)).collect(),
            effects: session.effects(),
            watch: session.watch(),
            serials: serials.map(Mutex::new),
            gate: Gate::default(),
            is_looping: loop_for.is_some(),
            quota: AtomicU32::new(loop_for.unwrap_or(0)),
            halt: AtomicBool::new(false),
            name,
            recipe,
            options,
            record,
        }
    }

    /// The leave to run the steps of `finally`, which a dry run does not have.
    pub fn permit(&self) -> Option<Permit> {
        self.effects.permit(None).ok().flatten()
    }

    /// What the placeholders are in a step that runs once for all.
    pub fn shared_values(&self) -> Values {
        let buses: Vec<&str> = self.slots.iter().map(|slot| slot.bus.as_str()).collect();
        let mut values = station_values(&self.name);
        values.insert("bus".into(), buses.join("\n"));
        values
    }

    /// Whether a fixture should go on waiting for a unit.
    pub fn wants_more(&self) -> bool {
        self.quota.load(Ordering::Relaxed) > 0 && !self.halt.load(Ordering::Relaxed)
    }

    /// Counts one more unit as begun, if one may be.
    pub fn admit(&self) -> bool {
        let take = |left: u32| left.checked_sub(1);
        self.wants_more()
            && (self
                .quota
                .fetch_update(Ordering::Relaxed, Ordering::Relaxed, take))
            .is_ok()
    }

    /// A serial for each fixture, in their order.
    fn first_serials(&self, listener: Listener) -> Result<Vec<Serial>> {
        let Some(serials) = &self.serials else {
            return Ok(Vec::new());
        };
        let tell = |scan| match scan {
            Scan::Wanted(index) => listener(Event::ScanWanted(index + 1)),
            Scan::Rejected(why) => listener(Event::Warning(&why)),
            Scan::Typed => listener(Event::Scanned),
        };
        let taken = lock(serials).take(self.slots.len(), &self.watch, tell)?;
        taken.ok_or_else(|| too_few(self.slots.len()))
    }

    /// Gives up on a fixture whose bus hangs or whose thread has died, and fails its unit.
    fn give_up(&self, index: usize, slot: &Slot, why: String) -> Message {
        slot.stop.store(true, Ordering::Relaxed);
        self.gate.leave(index);
        let mut progress = lock(&slot.progress);
        let phase = std::mem::replace(&mut progress.phase, Phase::OutOfService);
        let Some(mut unit) = progress.unit.take() else {
            return Message::Fault(Error::new(
                Code::Bus,
                format!("fixture {}: {why}", index + 1),
            ));
        };
        let error = match unit.origin.firmware {
            Some(_) => Error::new(
                Code::MayBeChanged,
                why + "; the unit may be half written, or left open",
            ),
            None => Error::new(Code::Bus, why),
        };
        unit.fail(phase.step().unwrap_or(fixture::IDENTIFY), error);
        unit.outcome.seconds = Some(fixture::seconds(progress.began));
        Message::Unit(Box::new(unit))
    }

    /// Runs the shared steps of `finally`, once the last unit of a round is done.
    fn clear_up(&self) -> Vec<Message> {
        let run = || {
            let values = self.shared_values();
            let mut faults = Vec::new();
            for step in self.recipe.finally.iter().filter(|step| step.source.shared) {
                if let Err(error) = fixture::run_finally(step, self, &values) {
                    self.halt.store(true, Ordering::Relaxed);
                    let message = format!("`{}` in finally: {error}", step.source.label);
                    faults.push(Message::Fault(Error { message, ..error }));
                }
            }
            faults
        };
        self.gate.end_round(run).unwrap_or_default()
    }

    fn overview(&self) -> Overview {
        Overview {
            fixtures: self.slots.iter().map(Slot::status).collect(),
            steps: self.recipe.steps.len(),
            has_serials: self.serials.is_some(),
            is_stopping: self.watch.check().is_err(),
        }
    }
}

fn spawn(
    station: &Arc<Station>,
    index: usize,
    serial: Option<Serial>,
    messages: &Sender<Message>,
) -> Option<JoinHandle<()>> {
    let station = station.clone();
    let sender = messages.clone();
    let work = move || {
        match Fixture::new(&station, index, &sender) {
            Some(fixture) if station.is_looping => fixture.run_loop(),
            Some(fixture) => fixture.run_once(serial),
            None => {}
        }
        let _ = sender.send(Message::Ended);
    };
    let spawned = std::thread::Builder::new().spawn(work).map_err(|cause| {
        let message = format!("cannot start fixture {}: {cause}", index + 1);
        let _ = messages.send(Message::Fault(Error::refused(message).because(cause)));
    });
    spawned.ok()
}

/// Runs one unit at each fixture, or else loops.
pub fn run(station: &Arc<Station>, listener: Listener) -> Outcome<LineReport> {
    let mut serials = Vec::new();
    if !station.is_looping {
        serials = station.first_serials(listener)?;
        station.gate.start(station.slots.len());
    }
    station.watch.check()?;
    let (sender, receiver) = channel();
    let mut threads: Vec<Option<JoinHandle<()>>> = (0..station.slots.len())
        .map(|index| spawn(station, index, serials.get(index).cloned(), &sender))
        .collect();
    let began = Instant::now();
    let mut tally = Tally::default();
    loop {
        let mut messages = Vec::from_iter(receiver.recv_timeout(TICK));
        messages.extend(watch_over(station, &mut threads));
        messages.extend(receiver.try_iter());
        tally.take(messages, station, listener);
        tally.take(station.clear_up(), station, listener);
        if threads.iter().all(Option::is_none) {
            return tally.conclude(began);
        }
        // A fixture that waits for the scanner holds the lock, and so still wants a serial.
        if station.is_looping
            && let Some(mut serials) = station.serials.as_ref().and_then(|s| s.try_lock().ok())
            && serials.are_used_up()
        {
            station.quota.store(0, Ordering::Relaxed);
        }
        listener(Event::Progress(&station.overview()));
    }
}

/// Passes Ctrl-C on, and forgets each thread that has ended or hangs.
fn watch_over(station: &Station, threads: &mut [Option<JoinHandle<()>>]) -> Vec<Message> {
    let mut messages = Vec::new();
    let patience = station.recipe.bus_timeout;
    for (index, (slot, thread)) in station.slots.iter().zip(threads).enumerate() {
        if station.watch.check().is_err() {
            slot.stop.store(true, Ordering::Relaxed);
        }
        if let Some(ended) = thread.take_if(|thread| thread.is_finished()) {
            if ended.join().is_err() {
                messages.push(station.give_up(
                    index,
                    slot,
                    "gaugectl failed, which is a bug".into(),
                ));
            }
        } else if thread.take_if(|_| slot.socket.hangs(patience)).is_some() {
            let why = format!(
                "{} hangs or is held by another process: no answer in {patience:?}",
                slot.bus
            );
            messages.push(station.give_up(index, slot, why));
        } else if thread.is_none() {
            station.gate.leave(index);
        }
    }
    messages
}

#[derive(Default)]
struct Tally {
    report: LineReport,
    /// What went wrong apart from any one unit.
    faults: Vec<Error>,
}

impl Tally {
    /// Records the units with one flush for all, and only then announces them.
    fn take(&mut self, messages: Vec<Message>, station: &Station, listener: Listener) {
        let mut units = Vec::new();
        for message in messages {
            match message {
                Message::Unit(unit) => units.push(*unit),
                Message::Warning(warning) => listener(Event::Warning(&warning)),
                Message::Scanned => listener(Event::Scanned),
                Message::Fault(fault) => self.faults.push(fault),
                Message::Ended => {}
            }
        }
        if let Some(record) = station.record.as_ref().filter(|_| !units.is_empty())
            && let Err(error) = record.append(&units)
        {
            station.halt.store(true, Ordering::Relaxed);
            for unit in &mut units {
                unit.fail("record", error.clone());
            }
        }
        for unit in units {
            self.report.passed += usize::from(unit.ok);
            self.report.failed += usize::from(!unit.ok);
            listener(Event::Finished(&unit));
        }
    }

    fn conclude(mut self, began: Instant) -> Outcome<LineReport> {
        self.report.duration = began.elapsed();
        let LineReport { passed, failed, .. } = self.report;
        let mut lines = Vec::from_iter(self.faults.iter().map(|fault| fault.message.clone()));
        lines.extend(
            (failed > 0).then(|| format!("{failed} of {} failed", count(passed + failed, "unit"))),
        );
        // Every other code promises something about the settings, which earlier steps have changed.
        let mut error = Error::new(Code::Mismatch, lines.join("\n"));
        error.hint = self.faults.iter().find_map(|fault| fault.hint.clone());
        conclude(self.report, (!lines.is_empty()).then_some(error))
    }
}
