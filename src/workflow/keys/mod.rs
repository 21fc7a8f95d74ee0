//! Changing a chip's keys: what is there, what may be done, and a backup before any of it.

mod rekeying;
mod rules;

use std::path::PathBuf;

use serde::Serialize;

use super::auth::which_key;
use super::backup::{Backup, KeyChange};
use super::security::FIRST_SEAL;
use super::write::Plan;
use crate::device::{Device, Response};
use crate::effects::Consent;
use crate::effects::Effects;
use crate::error::{Code, Error, Result};
use crate::keys::{KeyFile, Keys};
use crate::profile::{Kind, Memory, Profile, Security};
use rekeying::Rekeying;

/// How the unseal and full-access keys are shown to be right.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Proof {
    /// The chip shows them.
    ReadBack,
    /// It shows them, and then opens with them after a seal.
    Unseal,
}

/// What came of a change of keys. It holds their names only.
#[derive(Debug, Clone)]
pub struct Report {
    pub asked: Vec<&'static str>,
    /// Those that changed, or on a dry run would.
    pub changed: Vec<&'static str>,
    pub proof: Proof,
    pub backup: Option<PathBuf>,
}

/// Refuses the files that no chip of this kind may be keyed from.
pub fn check_file(profile: &Profile, file: &KeyFile) -> Result<()> {
    match file {
        KeyFile::Fixed(keys) => {
            let asked = rules::applicable(profile.chip.family, keys);
            rules::check(profile, &asked, &Keys::default())
        }
        KeyFile::Master { identity: None, .. } => Ok(()),
        KeyFile::Master { .. } => {
            let message = "the keys file fixes the identity, so every unit would get the same keys";
            Err(Error::new(Code::File, message).hint("remove its identity line"))
        }
    }
}

/// Gives the chip the keys of a file. `proof` is the most that may be done to prove them.
pub fn set(device: &mut Device, file: &KeyFile, proof: Proof, effects: &Effects) -> Result<Report> {
    let profile = device.profile.clone();
    device.check_writable_part(effects.unconfirmed)?;
    check_file(&profile, file)?;
    let given = device.keys_from(file)?;
    let asked = rules::applicable(profile.chip.family, &given);
    let spare = given.differing_from(&asked).names().join(" or ");
    let lacks = format!("a {} has no {spare} key", profile.name());
    if asked.names().is_empty() {
        return Err(Error::new(
            Code::File,
            format!("{lacks}, and the file gives no other"),
        ));
    }
    if !spare.is_empty() && matches!(file, KeyFile::Fixed(keys) if *keys != Keys::factory()) {
        device.warn(format!("{lacks}, so that part of the file is not used"));
    }
    rules::check(&profile, &asked, &Keys::default())?;
    device.require(Security::FullAccess).or_else(|error| {
        // The old keys are bound to fail where this very change has been made, or begun, before.
        let earlier = error
            .is_key_rejected()
            .then(|| earlier_change(device, &asked, effects));
        earlier.flatten().ok_or(error)?.lend_to(device);
        device.require(Security::FullAccess)
    })?;
    change(device, &asked, proof, effects)
}

/// Undoes a change of keys on a chip that takes them by command.
pub(super) fn put_back(device: &mut Device, made: &KeyChange, effects: &Effects) -> Result<Report> {
    if made.before.authentication.is_none() && made.after.authentication.is_some() {
        device.warn("the SHA-1 key stays as it is: the one before it was never known");
    }
    change(device, &made.before, Proof::ReadBack, effects)
}

fn earlier_change(device: &Device, asked: &Keys, effects: &Effects) -> Option<KeyChange> {
    let paths = effects.backups.newest_first(device.profile.name());
    let mut changes = paths
        .iter()
        .filter_map(|path| Backup::load(path).ok()?.keys);
    changes.find(|change| asked.differing_from(&change.after).names().is_empty())
}

