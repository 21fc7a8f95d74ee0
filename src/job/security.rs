//! Unsealing and sealing on purpose, so that the chip stays that way.

use serde::Serialize;

use super::forecast::Forecast;
use super::outcome::Summary;
use super::{ChipJob, Outcome};
use crate::device::{Act, Device, FirmwareSupport, SealRisk};
use crate::effects::Effects;
use crate::error::{Cause, Result};
use crate::keys::Keys;
use crate::profile::{Profile, Security};

/// Seals the chip, as `gaugectl seal` does, and gives a [`SecurityReport`]. A gauge's first seal
/// needs consent.
#[derive(Debug)]
pub struct Seal;

/// Opens the chip at least this far and leaves it so, as `gaugectl unseal` does, and gives a
/// [`SecurityReport`].
#[derive(Debug)]
pub struct Unseal(pub Security);

/// How far the chip is open.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct SecurityReport {
    /// Whether the state changed, or on a dry run would.
    pub changed: bool,
    /// The state now.
    pub security: Security,
    /// `None` where the chip does not tell.
    pub sealed_at_power_up: Option<bool>,
    pub(crate) dry_run: bool,
    #[serde(skip)]
    pub(crate) goal: Security,
    #[serde(skip)]
    pub(crate) at_power_up: &'static str,
}

impl SecurityReport {
    fn new(
        changed: bool,
        goal: Security,
        sealed_at_power_up: Option<bool>,
        device: &Device,
        effects: &Effects,
    ) -> Self {
        Self {
            changed,
            security: device.security(),
            sealed_at_power_up,
            dry_run: effects.is_dry_run(),
            goal,
            at_power_up: device
                .profile
                .seal_rules()
                .describe_power_up(sealed_at_power_up),
        }
    }
}

impl ChipJob for Seal {
    type Checked<'a> = ();
    type Report = SecurityReport;

    fn check(&self, _: &Profile, _: &Effects) -> Result<()> {
        Ok(())
    }

    fn foresee(&self, (): (), forecast: &mut Forecast) -> Result<()> {
        let rules = forecast.profile.seal_rules();
        let risk = rules.foreseen_risk(&forecast.profile, &forecast.memory);
        forecast.step.irreversible.extend(risk.map(describe));
        forecast.step.hides = Some(Security::Unsealed);
        Ok(())
    }

    fn run(&self, (): (), device: &mut Device, effects: &Effects) -> Outcome<SecurityReport> {
        let changed = device.refresh_security()? != Security::Sealed;
        let irreversible = if changed {
            device.check_hazards(&Act::seal(), effects)?;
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
        } else {
            device.foresee_seal();
        }
        Ok(SecurityReport::new(
            changed,
            Security::Sealed,
            sealed_at_power_up,
            device,
            effects,
        ))
    }

    fn summarize(report: &SecurityReport) -> Summary {
        Summary::changed(report.changed)
    }
}

impl ChipJob for Unseal {
    type Checked<'a> = ();
    type Report = SecurityReport;

    fn check(&self, _: &Profile, _: &Effects) -> Result<()> {
        Ok(())
    }

    fn run(&self, (): (), device: &mut Device, effects: &Effects) -> Outcome<SecurityReport> {
        let before = device.security();
        device.require(self.0)?;
        let sealed_at_power_up = device.sealed_at_power_up()?;
        let mut report = SecurityReport::new(
            device.security() != before,
            self.0,
            sealed_at_power_up,
            device,
            effects,
        );
        match effects.permit(None)? {
            Some(permit) => device.keep_open(permit, self.0),
            // A dry run has tried the keys, and the session will close the chip again.
            None => report.security = before,
        }
        Ok(report)
    }

    fn summarize(report: &SecurityReport) -> Summary {
        Summary::changed(report.changed)
    }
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
