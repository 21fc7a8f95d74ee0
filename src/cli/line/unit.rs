//! One unit's pass through the recipe, on one session.

use std::sync::atomic::Ordering;
use std::time::Instant;

use indexmap::IndexSet;
use serde_json::Value;

use super::fixture::{Fixture, IDENTIFY, run_finally, seconds};
use super::preview::Pinned;
use super::program::{Program, unit_values};
use super::step::{Action, Step};
use super::view::Phase;
use crate::cli::options::Options;
use crate::cli::{Output, Session};
use crate::effects::Consent;
use crate::error::{Code, Error, Result};
use crate::formats::template::Values;
use crate::profile::Security;
use crate::workflow::line::record::{self, Calibration, FORMAT, Origin, Unit};
use crate::workflow::line::serials::Serial;
use crate::workflow::line::{audit, lock};

pub struct Pass<'a> {
    fixture: &'a Fixture<'a>,
    program: &'a Program,
    /// The run's own.
    options: Options,
    values: Values,
    unit: Unit,
    /// A dry run has held back something that later steps may count on.
    held_back: bool,
    /// The last step told the chip to fall silent.
    silenced: bool,
}

impl<'a> Pass<'a> {
    pub fn new(fixture: &'a Fixture, serial: Option<Serial>) -> Self {
        let (station, bus) = (fixture.station, &fixture.slot.bus);
        let (program, options) = (&station.program, station.session().options);
        let origin = Origin {
            time: jiff::Timestamp::now()
                .strftime("%Y-%m-%dT%H:%M:%S%.3fZ")
                .to_string(),
            station: station.name.clone(),
            fixture: fixture.index + 1,
            bus: bus.clone(),
            chip: program.profile.name().into(),
            firmware: None,
            gaugectl: env!("CARGO_PKG_VERSION").into(),
            dry_run: options.dry_run,
            hashes: program.hashes.clone(),
        };
        Self {
            values: unit_values(&station.name, fixture.index, bus, serial.as_ref()),
            unit: Unit {
                format: FORMAT,
                ok: true,
                serial,
                origin,
                ..Unit::default()
            },
            held_back: false,
            silenced: false,
            fixture,
            program,
            options,
        }
    }

    /// Gives the unit, and whether the steps gave it an identity of its own.
    pub fn run(mut self) -> (Unit, bool) {
        let (began, program) = (Instant::now(), self.program);
        {
            let mut progress = lock(&self.fixture.slot.progress);
            (progress.began, progress.unit) = (began, Some(self.unit.clone()));
        }
        self.announce(0, IDENTIFY);
        let identified = self.identify();
        let found = self.unit.marks.identity.clone();
        match identified {
            Ok(session) => self.work(session),
            Err(error) => self.unit.fail(IDENTIFY, error),
        }
        if !self.unit.ok {
            // Nobody should wait for the steps below.
            self.fixture.station.gate.leave(self.fixture.index);
        }
        for step in program
            .finally
            .iter()
            .filter(|step| !step.source.shared && !self.options.dry_run)
        {
            self.announce(program.steps.len(), &step.label);
            if let Err(error) = run_finally(step, program, &self.values) {
                self.unit.fail(&step.label, error);
            }
        }
        self.unit.outcome.seconds = Some(seconds(began));
        let warnings = &mut self.unit.outcome.warnings;
        *warnings = Vec::from_iter(IndexSet::<String>::from_iter(warnings.drain(..)));
        let is_marked = found != self.unit.marks.identity;
        (self.unit, is_marked)
    }

    /// Shows the step, and leaves the unit where the station finds it should this thread hang.
    fn announce(&self, number: usize, label: &str) {
        self.fixture.show(Phase::Step {
            number,
            label: label.into(),
        });
        if let Some(unit) = &mut lock(&self.fixture.slot.progress).unit {
            unit.clone_from(&self.unit);
        }
    }

    fn identify(&mut self) -> Result<Session> {
        self.check_files(&self.program.files)?;
        let mut session = self.fixture.session()?;
        let device = session.device()?;
        self.unit.origin.firmware = Some(device.answer.firmware.to_string());
        self.unit.marks.identity = audit::identity(device)?;
        Ok(session)
    }

    fn work(&mut self, mut session: Session) {
        let program = self.program;
        for (number, step) in (1..).zip(&program.steps) {
            self.announce(number, &step.label);
            let (began, mut entry) = (Instant::now(), record::Step::default());
            let output = self
                .step(step, &mut session, &mut entry)
                .unwrap_or_else(Output::from);
            self.unit.outcome.warnings.extend(session.take_warnings());
            self.judge(number, step, output, &mut entry);
            (entry.step, entry.ok, entry.seconds) =
                (step.label.clone(), self.unit.ok, seconds(began));
            self.unit.outcome.steps.push(entry);
            if !self.unit.ok {
                break;
            }
        }
        self.announce(self.unit.outcome.steps.len(), "close");
        if self.unit.ok && !self.silenced {
            self.take_marks(&mut session, Security::Sealed);
        }
        let closed = session.finish(Output::default());
        self.unit.outcome.warnings.extend(closed.warnings);
        closed
            .error
            .into_iter()
            .for_each(|error| self.unit.fail("close", error));
    }

