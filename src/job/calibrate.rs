//! Bringing a chip's readings to a reference.

use std::path::PathBuf;

use serde::Serialize;

use super::outcome::{Summary, conclude};
use super::{ChipJob, Outcome, path_text};
use crate::device::{Device, Storage};
use crate::effects::Effects;
use crate::error::{Code, Error, Result};
use crate::profile::{Profile, Quantity, Unit};
use crate::workflow::calibrate::{
    CalibratedReading, Measurand, Point, Precision, Request, Tolerance, Voltages, calibrate,
    check_offered,
};
use crate::workflow::change::Change;

/// Calibrates and measures again, as `gaugectl calibrate` does, and gives a [`CalibrateReport`].
/// If a reading stays out of tolerance, it puts the old values back and fails.
///
/// Each reference carries its unit, such as `3.7V`, `-2A` or `25C`.
#[derive(Debug)]
pub struct Calibrate {
    pub(crate) request: Request,
    pub(crate) tolerance: Option<Quantity>,
    pub(crate) samples: Option<u16>,
}

impl Calibrate {
    pub(crate) fn new(request: Request) -> Self {
        Self {
            request,
            tolerance: None,
            samples: None,
        }
    }

    /// The cells, from one voltage for all that are in use, or one for each from the lowest.
    pub fn cells(voltages: &[&str]) -> Result<Self> {
        let cells = voltages
            .iter()
            .map(|text| millivolts(text).map_err(Error::usage));
        Ok(Self::new(Request::Voltage(Voltages {
            cells: cells.collect::<Result<_>>()?,
            ..Voltages::default()
        })))
    }

    /// The voltage at the PACK pin, or on a chip without one, that of the whole stack.
    pub fn pack(voltage: &str) -> Result<Self> {
        let pack = Some(millivolts(voltage).map_err(Error::usage)?);
        Ok(Self::new(Request::Voltage(Voltages {
            pack,
            ..Voltages::default()
        })))
    }

    /// The offset of the current. No current may flow.
    pub fn offset() -> Self {
        Self::new(Request::Offset)
    }

    /// The gain of the current, from the current that flows. A discharge is negative.
    pub fn current(current: &str) -> Result<Self> {
        Ok(Self::new(Request::Current(
            milliamps(current).map_err(Error::usage)?,
        )))
    }

    /// These sensors, or with none named, all that are enabled.
    pub fn temperature(temperature: &str, sensors: &[&str]) -> Result<Self> {
        let sensors = sensors.iter().map(|&name| name.into()).collect();
        Ok(Self::new(Request::Temperature(
            celsius(temperature).map_err(Error::usage)?,
            sensors,
        )))
    }

    /// Sets the largest error allowed after calibration, such as `2mV` or `0.5%`.
    pub fn set_tolerance(&mut self, tolerance: &str) -> Result<()> {
        self.tolerance = Some(tolerance.parse().map_err(Error::usage)?);
        Ok(())
    }
}

/// What a calibration measured and wrote.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct CalibrateReport {
    /// The parameters that changed, or on a dry run would.
    pub changes: Vec<Change>,
    changed: bool,
    pub(crate) dry_run: bool,
    pub(crate) storage: Storage,
    /// Where the values from before the first write are saved.
    #[serde(serialize_with = "path_text")]
    pub backup: Option<PathBuf>,
    /// Each reading, before and after.
    pub(crate) calibration: Vec<CalibratedReading>,
    /// What was written, even if it was then taken back.
    #[serde(skip)]
    pub(crate) tried: Vec<Change>,
    #[serde(skip)]
    pub(crate) is_first_point: bool,
}

impl ChipJob for Calibrate {
    type Checked<'a> = Precision;
    type Report = CalibrateReport;

    fn check(&self, profile: &Profile, _: &Effects) -> Result<Precision> {
        let tolerance = self
            .tolerance
            .as_ref()
            .map(|given| tolerance(given, &self.request));
        let precision = Precision {
            tolerance: tolerance.transpose()?,
            samples: self.samples,
        };
        check_offered(profile, &self.request).map(|()| precision)
    }

    fn empty_report(profile: &Profile, effects: &Effects) -> Option<CalibrateReport> {
        Some(CalibrateReport {
            changes: Vec::new(),
            changed: false,
            dry_run: effects.is_dry_run(),
            storage: profile.storage(),
            backup: None,
            calibration: Vec::new(),
            tried: Vec::new(),
            is_first_point: false,
        })
    }

    fn run(
        &self,
        precision: Precision,
        device: &mut Device,
        effects: &Effects,
    ) -> Outcome<CalibrateReport> {
        let result = calibrate(device, &self.request, precision, effects)?;
        let stands = (result.failure.as_ref()).is_none_or(|error| error.code == Code::MayBeChanged);
        let changes = if stands {
            result.changes.clone()
        } else {
            Vec::new()
        };
        let report = CalibrateReport {
            changed: !changes.is_empty(),
            changes,
            dry_run: effects.is_dry_run(),
            storage: device.storage(),
            backup: result.backup,
            calibration: result.lines,
            tried: result.changes,
            is_first_point: matches!(&self.request, Request::Voltage(v) if v.point == Some(Point::First)),
        };
        conclude(report, result.failure)
    }

    fn summarize(report: &CalibrateReport) -> Summary {
        Summary {
            calibration: report.calibration.clone(),
            ..Summary::changed(report.changed)
        }
    }
}

fn tolerance(given: &Quantity, request: &Request) -> Result<Tolerance> {
    let measurand = match request {
        Request::Offset => Measurand::NoCurrent,
        Request::Current(_) => Measurand::Current,
        Request::Temperature(..) => Measurand::Temperature,
        _ => Measurand::Voltage,
    };
    let bad = |why: &str| Error::usage(format!("--tolerance: {why}"));
    if !(f64::MIN_POSITIVE..1e9).contains(&given.value) {
        return Err(bad("it must be above 0"));
    }
    if let (Ok(percent), Measurand::Voltage | Measurand::Current) =
        (given.to(&Unit::new("%")), measurand)
    {
        return Ok(Tolerance::Relative(percent / 100.0));
    }
    // It is a difference, so 0.2 K is 0.2 °C.
    let unit = Unit::new(measurand.unit());
    let origin = given.unit.convert(0.0, &unit).unwrap_or_default();
    let value = given.to(&unit).map_err(|why| bad(&why))?;
    Ok(Tolerance::Absolute(value - origin))
}

/// A value from a user's text, or why that is none.
pub type Parsed<T> = std::result::Result<T, String>;

fn quantity(text: &str, unit: &str) -> Parsed<f64> {
    let value = text.parse::<Quantity>()?.to(&Unit::new(unit))?;
    (Some(value).filter(|value| value.abs() < 1e9)).ok_or_else(|| format!("{text} is too large"))
}

pub fn millivolts(text: &str) -> Parsed<f64> {
    let positive = Some(quantity(text, "mV")?).filter(|&mv| mv > 0.0);
    positive.ok_or_else(|| "a reference voltage is above 0".into())
}

pub fn milliamps(text: &str) -> Parsed<f64> {
    let flowing = Some(quantity(text, "mA")?).filter(|&ma| ma != 0.0);
    flowing.ok_or_else(|| "a gain needs a current; `calibrate offset` is for none".into())
}

pub fn celsius(text: &str) -> Parsed<f64> {
    quantity(text, "°C")
}
