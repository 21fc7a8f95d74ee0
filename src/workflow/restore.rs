//! Putting a backup back on the unit that it came from.

use std::path::{Path, PathBuf};

use super::apply::Report;

use super::target::Selection;

use crate::device::{Backup, Device, Plan, Undo};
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
    if let Some(keys) = &backup.keys {
        keys.add_as_spare_keys(device);
    }
    if given.is_some() && origin == Origin::ThisUnit && !is_from(device, &backup)? {
        return Err(another_unit(&path));
    }
    let permit = effects.permit(None)?;
    if backup.was_sealed && device.security() > Security::Sealed && !device.was_found_sealed() {
        match permit.filter(|_| device.has_keys()) {
            Some(permit) => device.seal_on_close(permit),
            None => device.warn(
                "the chip was sealed before that write and is open now; `gaugectl seal` seals it, \
                 as does `restore` with --keys",
            ),
        }
    }
    // These addresses were good enough to write, so they are good enough to put back.
    let effects = effects.allowing_unconfirmed();
    // Keys that are settings come back with the backup's bytes.
    if let Some(change) = backup.keys.as_ref().filter(|_| backup.before.is_empty()) {
        let keys = super::keys::put_back(device, change, &path, &effects)?;
        let report = Report {
            backup: keys.backup.clone(),
            keys: Some(keys),
            ..Report::default()
        };
        return Ok((report, path));
    }
    let mut plan = Plan::read(device, backup.before)?;
    let outcome = plan.attempt(device, &effects, Undo::Restoring(&path))?;
    let written = outcome.into_result()?;
    if let Some(permit) = permit {
        device.finish_unfinished_write(permit)?;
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

/// The newest backup of this unit. It must be from this fixture, unless a serial number matches.
fn latest(device: &mut Device, effects: &Effects) -> Result<(Backup, PathBuf)> {
    let here = Backup::of(device);
    let factory = device.profile.factory_memory();
    let mut seen = Memory::default();
    let mut of_another_unit = None;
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
            keys.add_as_spare_keys(device);
        }
        device.read_missing(&mut seen, known)?;
        let serialised = serial.is_some_and(|span| seen.get(span) != factory.get(span));
        if (same_place || serialised) && marks_fit(device, &backup, &seen)? {
            return Ok((backup, path));
        }
        of_another_unit = of_another_unit.or(same_place.then_some(path));
    }
    Err(of_another_unit.map_or_else(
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

/// The row of the serial number. Two units may share a date, a lot code or factory trims.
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
    // During an unfinished write, factory trims read as 0. Then only the fixture tells the unit.
    let hidden = differing
        .iter()
        .all(|(address, _)| seen.byte(address) == Some(0));
    Ok(differing.is_empty() || hidden && device.has_unfinished_write()?)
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
