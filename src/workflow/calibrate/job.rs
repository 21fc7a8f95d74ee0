//! From what the user asked for and what the profile offers to the channels of one calibration.

use std::sync::Arc;
use std::time::Duration;

use super::channel::{Channel, Law, Measurand, number_in};
use super::limits::around;
use super::{Effort, Tolerance, Voltages};
use crate::effects::Warnings;
use crate::error::{Error, Result};
use crate::profile::{CalibrationInput as Input, Memory, Parameter, Profile, names};

const CURRENT_TOLERANCE: f64 = 0.002;
const TEMPERATURE_TOLERANCE_C: f64 = 0.15;
/// A gauge reports a smaller current as 0.
const ZERO_TOLERANCE_MA: f64 = 3.0;
/// How far a cell may read from its reference;
/// a divider, with resistors of the board's own, further.
const CELL_WINDOW: f64 = 0.05;
const DIVIDER_WINDOW: f64 = 0.2;
/// A current further off than this factor is more likely a mistake than another resistor.
const CURRENT_WINDOW: f64 = 2.5;
const TEMPERATURE_WINDOW_C: f64 = 15.0;
/// Every family works its temperatures out once a second.
const TEMPERATURE_REFRESH: Duration = Duration::from_secs(1);

/// One calibration: its channels, and how long to look at them.
#[derive(Debug, Clone)]
pub struct Job<'a> {
    pub channels: Vec<Channel<'a>>,
    /// Raw conversions to average.
    pub conversions: usize,
    /// Ordinary readings to average.
    pub looks: usize,
    /// The counts alone decide the values, so that one good reading is proof enough.
    pub brief: bool,
    /// The time between two refreshes of the ordinary readings.
    pub refresh: Duration,
    /// The factor by which offsets may act otherwise than their law says.
    pub or_times: Option<f64>,
    /// The row that follows the first channel's, and by what factor.
    pub partner: Option<(Arc<Parameter>, f64)>,
}

/// Builds jobs for a chip that holds these settings.
pub struct Planner<'a, 'b> {
    pub profile: &'a Profile,
    pub held: &'b Memory,
    pub effort: Effort,
    pub warnings: &'b Warnings,
}

/// The complaint that a chip does not offer something.
pub fn lacks(profile: &Profile, what: &str) -> Error {
    Error::refused(format!(
        "the {} profile has no calibration of {what}",
        profile.name()
    ))
}

/// The row, if it has an address.
pub fn row(profile: &Profile, row: &Arc<Parameter>) -> Result<Arc<Parameter>> {
    row.span()
        .map(|_| row.clone())
        .ok_or_else(|| lacks(profile, &row.name))
}

/// How many steps of a current offset make one count.
pub fn offset_samples(profile: &Profile, held: &Memory) -> f64 {
    let table = profile.calibration.current.as_ref();
    let row = table.and_then(|table| table.samples.as_ref());
    row.map_or(1.0, |row| number_in(row, held).max(1.0))
}

