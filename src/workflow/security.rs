//! Unsealing and sealing on purpose, so that the chip stays that way.

use serde::Serialize;

use crate::device::{Device, Fit, UpdateMode};
use crate::effects::Effects;
use crate::error::{Cause, Code, Error, Result};
use crate::keys::Keys;
use crate::profile::{Family, Memory, Profile, Security};

/// What makes a gauge's first seal irreversible.
pub(super) const FIRST_SEAL: &str =
    "a gauge that has once been sealed starts up sealed for ever, and only its keys open it";

const PERMANENT_SEAL: &str = "sealing with PERM_SEAL set: no key opens the chip again";

/// Where a chip stands.
#[derive(Debug, Clone, Copy, Serialize)]
pub struct Report {
    /// Whether the state changed, or on a dry run would.
    pub changed: bool,
    pub security: Security,
    /// `None` where the chip does not tell.
    pub sealed_at_power_up: Option<bool>,
}

/// Opens the chip at least to `level` and leaves it so.
/// A dry run tries the keys and closes it again.
pub fn unseal(device: &mut Device, level: Security, effects: &Effects) -> Result<Report> {
    let before = device.security();
    device.require(level)?;
    let sealed_at_power_up = device.sealed_at_power_up()?;
    let security = device.security();
    if !effects.dry_run {
        device.keep_open(level);
    }
    Ok(Report {
        changed: security != before,
        security: if effects.dry_run { before } else { security },
        sealed_at_power_up,
    })
}

/// Seals the chip and leaves it so.
pub fn seal(device: &mut Device, effects: &Effects) -> Result<Report> {
    let changed = device.refresh_security()? != Security::Sealed;
    if changed {
        prepare(device, effects)?;
    }
    let mut sealed_at_power_up = device.sealed_at_power_up()?;
    if !effects.dry_run {
        device.watch.check()?;
        device.seal().map_err(|error| match error.code {
            Code::RolledBack => error,
            _ => Error::new(
                Code::MayBeChanged,
                format!("the chip may or may not be sealed: {error}"),
            )
            .hint("once it answers again, `gaugectl info` shows which"),
        })?;
        // A BQ769x2 tells only while it is open, and a gauge only once it is sealed.
        if !device.is_volatile() {
            sealed_at_power_up = Some(true);
        }
    }
    Ok(Report {
        changed,
        security: device.security(),
        sealed_at_power_up,
    })
}

/// Why sealing a chip with these settings may not be undone, as far as can be told without it.
pub fn foreseen_seal(profile: &Profile, memory: &Memory) -> Option<&'static str> {
    if profile.chip.family != Family::Subcommand {
        return Some(FIRST_SEAL);
    }
    let bit = profile.roles.permanent_seal.as_ref();
    permanent_seal(bit.and_then(|bit| bit.stored(memory)).map(|bit| bit != 0))
}

/// What needs consent in sealing a BQ769x2 whose PERM_SEAL is set, clear or unknown.
fn permanent_seal(is_set: Option<bool>) -> Option<&'static str> {
    match is_set {
        Some(false) => None,
        Some(true) => Some(PERMANENT_SEAL),
        None => Some(
            "sealing: the profile does not say where PERM_SEAL is, and with it set no key opens \
             the chip",
        ),
    }
}

/// The checks before a seal, and last of all the consent.
fn prepare(device: &mut Device, effects: &Effects) -> Result<()> {
    if device.update_mode()? == Some(UpdateMode::Inside) {
        return Err(Error::refused(
            "the chip is in CONFIG_UPDATE, so a write to it may be unfinished",
        )
        .hint("run `gaugectl restore` or `gaugectl command EXIT_CFGUPDATE` first"));
    }
    device.correct_security()?;
    let mapped = device.fit() != Fit::Unknown;
    let mut doubt = None;
    if device.security() == Security::FullAccess && mapped {
        doubt = doubt_about_keys(device)?;
    }
    let mut act = match device.is_volatile() {
        true if !mapped => Some(
            "sealing: PERM_SEAL cannot be read on this firmware, and with it set no key opens the \
             chip"
                .into(),
        ),
        true => permanent_seal(device.seal_is_permanent()?).map(String::from),
        false => {
            (!device.was_ever_sealed()).then(|| format!("what may be a first seal: {FIRST_SEAL}"))
        }
    };
    if let Some(doubt) = doubt {
        device.warn(doubt);
        act = act.map(|act| format!("{act} ({doubt})"));
    }
    effects.permit(act).map(drop)
}

/// Reads the keys back while that is still possible.
fn doubt_about_keys(device: &mut Device) -> Result<Option<&'static str>> {
    let held = match device.held_keys() {
        Ok(held) => held,
        // A profile that cannot find the keys is no reason to leave a pack open.
        Err(error) if matches!(error.cause, Cause::Refusal | Cause::WrongMap) => return Ok(None),
        Err(error) => return Err(error),
    };
    let given = device.keys().ok().flatten().and_then(|keys| keys.unseal);
    Ok(if given.is_some() && given != held.unseal {
        Some("the unseal key given with --keys is not the one that this chip holds")
    } else if held.unseal == Keys::factory().unseal {
        Some("the chip has TI's factory unseal key, which anyone can look up")
    } else {
        None
    })
}
