//! Reading and writing the user's files, with the limits and errors that all commands share.

use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;
use std::sync::Arc;

use zeroize::Zeroizing;

use crate::error::{Code, Error, Result};
use crate::formats::{Document, MAX_FILE, text};
use crate::keys::KeyFile;
use crate::profile::Profile;

/// The bytes of a file, unless it is larger than any real one.
pub fn read(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes))
        .map_err(|cause| Error::io("read", path, cause))?;
    if bytes.len() as u64 > MAX_FILE {
        return Err(Error::new(
            Code::File,
            format!(
                "{} is larger than the limit of {} MiB",
                path.display(),
                MAX_FILE >> 20
            ),
        ));
    }
    Ok(bytes)
}

/// The text of a file, however it was saved.
pub fn read_text(path: &Path) -> Result<String> {
    text::decode(&read(path)?, &path.display().to_string())
}

/// A settings file, export or image.
pub fn read_document(path: &Path) -> Result<Document> {
    Document::parse(&read(path)?, &path.display().to_string())
}

/// A user's own profile.
pub fn read_profile(path: &Path) -> Result<Arc<Profile>> {
    Profile::parse(&read_text(path)?, &path.display().to_string())
}

/// A keys file. One that every user of this computer can read adds a warning.
pub fn read_keys(path: &Path, warnings: &mut Vec<String>) -> Result<KeyFile> {
    let name = path.display().to_string();
    let file = KeyFile::parse(&Zeroizing::new(read(path)?), &name)?;
    #[cfg(unix)]
    if path.metadata().is_ok_and(|about| {
        about.is_file() && std::os::unix::fs::MetadataExt::mode(&about) & 0o004 != 0
    }) {
        warnings.push(format!(
            "every user of this computer can read {name}; `chmod 600` keeps it to you"
        ));
    }
    Ok(file)
}

/// Who may read a file that we write.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Readers {
    Anyone,
    /// It holds keys.
    Owner,
}

/// Creates a file, or empties one that exists.
pub fn create(path: &Path, readers: Readers) -> Result<File> {
    let open = || -> std::io::Result<File> {
        let mut options = File::options();
        options.write(true).create(true).truncate(true);
        #[cfg(unix)]
        if readers == Readers::Owner {
            use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
            let file = options.mode(0o600).open(path)?;
            // The mode applies only to a new file.
            if file.metadata()?.is_file() {
                file.set_permissions(PermissionsExt::from_mode(0o600))?;
            }
            return Ok(file);
        }
        options.open(path)
    };
    open().map_err(|cause| Error::io("write", path, cause))
}

/// Writes a whole file.
pub fn write(path: &Path, bytes: &[u8], readers: Readers) -> Result<()> {
    create(path, readers)?
        .write_all(bytes)
        .map_err(|cause| Error::io("write", path, cause))
}

/// Refuses to write a result over the file that it is made from.
pub fn check_distinct(input: &Path, output: &Path) -> Result<()> {
    match (input.canonicalize(), output.canonicalize()) {
        (Ok(a), Ok(b)) if a == b => {
            let message = format!("{} is the input, and would be lost", output.display());
            Err(Error::usage(message).hint("give the output another name"))
        }
        _ => Ok(()),
    }
}
