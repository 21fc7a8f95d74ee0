//! `verify` and `diff`: the same comparison, for a script and for a person.

use std::path::PathBuf;

use clap::Args;

use super::options::Kinds;
use super::table::{count, paragraph};
use super::{Output, Session, changes};
use crate::error::Result;
use crate::files;
use crate::workflow::apply::{Report, compare, compare_files, mismatch};

/// Check that the chip matches a file; exit 1 if it does not
#[derive(Debug, Clone, Args)]
#[command(after_help = "Example:\n  gaugectl --bus i2c:1 verify golden.toml")]
pub struct Verify {
    /// A .toml, .gg.csv, .gg, .srec or .bin file
    pub file: PathBuf,
    #[command(flatten)]
    pub kinds: Kinds,
}

impl Verify {
    pub fn run(&self, session: &mut Session) -> Result<Output> {
        let selection = self.kinds.selection()?;
        let (device, settings) = session.device_for(&self.file, &selection)?;
        let report = compare(device, &settings, &selection)?;
        Ok(render(
            &report,
            ["Chip", "File"],
            &format!("between the chip and {}", self.file.display()),
        ))
    }
}

/// Show how a file differs from the chip, or from another file; exit 1 if it does
#[derive(Debug, Clone, Args)]
#[command(after_help = "Example:\n  gaugectl diff golden.toml returned.gg.csv")]
pub struct Diff {
    /// A .toml, .gg.csv, .gg, .srec or .bin file
    pub file: PathBuf,
    /// Compare with this instead of the chip; what a file leaves out counts as shipped
    pub other: Option<PathBuf>,
    #[command(flatten)]
    pub kinds: Kinds,
}

impl Diff {
    pub fn run(&self, session: &mut Session) -> Result<Output> {
        let Some(other) = &self.other else {
            return Verify {
                file: self.file.clone(),
                kinds: self.kinds.clone(),
            }
            .run(session);
        };
        let (first, second) = (
            files::read_document(&session.path(&self.file))?,
            files::read_document(&session.path(other))?,
        );
        let profile = session
            .named_profile(Some(&first))?
            .map_or_else(|| session.profile(Some(&second)), Ok)?;
        let files = [&first.settings(&profile)?, &second.settings(&profile)?];
        let report = compare_files(
            &profile,
            files,
            &self.kinds.selection()?,
            &mut session.warnings,
        )?;
        let between = format!("between {} and {}", self.file.display(), other.display());
        Ok(render(&report, ["First", "Second"], &between).about(profile.name()))
    }
}

fn render(report: &Report, sides: [&str; 2], between: &str) -> Output {
    let error = mismatch(report, between);
    let summary = paragraph(&format!(
        "No difference in {} {between}.",
        count(report.compared, "parameter")
    ));
    let output = changes::render(report, sides, if error.is_none() { &summary } else { "" });
    Output {
        error,
        ..output.with("changed", false)
    }
}
