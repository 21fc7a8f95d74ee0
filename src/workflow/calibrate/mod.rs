//! Calibration: bringing a chip's readings to a reference, and proving that they are there.

mod channel;
mod job;
mod ledger;
mod limits;
mod meter;
mod modes;
mod points;
mod procedure;
mod routines;
#[cfg(test)]
mod tests;

use std::path::PathBuf;
use std::sync::Arc;

use serde::Serialize;

pub use channel::Measurand;

use super::change::Change;
use crate::device::Device;
use crate::effects::Effects;
use crate::error::{Error, Result};
use crate::profile::{Comparator, Counts, Kind, Memory, Parameter, Profile, Span};
use channel::{Channel, store_nearest};
use job::{Job, Planner, lacks, row};
use ledger::Ledger;
use procedure::Procedure;

/// How far an uncalibrated top cell may read from a comparator's reference: one step of its
/// setting.
const COMPARATOR_TOLERANCE_MV: f64 = 50.0;

/// What to calibrate, with its reference in mV, mA or °C.
#[derive(Debug, Clone)]
pub enum Request {
    Voltage(Voltages),
    Offset,
    Current(f64),
    /// No sensors means all that are switched on.
    Temperature(f64, Vec<String>),
    OverVoltage(f64),
    UnderVoltage(f64),
}

/// The voltages that are applied, in mV.
#[derive(Debug, Clone, Default)]
pub struct Voltages {
    /// One for all cells in use, or one for each.
    pub cells: Vec<f64>,
    pub stack: Option<f64>,
    pub pack: Option<f64>,
    pub load: Option<f64>,
    pub aux: Option<f64>,
    /// The auxiliary input, where several are switched on.
    pub pin: Option<String>,
    pub point: Option<Point>,
}

/// A step of a two-point calibration.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Point {
    First,
    Second,
}

/// The error that a calibrated reading may have.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Tolerance {
    /// In the unit of the reference.
    Absolute(f64),
    /// As a share of the reference.
    Relative(f64),
}

/// What the user chose instead of the defaults.
#[derive(Debug, Clone, Copy, Default)]
pub struct Effort {
    pub tolerance: Option<Tolerance>,
    pub samples: Option<u16>,
}

/// One reading, before and after.
#[derive(Debug, Clone, Serialize)]
pub struct Line {
    pub name: String,
    pub unit: &'static str,
    pub reference: f64,
    pub before: f64,
    /// `None` if it was not measured again, as on a dry run.
    pub after: Option<f64>,
    pub tolerance: f64,
    /// The parameter that corrects it.
    pub parameter: String,
    #[serde(skip)]
    pub measurand: Measurand,
}

impl Line {
    fn of(channel: &Channel, reading: f64) -> Self {
        Self {
            name: channel.name().to_owned(),
            unit: channel.measurand.unit(),
            reference: crate::profile::significant(channel.reference, 8),
            before: channel.measurand.rounded(reading),
            after: None,
            tolerance: crate::profile::significant(channel.tolerance, 4),
            parameter: channel.row.name.clone(),
            measurand: channel.measurand,
        }
    }
}

/// What came of a calibration.
#[derive(Debug, Clone)]
pub struct Report {
    pub lines: Vec<Line>,
    /// What was written, or on a dry run would be. After a failure it was tried and taken back.
    pub changes: Vec<Change>,
    /// The values from before the first write.
    pub backup: Option<PathBuf>,
    pub failure: Option<Error>,
}

/// Refuses, without a word to the chip, what its profile does not offer.
pub fn check_offered(profile: &Profile, request: &Request) -> Result<()> {
    let table = &profile.calibration;
    let current = table.current.as_ref();
    match request {
        Request::Offset => match current.and_then(|current| current.no_offset.as_ref()) {
            Some(why) => Err(Error::refused(format!(
                "the {} needs no offset calibration: {why}",
                profile.name()
            ))
            .hint("go on with `gaugectl calibrate current`")),
            None => offset_row(profile).map(drop),
        },
        Request::Voltage(Voltages { point: Some(_), .. })
            if table.cell(0).is_none_or(|c| c.bias.is_none()) =>
        {
            Err(lacks(profile, "the cells at two points").hint("leave out --point"))
        }
        Request::OverVoltage(mv) => comparator(profile, &table.cov, *mv).map(drop),
        Request::UnderVoltage(mv) => comparator(profile, &table.cuv, *mv).map(drop),
        _ => Ok(()),
    }
}

fn offset_row(profile: &Profile) -> Result<&Arc<Parameter>> {
    let table = &profile.calibration;
    let own = table.current.as_ref().and_then(|c| c.offset.as_ref());
    own.or(table.routines.as_ref().and_then(|all| all.rows.first()))
        .ok_or_else(|| lacks(profile, "the current offset"))
}

/// The comparator, if there is one and it reaches this voltage.
fn comparator<'a>(
    profile: &Profile,
    comparator: &'a Option<Comparator>,
    mv: f64,
) -> Result<&'a Comparator> {
    let comparator = (comparator.as_ref()).ok_or_else(|| lacks(profile, "this comparator"))?;
    let threshold = row(profile, &comparator.threshold)?;
    let scale = threshold.format.scaling.at(&Memory::default());
    match scale.limits(threshold.range) {
        Some((low, high)) if !(low..=high).contains(&mv) => Err(Error::usage(format!(
            "{mv} mV is outside the {low} to {high} mV of {}",
            threshold.name
        ))),
        _ => Ok(comparator),
    }
}

