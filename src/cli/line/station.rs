//! The station: it starts a thread for each fixture, watches them, and keeps the record.
//!
//! Only this thread prints or writes the record, so no fixture waits for a disk or a terminal.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::fixture::{self, Fixture, Slot};
use super::program::{Program, station_values};
use super::serials::{Scan, Serials};
use super::view::{Phase, View};
use crate::cli::output::NOTHING_WRITTEN;
use crate::cli::table::count;
use crate::cli::{Output, Session, output, terminal};
use crate::device::Watch;
use crate::effects::Consent;
use crate::error::{Code, Error, Result};
use crate::formats::template::Values;
use crate::workflow::line::gate::Gate;
use crate::workflow::line::lock;
use crate::workflow::line::record::{Record, Unit};
use crate::workflow::line::serials::{Serial, too_few};

const TICK: Duration = Duration::from_millis(20);

/// What the fixtures of a run have in common.
pub struct Station {
    pub name: String,
    pub program: Program,
    /// What each unit's session is a copy of.
    pattern: Mutex<Session>,
    /// Hears Ctrl-C.
    pub watch: Watch,
    /// For a step that turns out to need it, though the check did not foresee that.
    pub consent: Consent,
    pub serials: Option<Mutex<Serials>>,
    pub gate: Gate,
    pub slots: Vec<Slot>,
    /// How many more units may be begun.
    quota: AtomicU32,
    /// Set when something is wrong that no further unit can put right.
    pub halt: AtomicBool,
}

/// What a fixture tells the station.
pub enum Event {
    Unit(Box<Unit>),
    Warning(String),
    /// A line was typed on the terminal.
    Typed,
    Fault(Error),
    Ended,
}

impl Station {
    pub fn new(
        name: String,
        program: Program,
        session: &Session,
        consent: Consent,
        serials: Option<Serials>,
    ) -> Self {
        let mut pattern = session.fork(&program.profile);
        (pattern.folder, pattern.settings) = (program.folder.clone(), program.settings.clone());
        Self {
            slots: session
                .options
                .bus
                .iter()
                .map(|bus| Slot::new(bus))
                .collect(),
            pattern: Mutex::new(pattern),
            watch: session.watch.clone(),
            serials: serials.map(Mutex::new),
            gate: Gate::default(),
            quota: AtomicU32::new(0),
            halt: AtomicBool::new(false),
            name,
            program,
            consent,
        }
    }

