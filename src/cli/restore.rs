//! `restore`: undo a write.

use std::path::PathBuf;

use clap::Args;

use super::table::paragraph;
use super::{Output, Session, changes};
use crate::device::Backup;
use crate::error::Result;
use crate::profile;
use crate::workflow::restore::{Origin, restore};

/// Undo the last write to this unit, finished or not
#[derive(Debug, Clone, Args)]
#[command(after_help = "Example:\n  gaugectl --bus i2c:1 restore")]
pub struct Restore {
    /// A backup file; by default this unit's latest
    pub backup: Option<PathBuf>,
    /// Take the backup even if it seems to be from another unit
    #[arg(long, requires = "backup")]
    pub any_unit: bool,
}

impl Restore {
    pub fn run(&self, session: &mut Session) -> Result<Output> {
        let (effects, given) = (
            session.effects(),
            self.backup.as_deref().map(|path| session.path(path)),
        );
        // A backup names its chip, as a settings file does.
        let from_backup = match (session.named_profile(None)?, &given) {
            (None, Some(path)) => Some(Backup::load(path)?),
            (None, None) => effects.backups.last_on(&session.options.bus),
            (Some(_), _) => None,
        };
        let device = session.device_as(
            from_backup
                .map(|backup| profile::builtin(&backup.chip))
                .transpose()?,
        )?;
        let origin = if self.any_unit {
            Origin::AnyUnit
        } else {
            Origin::ThisUnit
        };
        let (report, used) = restore(device, given.as_deref(), origin, &effects)?;
        let mut output = match &report.keys {
            Some(keys) => super::keys::render(keys, effects.is_dry_run()),
            None => changes::render_write(
                &report,
                effects.is_dry_run(),
                device.storage() == crate::device::Storage::Ram,
            ),
        };
        output.text += &paragraph(&format!("The backup was {}", used.display()));
        Ok(output.with("restored", used.display().to_string()))
    }
}