/// Calibrates. Once the chip has been read, a failure is in the report, beside what was measured.
pub fn calibrate(
    device: &mut Device,
    request: &Request,
    effort: Effort,
    effects: &Effects,
) -> Result<Report> {
    let profile = device.profile.clone();
    check_offered(&profile, request)?;
    device.check_writable(effects.unconfirmed)?;
    device.refuse_unfinished_write()?;
    let may_sleep = modes::may_sleep(device, &profile)?;
    // Leaving CONFIG_UPDATE loads the sleep setting anew, so this follows every write.
    let as_found = |device: &mut Device| match may_sleep {
        Some(allowed) => device.uninterrupted(|device| modes::allow_sleep(device, allowed)),
        None => Ok(()),
    };
    let mut procedure = Procedure {
        ledger: Ledger::open(device, settings(&profile, request), effects)?,
        lines: Vec::new(),
        device,
    };
    let result = (procedure.run(&profile, request, effort))
        .and_then(|()| procedure.ledger.measure(procedure.device, as_found));
    let Procedure {
        device,
        mut ledger,
        lines,
    } = procedure;
    let changes = ledger.changes(&profile);
    let failure = result.err().map(|cause| {
        let error = ledger.undo(device, cause);
        if as_found(device).is_err() {
            device.warn("sleep may still be forbidden");
        }
        error
    });
    Ok(Report {
        lines,
        changes,
        backup: ledger.backup,
        failure,
    })
}

/// The settings that a request depends on or may change.
fn settings(profile: &Profile, request: &Request) -> Vec<Span> {
    let table = &profile.calibration;
    let inputs = match request {
        Request::Temperature(..) => table.sensors.values().collect(),
        Request::Voltage(_) => table.voltage_inputs().collect(),
        _ => Vec::new(),
    };
    let switches = inputs.iter().filter_map(|input| input.when.as_ref());
    let named = switches
        .map(|when| &when.setting.parameter)
        .chain(table.current.iter().flat_map(|current| &current.samples))
        .chain(table.routines.iter().flat_map(|routines| &routines.rows))
        .chain(profile.cell_settings().map(|item| &item.parameter));
    let own = profile
        .placed()
        .filter(|(p, _)| p.kind == Kind::Calibration);
    let scales = profile.readings.iter().flat_map(|r| r.format.depends_on());
    named
        .filter_map(|row| row.span())
        .chain(own.map(|(_, span)| span))
        .chain(scales)
        .collect()
}

impl Procedure<'_> {
    fn run(&mut self, profile: &Profile, request: &Request, effort: Effort) -> Result<()> {
        let table = &profile.calibration;
        let mut preset = Memory::default();
        if let Request::Offset = request {
            preset = self.shorted_offset(profile, effort)?;
        }
        let mut held = self.ledger.found.clone();
        held.overlay(&preset);
        let mut planner = Planner {
            profile,
            held: &held,
            effort,
            warnings: &self.device.warnings,
        };
        let mut job: Job = match request {
            Request::Voltage(voltages) => planner.voltage(voltages)?,
            Request::Current(ma) => planner.current(*ma)?,
            Request::Temperature(celsius, sensors) => planner.temperature(*celsius, sensors)?,
            Request::Offset => planner.offset(offset_row(profile)?)?,
            Request::OverVoltage(mv) | Request::UnderVoltage(mv) => {
                let is_over = matches!(request, Request::OverVoltage(_));
                let which =
                    comparator(profile, if is_over { &table.cov } else { &table.cuv }, *mv)?;
                let mut job = planner.top_cell(&which.row, *mv, COMPARATOR_TOLERANCE_MV)?;
                return self.set_comparator(&mut job, which);
            }
        };
        if let (Request::Offset, Some(routines)) = (request, &table.routines) {
            return self.run_routines(&mut job, routines);
        }
        let seen = self.survey(&mut job)?;
        match request {
            Request::Voltage(voltages) if voltages.point == Some(Point::First) => {
                self.keep_point(&job, &seen)
            }
            Request::Voltage(voltages) if voltages.point == Some(Point::Second) => {
                self.fit_points(&mut job, &seen)
            }
            _ => {
                preset.overlay(&self.estimate(&job, &seen)?);
                self.adjust(&job, &seen, preset)
            }
        }
    }

    /// The chip's own share of the current offset, where it can short its inputs to show it.
    fn shorted_offset(&mut self, profile: &Profile, effort: Effort) -> Result<Memory> {
        let mut wanted = Memory::default();
        let current = profile.calibration.current.as_ref();
        if let Some((name, Counts::Output(code, byte))) = current.and_then(|c| c.shorted.as_ref()) {
            let n = effort.samples.map_or(4, usize::from);
            let measure = |device: &mut Device| meter::output(device, *code, &[*byte], n);
            let samples = job::offset_samples(profile, &self.ledger.found);
            for count in self.ledger.measure(self.device, measure)? {
                store_nearest(&*row(profile, name)?, count.mean * samples, &mut wanted)?;
            }
        }
        Ok(wanted)
    }
}
