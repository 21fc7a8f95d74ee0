//! A write from its backup to its outcome.

use std::path::{Path, PathBuf};

use super::{Clearance, Goal, Plan, differing};
use crate::device::{Backup, Device, restore_hint};
use crate::effects::Effects;
use crate::error::{Code, Error, Result};
use crate::profile::{Kind, Memory, Profile, Span};

/// Which backup undoes a write.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Undo<'a> {
    NewBackup,
    /// The write puts this backup back, and its errors name it. It saves a backup of its own too,
    /// which a plain `restore` passes over.
    Restoring(&'a Path),
    /// The write is part of a job whose backup covers it, so it saves none.
    CoveredBy(&'a Path),
}

impl Undo<'_> {
    /// The backup that the user should restore after a failure, if it exists already.
    pub fn earlier_backup(&self) -> Option<&Path> {
        match self {
            Self::NewBackup => None,
            Self::Restoring(path) | Self::CoveredBy(path) => Some(path),
        }
    }
}

/// A write that was made and read back.
#[derive(Debug, Clone)]
pub struct Written {
    pub backup: PathBuf,
    /// The stored bytes that it replaced. A plan that wants these undoes it.
    pub before: Memory,
}

/// What came of a write that passed its checks.
#[derive(Debug)]
#[must_use]
pub enum WriteOutcome {
    /// The chip already held the bytes, or this was a dry run.
    Unchanged,
    Written(Written),
    /// The write failed or was interrupted, and the old values are back.
    RolledBack(Error),
    /// The rollback failed too.
    MayBeChanged(Error),
}

impl WriteOutcome {
    pub fn into_result(self) -> Result<Option<Written>> {
        match self {
            Self::Unchanged => Ok(None),
            Self::Written(written) => Ok(Some(written)),
            Self::RolledBack(error) | Self::MayBeChanged(error) => Err(error),
        }
    }

    /// The outcome of a write that failed with `cause`, after the attempt to undo it.
    pub fn after_rollback(
        device: &Device,
        cause: Error,
        rollback: Result<()>,
        backup: &Path,
    ) -> Self {
        let Err(failure) = rollback else {
            let message = format!("{cause}; the old values are back");
            let mut error = if cause.is_interrupt() {
                Error::interrupted(message)
            } else {
                Error::new(Code::RolledBack, message)
            };
            error.hint = cause.hint.clone();
            return Self::RolledBack(error.because(cause));
        };
        let state = device.store().facts().after_failed_rollback;
        let message = format!(
            "{cause}; the rollback failed too ({failure}), so the chip may be changed.{} The \
             backup is {}",
            state.map_or(String::new(), |state| format!(" {state}")),
            backup.display()
        );
        let error = Error::in_doubt(message).because(cause);
        Self::MayBeChanged(error.hint(restore_hint(&backup.display())))
    }
}

/// A plan that has passed its checks and has its backup.
pub struct Transaction<'a> {
    pub plan: &'a mut Plan,
    pub clearance: Clearance,
    /// The bytes of the plan that differ from the chip's.
    pub changed: Memory,
    /// The old bytes that a rollback puts back.
    pub before: Memory,
    pub backup: Backup,
    /// The backup that an error names.
    pub restore_from: PathBuf,
    /// Where `backup` is saved, unless another backup covers this write.
    file: Option<PathBuf>,
    effects: &'a Effects,
}

