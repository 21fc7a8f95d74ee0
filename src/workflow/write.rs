//! The one write path: plan, check, back up, write, read back, and on failure roll back.

use std::path::{Path, PathBuf};

use super::backup::{Backup, restore_hint};
use super::change::{self, Change};
use super::converge::{Convergence, End, differing, read_stored, trims};
use crate::device::{Device, Unconfirmed, UpdateMode};
use crate::effects::Effects;
use crate::error::{Code, Error, Result};
use crate::profile::{Kind, Memory, Profile, Security, Span};

/// What is known of a BQ769x2 that could not be taken out of CONFIG_UPDATE.
pub(super) const MAY_BE_UPDATING: &str = "the chip may be in CONFIG_UPDATE with its FETs off";
/// The cure for that.
pub(super) const LEAVE_UPDATING: &str =
    "once it answers again, run `gaugectl command EXIT_CFGUPDATE`";

/// The bytes that a chip should hold, beside those that it does.
#[derive(Debug, Clone)]
pub struct Plan {
    /// Just read, and covering at least `wanted`.
    pub held: Memory,
    pub wanted: Memory,
}

/// A write that was made and read back.
#[derive(Debug, Clone)]
pub struct Written {
    pub backup: PathBuf,
    /// The stored bytes that it replaced; a plan that wants these undoes it.
    pub before: Memory,
}

impl Plan {
    /// Reads what the chip holds in the places of `wanted`.
    pub fn read(device: &mut Device, wanted: Memory) -> Result<Self> {
        Ok(Self {
            held: device.read(wanted.spans())?,
            wanted,
        })
    }

    /// The parameters that differ.
    pub fn changes(&self, profile: &Profile, show_secrets: bool) -> Vec<Change> {
        change::between(profile, &self.held, &self.wanted, show_secrets)
    }

    fn differing(&self, profile: &Profile) -> Vec<Span> {
        differing(profile, &self.wanted, &self.held)
    }

    /// Outside CONFIG_UPDATE a factory trim and a written gain look alike, so where a 0 is wanted
    /// this looks inside. The FETs are off for that moment.
    pub fn look_behind_trims(&mut self, device: &mut Device) -> Result<()> {
        let hidden: Vec<Span> = trims(&device.profile)
            .into_iter()
            .filter(|&span| self.wanted.is_zero(span) && !self.held.is_zero(span))
            .collect();
        if hidden.is_empty() || device.update_mode()? == Some(UpdateMode::Inside) {
            return Ok(());
        }
        device.require(Security::FullAccess)?;
        device.warn(
            "a gain of 0 can be checked only inside CONFIG_UPDATE, so the FETs were off for a \
             moment",
        );
        let stored = enter_and_read(device, hidden);
        let left = device.set_updating(false);
        self.held.overlay(&stored?);
        left
    }

    /// Makes the chip hold `wanted`. `None` means that it already did, or that this was a dry run.
    /// Afterwards `held` has the old values as they were stored.
    pub fn commit(&mut self, device: &mut Device, effects: &Effects) -> Result<Option<Written>> {
        self.write(device, effects, End::Running)
    }

    /// As [`Plan::commit`], but a BQ769x2 stays in CONFIG_UPDATE, so nothing takes effect yet.
    pub fn stage(&mut self, device: &mut Device, effects: &Effects) -> Result<Option<Written>> {
        self.write(device, effects, End::Updating)
    }