fn change(device: &mut Device, asked: &Keys, proof: Proof, effects: &Effects) -> Result<Report> {
    let (old, witness) = device.despite_reset(|device| {
        device.check_writable(effects.unconfirmed)?;
        present(device, asked)
    })?;
    let (new, changed) = (asked.or(&old), asked.differing_from(&old));
    let mut report = Report {
        asked: asked.names(),
        changed: changed.names(),
        proof: Proof::ReadBack,
        backup: None,
    };
    if report.changed.is_empty() {
        device.adopt_keys(&old);
        return Ok(report);
    }
    if effects.restoring.is_none() {
        rules::check(&device.profile, &changed, &old)?;
    }
    device.check_key_order(&old)?;
    device.despite_reset(|device| device.check_flash_takes_writes(&mut Memory::default()))?;
    let unknown_sha1 = witness.filter(|_| old.authentication.is_none());
    if unknown_sha1.is_some() {
        device.warn(
            "the chip's present SHA-1 key is neither TI's nor in --keys, and cannot be read, so no \
             backup can hold it",
        );
    }
    if proof == Proof::Unseal
        && changed.unseal.or(changed.full_access).is_some()
        && may_seal(device, effects)?
    {
        report.proof = Proof::Unseal;
    }
    if effects.dry_run {
        return Ok(report);
    }
    device.watch.check()?;
    // From here on a reset can seal the chip with either set of keys in it.
    device.adopt_keys(&old);
    device.add_spare_keys(&new);
    let change = KeyChange {
        before: old,
        after: new,
    };
    let (backup, base) = match device.keys_are_settings() {
        true => commit(device, &change, effects)?,
        false => (back_up(device, &change, effects)?, Memory::default()),
    };
    let rekeying = Rekeying {
        change,
        base,
        unknown_sha1,
        effects: Effects {
            restoring: Some(effects.restoring.clone().unwrap_or(backup.clone())),
            // Further writes only put back what the chip held.
            consent: Consent::Given,
            ..effects.clone()
        },
    };
    rekeying.run(device, report.proof)?;
    report.backup = Some(backup);
    Ok(report)
}

/// The chip's keys.
/// Where a SHA-1 key is asked for, also its own if that can be told, and its answer to a challenge.
fn present(device: &mut Device, asked: &Keys) -> Result<(Keys, Option<Response>)> {
    let held = device.held_keys()?;
    let Some(wanted) = asked.authentication else {
        return Ok((held, None));
    };
    let given = device.sha1_key().ok().flatten();
    let mut known = zeroize::Zeroizing::new(Vec::with_capacity(8));
    known.extend(
        [Some(wanted), given, Keys::factory().authentication]
            .into_iter()
            .flatten(),
    );
    known.extend(device.shown_sha1_key()?.iter().flat_map(rekeying::orders));
    let (found, response) = which_key(device, &known)?;
    let key = found.and_then(|at| known.get(at).copied());
    Ok((held.with_authentication(key), Some(response)))
}

/// Whether a seal for the proof leaves nothing behind, or has consent.
fn may_seal(device: &mut Device, effects: &Effects) -> Result<bool> {
    if device.is_volatile() {
        return Ok(device.seal_is_permanent()? == Some(false));
    }
    let act = format!(
        "sealing the gauge to try the new keys, which are otherwise only read back: {FIRST_SEAL}"
    );
    Ok(device.was_ever_sealed()
        || match effects.consent {
            Consent::Ask(_) if effects.dry_run => false,
            consent => consent.obtain(&act).is_ok(),
        })
}

/// Writes keys that are settings. Gives the backup, and what the chip is to hold beneath the keys.
fn commit(device: &mut Device, change: &KeyChange, effects: &Effects) -> Result<(PathBuf, Memory)> {
    let profile = device.profile.clone();
    // A reset during the proof would take every setting in RAM with it.
    let ram = || profile.placed().map(|(_, span)| span);
    let mut base = match device.is_volatile() {
        true => device.read(ram())?.only(ram()),
        false => Memory::default(),
    };
    let wanted = device.keys_as_memory(&change.after.differing_from(&change.before))?;
    let written = Plan::read(device, wanted)?
        .commit(device, effects)?
        .ok_or_else(|| {
            Error::new(
                Code::Mismatch,
                "the chip already stores these keys, but does not answer with them",
            )
        })?;
    device.adopt_keys(&change.after);
    base.overlay(&written.before);
    // The backup is whole without this, which only lets `restore` open the chip with the old keys
    // file.
    if let Ok(mut backup) = Backup::load(&written.backup) {
        backup.keys = Some(change.clone());
        let _ = backup.save(&written.backup);
    }
    Ok((written.backup, base))
}

/// Saves both sets of keys, so that `restore` can open the chip wherever the change stops.
fn back_up(device: &mut Device, change: &KeyChange, effects: &Effects) -> Result<PathBuf> {
    let profile = device.profile.clone();
    let identity = || {
        let rows = profile.placed().filter(|(p, _)| p.kind == Kind::Identity);
        rows.map(|(_, span)| span)
    };
    let backup = Backup {
        marks: device.read(identity())?.only(identity()),
        keys: Some(change.clone()),
        by_restore: effects.restoring.is_some(),
        ..Backup::of(device)
    };
    effects.backups.add(&backup)
}
