//! `report`: what a line's record says.

use std::path::{Path, PathBuf};

use clap::Args;

use super::output::saved;
use super::table::{Table, count, paragraph};
use super::{Built, Render, task};
use crate::line::report::{RecordReport, SumUp};
use crate::line::statistics::{Spread, Statistics};
use crate::profile::significant;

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
    pub fn task(self, folder: &Path) -> Built {
        task(SumUp {
            record: folder.join(self.file),
            as_csv: self.csv,
            output: self.output.map(|path| folder.join(path)),
        })
    }
}

impl Render for RecordReport {
    fn text(&self, _: bool) -> String {
        let Some(output) = &self.output else {
            return self.csv.clone().unwrap_or_else(|| render(&self.statistics));
        };
        let units = count(self.statistics.units, "unit");
        let closing = format!("{} {units} to {}", saved(self.dry_run), output.display());
        format!("{}\n{}", render(&self.statistics), paragraph(&closing))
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
        if let Some(line) = row.last.lines().next() {
            failures.note(1, &format!("latest: {line}"));
        }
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
