//! `check`: a file's mistakes and contradictions, without a chip.

use std::path::PathBuf;

use clap::Args;

use super::options::Kinds;
use super::table::{count, paragraph};
use super::{Output, Session, changes};
use crate::error::Result;
use crate::files;
use crate::workflow::apply::check;

/// Check a file without a chip, and show how it differs from a chip as shipped
#[derive(Debug, Clone, Args)]
#[command(after_help = "Example:\n  gaugectl check golden.gg.csv")]
pub struct Check {
    /// A .toml, .gg.csv, .gg, .srec or .bin file
    pub file: PathBuf,
    #[command(flatten)]
    pub kinds: Kinds,
}

impl Check {
    pub fn run(&self, session: &mut Session) -> Result<Output> {
        let document = files::read_document(&session.path(&self.file))?;
        let profile = session.profile(Some(&document))?;
        let report = check(
            &profile,
            &document.settings(&profile)?,
            &self.kinds.selection()?,
            &session.warnings,
        )?;
        let summary = paragraph(&format!(
            "{} is valid for a {}: {}, {} not as shipped.",
            self.file.display(),
            profile.name(),
            count(report.compared, "parameter"),
            report.changes.len()
        ));
        Ok(changes::render(&report, ["Shipped", "File"], &summary).about(profile.name()))
    }
}
