//! The writes of one calibration, kept so that one backup and one undo cover them all.

use std::path::PathBuf;

use crate::device::Plan;
use crate::device::{Backup, restore_hint};
use crate::device::{Device, Undo};
use crate::device::{bq769x2::trims, differing};
use crate::effects::Effects;
use crate::error::{Code, Error, Result};
use crate::profile::{Memory, Profile, Span};
use crate::workflow::change::{self, Change};

/// What a chip held at the start, and what it should hold now.
pub struct Ledger {
    pub effects: Effects,
    /// As read at the start, so with factory trims in the place of zeros.
    pub found: Memory,
    pub now: Memory,
    /// The rows that may have changed, as they were stored.
    original: Memory,
    pub backup: Option<PathBuf>,
}

impl Ledger {
    /// Reads these spans, and all of a RAM that a reset could wipe meanwhile.
    pub fn open(device: &mut Device, mut spans: Vec<Span>, effects: &Effects) -> Result<Self> {
        spans.extend(device.lost_on_reset());
        let found = again_after_restart(device, |device| device.read(spans.clone()))?;
        Ok(Self {
            // The measurement that follows each write proves the address.
            effects: effects.allowing_unconfirmed(),
            now: found.clone(),
            found,
            original: Memory::default(),
            backup: None,
        })
    }

    /// The parameters that differ from the start.
    pub fn changes(&self, profile: &Profile) -> Vec<Change> {
        let changed = self.now.only(differing(profile, &self.now, &self.found));
        change::between(profile, &self.start(), &changed, false)
    }

    fn start(&self) -> Memory {
        let mut start = self.found.clone();
        start.overlay(&self.original);
        start
    }

    /// Writes through the one write path; `false` if the chip holds these bytes already.
    pub fn commit(&mut self, device: &mut Device, wanted: &Memory) -> Result<bool> {
        let spans = differing(&device.profile, wanted, &self.now);
        if spans.is_empty() {
            return Ok(false);
        }
        if self.backup.is_some() {
            self.protect(device, &spans)?;
        }

        let written = again_after_restart(device, |device| {
            let (held, wanted) = (self.now.clone(), wanted.clone());
            Plan { held, wanted }
                .attempt(device, &self.effects, self.undo_by())?
                .into_result()
        })?;
        match written {
            Some(written) if self.backup.is_none() => {
                (self.backup, self.original) = (Some(written.backup), written.before)
            }
            _ => {}
        }
        self.now.overlay(wanted);
        Ok(true)
    }

    /// Sees that the backup covers these spans, before they change.
    pub fn protect(&mut self, device: &mut Device, spans: &[Span]) -> Result<()> {
        let is_new = |span: &Span| self.original.get(*span).is_none();
        let spans: Vec<Span> = spans.iter().copied().filter(is_new).collect();
        if spans.is_empty() {
            return Ok(());
        }
        let trims = trims(&device.profile);
        let hidden = spans.iter().filter(|span| trims.contains(span));
        let zeros = hidden.flat_map(|span| span.addresses().map(|address| (address, 0)));
        let mut plan = Plan {
            held: self.found.only(spans.clone()),
            wanted: zeros.collect(),
        };
        plan.read_hidden_values(device)?;
        let mut backup = match &self.backup {
            Some(path) => Backup::load(path)?,
            None => Backup::with_identity(device)?,
        };
        backup.before.overlay(&plan.held);
        backup.marks = backup.marks.differing_from(&backup.marks.only(spans));
        let path = (self.backup.clone())
            .unwrap_or_else(|| self.effects.backups.path_for(&backup.chip, &backup.bus));
        backup.save(&path, &self.effects)?;
        self.original.overlay(&plan.held);
        self.backup = Some(path);
        Ok(())
    }

    /// Measures, and once more if that fails or a reset got in the way.
    pub fn measure<T>(
        &self,
        device: &mut Device,
        mut work: impl FnMut(&mut Device) -> Result<T>,
    ) -> Result<T> {
        let first = work(device);
        match &first {
            Err(error) if matches!(error.code, Code::Interrupted | Code::WrongKey) => return first,
            Err(_) => device.await_restart()?,
            Ok(_) => {}
        }
        if self.mend(device)? || first.is_err() {
            return work(device);
        }
        first
    }

    /// Puts back what a reset has wiped from RAM; `true` if there was any.
    pub fn mend(&self, device: &mut Device) -> Result<bool> {
        if device.lost_on_reset().is_empty() || self.effects.is_dry_run() {
            return Ok(false);
        }
        let mended = self.put(device, self.now.only(device.lost_on_reset()))?;
        if mended {
            device.warn("the chip was reset meanwhile, and its settings were written again");
        }
        Ok(mended)
    }

    /// Puts the old values back after `cause`, and gives the error that says how that went.
    pub fn undo(&mut self, device: &mut Device, cause: Error) -> Error {
        let Some(path) = self.backup.clone() else {
            self.now = self.found.clone();
            return cause;
        };
        let mut wanted = self.start().only(device.lost_on_reset());
        wanted.overlay(&self.original);
        if let Err(failure) = device.uninterrupted(|device| self.put(device, wanted)) {
            let path = path.display();
            return match [cause, failure] {
                [told, _] if told.code == Code::MayBeChanged => told,
                [cause, failure] => Error::new(
                    Code::MayBeChanged,
                    format!(
                        "{}; the old values could not be put back ({}), so the chip may be \
                         changed. The backup is {path}",
                        cause.message, failure.message
                    ),
                )
                .hint(restore_hint(&path)),
            };
        }
        self.now = self.found.clone();
        const BACK: &str = "; the old values are back";
        let (what, hint) = match cause.code {
            Code::MayBeChanged => (cause.message.split(';').next().unwrap_or_default(), None),
            _ => (cause.message.trim_end_matches(BACK), cause.hint),
        };
        Error {
            code: match cause.code {
                Code::Interrupted | Code::OutOfTolerance => cause.code,
                _ => Code::RolledBack,
            },
            message: format!("{what}{BACK}"),
            hint: hint.map(|hint| hint.trim_end_matches("; nothing was written").to_owned()),
            ..cause
        }
    }

    /// The first write saves the backup, which then covers the later ones.
    fn undo_by(&self) -> Undo<'_> {
        self.backup
            .as_deref()
            .map_or(Undo::NewBackup, Undo::CoveredBy)
    }

    /// Makes the chip hold `wanted`, whatever it holds now; `true` if that took a write.
    fn put(&self, device: &mut Device, wanted: Memory) -> Result<bool> {
        let written = again_after_restart(device, |device| {
            Plan::read(device, wanted.clone())?
                .attempt(device, &self.effects, self.undo_by())?
                .into_result()
        })?;
        Ok(written.is_some_and(|written| {
            // It holds a state that nobody wants back.
            if self.backup.is_none() {
                self.effects.discard(&written.backup);
            }
            true
        }))
    }
}

/// Tries once more where the chip fell silent, as it does for a while after a reset.
fn again_after_restart<T>(
    device: &mut Device,
    mut work: impl FnMut(&mut Device) -> Result<T>,
) -> Result<T> {
    work(device).or_else(|error| match error.code {
        Code::NoAnswer | Code::BadReply => device.await_restart().and_then(|()| work(device)),
        _ => Err(error),
    })
}
