//! `report`: what a line's record says.

use std::path::PathBuf;

use clap::Args;
use indexmap::IndexSet;

use super::table::{Table, count, paragraph};
use super::{Output, Session};
use crate::error::{Code, Error, Result};
use crate::files::{self, Readers};
use crate::formats::text::spreadsheet_text;
use crate::profile::{significant, tidy};
use crate::workflow::line::record::{self, Calibration, Unit};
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
        record::read(&path, &mut session.warnings, |unit| {
            units.extend((self.csv || self.output.is_some()).then(|| unit.clone()));
            tally.add(unit);
        })?;
        let statistics = tally.finish();
        let text = match &self.output {
            Some(output) => {
                let output = session.path(output);
                files::check_distinct(&path, &output)?;
                files::write(&output, export(&units)?.as_bytes(), Readers::Anyone)?;
                let saved = format!(
                    "Saved {} to {}",
                    count(units.len(), "unit"),
                    output.display()
                );
                format!("{}\n{}", render(&statistics), paragraph(&saved))
            }
            None if self.csv => export(&units)?,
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
            .for_each(|line| failures.note(&format!("latest: {line}")));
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
    let mut calibration = Table::new(&[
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
        calibration.row([
            &row.step.to_string(),
            &row.name,
            &row.unit,
            &range(row.error_before),
            &range(row.error_after),
            &deviation,
        ]);
    }
    let tables = [summary, failures, fixtures, steps, calibration].map(|table| table.to_string());
    Vec::from_iter(tables.into_iter().filter(|table| !table.is_empty())).join("\n")
}

/// A row for each unit, with columns for every signature and calibrated reading in the record.
fn export(units: &[Unit]) -> Result<String> {
    const FIRST: [&str; 14] = [
        "time",
        "station",
        "fixture",
        "bus",
        "serial",
        "result",
        "chip",
        "firmware",
        "seconds",
        "failed_step",
        "error",
        "recipe_hash",
        "profile_hash",
        "settings_hashes",
    ];
    let title = |row: &Calibration| format!("step {} {} ({})", row.step, row.name, row.unit);
    let signatures: IndexSet<&String> = units
        .iter()
        .flat_map(|unit| unit.marks.signatures.keys())
        .collect();
    let readings: IndexSet<String> = units
        .iter()
        .flat_map(|unit| &unit.outcome.calibration)
        .map(title)
        .collect();
    let text = |text: &str| spreadsheet_text(text).into_owned();
    let number = |number: Option<f64>| number.map_or(String::new(), |x| tidy(x).to_string());
    let mut header = Vec::from(FIRST.map(String::from));
    header.extend(signatures.iter().map(|name| text(name)));
    header.extend(
        readings.iter().flat_map(|title| {
            ["reference", "before", "after"].map(|part| format!("{title} {part}"))
        }),
    );
    let row = |unit: &Unit| {
        let (origin, outcome, hashes) = (&unit.origin, &unit.outcome, &unit.origin.hashes);
        let settings = hashes
            .settings
            .iter()
            .map(|(name, hash)| format!("{name}:{hash}"));
        let mut cells = vec![
            text(&origin.time),
            text(&origin.station),
            origin.fixture.to_string(),
            text(&origin.bus),
            unit.serial
                .as_ref()
                .map_or(String::new(), |serial| text(&serial.to_string())),
            if unit.ok { "PASS" } else { "FAIL" }.into(),
            text(&origin.chip),
            text(origin.firmware.as_deref().unwrap_or_default()),
            number(outcome.seconds),
            text(outcome.failed_step.as_deref().unwrap_or_default()),
            outcome.error.as_ref().map_or(String::new(), |error| {
                text(&error.message.replace('\n', "; "))
            }),
            text(&hashes.recipe),
            text(&hashes.profile),
            text(&Vec::from_iter(settings).join(" ")),
        ];
        let signature = |name: &&String| unit.marks.signatures.get(*name)?.as_u64();
        cells.extend(
            signatures
                .iter()
                .map(|name| signature(name).map_or(String::new(), |word| format!("0x{word:04X}"))),
        );
        let mut found = vec![[None; 3]; readings.len()];
        for row in &outcome.calibration {
            let place = readings
                .get_index_of(&title(row))
                .and_then(|index| found.get_mut(index));
            place
                .into_iter()
                .for_each(|place| *place = [row.reference, row.before, row.after]);
        }
        cells.extend(found.into_iter().flatten().map(number));
        cells
    };
    let mut writer = csv::Writer::from_writer(Vec::new());
    let failure = |cause: &dyn std::fmt::Display| {
        Error::new(Code::File, format!("cannot make the CSV: {cause}"))
    };
    for cells in [header].into_iter().chain(units.iter().map(row)) {
        writer
            .write_record(cells)
            .map_err(|cause| failure(&cause))?;
    }
    let bytes = writer.into_inner().map_err(|cause| failure(&cause))?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}
