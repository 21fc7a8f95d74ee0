//! What a record says about a line: yield, failures, cycle time and calibration spread.

use indexmap::IndexMap;
use serde::Serialize;

use super::record::Unit;
use crate::profile::significant;

/// How a set of numbers is spread.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct Spread {
    pub count: usize,
    pub min: f64,
    pub median: f64,
    pub mean: f64,
    pub max: f64,
    /// The sample's standard deviation; 0 for a single number.
    pub deviation: f64,
}

impl Spread {
    fn of(mut numbers: Vec<f64>) -> Option<Self> {
        numbers.sort_by(f64::total_cmp);
        let (count, min, max) = (numbers.len(), *numbers.first()?, *numbers.last()?);
        let mean = numbers.iter().sum::<f64>() / count as f64;
        let squares: f64 = numbers.iter().map(|x| (x - mean).powi(2)).sum();
        let median = (numbers.get((count - 1) / 2)? + numbers.get(count / 2)?) / 2.0;
        let deviation = (squares / (count - 1).max(1) as f64).sqrt();
        let [min, median, mean, max, deviation] =
            [min, median, mean, max, deviation].map(|x| significant(x, 6));
        Some(Self {
            count,
            min,
            median,
            mean,
            max,
            deviation,
        })
    }
}

/// The units that failed at one step.
#[derive(Debug, Serialize)]
pub struct Failures {
    pub step: String,
    pub units: usize,
    /// The message of the latest.
    pub last: String,
}

#[derive(Debug, Default, Serialize)]
pub struct FixtureYield {
    pub station: String,
    pub bus: String,
    pub units: usize,
    pub failed: usize,
}

#[derive(Debug, Serialize)]
pub struct StepTime {
    pub step: String,
    pub seconds: Spread,
}

/// How far one reading was from its reference.
#[derive(Debug, Serialize)]
pub struct CalibrationSpread {
    pub step: usize,
    pub name: String,
    pub unit: String,
    pub error_before: Option<Spread>,
    pub error_after: Option<Spread>,
}

/// Times and calibration are those of the units that passed.
#[derive(Debug, Serialize)]
pub struct Statistics {
    pub units: usize,
    pub passed: usize,
    pub failed: usize,
    pub yield_percent: Option<f64>,
    /// The commonest first.
    pub failures: Vec<Failures>,
    pub fixtures: Vec<FixtureYield>,
    pub cycle_seconds: Option<Spread>,
    pub steps: Vec<StepTime>,
    pub calibration: Vec<CalibrationSpread>,
}

/// Gathers units one by one, so that a record need not fit in memory.
#[derive(Default)]
pub struct Tally {
    failures: IndexMap<String, (usize, String)>,
    fixtures: IndexMap<(String, String), (usize, usize)>,
    cycles: Vec<f64>,
    steps: IndexMap<(usize, String), Vec<f64>>,
    errors: IndexMap<(usize, String, String), [Vec<f64>; 2]>,
}

impl Tally {
    pub fn add(&mut self, unit: Unit) {
        let Unit {
            ok,
            origin,
            outcome,
            ..
        } = unit;
        let (units, failed) = self
            .fixtures
            .entry((origin.station, origin.bus))
            .or_default();
        (*units, *failed) = (*units + 1, *failed + usize::from(!ok));
        if !ok {
            let stopped = || {
                outcome
                    .steps
                    .into_iter()
                    .find(|step| !step.ok)
                    .map(|step| step.step)
            };
            let step = outcome
                .failed_step
                .or_else(stopped)
                .unwrap_or_else(|| "(not recorded)".into());
            let (units, last) = self.failures.entry(step).or_default();
            (*units, *last) = (*units + 1, outcome.error.unwrap_or_default().message);
            return;
        }
        self.cycles.extend(outcome.seconds);
        for (index, step) in outcome.steps.into_iter().enumerate() {
            self.steps
                .entry((index, step.step))
                .or_default()
                .push(step.seconds);
        }
        for row in outcome.calibration {
            let errors = self
                .errors
                .entry((row.step, row.name, row.unit))
                .or_default();
            for (errors, reading) in errors.iter_mut().zip([row.before, row.after]) {
                errors.extend(
                    reading
                        .zip(row.reference)
                        .map(|(reading, truth)| reading - truth),
                );
            }
        }
    }

    pub fn finish(self) -> Statistics {
        let fixtures: Vec<FixtureYield> = (self.fixtures.into_iter())
            .map(|((station, bus), (units, failed))| FixtureYield {
                station,
                bus,
                units,
                failed,
            })
            .collect();
        let units: usize = fixtures.iter().map(|fixture| fixture.units).sum();
        let failed: usize = fixtures.iter().map(|fixture| fixture.failed).sum();
        let mut failures: Vec<Failures> = (self.failures.into_iter())
            .map(|(step, (units, last))| Failures { step, units, last })
            .collect();
        failures.sort_by_key(|failures| std::cmp::Reverse(failures.units));
        let time = |((_, step), seconds)| {
            Some(StepTime {
                step,
                seconds: Spread::of(seconds)?,
            })
        };
        let spread = |((step, name, unit), errors): (_, [Vec<f64>; 2])| {
            let [error_before, error_after] = errors.map(Spread::of);
            CalibrationSpread {
                step,
                name,
                unit,
                error_before,
                error_after,
            }
        };
        Statistics {
            units,
            passed: units - failed,
            failed,
            yield_percent: (units > 0)
                .then(|| significant(100.0 * (units - failed) as f64 / units as f64, 6)),
            failures,
            fixtures,
            cycle_seconds: Spread::of(self.cycles),
            steps: self.steps.into_iter().filter_map(time).collect(),
            calibration: self.errors.into_iter().map(spread).collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_spread_of_a_textbook_sample() {
        let spread = Spread::of(vec![9.0, 2.0, 4.0, 4.0, 4.0, 5.0, 5.0, 7.0]).unwrap();
        let expected = Spread {
            count: 8,
            min: 2.0,
            median: 4.5,
            mean: 5.0,
            max: 9.0,
            deviation: 2.13809,
        };
        assert_eq!(spread, expected);
        assert_eq!(Spread::of(Vec::new()), None);
    }
}
