//! Calibration: bringing a chip's readings to a reference, and proving that they are there.

mod channel;
mod history;
mod limits;
mod meter;
mod modes;
mod offer;
mod plan;
mod points;
mod procedure;
mod routines;
#[cfg(test)]
mod tests;

use std::path::PathBuf;

use serde::Serialize;

pub use channel::Measurand;
pub use offer::check_offered;

use crate::device::Device;
use crate::device::change::Change;
use crate::effects::Effects;
use crate::error::{Error, Result};
use crate::profile::{Counts, Kind, Memory, Profile, Span};
use channel::{Channel, store_nearest};
use history::WriteHistory;
use plan::Planner;
use procedure::CalibrationRun;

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
pub struct Precision {
    pub tolerance: Option<Tolerance>,
    pub samples: Option<u16>,
}

/// One reading, before and after.
#[derive(Debug, Clone, Serialize)]
pub struct CalibratedReading {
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

impl CalibratedReading {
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
pub struct CalibrationReport {
    pub lines: Vec<CalibratedReading>,
    /// What was written, or on a dry run would be. After a failure it was tried and taken back.
    pub changes: Vec<Change>,
    /// The values from before the first write.
    pub backup: Option<PathBuf>,
    pub failure: Option<Error>,
}

/// Calibrates. Once the chip has been read, a failure is in the report, beside what was measured.
pub fn calibrate(
    device: &mut Device,
    request: &Request,
    precision: Precision,
    effects: &Effects,
) -> Result<CalibrationReport> {
    let profile = device.profile.clone();
    check_offered(&profile, request)?;
    device.check_writable(effects.unconfirmed)?;
    device.refuse_unfinished_write()?;
    let may_sleep = modes::may_sleep(device, &profile)?;
    // A write may load the sleep setting anew, so this comes after the last write.
    let as_found = |device: &mut Device| match may_sleep {
        Some(allowed) => device.uninterrupted(|device| modes::allow_sleep(device, allowed)),
        None => Ok(()),
    };
    let mut procedure = CalibrationRun {
        history: WriteHistory::open(device, settings(&profile, request), effects)?,
        lines: Vec::new(),
        device,
    };
    let result = (procedure.run(&profile, request, precision))
        .and_then(|()| procedure.history.measure(procedure.device, as_found));
    let CalibrationRun {
        device,
        mut history,
        lines,
    } = procedure;
    let changes = history.changes(&profile);
    let failure = result.err().map(|cause| {
        let error = history.undo(device, cause);
        if as_found(device).is_err() {
            device.warn("sleep may still be forbidden");
        }
        error
    });
    Ok(CalibrationReport {
        lines,
        changes,
        backup: history.backup,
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
        .chain(
            inputs
                .iter()
                .flat_map(|input| input.bias.iter().chain([&input.row])),
        )
        .chain(
            table
                .cells
                .iter()
                .flat_map(|cells| cells.0.values().map(|cell| &cell.row)),
        )
        .chain(&profile.roles.current_gain)
        .chain(table.current.iter().flat_map(|current| {
            let shorted = current.shorted.iter().map(|(row, _)| row);
            shorted.chain(&current.offset).chain(&current.samples)
        }))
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

impl CalibrationRun<'_> {
    fn run(&mut self, profile: &Profile, request: &Request, precision: Precision) -> Result<()> {
        let table = &profile.calibration;
        let mut preset = Memory::default();
        if let Request::Offset = request {
            preset = self.shorted_offset(profile, precision)?;
        }
        let mut held = self.history.found.clone();
        held.overlay(&preset);
        let planner = Planner {
            profile,
            held: &held,
            precision,
            warnings: &self.device.warnings,
        };
        let mut plan = match request {
            Request::Voltage(voltages) => planner.voltage(voltages)?,
            Request::Current(ma) => planner.current(*ma)?,
            Request::Temperature(celsius, sensors) => planner.temperature(*celsius, sensors)?,
            Request::Offset => planner.offset()?,
            Request::OverVoltage(mv) | Request::UnderVoltage(mv) => {
                let is_over = matches!(request, Request::OverVoltage(_));
                let which = if is_over { &table.cov } else { &table.cuv };
                let (which, top) = offer::comparator(profile, which, *mv)?;
                let mut plan = planner.top_cell(which, top, *mv)?;
                return self.set_comparator(&mut plan, which);
            }
        };
        if let (Request::Offset, Some(routines)) = (request, &table.routines) {
            return self.run_routines(&mut plan, routines);
        }
        let seen = self.measure_first(&mut plan)?;
        match request {
            Request::Voltage(voltages) if voltages.point == Some(Point::First) => {
                self.keep_point(&plan, &seen)
            }
            Request::Voltage(voltages) if voltages.point == Some(Point::Second) => {
                self.fit_points(&mut plan, &seen)
            }
            _ => {
                preset.overlay(&self.estimate(&plan, &seen)?);
                self.adjust(&plan, &seen, preset)
            }
        }
    }

    /// The chip's own share of the current offset, where it can short its inputs to show it.
    fn shorted_offset(&mut self, profile: &Profile, precision: Precision) -> Result<Memory> {
        let mut wanted = Memory::default();
        let current = profile.calibration.current.as_ref();
        if let Some((row, Counts::Output(code, byte))) = current.and_then(|c| c.shorted.as_ref()) {
            let n = precision.samples.map_or(4, usize::from);
            let measure = |device: &mut Device| meter::output(device, *code, &[*byte], n);
            let samples = plan::offset_samples(profile, &self.history.found)?;
            for count in self.history.measure(self.device, measure)? {
                store_nearest(
                    offer::placed(profile, row)?,
                    count.mean * samples,
                    &mut wanted,
                )?;
            }
        }
        Ok(wanted)
    }
}