    fn write(
        &mut self,
        device: &mut Device,
        effects: &Effects,
        end: End,
    ) -> Result<Option<Written>> {
        let profile = device.profile.clone();
        if self.differing(&profile).is_empty() {
            return Ok(None);
        }
        self.check(device, effects)?;
        if effects.dry_run {
            return self.look_behind_trims(device).map(|()| None);
        }
        let (mut backup, path) = self.back_up(device, effects)?;
        let restorable = effects.restoring.as_ref().unwrap_or(&path);
        let was_inside = device
            .update_mode()
            .map_err(|error| abandon(device, &path, true, error))?
            == Some(UpdateMode::Inside);
        let goal = self.enter(device, &mut backup).and_then(|goal| {
            if device.is_volatile() {
                backup.save(&path).map(|()| goal)
            } else {
                Ok(goal)
            }
        });
        let (before, goal) = goal.map_err(|error| abandon(device, &path, was_inside, error))?;
        let filler = self.filler(&profile, &before);
        let mut forward = Convergence::new(&goal, &filler, end);
        match forward.run(device, Some(before.clone())) {
            Ok(()) if before == goal => {
                let _ = std::fs::remove_file(&path);
                Ok(None)
            }
            Ok(()) => {
                if forward.shows_resets {
                    device.unburnt = Some(restorable.clone());
                }
                let identity = profile.placed().filter(|(p, _)| p.kind == Kind::Identity);
                backup.new_marks = goal.only(identity.map(|(_, span)| span));
                if !backup.new_marks.is_empty() {
                    // The write is done, and the backup on disk undoes it without this.
                    let _ = backup.save(&path);
                }
                Ok(Some(Written {
                    backup: path,
                    before: before.only(differing(&profile, &goal, &before)),
                }))
            }
            Err(error) if !forward.wrote && !device.is_volatile() => {
                Err(abandon(device, &path, was_inside, error))
            }
            Err(error) => {
                let back = Convergence::new(&before, &filler, end);
                Err(roll_back(device, back, error, restorable))
            }
        }
    }

    /// As [`Plan::commit`], on a chip with settings in RAM, where `script` makes the writes.
    pub fn commit_by(
        &mut self,
        device: &mut Device,
        effects: &Effects,
        script: impl FnOnce(&mut Device) -> Result<()>,
    ) -> Result<Option<PathBuf>> {
        let profile = device.profile.clone();
        self.check(device, effects)?;
        if effects.dry_run {
            return Ok(None);
        }
        let (mut backup, path) = self.back_up(device, effects)?;
        let entered = self.enter(device, &mut backup);
        // The script expects the chip as it was found.
        let left = device.uninterrupted(|device| device.set_updating(false));
        left.map_err(|error| {
            error.hint(format!(
                "no setting changed, but {MAY_BE_UPDATING}; {LEAVE_UPDATING}"
            ))
        })?;
        let (before, _) = entered?;
        backup.save(&path)?;
        let Err(error) = script(device).and_then(|()| self.read_back(device)) else {
            return Ok(Some(path));
        };
        let filler = self.filler(&profile, &before);
        let back = Convergence::new(&before, &filler, End::Running);
        Err(roll_back(device, back, error, &path))
    }

    /// Proves that the chip holds `wanted`, after writes that were not made from this plan.
    fn read_back(&self, device: &mut Device) -> Result<()> {
        let profile = device.profile.clone();
        let trims = trims(&profile);
        let mut held = device.read(self.wanted.spans())?;
        if trims.iter().any(|&trim| self.wanted.get(trim).is_some()) {
            let inside = device.update_mode()? == Some(UpdateMode::Inside);
            held.overlay(&enter_and_read(device, trims)?);
            device.set_updating(inside)?;
        }
        match change::between(&profile, &held, &self.wanted, false).first() {
            Some(change) => Err(Error::new(
                Code::Mismatch,
                format!("{} does not read back as it was written", change.name()),
            )),
            None => Ok(()),
        }
    }

    /// Refuses to change a row whose address rests on weak evidence, unless that is allowed.
    pub fn check_confirmed(&self, profile: &Profile, unconfirmed: Unconfirmed) -> Result<()> {
        let changes = self.changes(profile, false);
        let doubtful: Vec<&str> = changes
            .iter()
            .filter(|c| c.parameter.unconfirmed)
            .map(Change::name)
            .collect();
        if !doubtful.is_empty() && unconfirmed == Unconfirmed::Refuse {
            return Err(Error::refused(format!(
                "the address of {} is unconfirmed: it rests on neighbouring rows alone",
                doubtful.join(", ")
            ))
            .hint(
                "pass --allow-unconfirmed to write it anyway, or confirm it with `gaugectl profile \
                 import`; nothing was written",
            ));
        }
        Ok(())
    }