impl<'a> Planner<'a, '_> {
    pub fn voltage(&mut self, wanted: &Voltages) -> Result<Job<'a>> {
        let (profile, table) = (self.profile, &self.profile.calibration);
        let in_use = profile.cells_in_use(self.held);
        let cells = match *wanted.cells.as_slice() {
            [each] => vec![each; in_use.len()],
            _ if [0, in_use.len()].contains(&wanted.cells.len()) => wanted.cells.clone(),
            _ => {
                return Err(Error::usage(format!(
                    "--cells has {} values, and the chip is set up for {}",
                    wanted.cells.len(),
                    in_use.len()
                ))
                .hint("give one value for all cells, or one for each from the lowest"));
            }
        };
        let mut channels = Vec::new();
        for (&index, &reference) in in_use.iter().zip(&cells) {
            let input = table
                .cell(index)
                .ok_or_else(|| lacks(profile, "the cells"))?;
            channels.push(self.volts(input, reference, 1.0, CELL_WINDOW)?);
        }
        let count = in_use.len().max(1) as f64;
        // Without a PACK input of its own, the stack is what a chip knows of the pack.
        let (stack, pack) = match (wanted.stack, wanted.pack, &table.pack) {
            (None, pack, None) => (pack, None),
            (stack, pack, _) => (stack, pack),
        };
        let sum = (table.stack.as_ref())
            .filter(|input| input.implied && stack.is_none() && !cells.is_empty());
        if let Some(input) = sum {
            let mut channel = self.volts(input, cells.iter().sum(), count, CELL_WINDOW)?;
            if let Some(Tolerance::Absolute(each)) = self.effort.tolerance {
                channel.tolerance = channel.resolution.max(each * count);
                channel.aim = channel.tolerance / 2.0;
            }
            channel.implied = true;
            channels.push(channel);
        }
        let named = [
            (&table.stack, stack, "the stack"),
            (&table.pack, pack, "a PACK pin"),
            (&table.load, wanted.load, "an LD pin"),
        ];
        for (input, reference, what) in named {
            let Some(reference) = reference else { continue };
            let input = input.as_ref().ok_or_else(|| lacks(profile, what))?;
            self.check_on(input, what)?;
            channels.push(match input.per_cell {
                true => self.volts(input, reference / count, 1.0, DIVIDER_WINDOW)?,
                false => self.volts(input, reference, count, DIVIDER_WINDOW)?,
            });
        }
        if let Some(reference) = wanted.aux {
            let input = self.aux(wanted.pin.as_deref())?;
            let share = (reference / 4000.0).max(1.0);
            channels.push(self.volts(input, reference, share, DIVIDER_WINDOW)?);
        }
        let brief = (table.cell_samples)
            .filter(|_| channels.len() == cells.len() && self.effort.samples.is_none());
        let mut job = self.job(channels);
        job.or_times = table.cell(0).and_then(|cells| cells.or_times);
        if let Some(conversions) = brief {
            (job.conversions, job.brief) = (conversions.max(1).into(), true);
        }
        Ok(job)
    }

    fn aux(&self, pin: Option<&str>) -> Result<&'a Input> {
        let all = &self.profile.calibration.aux;
        let chosen = match pin {
            Some(pin) => vec![self.named(all, pin, "auxiliary input")?],
            None => (all.iter().filter(|(_, input)| self.is_on(input))).collect(),
        };
        match (chosen.as_slice(), all.first()) {
            (&[(_, input)], _) => Ok(input),
            (_, None) => Err(lacks(self.profile, "an auxiliary input")),
            ([], Some((_, first))) => Err(Error::refused("no auxiliary input is switched on")
                .hint(format!("see a setting such as {}", switch_of(first)))),
            (several, _) => Err(Error::usage(format!(
                "{} are all voltage inputs; --pin says which has the reference",
                list(several.iter().map(|&(name, _)| name))
            ))),
        }
    }

    pub fn temperature(&mut self, reference: f64, sensors: &[String]) -> Result<Job<'a>> {
        let all = &self.profile.calibration.sensors;
        let mut chosen = indexmap::IndexMap::new();
        for sensor in sensors {
            let (name, input) = self.named(all, sensor, "temperature sensor")?;
            chosen.insert(name, input);
        }
        if sensors.is_empty() {
            chosen.extend((all.iter()).filter(|(_, input)| input.implied || self.is_on(input)));
        }
        if chosen.is_empty() {
            return Err(lacks(self.profile, "a sensor that is switched on"));
        }
        let (mut channels, several) = (Vec::new(), chosen.len() > 1);
        for input in chosen.into_values() {
            let mut channel = self.input(input, Measurand::Temperature, reference)?;
            channel.plausible = around(reference, TEMPERATURE_WINDOW_C);
            // A sensor with no switch is the die's, which may run warmer than the thermistors.
            let incidental = !self.is_on(input) || several && input.when.is_none();
            channel.implied = sensors.is_empty() && incidental;
            channels.push(self.finish(channel, TEMPERATURE_TOLERANCE_C, 1.0));
        }
        let mut job = self.job(channels);
        job.refresh = job.refresh.max(TEMPERATURE_REFRESH);
        job.looks = self.effort.samples.map_or(3, usize::from);
        Ok(job)
    }

    pub fn current(&mut self, reference: f64) -> Result<Job<'a>> {
        let (profile, roles) = (self.profile, &self.profile.roles);
        let missing = || lacks(profile, "the current");
        let table = profile.calibration.current.as_ref().ok_or_else(missing)?;
        let gain = roles.current_gain.as_ref().ok_or_else(missing)?;
        let unity = table.unity.unwrap_or(1.0);
        let shorted = table.shorted.iter().map(|(name, _)| name);
        let offsets: f64 = (table.offset.iter().chain(shorted))
            .map(|name| self.number(name))
            .sum();
        let law = Law::Gain {
            unity,
            zero: unity * offsets / offset_samples(self.profile, self.held),
            bias: 0.0,
        };
        let mut channel = self.coulomb_counter(gain.clone(), law, reference)?;
        let [low, high] = [reference / CURRENT_WINDOW, reference * CURRENT_WINDOW];
        channel.plausible = (low.min(high), low.max(high));
        let steady = (0.02 * reference.abs()).max(4.0 * self.count_ma());
        let channel = self.finish(channel, CURRENT_TOLERANCE * reference.abs(), steady);
        let partner = roles.capacity_gain.as_ref();
        Ok(Job {
            partner: partner.map(|row| (row.clone(), table.partner)),
            ..self.job(vec![channel])
        })
    }

    /// The job for zero current, corrected by the row `name`.
    /// `held` has any other offset as it will be.
    pub fn offset(&mut self, name: &Arc<Parameter>) -> Result<Job<'a>> {
        let table = self.profile.calibration.current.as_ref();
        let table = table.ok_or_else(|| lacks(self.profile, "the current"))?;
        let (count, slope) = (
            self.count_ma(),
            -self.count_ma() / offset_samples(self.profile, self.held),
        );
        let shorted = table.shorted.as_ref();
        let law = Law::Offset {
            per_count: count / table.unity.unwrap_or(1.0),
            base: slope * shorted.map_or(0.0, |(name, _)| self.number(name)),
            slope,
        };
        let mut channel = self.coulomb_counter(row(self.profile, name)?, law, 0.0)?;
        channel.measurand = Measurand::NoCurrent;
        channel.plausible = around(0.0, (20.0 * count).max(50.0).max(channel.resolution));
        let usual = count.max(ZERO_TOLERANCE_MA);
        let channel = self.finish(channel, usual, (6.0 * count).max(10.0));
        let mut job = self.job(vec![channel]);
        job.or_times = table.or_times;
        // The offset is a fraction of a count, which only a longer average shows.
        job.conversions = self.effort.samples.map_or(12, usize::from);
        if job.refresh.is_zero() {
            job.looks = job.conversions;
        }
        Ok(job)
    }

    /// The job of seeing that the top cell is at `reference`, for a comparator with this row.
    pub fn top_cell(
        &mut self,
        name: &Arc<Parameter>,
        reference: f64,
        usual: f64,
    ) -> Result<Job<'a>> {
        let top = self.profile.roles.cell_voltages.len().saturating_sub(1);
        let top = self.profile.calibration.cell(top);
        let top = top.ok_or_else(|| lacks(self.profile, "the cells"))?;
        let channel = self.input(top, Measurand::Voltage, reference)?;
        let mut channel = self.finish(channel, usual, 10.0);
        channel.plausible = around(reference, channel.tolerance);
        (channel.row, channel.counts) = (row(self.profile, name)?, None);
        Ok(self.job(vec![channel]))
    }

    /// The current that one count stands for, in mA.
    fn count_ma(&self) -> f64 {
        let gain = self.profile.roles.current_gain.as_ref();
        gain.map_or(0.0, |name| self.number(name).abs())
    }

    fn number(&self, row: &Parameter) -> f64 {
        number_in(row, self.held)
    }

    fn is_on(&self, input: &Input) -> bool {
        input.is_on(self.held)
    }

    fn check_on(&self, input: &Input, what: &str) -> Result<()> {
        if input.implied || self.is_on(input) {
            return Ok(());
        }
        Err(
            Error::refused(format!("the chip is not set up to measure {what}"))
                .hint(format!("{} decides that", switch_of(input))),
        )
    }

    /// The input that the user means, which has to be switched on.
    fn named(
        &self,
        all: &'a indexmap::IndexMap<String, Input>,
        name: &str,
        what: &str,
    ) -> Result<(&'a String, &'a Input)> {
        let found = all.iter().find(|i| names::fold(i.0) == names::fold(name));
        let (known, input) = found.ok_or_else(|| {
            let chip = self.profile.name();
            Error::usage(format!("the {chip} has no {what} named {name:?}"))
                .hint(format!("it has {}", list(all.keys())))
        })?;
        self.check_on(input, &format!("{known} as a {what}"))?;
        Ok((known, input))
    }

    fn job(&self, channels: Vec<Channel<'a>>) -> Job<'a> {
        let table = &self.profile.calibration;
        let samples = self.effort.samples.map(usize::from);
        let has_output = table.output.is_some() && channels.iter().all(|c| c.counts.is_some());
        Job {
            conversions: samples.unwrap_or(4),
            looks: match samples {
                // Four conversions go into each refresh.
                Some(samples) if has_output => samples.div_ceil(4).max(2),
                Some(samples) => samples,
                None if has_output => 2,
                None if table.counter.is_some() => 4,
                None => 3,
            },
            channels,
            brief: false,
            refresh: Duration::from_millis(table.refresh_ms.into()),
            or_times: None,
            partner: None,
        }
    }
}

fn switch_of(input: &Input) -> String {
    input
        .when
        .iter()
        .map(|when| when.setting.to_string())
        .collect()
}

fn list<'a>(names: impl Iterator<Item = &'a String>) -> String {
    match names.cloned().collect::<Vec<String>>().join(", ") {
        names if names.is_empty() => "none".into(),
        names => names,
    }
}