impl<'a> Transaction<'a> {
    /// Reads and saves the whole of each parameter that changes, and all that a reset could lose.
    pub fn begin(
        device: &mut Device,
        plan: &'a mut Plan,
        effects: &'a Effects,
        clearance: Clearance,
        undo: Undo,
    ) -> Result<Self> {
        let profile = device.profile.clone();
        let changed = differing(&profile, &plan.wanted, &plan.held);
        let is_touched = |span: &Span| changed.iter().any(|changed| changed.overlaps(*span));
        let mut identity = Backup::identity_rows(&profile);
        identity.retain(|span| !is_touched(span));
        let mut scope = device.lost_on_reset();
        scope.extend(profile.placed().map(|(_, span)| span).filter(is_touched));
        scope.extend(&changed);
        device.read_missing(&mut plan.held, identity.iter().chain(&scope).copied())?;
        let before = plan.held.only(scope);

        // Keys go to disk only when they change. A row that may hide its stored value is added by
        // the family's transaction, once that has read it.
        let mut left_out = profile.secret_spans();
        left_out.retain(|span| !is_touched(span));
        left_out.extend(
            profile
                .placed()
                .filter(|(row, _)| row.trim)
                .map(|(_, span)| span),
        );
        let mut backup = Backup {
            before: before.differing_from(&before.only(left_out)),
            marks: plan.held.only(identity),
            by_restore: matches!(undo, Undo::Restoring(_)),
            ..Backup::of(device)
        };
        backup.undescribed = !backup.is_described_by(&profile);
        let (file, restore_from) = match undo {
            Undo::NewBackup => backup
                .save_new(effects)
                .map(|new| (Some(new.clone()), new))?,
            Undo::Restoring(path) => (Some(backup.save_new(effects)?), path.into()),
            Undo::CoveredBy(path) => (None, path.into()),
        };
        Ok(Self {
            changed: plan.wanted.only(changed),
            plan,
            clearance,
            before,
            backup,
            restore_from,
            file,
            effects,
        })
    }

    pub fn save_backup(&self) -> Result<()> {
        self.file
            .as_ref()
            .map_or(Ok(()), |file| self.backup.save(file, self.effects))
    }

    /// Deletes the backup of a write that has changed nothing.
    pub fn discard_backup(&self) {
        if let Some(file) = &self.file {
            self.effects.discard(file);
        }
    }

    pub fn goal(&self, profile: &Profile) -> Goal {
        let mut bytes = self.before.clone();
        bytes.overlay(&self.changed);
        Goal {
            bytes,
            filler: self.filler(profile),
            permit: self.clearance.permit,
        }
    }

    /// The settings that were just read and that the chip does not change by itself, so that
    /// writing them again changes nothing.
    fn filler(&self, profile: &Profile) -> Memory {
        let Plan { held, wanted } = &*self.plan;
        let steady = profile.placed().filter(|&(row, span)| {
            let is_steady = match wanted.get(span) {
                // A changed row is never filler, because the rollback wants other bytes there.
                Some(bytes) => row.kind != Kind::Secret && Some(bytes) == held.get(span),
                None => row.kind == Kind::Config,
            };
            is_steady && !row.trim && !row.unconfirmed
        });
        let mut known = held.clone();
        known.overlay(&self.before);
        let mut filler = known.only(steady.map(|(_, span)| span));
        // Two chemistries share many single bytes, and each would otherwise split a write.
        let tables = wanted.only(profile.image.chemistry);
        filler.overlay(&tables.differing_from(&tables.differing_from(held)));
        filler
    }

    /// Ends a transaction whose goal has been read back.
    pub fn finish(mut self, profile: &Profile) -> WriteOutcome {
        if self.changed.differing_from(&self.before).is_empty() {
            self.discard_backup();
            return WriteOutcome::Unchanged;
        }
        self.backup.new_marks = self
            .goal(profile)
            .bytes
            .only(Backup::identity_rows(profile));
        if !self.backup.new_marks.is_empty() {
            // If this fails, the backup on disk still undoes the write.
            let _ = self.save_backup();
        }
        self.written(profile)
    }

    pub fn written(self, profile: &Profile) -> WriteOutcome {
        let replaced = differing(profile, &self.goal(profile).bytes, &self.before);
        WriteOutcome::Written(Written {
            before: self.before.only(replaced),
            backup: self.file.unwrap_or(self.restore_from),
        })
    }

    /// Puts the old bytes back with `reach`, which Ctrl-C does not stop.
    pub fn roll_back<T>(
        self,
        device: &mut Device,
        cause: Error,
        reach: impl FnOnce(&mut Device, &Goal) -> Result<T>,
    ) -> WriteOutcome {
        let old = Goal {
            bytes: self.before.clone(),
            ..self.goal(&device.profile)
        };
        let rollback = device.uninterrupted(|device| reach(device, &old)).map(drop);
        WriteOutcome::after_rollback(device, cause, rollback, &self.restore_from)
    }
}
