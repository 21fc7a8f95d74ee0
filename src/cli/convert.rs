//! `convert`: a file's settings in another format, without a chip.

use std::path::PathBuf;

use clap::Args;

use super::options::Kinds;
use super::table::{count, paragraph};
use super::{Output, Session, changes};
use crate::error::{Error, Result};
use crate::files::{self, Readers};
use crate::formats::FileFormat;
use crate::workflow::convert::convert;

/// Write a file's settings in another format, without a chip
#[derive(Debug, Clone, Args)]
#[command(after_help = "Example:\n  gaugectl convert golden.gg.csv golden.toml")]
pub struct Convert {
    /// A .toml, .gg.csv, .gg, .srec or .bin file
    #[arg(value_name = "IN")]
    input: PathBuf,
    /// The format follows the extension: .toml, .gg.csv, .gg, .srec, .bin, and for a BQ769x2 .gm.fs
    /// or .h
    #[arg(value_name = "OUT")]
    output: PathBuf,
    /// Give a .gg.csv the addresses, limits, formulas and bit names too
    #[arg(long)]
    all_columns: bool,
    #[command(flatten)]
    kinds: Kinds,
}

impl Convert {
    pub fn run(&self, session: &mut Session) -> Result<Output> {
        let (input, path) = (session.path(&self.input), session.path(&self.output));
        let format = match (FileFormat::of(&path)?, self.all_columns) {
            (format, false) => format,
            (FileFormat::GgCsv, true) => FileFormat::AllColumns,
            _ => return Err(Error::usage("--all-columns is for a .gg.csv")),
        };
        files::check_distinct(&input, &path)?;
        let document = files::read_document(&input)?;
        let (profile, selection) = (session.profile(Some(&document))?, self.kinds.selection()?);
        let converted = convert(&profile, &document, format, &selection, &session.warnings)?;
        let readers = match self.kinds.shows_secrets() {
            true => Readers::Owner,
            false => Readers::Anyone,
        };
        let verb = if session.options.dry_run {
            "Would save"
        } else {
            files::write(&path, &converted.bytes, readers)?;
            "Saved"
        };
        let what = match format.is_image() {
            true if readers == Readers::Anyone && !profile.secret_spans().is_empty() => {
                "the data flash, with its keys blanked,".into()
            }
            true => "the data flash".into(),
            false => count(converted.parameters, "parameter"),
        };
        let summary = paragraph(&format!("{verb} {what} to {}", path.display()));
        Ok(Output::new(changes::skipped(&converted.skipped) + &summary)
            .about(profile.name())
            .with("file", path.display().to_string())
            .with("converted", converted.parameters)
            .with("skipped", &converted.skipped)
            .with("dry_run", session.options.dry_run))
    }
}
