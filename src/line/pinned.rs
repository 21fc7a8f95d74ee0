//! The files that a run depends on, which must not change while it runs.

use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};

use crate::error::{Code, Error, Result};
use crate::files;

/// A file as it was when the recipe was checked.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PinnedFile {
    pub path: PathBuf,
    /// As the record names it. A keys file has none, because its hash would help to guess it.
    pub name: Option<String>,
    pub hash: String,
}

impl PinnedFile {
    pub fn unnamed(path: &Path) -> Result<Self> {
        let hash = hex::encode(Sha256::digest(files::read(path)?));
        Ok(Self {
            path: path.into(),
            name: None,
            hash,
        })
    }

    /// A file that the record names as the recipe in this folder does.
    pub fn named(path: &Path, folder: &Path) -> Result<Self> {
        let whole = path.to_string_lossy();
        let name = whole.strip_prefix(&*folder.join("").to_string_lossy());
        Ok(Self {
            name: Some(name.unwrap_or(&whole).into()),
            ..Self::unnamed(path)?
        })
    }

    pub fn check_unchanged(&self) -> Result<()> {
        if Self::unnamed(&self.path)?.hash == self.hash {
            return Ok(());
        }
        let message = format!("{} has changed since the run began", self.path.display());
        Err(Error::new(Code::File, message).hint("start the run again, so that it is checked"))
    }
}
