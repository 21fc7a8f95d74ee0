//! What the user says about the bus, the chip and its keys, and what a job may do.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::connect;
use crate::bus::{BusAddress, Speed};
use crate::effects::{Consent, Files, Warnings};
use crate::error::{Hazard, Result};
use crate::files;
use crate::keys::{KeyFile, Keys};

/// The options of a [`Session`](crate::Session) or a line. Each is the command line's option of
/// the same name.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Options {
    /// The adapters, as `--bus` names them. A session takes one, and a line one for each fixture.
    pub buses: Vec<String>,
    /// The built-in chip to expect. Without it, a file names the chip, or it is identified.
    pub chip: Option<String>,
    /// A file with your own description of the chip.
    pub profile: Option<PathBuf>,
    /// The keys that open a sealed chip. It is sealed again when the session is closed.
    pub keys: Option<KeySource>,
    /// Make every check and read, change no setting, and write no file but the trace.
    pub dry_run: bool,
    /// Whether what cannot be undone may be done.
    pub consent: Consent,
    /// The hazards that may go ahead. Consent does not cover them.
    pub allow: Vec<Hazard>,
    /// Write addresses for which the profile has weak evidence.
    pub allow_unconfirmed: bool,
    /// Leave SMBus packet error checking off.
    pub no_pec: bool,
    /// A file for every bus transfer, with keys masked.
    pub trace: Option<PathBuf>,
    /// The folder for backups, instead of `$XDG_STATE_HOME/gaugectl/backups`.
    pub backups: Option<PathBuf>,
    /// Set this flag, as on Ctrl-C, to stop the work at the next point where that is safe.
    pub interrupt: Arc<AtomicBool>,
    pub(crate) address: Option<BusAddress>,
    pub(crate) speed: Option<Speed>,
}

impl Options {
    /// The default options on one bus, such as `i2c:1` or `sim:bq769142`.
    pub fn on_bus(bus: &str) -> Self {
        Self {
            buses: vec![bus.into()],
            ..Self::default()
        }
    }

    /// Looks for the chip at this 7-bit address instead of its usual one.
    pub fn set_address(&mut self, address: u8) -> Result<()> {
        self.address = Some(super::seven_bit_address(address)?);
        Ok(())
    }

    /// The files that these options name.
    pub(crate) fn files(&self) -> Files {
        let of_buses = self.buses.iter().flat_map(|bus| connect::files(bus));
        let files = Files::reading(of_buses.chain(self.profile.clone())).writing(&self.trace);
        files.and(self.keys.as_ref().map(KeySource::files).unwrap_or_default())
    }
}

/// Where a chip's keys come from.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum KeySource {
    /// The keys that TI ships every chip with.
    Factory,
    /// A keys file, with the keys themselves or with a master secret.
    File(PathBuf),
}

impl KeySource {
    /// From a user's word: `default`, or a path that counts from `folder`.
    pub(crate) fn named(word: &str, folder: &Path) -> Self {
        match word {
            "default" => Self::Factory,
            path => Self::File(folder.join(path)),
        }
    }

    pub(crate) fn read(&self, warnings: &Warnings) -> Result<KeyFile> {
        match self {
            Self::Factory => Ok(KeyFile::Fixed(Keys::factory())),
            Self::File(path) => files::read_keys(path, warnings),
        }
    }

    pub(crate) fn files(&self) -> Files {
        let mut files = Files::default();
        if let Self::File(path) = self {
            files.keys.push(path.clone());
        }
        files
    }
}