    fn step(
        &mut self,
        step: &Step,
        session: &mut Session,
        entry: &mut record::Step,
    ) -> Result<Output> {
        let (station, watch) = (self.fixture.station, &self.fixture.watch);
        station.watch.check().and(watch.check())?;
        self.check_files(&step.needs.files)?;
        for name in step.source.names() {
            if let Some(instrument) = self.program.instruments.get(name)
                && !entry.instruments.contains_key(name)
            {
                let once = instrument.shared || step.source.shared;
                let read = |values: &Values| {
                    self.program
                        .instruments
                        .read(name, self.fixture.index, values, watch)
                };
                entry
                    .instruments
                    .insert(name.into(), self.alone_or_once(once, &self.values, read)?);
            }
        }
        let mut values = self.values.clone();
        values.extend(entry.instruments.clone());
        let parsed = step.parsed(&values)?;
        session.options = parsed.options(&self.options, &self.program.folder);
        (session.options.bus, session.options.trace) = (Vec::new(), None);
        session.consent = match step.needs.irreversible.is_empty() {
            _ if step.needs.is_restrained => Consent::Withheld,
            true => station.consent,
            false => Consent::Given,
        };
        let output = match &parsed.action {
            Action::Exec(_) | Action::Wait(_) if session.options.dry_run => {
                Output::default().with("changed", true)
            }
            Action::Exec(exec) => {
                let run = |values: &Values| exec.run(&self.program.folder, values, watch);
                self.alone_or_once(step.source.shared, &values, run)
                    .map(|_| Output::default())?
            }
            Action::Wait(wait) => {
                self.alone_or_once(step.source.shared, &values, |_| Ok(String::new()))?;
                wait.run(session).map(|()| Output::default())?
            }
            Action::Chip(command) => {
                if let Some(hidden) = step.needs.hides {
                    self.take_marks(session, hidden);
                }
                self.silenced =
                    step.needs.hides == Some(Security::Sealed) && !session.options.dry_run;
                command.run(session)?
            }
        };
        self.check_files(&step.needs.files)?;
        Ok(output)
    }

    /// Does something for this unit, or waits for all the others and has it done once.
    fn alone_or_once(
        &self,
        once: bool,
        own: &Values,
        act: impl FnOnce(&Values) -> Result<String>,
    ) -> Result<String> {
        let Fixture {
            station,
            index,
            watch,
            ..
        } = self.fixture;
        if !once {
            return act(own);
        }
        station
            .gate
            .meet(*index, watch, || act(&station.shared_values()))
    }

    /// Puts what a step said into the record, and fails the unit if the step failed.
    fn judge(&mut self, number: usize, step: &Step, output: Output, entry: &mut record::Step) {
        let Output {
            mut fields,
            warnings,
            error,
            ..
        } = output;
        let outcome = &mut self.unit.outcome;
        outcome.warnings.extend(warnings);
        let rows = fields
            .remove("calibration")
            .and_then(|rows| serde_json::from_value::<Vec<Calibration>>(rows).ok());
        outcome
            .calibration
            .extend(rows.into_iter().flatten().map(|row| Calibration {
                step: number,
                ..row
            }));
        for &name in ["changed"].iter().chain(step.needs.results) {
            entry.results.extend(fields.remove_entry(name));
        }
        let counts_on_earlier = |error: &Error| {
            matches!(
                error.code,
                Code::Mismatch | Code::OutOfTolerance | Code::Refused
            )
        };
        match error.map(|error| with_differences(error, fields.get("changes"))) {
            Some(error) if self.held_back && counts_on_earlier(&error) => {
                entry
                    .results
                    .insert("unproven".into(), error.message.clone().into());
                outcome.warnings.push(format!(
                    "`{}` is unproven, since the dry run held back the steps before it",
                    step.label
                ));
            }
            Some(error) => self.unit.fail(&step.label, error),
            None => {}
        }
        self.held_back |=
            self.options.dry_run && entry.results.get("changed") == Some(&Value::Bool(true));
    }

    /// Notes the identity and those signatures that need at least this much access.
    fn take_marks(&mut self, session: &mut Session, least: Security) {
        let taken = session
            .device()
            .and_then(|device| Ok((audit::identity(device)?, audit::signatures(device, least)?)));
        match taken {
            Ok((identity, signatures)) => {
                self.unit.marks.identity = identity;
                self.unit.marks.signatures.extend(signatures);
            }
            Err(error) => (self.unit.outcome.warnings)
                .push(format!("the signatures are not recorded: {error}")),
        }
    }

    fn check_files(&self, files: &[Pinned]) -> Result<()> {
        let checked = files.iter().try_for_each(Pinned::check_unchanged);
        checked.inspect_err(|_| self.fixture.station.halt.store(true, Ordering::Relaxed))
    }
}

/// A mismatch with the names of the first parameters that differ, as nobody sees a step's table.
fn with_differences(mut error: Error, changes: Option<&Value>) -> Error {
    let changes = changes
        .and_then(Value::as_array)
        .filter(|_| error.code == Code::Mismatch);
    let names: Vec<&str> = changes
        .into_iter()
        .flatten()
        .filter_map(|change| change["name"].as_str())
        .collect();
    if !names.is_empty() {
        let more = if names.len() > 5 { ", ..." } else { "" };
        error.message += &format!(": {}{more}", names[..names.len().min(5)].join(", "));
    }
    error
}
