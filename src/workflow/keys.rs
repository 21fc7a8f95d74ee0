//! Changing a chip's keys: what is there, what may be done, and a backup before any of it.

use std::path::{Path, PathBuf};

pub use crate::device::Proof;
use crate::device::{Backup, Device, KeyChange, SealRisk, Undo};
use crate::effects::Effects;
use crate::error::{Code, Error, Result};
use crate::keys::{KeyFile, Keys};
use crate::profile::{Memory, Profile, Security};

/// What came of a change of keys. It holds their names only.
#[derive(Debug, Clone)]
pub struct KeysReport {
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
            profile.check_keys(&profile.applicable_keys(keys), &Keys::default())
        }
        KeyFile::Master { identity: None, .. } => Ok(()),
        KeyFile::Master { .. } => {
            let message = "the keys file fixes the identity, so every unit would get the same keys";
            Err(Error::new(Code::File, message).hint("remove its identity line"))
        }
    }
}

/// Gives the chip the keys of a file. `proof` is the most that may be done to prove them.
pub fn set(
    device: &mut Device,
    file: &KeyFile,
    proof: Proof,
    effects: &Effects,
) -> Result<KeysReport> {
    let profile = device.profile.clone();
    device.check_writable_part(effects.unconfirmed)?;
    check_file(&profile, file)?;
    let given = device.keys_from(file)?;
    let asked = profile.applicable_keys(&given);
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
    profile.check_keys(&asked, &Keys::default())?;
    device.require(Security::FullAccess).or_else(|error| {
        // If this same change was made or begun before, the chip may hold the new keys already.
        let earlier = error
            .is_key_rejected()
            .then(|| earlier_change(device, &asked, effects));
        earlier.flatten().ok_or(error)?.add_as_spare_keys(device);
        device.require(Security::FullAccess)
    })?;
    change(device, &asked, proof, effects, Undo::NewBackup)
}

/// Undoes the change of keys that a backup holds.
pub(super) fn put_back(
    device: &mut Device,
    made: &KeyChange,
    backup: &Path,
    effects: &Effects,
) -> Result<KeysReport> {
    if made.before.authentication.is_none() && made.after.authentication.is_some() {
        device.warn("the SHA-1 key stays as it is: the one before it was never known");
    }
    change(
        device,
        &made.before,
        Proof::ReadBack,
        effects,
        Undo::Restoring(backup),
    )
}

fn earlier_change(device: &Device, asked: &Keys, effects: &Effects) -> Option<KeyChange> {
    let paths = effects.backups.newest_first(device.profile.name());
    let mut changes = paths
        .iter()
        .filter_map(|path| Backup::load(path).ok()?.keys);
    changes.find(|change| asked.differing_from(&change.after).names().is_empty())
}

fn change(
    device: &mut Device,
    asked: &Keys,
    proof: Proof,
    effects: &Effects,
    undo: Undo,
) -> Result<KeysReport> {
    let (old, answer) = device.retry_after_reset(|device| {
        device.check_writable(effects.unconfirmed)?;
        device.present_keys(asked)
    })?;
    let new = asked.or(&old);
    let changed = asked.differing_from(&old);
    let mut report = KeysReport {
        asked: asked.names(),
        changed: changed.names(),
        proof: Proof::ReadBack,
        backup: None,
    };
    if report.changed.is_empty() {
        device.adopt_keys(&old);
        return Ok(report);
    }
    if undo == Undo::NewBackup {
        device.profile.check_keys(&changed, &old)?;
    }
    device.check_key_order(&old)?;
    device.retry_after_reset(|device| device.check_flash_takes_writes(&mut Memory::default()))?;
    let old_answer = answer.filter(|_| old.authentication.is_none());
    if old_answer.is_some() {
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
    let Some(permit) = effects.permit(None)? else {
        return Ok(report);
    };
    device.watch.check()?;
    let change = KeyChange {
        before: old,
        after: new,
    };
    report.backup = Some(change.make(device, permit, effects, undo, report.proof, old_answer)?);
    Ok(report)
}

/// Whether the chip may be sealed to prove its keys.
fn may_seal(device: &mut Device, effects: &Effects) -> Result<bool> {
    Ok(match device.seal_risk()? {
        None => true,
        Some(SealRisk::Permanent(_)) => false,
        Some(SealRisk::StartsSealed(why)) => effects.agrees_to(&format!(
            "sealing the chip to try the new keys, which are otherwise only read back: {why}"
        )),
    })
}
