//! The one gate for dry runs, consent, warnings and every file that is written.

mod consent;
mod files;
mod output;
mod warnings;

use std::path::PathBuf;

pub use consent::Consent;
pub use files::Files;
pub use output::Readers;
pub use warnings::Warnings;

use crate::device::Unconfirmed;
use crate::error::Result;
use crate::workflow::backup::Backups;

/// What a job may do to the chip and to the disk. A clone adds to the same warnings.
#[derive(Debug, Clone)]
pub struct Effects {
    /// Make every check and read, and write nothing.
    pub dry_run: bool,
    pub consent: Consent,
    pub unconfirmed: Unconfirmed,
    pub backups: Backups,
    /// The backup that this write puts back, if it is a restore.
    pub restoring: Option<PathBuf>,
    pub warnings: Warnings,
}

/// Proof that this is no dry run, and that the user has agreed to what cannot be undone. Only
/// [`Effects::permit`] makes one, and every function that changes a chip takes one.
#[derive(Debug, Clone, Copy)]
pub struct Permit(());

impl Default for Effects {
    fn default() -> Self {
        Self {
            dry_run: false,
            consent: Consent::Withheld,
            unconfirmed: Unconfirmed::Refuse,
            backups: Backups::usual(),
            restoring: None,
            warnings: Warnings::default(),
        }
    }
}

impl Effects {
    /// Whether this is a dry run. Reports say so; a change to the chip asks [`Effects::permit`].
    pub fn is_dry_run(&self) -> bool {
        self.dry_run
    }

    /// Keeps something that the user should know, whether the job succeeds or fails.
    pub fn warn(&self, warning: impl Into<String>) {
        self.warnings.add(warning);
    }

    /// Asks to change the chip. Each of `irreversible` says what cannot be undone, and needs
    /// consent. A dry run gets `None`, with a warning for each consent that a real run will need.
    pub fn permit(&self, irreversible: impl IntoIterator<Item = String>) -> Result<Option<Permit>> {
        for act in irreversible {
            if self.dry_run {
                self.warn(format!("this will need consent: {act}"));
            } else {
                self.consent.obtain(&act)?;
            }
        }
        Ok((!self.dry_run).then_some(Permit(())))
    }
}
