//! `verify` and `diff`: the same comparison, for a script and for a person.

use std::path::{Path, PathBuf};

use clap::Args;

use super::line::Preview;
use super::options::Kinds;
use super::table::{Table, count, paragraph};
use super::{Output, Session, changes};
use crate::error::Result;
use crate::workflow::apply::{Report, compare, compare_files, mismatch};
use crate::workflow::line::serials::Serial;
use crate::workflow::line::{audit, record};
use crate::{files, profile};

/// Check that the chip matches a file; exit 1 if it does not
#[derive(Debug, Clone, Args)]
#[command(after_help = "Example:\n  \
    gaugectl --bus i2c:1 verify golden.toml\n  \
    gaugectl --bus i2c:1 verify units.jsonl")]
pub struct Verify {
    /// A .toml, .gg.csv, .gg, .srec or .bin file, or the record of a `run`
    pub file: PathBuf,
    /// The unit's serial in that record; by default the chip's own identity finds it
    #[arg(long, value_name = "N")]
    pub serial: Option<Serial>,
    #[command(flatten)]
    pub kinds: Kinds,
}

impl Verify {
    pub fn check(&self, preview: &mut Preview) -> Result<()> {
        let path = preview.session.path(&self.file);
        if self.serial.is_some() || record::is_record(&path) {
            return record::read(&path, &preview.session.warnings, drop);
        }
        check_file(&self.file, &self.kinds, preview)
    }

    pub fn run(&self, session: &mut Session) -> Result<Output> {
        let path = session.path(&self.file);
        if self.serial.is_some() || record::is_record(&path) {
            return against_record(&path, self.serial.as_ref(), session);
        }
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
    pub fn check(&self, preview: &mut Preview) -> Result<()> {
        let mut files = [&self.file].into_iter().chain(&self.other);
        files.try_for_each(|file| check_file(file, &self.kinds, preview))
    }

    pub fn run(&self, session: &mut Session) -> Result<Output> {
        let Some(other) = &self.other else {
            return Verify {
                file: self.file.clone(),
                serial: None,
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
        let report = compare_files(&profile, files, &self.kinds.selection()?, &session.warnings)?;
        let between = format!("between {} and {}", self.file.display(), other.display());
        Ok(render(&report, ["First", "Second"], &between).about(profile.name()))
    }
}

fn check_file(file: &Path, kinds: &Kinds, preview: &mut Preview) -> Result<()> {
    let settings = preview.settings(file)?;
    preview.resolve(&settings, &kinds.selection()?).map(drop)
}

/// Checks a chip, sealed or not, by the signatures that a line recorded for it.
fn against_record(path: &Path, serial: Option<&Serial>, session: &mut Session) -> Result<Output> {
    let (recorded, named) = (audit::chip_of(path)?, session.named_profile(None)?);
    let profile = named.or_else(|| profile::builtin(&recorded?).ok());
    let audit = audit::audit(session.device_as(profile)?, path, serial)?;
    let mut table = Table::new(&["", "Record", "Chip", "Result"]);
    for row in &audit.comparisons {
        let show = |value: &serde_json::Value| match (value.as_u64(), value.as_str()) {
            (Some(word), _) => format!("0x{word:04X}"),
            (_, text) => format!("{:.16}", text.unwrap_or_default()),
        };
        let chip = row.chip.as_ref().map_or("not given".into(), show);
        let result = if row.same { "same" } else { "DIFFERS" };
        table.row([&row.name, &show(&row.recorded), &chip, result]);
    }
    let (unit, error) = (&audit.unit, audit.mismatch());
    let mut text = table.to_string();
    if error.is_none() {
        let name = (unit.serial.as_ref()).map_or("the unit".into(), |s| format!("serial {s}"));
        text += &paragraph(&format!(
            "The chip matches {name}, which passed at {} on {}.",
            unit.origin.station, unit.origin.time
        ));
    }
    let output = Output::new(text)
        .with("serial", &unit.serial)
        .with("time", &unit.origin.time)
        .with("comparisons", &audit.comparisons)
        .with("changed", false);
    Ok(Output { error, ..output })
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
