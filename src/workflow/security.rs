//! Unsealing and sealing on purpose, so that the chip stays that way.

use serde::Serialize;

use crate::device::{Device, FirmwareSupport, SealRisk};
use crate::effects::Effects;
use crate::error::{Cause, Result};
use crate::keys::Keys;
use crate::profile::{Memory, Profile, Security};

/// Where a chip stands.
#[derive(Debug, Clone, Copy, Serialize)]
pub struct SealReport {
    /// Whether the state changed, or on a dry run would.
    pub changed: bool,
    pub security: Security,
    /// `None` where the chip does not tell.
    pub sealed_at_power_up: Option<bool>,
}

/// Opens the chip at least to `level` and leaves it so.
/// A dry run tries the keys and closes it again.
pub fn unseal(device: &mut Device, level: Security, effects: &Effects) -> Result<SealReport> {
    let before = device.security();
    device.require(level)?;
    let report = SealReport {
        sealed_at_power_up: device.sealed_at_power_up()?,
        changed: device.security() != before,
        security: device.security(),
    };
    let Some(permit) = effects.permit(None)? else {
        return Ok(SealReport {
            security: before,
            ..report
        });
    };
    device.keep_open(permit, level);
    Ok(report)
}

/// Seals the chip and leaves it so.
pub fn seal(device: &mut Device, effects: &Effects) -> Result<SealReport> {
    let changed = device.refresh_security()? != Security::Sealed;
    let irreversible = if changed {
        check_before_seal(device)?
    } else {
        None
    };
    let permit = effects.permit(irreversible)?;
    let mut sealed_at_power_up = device.sealed_at_power_up()?;
    if let Some(permit) = permit {
        device.watch.check()?;
        device.seal(permit)?;
        // Some chips tell this only while they are open, and others only once they are sealed.
        sealed_at_power_up = sealed_at_power_up.or(device.sealed_at_power_up()?);
    }
    Ok(SealReport {
        changed,
        security: device.security(),
        sealed_at_power_up,
    })
}

/// Why sealing a chip with these settings may not be undone, as far as can be told without it.
pub fn foreseen_seal(profile: &Profile, memory: &Memory) -> Option<String> {
    profile
        .seal_rules()
        .foreseen_risk(profile, memory)
        .map(describe)
}

fn describe(risk: SealRisk) -> String {
    let (SealRisk::StartsSealed(why) | SealRisk::Permanent(why)) = risk;
    format!("sealing the chip: {why}")
}

/// Makes the checks before a seal, and gives what needs consent.
fn check_before_seal(device: &mut Device) -> Result<Option<String>> {
    device.refuse_unfinished_write()?;
    device.correct_security()?;
    let mut doubt = None;
    if device.security() == Security::FullAccess
        && device.firmware_support() != FirmwareSupport::Unknown
    {
        doubt = doubt_about_keys(device)?;
    }
    let mut act = device.seal_risk()?.map(describe);
    if let Some(doubt) = doubt {
        device.warn(doubt);
        act = act.map(|act| format!("{act} ({doubt})"));
    }
    Ok(act)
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
