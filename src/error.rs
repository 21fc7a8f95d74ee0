//! The error that users see: a stable code, what happened, and what to try.

use std::fmt;
use std::sync::Arc;

use crate::bus::{BusError, Fault};

/// The result of anything that can fail.
pub type Result<T> = std::result::Result<T, Error>;

/// Why a command failed. Each code has a fixed spelling in JSON and a fixed exit status.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Code {
    /// A check said no.
    Mismatch,
    /// A calibration missed its tolerance; the old values are back.
    OutOfTolerance,
    /// The command line is wrong.
    Usage,
    /// A file cannot be read, understood or written.
    File,
    /// The adapter is missing, busy or unfit, or a transfer failed.
    Bus,
    /// Nothing acknowledged the address.
    NoAnswer,
    /// The chip's reply stayed corrupt or late through every retry.
    BadReply,
    /// The chip's security state forbids this.
    Sealed,
    /// The chip did not take the key.
    WrongKey,
    /// Another chip answered than the one named, or it has to be named.
    WrongChip,
    /// The profile does not hold for this firmware.
    WrongFirmware,
    /// The pack is too low to write its flash.
    LowVoltage,
    /// This cannot be undone, and nobody said yes.
    NeedsConsent,
    /// Another precondition failed; no setting changed.
    Refused,
    /// Ctrl-C; no setting changed, or the old values are back.
    Interrupted,
    /// A write failed and the old values are back.
    RolledBack,
    /// A write failed and the chip may be changed.
    MayBeChanged,
}

impl Code {
    /// The exit status of the command-line tool.
    pub fn exit_status(self) -> u8 {
        use Code::*;
        match self {
            Mismatch | OutOfTolerance => 1,
            Usage | File => 2,
            Bus | NoAnswer | BadReply => 3,
            Sealed | WrongKey | WrongChip | WrongFirmware | LowVoltage | NeedsConsent | Refused => {
                4
            }
            Interrupted | RolledBack => 5,
            MayBeChanged => 6,
        }
    }
}

/// What went wrong and what to do about it.
#[derive(Debug, Clone, serde::Serialize)]
#[non_exhaustive]
pub struct Error {
    /// The kind of failure.
    pub code: Code,
    /// What happened and why. A bad file has one line for each of its problems.
    pub message: String,
    /// What to try.
    pub hint: Option<String>,
    #[serde(skip)]
    pub(crate) source: Option<Arc<dyn std::error::Error + Send + Sync>>,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(self.source.as_deref()?)
    }
}

// The source is only ever read, so a panic cannot leave it half changed.
impl std::panic::UnwindSafe for Error {}
impl std::panic::RefUnwindSafe for Error {}

impl Error {
    pub(crate) fn new(code: Code, message: impl Into<String>) -> Self {
        Self {
            code,
            message: bounded(message.into()),
            hint: None,
            source: None,
        }
    }

    /// Keeps the error that led to this one, for `source()`.
    pub(crate) fn because(mut self, cause: impl std::error::Error + Send + Sync + 'static) -> Self {
        self.source = Some(Arc::new(cause));
        self
    }

    pub(crate) fn hint(mut self, hint: impl Into<String>) -> Self {
        self.hint = Some(hint.into());
        self
    }

    pub(crate) fn usage(message: impl Into<String>) -> Self {
        Self::new(Code::Usage, message)
    }

    pub(crate) fn refused(message: impl Into<String>) -> Self {
        Self::new(Code::Refused, message)
    }

    /// A failure to `act` ("read", "write") on a file.
    pub(crate) fn io(act: &str, path: &std::path::Path, cause: impl Into<std::io::Error>) -> Self {
        let cause = cause.into();
        Self::new(
            Code::File,
            format!("cannot {act} {}: {cause}", path.display()),
        )
        .because(cause)
    }
}

/// Leaves out the middle of what only a huge file can make so long. The end may name a backup.
fn bounded(message: String) -> String {
    const HALF: usize = 200_000;
    const HALF_LINE: usize = 2000;
    let shorten = |text: &str, half: usize| {
        let head = text.char_indices().nth(half);
        match head.zip(text.char_indices().nth_back(half)) {
            Some(((end, _), (start, _))) if end < start => {
                format!("{} ... {}", &text[..end], &text[start..])
            }
            _ => text.to_owned(),
        }
    };
    if message.len() <= 2 * HALF_LINE {
        return message;
    }
    let lines: Vec<String> = message
        .lines()
        .map(|line| shorten(line, HALF_LINE))
        .collect();
    shorten(&lines.join("\n"), HALF)
}

impl From<BusError> for Error {
    fn from(error: BusError) -> Self {
        let code = match error.fault {
            Fault::Nack => Code::NoAnswer,
            Fault::Corrupt => Code::BadReply,
            Fault::BadSpec => Code::Usage,
            Fault::Timeout | Fault::Unsupported | Fault::Gone => Code::Bus,
        };
        Self {
            code,
            message: error.message.clone(),
            hint: error.hint.clone(),
            source: Some(Arc::new(error)),
        }
    }
}
