//! Summing up a line's record.

use std::path::PathBuf;

use serde::Serialize;

use super::statistics::{Statistics, Tally};
use super::{csv, record};
use crate::effects::{Files, Readers};
use crate::job::{Job, Outcome};
use crate::session::Session;

pub struct SumUp {
    pub record: PathBuf,
    /// Puts the units into the report as CSV.
    pub as_csv: bool,
    /// Saves that CSV.
    pub output: Option<PathBuf>,
}

#[derive(Debug, Serialize)]
pub struct RecordReport {
    #[serde(flatten)]
    pub statistics: Statistics,
    #[serde(skip)]
    pub csv: Option<String>,
    #[serde(skip)]
    pub output: Option<PathBuf>,
    #[serde(skip)]
    pub dry_run: bool,
}

impl Job for SumUp {
    type Report = RecordReport;

    fn files(&self) -> Files {
        Files::reading([&self.record]).writing(&self.output)
    }

    fn execute(&self, session: &mut Session) -> Outcome<RecordReport> {
        let effects = session.effects();
        let mut tally = Tally::default();
        let mut units = (self.as_csv || self.output.is_some()).then(Vec::new);
        record::read(&self.record, &effects.warnings, |unit| {
            if let Some(units) = &mut units {
                units.push(unit.clone());
            }
            tally.add(unit);
        })?;
        let csv = units.as_deref().map(csv::export).transpose()?;
        if let Some((path, csv)) = self.output.as_ref().zip(csv.as_ref()) {
            effects.save(path, csv.as_bytes(), Readers::Anyone)?;
        }
        Ok(RecordReport {
            statistics: tally.finish(),
            csv,
            output: self.output.clone(),
            dry_run: effects.is_dry_run(),
        })
    }
}
