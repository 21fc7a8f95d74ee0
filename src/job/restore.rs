//! Putting a backup back on the unit that it came from.

use std::path::PathBuf;
use std::sync::Arc;

use serde::Serialize;

use super::forecast::{Forecast, not_a_step};
use super::keys::KeysReport;
use super::{ChipJob, Outcome, WriteReport};
use crate::device::Backup;
use crate::device::Device;
use crate::effects::{Effects, Files};
use crate::error::Result;
use crate::profile::{self, Profile};
use crate::session::Session;
use crate::workflow::restore::{Origin, restore};

/// Undoes a write, finished or not, as `gaugectl restore` does, and gives a [`RestoreReport`].
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Restore {
    /// The backup to put back, instead of this unit's latest.
    pub backup: Option<PathBuf>,
    /// Takes that backup even if it seems to be from another unit.
    pub any_unit: bool,
}

/// What a restore put back.
#[derive(Debug, Serialize)]
pub struct RestoreReport {
    #[serde(flatten)]
    pub(crate) what: Restored,
    /// The backup that was used.
    pub(crate) restored: String,
}

#[derive(Debug, Serialize)]
#[serde(untagged)]
pub enum Restored {
    Settings(WriteReport),
    /// Keys that are no parameters.
    Keys(KeysReport),
}

impl RestoreReport {
    /// Whether the chip differed from the backup.
    pub fn changed(&self) -> bool {
        match &self.what {
            Restored::Settings(report) => report.changed,
            Restored::Keys(report) => report.changed,
        }
    }
}

impl ChipJob for Restore {
    type Checked<'a> = ();
    type Report = RestoreReport;

    fn files(&self) -> Files {
        Files::reading(&self.backup)
    }

    /// A backup names its chip, as a settings file does.
    fn choose_chip(&self, session: &mut Session) -> Result<Option<Arc<Profile>>> {
        let backup = match (session.named_profile(None)?, &self.backup) {
            (None, Some(path)) => Some(Backup::load(path)?),
            (None, None) => session.effects().backups.last_on(&session.options.buses),
            (named, _) => return Ok(named),
        };
        backup
            .map(|backup| profile::builtin(&backup.chip))
            .transpose()
    }

    fn check(&self, _: &Profile, _: &Effects) -> Result<()> {
        Ok(())
    }

    fn foresee(&self, (): (), _: &mut Forecast) -> Result<()> {
        Err(not_a_step())
    }

    fn run(&self, (): (), device: &mut Device, effects: &Effects) -> Outcome<RestoreReport> {
        let origin = if self.any_unit {
            Origin::AnyUnit
        } else {
            Origin::ThisUnit
        };
        let (mut report, used) = restore(device, self.backup.as_deref(), origin, effects)?;
        Ok(RestoreReport {
            what: match report.keys.take() {
                Some(keys) => Restored::Keys(KeysReport::new(keys, effects)),
                None => Restored::Settings(WriteReport::new(report, device, effects)),
            },
            restored: used.display().to_string(),
        })
    }
}
