//! Listing, validating and importing the descriptions of chips.

use std::path::PathBuf;
use std::sync::Arc;

use indexmap::IndexMap;
use serde::Serialize;

use super::{Job, Outcome, path_text};
use crate::effects::{Files, Readers};
use crate::error::{Code, Error, Result};
use crate::profile::{self, Family, Profile, Version};
use crate::session::Session;
use crate::{files, formats};

#[derive(Debug, Serialize)]
pub struct ProfileSummary {
    pub name: String,
    pub summary: String,
    family: Family,
    pub firmware: Vec<Version>,
    pub parameters: usize,
    pub placed: usize,
    hash: String,
    evidence: IndexMap<String, String>,
    #[serde(skip)]
    pub readings: usize,
    #[serde(skip)]
    pub commands: usize,
}

impl ProfileSummary {
    fn of(profile: &Profile) -> Self {
        let chip = &profile.chip;
        Self {
            name: chip.name.clone(),
            summary: chip.summary.clone(),
            family: chip.family,
            firmware: chip.firmware.clone(),
            parameters: profile.parameters.len(),
            placed: profile.placed().count(),
            hash: profile.hash(),
            evidence: chip.evidence.clone(),
            readings: profile.readings.len(),
            commands: profile.commands.len(),
        }
    }
}

pub enum Profiles {
    List,
    /// Validates this file, or else the chip that is named, or else all that are built in.
    Check(Option<PathBuf>),
}

#[derive(Debug, Serialize)]
pub struct ProfilesReport {
    pub profiles: Vec<ProfileSummary>,
    #[serde(skip)]
    pub validated: bool,
}

impl Job for Profiles {
    type Report = ProfilesReport;

    fn files(&self) -> Files {
        match self {
            Self::List => Files::default(),
            Self::Check(file) => Files::reading(file),
        }
    }

    fn execute(&self, session: &mut Session) -> Outcome<ProfilesReport> {
        let chosen = match self {
            Self::List => None,
            Self::Check(None) => session.named_profile(None)?,
            Self::Check(Some(path)) => Some(files::read_profile(path, &session.warnings)?),
        };
        let profiles: Vec<Arc<Profile>> = match chosen {
            Some(profile) => vec![profile],
            None => profile::builtin_names()
                .into_iter()
                .map(profile::builtin)
                .collect::<Result<_>>()?,
        };
        let validated = matches!(self, Self::Check(_));
        let problems = profiles
            .iter()
            .filter(|_| validated)
            .flat_map(|profile| profile.problems());
        let problems = Vec::from_iter(problems);
        if !problems.is_empty() {
            return Err(Error::new(Code::File, problems.join("\n")).into());
        }
        Ok(ProfilesReport {
            profiles: profiles
                .iter()
                .map(|profile| ProfileSummary::of(profile))
                .collect(),
            validated,
        })
    }
}

/// Makes a profile from bqStudio's all-columns export.
pub struct Import {
    pub export: PathBuf,
    /// The built-in chip whose protocol, readings and commands it shares.
    pub like: String,
    pub output: Option<PathBuf>,
}

#[derive(Debug, Serialize)]
pub struct ImportReport {
    pub profile: ProfileSummary,
    /// The profile, where no file was named for it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub toml: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none", serialize_with = "path_text")]
    pub file: Option<PathBuf>,
    pub dry_run: bool,
    /// The warnings name the same things.
    #[serde(flatten)]
    losses: formats::Losses,
}

impl Job for Import {
    type Report = ImportReport;

    fn files(&self) -> Files {
        Files::reading([&self.export]).writing(&self.output)
    }

    fn execute(&self, session: &mut Session) -> Outcome<ImportReport> {
        let like = profile::builtin(&self.like)?;
        let imported = formats::import(&files::read_document(&self.export)?, &like)?;
        let effects = session.effects();
        effects.warnings.extend(imported.warnings);
        if let Some(path) = &self.output {
            effects.save(path, imported.text.as_bytes(), Readers::Anyone)?;
        }
        session.chip_name = Some(imported.profile.name().into());
        Ok(ImportReport {
            profile: ProfileSummary::of(&imported.profile),
            toml: self.output.is_none().then_some(imported.text),
            file: self.output.clone(),
            dry_run: effects.is_dry_run(),
            losses: imported.losses,
        })
    }
}
