//! Putting a backup back on the unit that it came from.

use std::path::{Path, PathBuf};

use super::apply::Report;
use super::backup::Backup;
use super::target::Selection;
use super::write::Plan;
use crate::device::{Device, Unconfirmed, UpdateMode};
use crate::effects::Effects;
use crate::error::{Code, Error, Result};
use crate::profile::{Kind, Memory, Profile, Security, Span, Type};

/// Whether a backup has to come from this very unit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    ThisUnit,
    AnyUnit,
}

/// Restores the given backup, or this unit's latest. Gives the report and the backup used.
pub fn restore(
    device: &mut Device,
    given: Option<&Path>,
    origin: Origin,
    effects: &Effects,
) -> Result<(Report, PathBuf)> {
    let (backup, path) = match given {
        Some(path) => (Backup::load(path)?, path.to_owned()),
        None => latest(device, effects)?,
    };
    let profile = device.profile.clone();
    check_fits(device, &backup, &path)?;
    backup.keys.iter().for_each(|keys| keys.lend_to(device));
    if given.is_some() && origin == Origin::ThisUnit && !is_from(device, &backup)? {
        return Err(another_unit(&path));
    }
    if backup.was_sealed && device.security() > Security::Sealed && !device.was_found_sealed() {
        match device.has_keys() && !effects.dry_run {
            true => device.seal_on_close(),
            false => device.warn(
                "the chip was sealed before that write and is open now; `gaugectl seal` seals it, \
                 as does `restore` with --keys",
            ),
        }
    }
    // These addresses were good enough to write, so they are good enough to put back.
    let effects = Effects {
        restoring: Some(path.clone()),
        unconfirmed: Unconfirmed::Allow,
        ..effects.clone()
    };
    if let Some(change) = backup.keys.as_ref().filter(|_| !device.keys_are_settings()) {
        let keys = super::keys::put_back(device, change, &effects)?;
        let report = Report {
            backup: keys.backup.clone(),
            keys: Some(keys),
            ..Report::default()
        };
        return Ok((report, path));
    }
    let mut plan = Plan::read(device, backup.before)?;
    let written = plan.commit(device, &effects)?;
    if !effects.dry_run && device.update_mode()? == Some(UpdateMode::Inside) {
        device.require(Security::FullAccess)?;
        device.set_updating(false)?;
    }
    let report = Report::of(&profile, &plan, &Selection::default(), Vec::new());
    let differing = plan.wanted.differing_from(&plan.held);
    let named = differing.only(profile.placed().map(|(_, span)| span));
    Ok((
        Report {
            unnamed_bytes: differing.differing_from(&named).iter().count(),
            backup: written.map(|written| written.backup),
            ..report
        },
        path,
    ))
}

/// Refuses a backup that was made with another chip, firmware or profile.
fn check_fits(device: &Device, backup: &Backup, path: &Path) -> Result<()> {
    let profile = &device.profile;
    if backup.chip != profile.name() || backup.firmware != device.answer.firmware {
        let message = format!(
            "{} is from a {} with firmware {}, and this is a {} with {}",
            path.display(),
            backup.chip,
            backup.firmware,
            profile.name(),
            device.answer.firmware
        );
        return Err(Error::new(Code::WrongChip, message));
    }
    if !backup.undescribed && !backup.is_described_by(profile) {
        return Err(Error::new(
            Code::File,
            format!(
                "{} holds bytes that the {} profile does not describe",
                path.display(),
                profile.name()
            ),
        )
        .hint("pass the --profile that it was made with"));
    }
    Ok(())
}

/// The newest backup that this unit's marks fit.
/// Unless a serial number vouches for it, it has to be from this fixture.
fn latest(device: &mut Device, effects: &Effects) -> Result<(Backup, PathBuf)> {
    let (here, factory) = (Backup::of(device), device.profile.factory_memory());
    let (mut seen, mut stranger) = (Memory::default(), None);
    let serial = serial_number(&device.profile);
    for path in effects.backups.newest_first(&here.chip) {
        let Some(backup) = Backup::load(&path).ok().filter(|backup| !backup.by_restore) else {
            continue;
        };
        let same_place = (&backup.bus, backup.address) == (&here.bus, here.address);
        let known = [backup.marks.spans(), backup.new_marks.spans()].concat();
        let serial = serial.filter(|&serial| known.iter().any(|span| span.overlaps(serial)));
        if !same_place && serial.is_none() {
            continue;
        }
        if let Some(keys) = backup
            .keys
            .as_ref()
            .filter(|_| same_place && seen.is_empty())
        {
            keys.lend_to(device);
        }
        device.read_missing(&mut seen, known)?;
        let serialised = serial.is_some_and(|span| seen.get(span) != factory.get(span));
        if (same_place || serialised) && marks_fit(device, &backup, &seen)? {
            return Ok((backup, path));
        }
        stranger = stranger.or(same_place.then_some(path));
    }
    Err(stranger.map_or_else(
        || {
            Error::refused(format!(
                "{} has no backup of this unit on {}",
                effects.backups.0.display(),
                here.bus
            ))
            .hint("name the backup: `gaugectl restore FILE`")
        },
        |path| another_unit(&path),
    ))
}

/// The one mark that no two units share, as they may a date, a lot code or factory trims.
fn serial_number(profile: &Profile) -> Option<Span> {
    let mut rows = profile.placed();
    rows.find(|(row, _)| row.kind == Kind::Identity && row.format.ty != Type::Date)
        .filter(|_| !profile.roles.unit_identity.is_empty())
        .map(|(_, span)| span)
}

fn is_from(device: &mut Device, backup: &Backup) -> Result<bool> {
    let seen = device.read([backup.marks.spans(), backup.new_marks.spans()].concat())?;
    marks_fit(device, backup, &seen)
}

fn marks_fit(device: &mut Device, backup: &Backup, seen: &Memory) -> Result<bool> {
    let is_foreign = |span: Span| {
        ![&backup.new_marks, &backup.before]
            .iter()
            .any(|side| side.get(span) == seen.get(span))
    };
    if backup.new_marks.spans().into_iter().any(is_foreign) {
        return Ok(false);
    }
    let differing = backup.marks.differing_from(seen);
    // A chip that was left in CONFIG_UPDATE hides its trims, and only the fixture tells.
    let hidden = differing
        .iter()
        .all(|(address, _)| seen.byte(address) == Some(0));
    Ok(differing.is_empty() || hidden && device.update_mode()? == Some(UpdateMode::Inside))
}

fn another_unit(path: &Path) -> Error {
    Error::new(
        Code::WrongChip,
        format!(
            "{} is from another unit: its serial number, date or factory trims differ",
            path.display()
        ),
    )
    .hint("if a later write changed those on this very unit, name the backup and pass --any-unit")
}