    /// Each bit that this would set and that takes consent, in words.
    pub fn irreversible(&self, profile: &Profile) -> Vec<String> {
        let mut acts = Vec::new();
        for change in self.changes(profile, false) {
            let word = |memory: &Memory| change.parameter.load(memory).and_then(|raw| raw.int());
            let newly_set = word(&self.wanted).unwrap_or(0) & !word(&self.held).unwrap_or(0);
            let fields = change.parameter.format.fields().iter();
            acts.extend(
                fields
                    .filter(|field| field.extract(newly_set) != 0)
                    .filter_map(|field| {
                        let why = field.consent.as_ref()?;
                        Some(format!("setting {}.{}: {why}", change.name(), field.name))
                    }),
            );
        }
        acts
    }

    /// Every precondition, and last of all the consent.
    fn check(&mut self, device: &mut Device, effects: &Effects) -> Result<()> {
        let profile = device.profile.clone();
        device.check_writable(effects.unconfirmed)?;
        self.check_confirmed(&profile, effects.unconfirmed)?;
        let supply = device.check_flash_takes_writes(&mut self.held)?;
        let limit = profile
            .roles
            .flash_voltage
            .as_ref()
            .and_then(|limit| Some((&limit.name, limit.value(&self.wanted)?)));
        if let Some((name, limit)) =
            limit.filter(|(_, limit)| supply.is_some_and(|supply| limit.to("mV") > Some(supply)))
        {
            device.warn(format!(
                "{name} = {limit} is above the pack's voltage, so the gauge will drop later \
                 writes, a restore included"
            ));
        }
        effects.permit(self.irreversible(&profile))?;
        device.watch.check()
    }

    /// Saves the backup, as far as it can be known outside CONFIG_UPDATE.
    fn back_up(&mut self, device: &mut Device, effects: &Effects) -> Result<(Backup, PathBuf)> {
        let profile = device.profile.clone();
        let changed = self.differing(&profile);
        let untouched = |span: &Span| !changed.iter().any(|changed| changed.overlaps(*span));
        let identity: Vec<Span> = profile
            .placed()
            .filter(|(p, _)| p.kind == Kind::Identity)
            .map(|(_, span)| span)
            .filter(untouched)
            .collect();
        let scope = self.scope(device);
        device.read_missing(&mut self.held, identity.iter().chain(&scope).copied())?;
        let trims = trims(&profile);
        let known = scope.into_iter().filter(|span| !trims.contains(span));
        let before = self.without_keys(&profile, self.held.only(known));
        let mut backup = Backup {
            before,
            marks: self.held.only(identity),
            by_restore: effects.restoring.is_some(),
            ..Backup::of(device)
        };
        backup.undescribed = !backup.is_described_by(&profile);
        let path = effects.backups.add(&backup)?;
        Ok((backup, path))
    }

    /// What the write answers for: the changed bytes, the whole of each parameter that they lie
    /// in, and all of a RAM that a reset could wipe.
    fn scope(&self, device: &Device) -> Vec<Span> {
        let changed = self.differing(&device.profile);
        let rows = device.profile.placed().map(|(_, span)| span);
        rows.filter(|&row| device.is_volatile() || changed.iter().any(|span| span.overlaps(row)))
            .chain(changed.iter().copied())
            .collect()
    }

    /// Keys go to disk only when they are what changes.
    fn without_keys(&self, profile: &Profile, memory: Memory) -> Memory {
        let changed = self.differing(profile);
        let idle = profile
            .secret_spans()
            .into_iter()
            .filter(|span| !changed.iter().any(|changed| changed.overlaps(*span)));
        memory.differing_from(&memory.only(idle))
    }

