//! What every calibration goes through: measure, judge, write, measure again, and correct.

use super::channel::{self, Channel, Law, Observation, extremes, number_in, store_nearest};
use super::job::Job;
use super::ledger::Ledger;
use super::{Line, meter};
use crate::device::Device;
use crate::error::{Code, Error, Result};
use crate::profile::Memory;

/// Writes after the first. A wrong sign can cost two, and noise one more.
const CORRECTIONS: usize = 3;

/// A calibration under way.
pub struct Procedure<'a> {
    pub device: &'a mut Device,
    pub ledger: Ledger,
    /// The results so far, which are shown even after a failure.
    pub lines: Vec<Line>,
}

impl Procedure<'_> {
    /// Measures, and refuses what is stale, unsteady or implausible.
    pub fn survey(&mut self, job: &mut Job) -> Result<Vec<Observation>> {
        let held = &self.ledger.found;
        let judge = |channel: &Channel, seen: &Observation| {
            channel.check_steady(seen, channel.stored(held))?;
            channel.check_plausible(seen.reading.mean)
        };
        let seen = self.ledger.measure(self.device, |device| {
            let seen = meter::survey(device, job)?;
            let mut asked = job.channels.iter().zip(&seen).filter(|(c, _)| !c.implied);
            asked.try_for_each(|(channel, seen)| judge(channel, seen))?;
            Ok(seen)
        })?;
        let mut kept = Vec::new();
        for (channel, seen) in std::mem::take(&mut job.channels).into_iter().zip(seen) {
            if let Err(why) = judge(&channel, &seen) {
                self.device.warn(format!("left out: {}", why.message));
                continue;
            }
            self.lines.push(Line::of(&channel, seen.reading.mean));
            job.channels.push(channel);
            kept.push(seen);
        }
        match kept.is_empty() {
            true => Err(Error::refused("nothing is left to calibrate")),
            false => Ok(kept),
        }
    }

    /// The values that the first measurement calls for.
    pub fn estimate(&self, job: &Job, seen: &[Observation]) -> Result<Memory> {
        let old = |channel: &Channel| channel.stored(&self.ledger.found);
        let each = (job.channels.iter().zip(seen)).map(|(c, seen)| c.estimate(seen, old(c)));
        settle(job, &each.collect::<Vec<f64>>(), |_| true)
    }

    /// Writes `wanted`, and proves it through the ordinary readings.
    pub fn adjust(&mut self, job: &Job, seen: &[Observation], mut wanted: Memory) -> Result<()> {
        let mut readings: Vec<f64> = seen.iter().map(|seen| seen.reading.mean).collect();
        for round in 0..=CORRECTIONS {
            let old = self.ledger.now.clone();
            let wrote = self.ledger.commit(self.device, &wanted)?;
            if self.ledger.effects.is_dry_run() {
                return Ok(());
            }
            if !wrote && round > 0 {
                break;
            }
            readings = self.measure_again(job, &old, &readings)?;
            // One correction is spent on getting well inside the tolerance.
            let limit = |c: &Channel| if round == 0 { c.aim } else { c.tolerance };
            let misses: Vec<bool> = (job.channels.iter().zip(&readings))
                .map(|(channel, &reading)| channel.misses(reading, limit(channel)))
                .collect();
            let values = self.corrections(job, seen, &readings)?;
            wanted = settle(job, &values, |index| misses.get(index) == Some(&true))?;
        }
        self.verdict(job, &readings)
    }

    /// The ordinary readings, once they show the change from the settings `old`.
    pub fn measure_again(&mut self, job: &Job, old: &Memory, from: &[f64]) -> Result<Vec<f64>> {
        let now = &self.ledger.now;
        let moves: Vec<(f64, f64)> = (job.channels.iter().zip(from))
            .map(|(c, &from)| (from, c.effect(c.stored(old), c.stored(now))))
            .collect();
        let measured = self.ledger.measure(self.device, |device| {
            meter::await_effect(device, job, &moves)?;
            let mut seen = meter::look(device, job, if job.brief { 1 } else { job.looks })?;
            let is_off = |(c, seen): (&Channel, &Observation)| c.misses(seen.reading.mean, c.aim);
            if job.brief && job.channels.iter().zip(&seen).any(is_off) {
                // One reading is too little to correct by.
                meter::rest(device, job.refresh)?;
                seen = meter::look(device, job, job.looks)?;
            }
            for (channel, seen) in job.channels.iter().zip(&seen) {
                channel.check_steady(seen, channel.stored(now))?;
            }
            Ok(seen.iter().map(|seen| seen.reading.mean).collect())
        });
        let readings: Vec<f64> = measured.map_err(|error| match error.code {
            Code::Refused => Error {
                code: Code::OutOfTolerance,
                ..error
            },
            _ => error,
        })?;
        for (line, &reading) in self.lines.iter_mut().zip(&readings) {
            line.after = Some(line.measurand.rounded(reading));
        }
        Ok(readings)
    }

    /// For each channel the stored value that would cancel its error, by the response seen so far.
    fn corrections(&self, job: &Job, seen: &[Observation], readings: &[f64]) -> Result<Vec<f64>> {
        let (found, now) = (&self.ledger.found, &self.ledger.now);
        let (mut changes, mut resolution) = (Vec::new(), 0.0);
        for ((channel, seen), &reading) in job.channels.iter().zip(seen).zip(readings) {
            let (anchor, then) = channel.anchor(seen, channel.stored(found));
            let stored = channel.stored(now);
            if !channel.is_correctable(reading, anchor, stored) {
                return Err(self.miss(job, channel, reading));
            }
            if let Law::Offset { .. } = channel.law {
                changes.push((channel.effect(anchor, stored), reading - then));
                resolution = channel.resolution;
            }
        }
        let response = match changes.is_empty() {
            true => 1.0,
            false => channel::response(&changes, resolution, job.or_times),
        };
        let each = job.channels.iter().zip(readings);
        Ok(each
            .map(|(c, &reading)| c.corrected(reading, c.stored(now), response))
            .collect())
    }

    /// Fails if any reading is outside its tolerance.
    pub fn verdict(&self, job: &Job, readings: &[f64]) -> Result<()> {
        let excess = |(c, reading): &(&Channel, &f64)| (*reading - c.reference).abs() / c.tolerance;
        let worst = (job.channels.iter().zip(readings))
            .filter(|&(channel, &reading)| channel.misses(reading, channel.tolerance))
            .max_by(|a, b| excess(a).total_cmp(&excess(b)));
        worst.map_or(Ok(()), |(c, &reading)| Err(self.miss(job, c, reading)))
    }

    fn miss(&self, job: &Job, channel: &Channel, reading: f64) -> Error {
        let (row, stored) = (&channel.row, channel.stored(&self.ledger.now));
        let shares_row = |other: &&Channel| other.row.name == row.name;
        let near = |limit: f64| (stored - limit).abs() <= limit.abs() * 1e-6;
        let hint = if near(row.range.0) || near(row.range.1) {
            format!("{} is at its limit, so check the board", row.name)
        } else if job.channels.iter().filter(shares_row).count() > 1 {
            format!(
                "{} serves all cells, so it cannot take out their differences; give each cell's \
                 own voltage, or a wider --tolerance",
                row.name
            )
        } else {
            "check that the source holds still throughout; --samples averages more, and \
             --tolerance sets the limit"
                .into()
        };
        let message = format!(
            "{}, outside the tolerance of {} {}",
            channel.beside_reference(reading),
            crate::profile::significant(channel.tolerance, 4),
            channel.measurand.unit()
        );
        Error::new(Code::OutOfTolerance, message).hint(hint)
    }
}

/// The bytes for the rows of the chosen channels, from one value a channel. A row that several
/// share gets the middle of their values, which makes the worst error least.
pub fn settle(job: &Job, values: &[f64], is_chosen: impl Fn(usize) -> bool) -> Result<Memory> {
    let mut wanted = Memory::default();
    let chosen = job.channels.iter().enumerate().filter(|c| is_chosen(c.0));
    for (_, Channel { row, .. }) in chosen {
        let sharing = job.channels.iter().zip(values);
        let shared: Vec<f64> = (sharing.filter(|(other, _)| other.row.name == row.name))
            .map(|(_, &value)| value)
            .collect();
        let (lowest, highest) = extremes(&shared);
        let value = (lowest + highest) / 2.0;
        store_nearest(row, value, &mut wanted)?;
        if let Some((partner, factor)) = &job.partner {
            let stored = number_in(row, &wanted) * factor;
            if !partner.admits(stored) {
                return Err(Error::refused(format!(
                    "the new {} would take {} beyond its limits",
                    row.name, partner.name
                ))
                .hint("the sense resistor is outside what this chip supports"));
            }
            store_nearest(partner, stored, &mut wanted)?;
        }
    }
    Ok(wanted)
}
