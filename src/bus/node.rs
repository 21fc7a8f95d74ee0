//! Opening a device node, and keeping other gaugectl processes off it.

use std::fs::{File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use super::{BusError, Fault};

/// Long enough for another process to finish an `apply` or a calibration.
const PATIENCE: Duration = Duration::from_secs(60);

/// Opens a node for reading and writing. `if_missing` is the cure for a path that is not there.
pub(super) fn open(path: &Path, if_missing: &str) -> Result<File, BusError> {
    let mut options = OpenOptions::new();
    options.read(true).write(true);
    // A serial port named by mistake must neither block the call nor become our terminal.
    #[cfg(target_os = "linux")]
    std::os::unix::fs::OpenOptionsExt::custom_flags(
        &mut options,
        libc::O_NOCTTY | libc::O_NONBLOCK,
    );
    options
        .open(path)
        .map_err(|cause| unopened(path, cause, if_missing))
}

/// The error, with its cure, for a node that would not open.
pub(super) fn unopened(path: &Path, cause: io::Error, if_missing: &str) -> BusError {
    let path = path.display();
    let (why, cure) = match cause.kind() {
        ErrorKind::NotFound => ("it does not exist".into(), if_missing.into()),
        ErrorKind::PermissionDenied => (
            "permission denied".into(),
            format!(
                "join the group that owns it (`ls -lL {path}`) and log in again, or install the \
                 udev rules in contrib/udev"
            ),
        ),
        _ => (cause.to_string(), SEE_ADAPTERS.to_owned()),
    };
    BusError::new(Fault::Gone, format!("cannot open {path}: {why}"))
        .hint(cure)
        .caused_by(cause)
}

/// The cure for naming something that is not an adapter.
pub(super) const SEE_ADAPTERS: &str = "`gaugectl adapters` lists what is attached";

/// Takes the node for as long as `file` stays open, waiting for an earlier holder.
///
/// The lock is on the node itself, so it holds through every link to it, needs no writable
/// directory, and ends with the process however that ends.
pub(super) fn lock(file: &File, name: &str) -> Result<(), BusError> {
    lock_within(file, name, PATIENCE)
}

/// Whoever is kept waiting by a lock. There is one to a process, as there is one Ctrl-C.
struct Attendant {
    interrupt: Arc<AtomicBool>,
    tell: fn(&str),
}

static ATTENDANT: OnceLock<Attendant> = OnceLock::new();

/// Has `tell` announce any long wait for an adapter, and lets `interrupt` end it.
pub fn attend_waits(interrupt: Arc<AtomicBool>, tell: fn(&str)) {
    ATTENDANT.get_or_init(|| Attendant { interrupt, tell });
}

fn lock_within(file: &File, name: &str, patience: Duration) -> Result<(), BusError> {
    let (start, attendant) = (Instant::now(), ATTENDANT.get());
    let mut untold = attendant;
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(()),
            Err(TryLockError::WouldBlock) => {}
            Err(TryLockError::Error(cause)) => {
                let message = format!("cannot lock {name}: {cause}");
                return Err(BusError::new(Fault::Gone, message).caused_by(cause));
            }
        }
        let waited = start.elapsed();
        if waited >= patience || attendant.is_some_and(|a| a.interrupt.load(Ordering::Relaxed)) {
            let seconds = waited.as_secs();
            let message = format!("{name} is busy: another process still has it after {seconds} s");
            return Err(BusError::new(Fault::Gone, message)
                .hint("let the other gaugectl finish, or stop its `log` or `status --watch`"));
        }
        if let Some(attendant) = untold.take_if(|_| waited > Duration::from_secs(1)) {
            (attendant.tell)(&format!(
                "waiting for another process to finish with {name}"
            ));
        }
        std::thread::sleep(Duration::from_millis(20));
    }
}

#[cfg(all(test, unix))]
mod tests {
    use super::*;

    #[test]
    fn the_lock_holds_through_a_link_until_the_node_is_closed() {
        let folder = tempfile::tempdir().unwrap();
        let (node, link) = (folder.path().join("node"), folder.path().join("link"));
        File::create(&node).unwrap();
        std::os::unix::fs::symlink(&node, &link).unwrap();

        let first = open(&node, "").unwrap();
        lock(&first, "node").unwrap();
        let second = open(&link, "").unwrap();
        let error = lock_within(&second, "link", Duration::ZERO).unwrap_err();
        assert!(error.message.starts_with("link is busy"), "{error}");

        drop(first);
        lock(&second, "link").unwrap();
    }
}