    /// Readies the chip for writes, and gives what is stored and what should be.
    fn enter(&mut self, device: &mut Device, backup: &mut Backup) -> Result<(Memory, Memory)> {
        let profile = device.profile.clone();
        let changed = self.wanted.only(self.differing(&profile));
        let mut before = self.held.only(self.scope(device));
        if device.is_volatile() {
            let stored = enter_and_read(device, trims(&profile))?;
            // A row that reads otherwise outside holds 0, and showed this chip's own trim.
            let trimmed = differing(&profile, &stored, &self.held)
                .into_iter()
                .filter(|&span| changed.only([span]).is_empty());
            backup.marks.overlay(&self.held.only(trimmed));
            backup.before.overlay(&stored);
            before.overlay(&stored);
            self.held.overlay(&stored.only(changed.spans()));
        }
        let mut goal = before.clone();
        goal.overlay(&changed);
        Ok((before, goal))
    }

    /// Settings that hold still and were just read, so that writing them again changes nothing.
    fn filler(&self, profile: &Profile, before: &Memory) -> Memory {
        let steady = profile.placed().filter(|&(parameter, span)| {
            let named = self.wanted.get(span).is_some();
            let still = parameter.kind == Kind::Config || named && parameter.kind != Kind::Secret;
            // A changed row is never filler: going forward and going back, it differs.
            still
                && !parameter.trim
                && !parameter.unconfirmed
                && (!named || self.wanted.get(span) == self.held.get(span))
        });
        let mut known = self.held.clone();
        known.overlay(before);
        known.only(steady.map(|(_, span)| span))
    }
}

/// Enters CONFIG_UPDATE and reads there, a second time if the chip falls out of it.
fn enter_and_read(device: &mut Device, spans: Vec<Span>) -> Result<Memory> {
    let attempt = |device: &mut Device| {
        device
            .set_updating(true)
            .and_then(|()| read_stored(device, spans.clone()))
    };
    attempt(device).or_else(|error| match error.code {
        Code::Interrupted | Code::Refused => Err(error),
        _ => device
            .await_restart()
            .and_then(|()| device.require(Security::FullAccess))
            .and_then(|()| attempt(device)),
    })
}

/// Gives up before the first write: every setting is as it was, so the backup has no use.
fn abandon(device: &mut Device, backup: &Path, was_inside: bool, mut error: Error) -> Error {
    let _ = std::fs::remove_file(backup);
    if !was_inside && device.set_updating(false).is_err() {
        error.message += &format!("; no setting changed, but {MAY_BE_UPDATING}");
        error = error.hint(LEAVE_UPDATING);
    }
    error
}

/// Puts the old bytes back, deaf to Ctrl-C, and says how that went.
fn roll_back(device: &mut Device, mut back: Convergence, cause: Error, backup: &Path) -> Error {
    let rollback = device.uninterrupted(|device| back.run(device, None));
    verdict(device, cause, rollback, backup)
}

/// What to tell the user after a failed write and the attempt to undo it.
pub(super) fn verdict(device: &Device, cause: Error, rollback: Result<()>, backup: &Path) -> Error {
    match rollback {
        Ok(()) => {
            let message = format!("{}; the old values are back", cause.message);
            let undone = if cause.is_interrupt() {
                Error::interrupted(message)
            } else {
                Error::new(Code::RolledBack, message)
            };
            Error {
                hint: cause.hint.clone(),
                ..undone.because(cause)
            }
        }
        Err(failure) => {
            let mode = if device.is_volatile() {
                " It is left in CONFIG_UPDATE, where its FETs are off."
            } else {
                ""
            };
            let message = format!(
                "{}; the rollback failed too ({}), so the chip may be changed.{mode} The backup is \
                 {}",
                cause.message,
                failure.message,
                backup.display()
            );
            cause
                .leads_to(Code::MayBeChanged, message)
                .hint(restore_hint(&backup.display()))
        }
    }
}
