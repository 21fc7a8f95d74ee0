//! Where a run's serials come from: a count, a list or a barcode scanner.

use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, RecvTimeoutError, TryRecvError};
use std::time::Duration;

use super::serials::{Serial, Supply, UsedSerials, too_few};
use crate::device::Watch;
use crate::effects::Effects;
use crate::error::Result;
use crate::files;

/// Where the user wants serials to come from.
pub enum SerialSource {
    From(Serial),
    List(PathBuf),
    /// The function starts to read the scanner, and gives its lines.
    Scanner(fn() -> Receiver<String>),
}

impl SerialSource {
    pub fn file(&self) -> Option<PathBuf> {
        match self {
            Self::List(path) => Some(path.clone()),
            Self::From(_) | Self::Scanner(_) => None,
        }
    }
}

/// What the person at the scanner should hear.
pub enum Scan {
    /// A label is wanted for the unit with this index among those asked for.
    Wanted(usize),
    /// A line has been typed, and so echoed.
    Typed,
    Rejected(String),
}

enum Source {
    Ready(Supply),
    Scanner(Scanner),
}

/// The serials of one run.
pub struct Serials {
    used: UsedSerials,
    source: Source,
}

impl Serials {
    pub fn open(source: SerialSource, record: Option<&Path>, effects: &Effects) -> Result<Self> {
        let source = match source {
            SerialSource::From(first) => Source::Ready(Supply::Count(Some(first))),
            SerialSource::List(path) => Source::Ready(Supply::list(
                &files::read_text(&path)?,
                &path.display().to_string(),
            )?),
            SerialSource::Scanner(start) => Source::Scanner(Scanner {
                start,
                lines: None,
                early: None,
            }),
        };
        Ok(Self {
            used: UsedSerials::open(record, effects)?,
            source,
        })
    }

    /// The next `count` as far as they can be known, which for a scanner is not at all.
    pub fn upcoming(&self, count: usize) -> Result<Vec<Serial>> {
        match &self.source {
            Source::Ready(supply) => Some(self.used.upcoming(supply, count))
                .filter(|serials| serials.len() == count)
                .ok_or_else(|| too_few(count)),
            Source::Scanner(_) => Ok(Vec::new()),
        }
    }

    /// Whether no more will come.
    pub fn are_used_up(&mut self) -> bool {
        match &mut self.source {
            Source::Ready(supply) => self.used.upcoming(supply, 1).is_empty(),
            Source::Scanner(scanner) => scanner.has_ended(),
        }
    }

    /// Reserves `count` serials for good, or none where there are fewer.
    pub fn take(
        &mut self,
        count: usize,
        watch: &Watch,
        mut tell: impl FnMut(Scan),
    ) -> Result<Option<Vec<Serial>>> {
        let scanner = match &mut self.source {
            Source::Ready(supply) => return self.used.reserve(supply, count),
            Source::Scanner(scanner) => scanner,
        };
        let mut scanned: Vec<Serial> = Vec::new();
        loop {
            tell(Scan::Wanted(scanned.len()));
            let Some(line) = scanner.line(watch)? else {
                return Ok(None);
            };
            tell(Scan::Typed);
            match line.parse::<Serial>() {
                _ if line.trim().is_empty() => {}
                Ok(serial)
                    if self.used.is_used(&serial)?
                        || scanned.iter().any(|s| s.key() == serial.key()) =>
                {
                    tell(Scan::Rejected(format!(
                        "serial {serial} has been used; scan another"
                    )));
                }
                Ok(serial) => scanned.push(serial),
                Err(why) => tell(Scan::Rejected(why)),
            }
            if scanned.len() == count {
                let mut labels = Supply::List(std::mem::take(&mut scanned).into());
                if let Some(serials) = self.used.reserve(&mut labels, count)? {
                    return Ok(Some(serials));
                }
                tell(Scan::Rejected(
                    "another run has just used one of those serials".into(),
                ));
            }
        }
    }
}

struct Scanner {
    start: fn() -> Receiver<String>,
    /// It starts late, because the question of consent reads the same input.
    lines: Option<Receiver<String>>,
    /// A line that came before it was asked for.
    early: Option<String>,
}

impl Scanner {
    fn lines(&mut self) -> &Receiver<String> {
        self.lines.get_or_insert_with(self.start)
    }

    fn has_ended(&mut self) -> bool {
        self.early.is_none()
            && match self.lines().try_recv() {
                Ok(line) => self.early.replace(line).is_some(),
                Err(why) => why == TryRecvError::Disconnected,
            }
    }

    fn line(&mut self, watch: &Watch) -> Result<Option<String>> {
        while self.early.is_none() {
            watch.check()?;
            match self.lines().recv_timeout(Duration::from_millis(50)) {
                Ok(line) => self.early = Some(line),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => break,
            }
        }
        Ok(self.early.take())
    }
}
