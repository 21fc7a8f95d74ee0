//! The files that a job reads and writes, checked against each other before any is written.

use std::path::{Path, PathBuf};

use super::output::Destination;
use crate::error::{Error, Result};

/// Every file of one command.
#[derive(Debug, Clone, Default)]
pub struct Files {
    pub inputs: Vec<PathBuf>,
    /// Inputs that hold keys. A record never names them, because a hash helps to guess a key.
    pub keys: Vec<PathBuf>,
    pub outputs: Vec<PathBuf>,
}

impl Files {
    pub fn reading(inputs: impl IntoIterator<Item = impl Into<PathBuf>>) -> Self {
        Self {
            inputs: inputs.into_iter().map(Into::into).collect(),
            ..Self::default()
        }
    }

    pub fn writing(mut self, outputs: impl IntoIterator<Item = impl Into<PathBuf>>) -> Self {
        self.outputs.extend(outputs.into_iter().map(Into::into));
        self
    }

    pub fn and(mut self, other: Self) -> Self {
        self.inputs.extend(other.inputs);
        self.keys.extend(other.keys);
        self.writing(other.outputs)
    }

    /// Refuses an output that is also an input or another output, by whatever name or link.
    pub fn check(&self) -> Result<()> {
        for (index, output) in self.outputs.iter().enumerate() {
            let is_same = |other: &PathBuf| is_same_file(output, other);
            let why = if self.inputs.iter().chain(&self.keys).any(is_same) {
                "is an input of this command, and would be lost"
            } else if self.outputs.iter().take(index).any(is_same) {
                "is named twice: two outputs cannot go to the same file"
            } else {
                continue;
            };
            let message = format!("{} {why}", output.display());
            return Err(Error::usage(message).hint("give the output another name"));
        }
        Ok(())
    }
}

/// Pipes and devices hold nothing that could be lost, so they equal no file.
fn is_same_file(a: &Path, b: &Path) -> bool {
    let (Destination::File(a), Destination::File(b)) = (Destination::of(a), Destination::of(b))
    else {
        return false;
    };
    #[cfg(unix)]
    if let (Ok(a), Ok(b)) = (a.metadata(), b.metadata()) {
        use std::os::unix::fs::MetadataExt;
        return (a.dev(), a.ino()) == (b.dev(), b.ino());
    }
    a == b
}