    /// A session with the run's options, and no chip yet.
    pub fn session(&self) -> Session {
        lock(&self.pattern).fork(&self.program.profile)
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
    fn first_serials(&self) -> Result<Vec<Serial>> {
        let Some(serials) = &self.serials else {
            return Ok(Vec::new());
        };
        let tell = |scan| match scan {
            Scan::Wanted(index) => {
                terminal::prompt(&format!("Scan the unit at fixture {}:", index + 1))
            }
            Scan::Rejected(why) => output::warn(&why),
            Scan::Typed => {}
        };
        let taken = lock(serials).take(self.slots.len(), &self.watch, tell)?;
        taken.ok_or_else(|| too_few(self.slots.len()))
    }

    /// Gives up on a fixture whose bus hangs or whose thread has died, and fails its unit.
    fn give_up(&self, index: usize, slot: &Slot, why: String) -> Event {
        slot.stop.store(true, Ordering::Relaxed);
        self.gate.leave(index);
        let mut progress = lock(&slot.progress);
        let phase = std::mem::replace(&mut progress.phase, Phase::OutOfService);
        let Some(mut unit) = progress.unit.take() else {
            return Event::Fault(Error::new(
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
        Event::Unit(Box::new(unit))
    }

    /// Runs the shared steps of `finally`, once the last unit of a round is done.
    fn clear_up(&self, dry_run: bool) -> Vec<Event> {
        let run = || {
            let (steps, values) = (self.program.finally.iter(), self.shared_values());
            let failures = steps
                .filter(|step| step.source.shared && !dry_run)
                .filter_map(|step| {
                    let error = fixture::run_finally(step, &self.program, &values).err()?;
                    self.halt.store(true, Ordering::Relaxed);
                    let message = format!("`{}` in finally: {error}", step.label);
                    Some(Event::Fault(Error { message, ..error }))
                });
            failures.collect()
        };
        self.gate.end_round(run).unwrap_or_default()
    }
}

fn spawn(
    station: &Arc<Station>,
    index: usize,
    serial: Option<Serial>,
    looping: bool,
    events: &Sender<Event>,
) -> Option<JoinHandle<()>> {
    let (station, sender) = (station.clone(), events.clone());
    let work = move || {
        if let Some(fixture) = Fixture::new(&station, index, &sender) {
            match looping {
                true => fixture.run_loop(),
                false => fixture.run_once(serial),
            }
        }
        let _ = sender.send(Event::Ended);
    };
    let spawned = std::thread::Builder::new().spawn(work).map_err(|cause| {
        let message = format!("cannot start fixture {}: {cause}", index + 1);
        events.send(Event::Fault(Error::refused(message)))
    });
    spawned.ok()
}

/// Runs one unit at each fixture, or with a `quota` loops for that many.
pub fn run(
    station: &Arc<Station>,
    quota: Option<u32>,
    record: Option<&Record>,
    mut view: View,
) -> Result<Output> {
    let (options, looping) = (station.session().options, quota.is_some());
    let serials = if looping {
        Vec::new()
    } else {
        station.first_serials()?
    };
    station.watch.check()?;
    station.quota.store(quota.unwrap_or(0), Ordering::Relaxed);
    if !looping {
        station.gate.start(station.slots.len());
    }
    let (sender, receiver) = channel();
    let mut threads: Vec<Option<JoinHandle<()>>> = (0..station.slots.len())
        .map(|index| {
            spawn(
                station,
                index,
                serials.get(index).cloned(),
                looping,
                &sender,
            )
        })
        .collect();
    let (mut tally, began) = (Tally::default(), Instant::now());
    loop {
        let mut events = Vec::from_iter(receiver.recv_timeout(TICK));
        events.extend(watch_over(station, &mut threads));
        events.extend(receiver.try_iter());
        tally.take(events, station, record, &mut view);
        tally.take(
            station.clear_up(options.dry_run),
            station,
            record,
            &mut view,
        );
        if threads.iter().all(Option::is_none) {
            break;
        }
        let idle_serials = station
            .serials
            .as_ref()
            .filter(|_| looping)
            .and_then(|s| s.try_lock().ok());
        if idle_serials.is_some_and(|mut serials| serials.are_used_up()) {
            station.quota.store(0, Ordering::Relaxed);
        }
        view.draw(station);
    }
    view.finish();
    Ok(tally.output(began, options.dry_run))
}

/// Passes Ctrl-C on, and forgets each thread that has ended or hangs.
fn watch_over(station: &Station, threads: &mut [Option<JoinHandle<()>>]) -> Vec<Event> {
    let (mut events, patience) = (Vec::new(), station.program.bus_timeout);
    for (index, (slot, thread)) in station.slots.iter().zip(threads).enumerate() {
        if station.watch.check().is_err() {
            slot.stop.store(true, Ordering::Relaxed);
        }
        if let Some(ended) = thread.take_if(|thread| thread.is_finished()) {
            let died = ended.join().is_err();
            events.extend(
                died.then(|| {
                    station.give_up(index, slot, "gaugectl failed, which is a bug".into())
                }),
            );
        } else if thread.take_if(|_| slot.socket.hangs(patience)).is_some() {
            let why = format!(
                "{} hangs or is held by another process: no answer in {patience:?}",
                slot.bus
            );
            events.push(station.give_up(index, slot, why));
        } else if thread.is_none() {
            station.gate.leave(index);
        }
    }
    events
}

#[derive(Default)]
struct Tally {
    units: usize,
    failed: usize,
    faults: Vec<Error>,
}

impl Tally {
    /// Records the units with one flush for all, and only then shows them.
    fn take(
        &mut self,
        events: Vec<Event>,
        station: &Station,
        record: Option<&Record>,
        view: &mut View,
    ) {
        let mut units = Vec::new();
        for event in events {
            match event {
                Event::Unit(unit) => units.push(*unit),
                Event::Warning(warning) => view.warn(&warning),
                Event::Typed => view.typed(),
                Event::Fault(fault) => self.faults.push(fault),
                Event::Ended => {}
            }
        }
        if let Some(Err(error)) = record
            .filter(|_| !units.is_empty())
            .map(|record| record.append(&units))
        {
            station.halt.store(true, Ordering::Relaxed);
            units
                .iter_mut()
                .for_each(|unit| unit.fail("record", error.clone()));
        }
        for unit in units {
            (self.units, self.failed) = (self.units + 1, self.failed + usize::from(!unit.ok));
            view.show(unit);
        }
    }

    fn output(self, began: Instant, dry_run: bool) -> Output {
        let (units, failed) = (count(self.units, "unit"), self.failed);
        let note = if dry_run {
            &format!(" {NOTHING_WRITTEN}")
        } else {
            ""
        };
        let seconds = began.elapsed().as_secs_f64();
        let text = format!(
            "{} of {units} passed in {seconds:.1} s.{note}\n",
            self.units - failed
        );
        let hint = self.faults.iter().find_map(|fault| fault.hint.clone());
        let mut messages: Vec<String> =
            self.faults.into_iter().map(|fault| fault.message).collect();
        messages.extend((failed > 0).then(|| format!("{failed} of {units} failed")));
        // Every higher status would promise something about settings that earlier steps changed.
        let error = Error {
            hint,
            ..Error::new(Code::Mismatch, messages.join("\n"))
        };
        Output {
            error: Some(error).filter(|_| !messages.is_empty()),
            streamed: true,
            ..Output::new(text)
        }
    }
}
