//! `report`: what a line's record says.

mod units;

use std::path::PathBuf;

use clap::Args;

use super::table::{Table, count, paragraph};
use super::{Output, Session};
use crate::error::Result;
use crate::files::{self, Readers};
use crate::profile::significant;
use crate::workflow::line::record;
use crate::workflow::line::statistics::{Spread, Statistics, Tally};

/// Show a record's yield, failures, cycle time and calibration spread
#[derive(Debug, Clone, Args)]
#[command(after_help = "Example:\n  gaugectl report units.jsonl -o units.csv")]
pub struct Report {
    /// What `run --record` wrote
    file: PathBuf,
    /// Print one CSV row a unit instead
    #[arg(long)]
    csv: bool,
    /// Write that CSV to a file
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
}

impl Report {
    pub fn run(&self, session: &mut Session) -> Result<Output> {
        let (path, mut tally, mut units) = (session.path(&self.file), Tally::default(), Vec::new());
        record::read(&path, &session.warnings, |unit| {
            units.extend((self.csv || self.output.is_some()).then(|| unit.clone()));
            tally.add(unit);
        })?;
        let statistics = tally.finish();
        let text = match &self.output {
            Some(output) => {
                let output = session.path(output);
                files::check_distinct(&path, &output)?;
                files::write(&output, units::export(&units)?.as_bytes(), Readers::Anyone)?;
                let saved = format!(
                    "Saved {} to {}",
                    count(units.len(), "unit"),
                    output.display()
                );
                format!("{}\n{}", render(&statistics), paragraph(&saved))
            }
            None if self.csv => units::export(&units)?,
            None => render(&statistics),
        };
        Ok(Output::new(text).with_all(statistics))
    }
}

fn render(all: &Statistics) -> String {
    let Some(percent) = all.yield_percent else {
        return "The record has no units.\n".into();
    };
    let mut summary = Table::default();
    // Rounding must not turn a failure into 100 %.
    let percent = (percent * 10.0).floor() / 10.0;
    summary.row([
        "Yield",
        &format!(
            "{percent:.1} %: {} passed, {} failed",
            all.passed, all.failed
        ),
    ]);
    if let Some(Spread {
        median, min, max, ..
    }) = all.cycle_seconds
    {
        summary.row([
            "Cycle time",
            &format!("median {median:.1} s, from {min:.1} to {max:.1} s"),
        ]);
    }
    let mut failures = Table::new(&["Failed", "At step"]);
    for row in &all.failures {
        failures.row([&row.units.to_string(), &row.step]);
        row.last
            .lines()
            .take(1)
            .for_each(|line| failures.note(1, &format!("latest: {line}")));
    }
    let mut fixtures = Table::new(&["Failed", "Of", "Station", "Bus"]);
    for row in all.fixtures.iter().filter(|row| row.failed > 0) {
        fixtures.row([
            &row.failed.to_string(),
            &row.units.to_string(),
            &row.station,
            &row.bus,
        ]);
    }
    let mut steps = Table::new(&["Median", "Longest", "Step"]);
    for row in &all.steps {
        let [median, max] =
            [row.seconds.median, row.seconds.max].map(|time| format!("{time:.2} s"));
        steps.row([&median, &max, &row.step]);
    }
    let calibration = calibration_table(all);
    let tables = [summary, failures, fixtures, steps, calibration].map(|table| table.to_string());
    Vec::from_iter(tables.into_iter().filter(|table| !table.is_empty())).join("\n")
}

fn calibration_table(all: &Statistics) -> Table {
    let mut table = Table::new(&[
        "Step",
        "Calibrated",
        "Unit",
        "Error before",
        "Error after",
        "Deviation",
    ]);
    for row in &all.calibration {
        let short = |x: f64| significant((x * 100.0).round() / 100.0, 4) + 0.0;
        let range = |errors: Option<Spread>| {
            errors.map_or(String::new(), |e| {
                format!("{} to {}", short(e.min), short(e.max))
            })
        };
        let deviation = row
            .error_after
            .map_or(String::new(), |errors| short(errors.deviation).to_string());
        table.row([
            &row.step.to_string(),
            &row.name,
            &row.unit,
            &range(row.error_before),
            &range(row.error_after),
            &deviation,
        ]);
    }
    table
}
