//! Where a run's serials come from: a count, a list or a barcode scanner.

use std::io::BufRead;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, RecvTimeoutError, TryRecvError, channel};
use std::time::Duration;

use clap::Args;

use crate::device::Watch;
use crate::error::Result;
use crate::files;
use crate::workflow::line::serials::{Ledger, Serial, Supply, too_few};

#[derive(Debug, Clone, Args)]
#[group(multiple = false)]
pub struct SerialOptions {
    /// Count serials up from this one: 1000, 000100 or PK-0001
    #[arg(long, value_name = "N", value_parser = Serial::first)]
    serial_from: Option<Serial>,
    /// Take serials from a file, one a line
    #[arg(long, value_name = "FILE")]
    serial_list: Option<PathBuf>,
    /// Read each unit's serial from standard input, as a barcode scanner types it
    #[arg(long)]
    serial_scan: bool,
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
    ledger: Ledger,
    source: Source,
}

impl Serials {
    pub fn open(
        options: &SerialOptions,
        record: Option<&Path>,
        dry_run: bool,
    ) -> Result<Option<Self>> {
        let source = match (&options.serial_from, &options.serial_list) {
            (Some(first), _) => Source::Ready(Supply::Count(Some(first.clone()))),
            (_, Some(path)) => Source::Ready(Supply::list(
                &files::read_text(path)?,
                &path.display().to_string(),
            )?),
            _ if options.serial_scan => Source::Scanner(Scanner::default()),
            _ => return Ok(None),
        };
        let ledger = Ledger::open(record, dry_run)?;
        Ok(Some(Self { ledger, source }))
    }

    /// The next `count` as far as they can be known, which for a scanner is not at all.
    pub fn upcoming(&self, count: usize) -> Result<Vec<Serial>> {
        match &self.source {
            Source::Ready(supply) => Some(self.ledger.upcoming(supply, count))
                .filter(|serials| serials.len() == count)
                .ok_or_else(|| too_few(count)),
            Source::Scanner(_) => Ok(Vec::new()),
        }
    }

    /// Whether no more will come.
    pub fn are_used_up(&mut self) -> bool {
        match &mut self.source {
            Source::Ready(supply) => self.ledger.upcoming(supply, 1).is_empty(),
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
            Source::Ready(supply) => return self.ledger.reserve(supply, count),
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
                    if self.ledger.is_used(&serial)?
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
                if let Some(serials) = self.ledger.reserve(&mut labels, count)? {
                    return Ok(Some(serials));
                }
                tell(Scan::Rejected(
                    "another run has just used one of those serials".into(),
                ));
            }
        }
    }
}

/// Standard input, read by a thread of its own so that Ctrl-C is heard meanwhile.
#[derive(Default)]
struct Scanner {
    /// Started late, since the question of consent reads the same input.
    lines: Option<Receiver<String>>,
    early: Option<String>,
}

impl Scanner {
    fn lines(&mut self) -> &Receiver<String> {
        self.lines.get_or_insert_with(|| {
            let (sender, receiver) = channel();
            std::thread::spawn(move || {
                let mut lines = std::io::stdin()
                    .lock()
                    .split(b'\n')
                    .map_while(|line| line.ok());
                lines.try_for_each(|line| sender.send(String::from_utf8_lossy(&line).into_owned()))
            });
            receiver
        })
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
