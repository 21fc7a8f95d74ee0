//! Giving a chip its keys.

use std::path::PathBuf;

use serde::Serialize;

use super::forecast::Forecast;
use super::outcome::{Findings, Summary};
use super::{ChipJob, Outcome, path_text};
use crate::device::{Device, Storage};
use crate::effects::{Effects, Files};
use crate::error::Result;
use crate::keys::KeyFile;
use crate::profile::Profile;
use crate::session::KeySource;
use crate::workflow::keys;
pub(crate) use crate::workflow::keys::Proof;

/// Writes new keys and proves them, as `gaugectl keys set` does, and gives a [`SetKeysReport`].
#[derive(Debug)]
#[non_exhaustive]
pub struct SetKeys {
    /// The new keys. Those that open the chip now are in the session's options.
    pub keys: KeySource,
    /// Proves the keys only by reading them back, even where a seal is allowed.
    pub no_seal: bool,
}

impl SetKeys {
    /// Sets these keys, with the strongest proof that has consent.
    pub fn new(keys: KeySource) -> Self {
        Self {
            keys,
            no_seal: false,
        }
    }
}

/// Which keys changed. It holds their names only.
#[derive(Debug, Serialize)]
pub struct SetKeysReport {
    #[serde(flatten)]
    pub(crate) keys: KeysReport,
    pub(crate) storage: Storage,
    /// The proof has sealed a gauge for the first time.
    #[serde(skip)]
    pub(crate) is_first_seal: bool,
}

#[derive(Debug, Serialize)]
pub struct KeysReport {
    #[serde(skip)]
    pub asked: Vec<&'static str>,
    pub changed: bool,
    /// Those that changed, or on a dry run would.
    pub changed_keys: Vec<&'static str>,
    pub proof: Proof,
    pub dry_run: bool,
    #[serde(serialize_with = "path_text")]
    backup: Option<PathBuf>,
}

impl KeysReport {
    pub fn new(report: keys::KeysReport, effects: &Effects) -> Self {
        Self {
            asked: report.asked,
            changed: !report.changed.is_empty(),
            changed_keys: report.changed,
            proof: report.proof,
            dry_run: effects.is_dry_run(),
            backup: report.backup,
        }
    }
}

impl ChipJob for SetKeys {
    type Checked<'a> = KeyFile;
    type Report = SetKeysReport;

    fn files(&self) -> Files {
        self.keys.files()
    }

    fn check(&self, profile: &Profile, effects: &Effects) -> Result<KeyFile> {
        let file = self.keys.read(&effects.warnings)?;
        keys::check_file(profile, &file).map(|()| file)
    }

    fn foresee(&self, _: KeyFile, forecast: &mut Forecast) -> Result<()> {
        // A first seal for the proof could not be undone, and a later step may yet fail the unit.
        forecast.step.gets_no_consent = true;
        Ok(())
    }

    fn run(&self, file: KeyFile, device: &mut Device, effects: &Effects) -> Outcome<SetKeysReport> {
        let proof = if self.no_seal {
            Proof::ReadBack
        } else {
            Proof::Unseal
        };
        let was_sealed = device.was_ever_sealed();
        let keys = KeysReport::new(keys::set(device, &file, proof, effects)?, effects);
        let storage = device.storage();
        Ok(SetKeysReport {
            is_first_seal: keys.proof == Proof::Unseal && !was_sealed && storage == Storage::Flash,
            storage,
            keys,
        })
    }

    fn summarize(SetKeysReport { keys, .. }: &SetKeysReport) -> Summary {
        Summary::changed(keys.changed).with(Findings::SetKeys {
            changed_keys: keys.changed_keys.clone(),
            proof: keys.proof,
        })
    }
}
