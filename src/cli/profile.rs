//! `profile`: the descriptions of chips.

use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};
use serde_json::{Value as Json, json};

use super::table::{Table, count, paragraph};
use super::{Output, Session};
use crate::error::{Code, Error, Result};
use crate::files::{self, Readers};
use crate::formats;
use crate::profile::{self, Profile};

/// List, check or import descriptions of chips
#[derive(Debug, Clone, Args)]
#[command(after_help = "Example:\n  gaugectl profile list")]
pub struct Profiles {
    #[command(subcommand)]
    action: Action,
}

#[derive(Debug, Clone, Subcommand)]
enum Action {
    /// List the built-in chips
    #[command(after_help = "Example:\n  gaugectl profile list")]
    List,
    /// Validate a profile: overlaps, limits, bits and names
    #[command(after_help = "Example:\n  gaugectl profile check my-chip.toml")]
    Check {
        /// A profile; by default that of --profile or --chip, or else all that are built in
        file: Option<PathBuf>,
    },
    /// Make a profile from bqStudio's all-columns export
    #[command(
        after_help = "Example:\n  gaugectl profile import r3.gg.csv --like bq40z50-r2 -o r3.toml"
    )]
    Import {
        /// A .gg.csv, saved with Export All Columns on (Window > Preferences > Data Memory)
        export: PathBuf,
        /// The built-in chip whose protocol, readings and commands it shares
        #[arg(long, value_name = "CHIP")]
        like: String,
        /// The profile to write [default: standard output]
        #[arg(short, long, value_name = "FILE")]
        output: Option<PathBuf>,
    },
}

impl Profiles {
    pub fn run(&self, session: &mut Session) -> Result<Output> {
        match &self.action {
            Action::List => list(),
            Action::Check { file } => check(session, file.as_deref()),
            Action::Import {
                export,
                like,
                output,
            } => import(session, export, like, output.as_deref()),
        }
    }
}

fn builtin() -> Result<Vec<std::sync::Arc<Profile>>> {
    profile::builtin_names()
        .into_iter()
        .map(profile::builtin)
        .collect()
}

fn summary(profile: &Profile) -> Json {
    let chip = &profile.chip;
    json!({
        "name": chip.name,
        "summary": chip.summary,
        "family": chip.family,
        "firmware": chip.firmware,
        "parameters": profile.parameters.len(),
        "placed": profile.placed().count(),
        "hash": profile.hash(),
        "evidence": chip.evidence,
    })
}

fn list() -> Result<Output> {
    let (profiles, mut table) = (
        builtin()?,
        Table::new(&["Chip", "Firmware", "Rows", "What it is"]),
    );
    for profile in &profiles {
        let versions: Vec<String> = profile
            .chip
            .firmware
            .iter()
            .map(ToString::to_string)
            .collect();
        let firmware = if versions.is_empty() {
            "by layout".into()
        } else {
            versions.join(", ")
        };
        table.row([
            profile.name(),
            &firmware,
            &profile.placed().count().to_string(),
            &profile.chip.summary,
        ]);
    }
    Ok(Output::new(table.to_string()).with(
        "profiles",
        profiles.iter().map(|p| summary(p)).collect::<Vec<Json>>(),
    ))
}

fn check(session: &mut Session, file: Option<&Path>) -> Result<Output> {
    let profiles = match file {
        Some(path) => vec![files::read_profile(&session.path(path))?],
        None => session
            .named_profile(None)?
            .map_or_else(builtin, |named| Ok(vec![named]))?,
    };
    let mut text = String::new();
    for profile in &profiles {
        session.warnings.extend(profile.warnings.clone());
        let problems = profile.problems();
        if !problems.is_empty() {
            return Err(Error::new(Code::File, problems.join("\n")));
        }
        let [parameters, readings, commands] = [
            (profile.parameters.len(), "parameter"),
            (profile.readings.len(), "reading"),
            (profile.commands.len(), "command"),
        ]
        .map(|(number, noun)| count(number, noun));
        text += &paragraph(&format!(
            "{} is valid: {parameters}, {readings}, {commands}.",
            profile.name()
        ));
    }
    Ok(Output::new(text).with(
        "profiles",
        profiles.iter().map(|p| summary(p)).collect::<Vec<Json>>(),
    ))
}

fn import(
    session: &mut Session,
    export: &Path,
    like: &str,
    output: Option<&Path>,
) -> Result<Output> {
    let (export, like) = (session.path(export), profile::builtin(like)?);
    let imported = formats::import(&files::read_document(&export)?, &like)?;
    session.warnings.extend(imported.warnings);
    let profile = &imported.profile;
    let report = Output::default()
        .about(profile.name())
        .with("profile", summary(profile));
    let Some(path) = output.map(|path| session.path(path)) else {
        return Ok(Output {
            text: imported.text.clone(),
            ..report.with("toml", imported.text)
        });
    };
    files::check_distinct(&export, &path)?;
    let verb = if session.options.dry_run {
        "Would save"
    } else {
        files::write(&path, imported.text.as_bytes(), Readers::Anyone)?;
        "Saved"
    };
    let text = paragraph(&format!(
        "{verb} the profile {} with {}. Use it with --profile {}",
        profile.name(),
        count(profile.parameters.len(), "parameter"),
        path.display()
    ));
    Ok(Output { text, ..report }.with("file", path.display().to_string()))
}
