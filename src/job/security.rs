//! Unsealing and sealing on purpose, so that the chip stays that way.

use serde::Serialize;

use super::forecast::Forecast;
use super::outcome::Summary;
use super::{ChipJob, Outcome};
use crate::device::Device;
use crate::effects::Effects;
use crate::error::Result;
use crate::profile::{Profile, Security};
use crate::workflow::security;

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
        state: security::SealReport,
        goal: Security,
        device: &Device,
        effects: &Effects,
    ) -> Self {
        Self {
            changed: state.changed,
            security: state.security,
            sealed_at_power_up: state.sealed_at_power_up,
            dry_run: effects.is_dry_run(),
            goal,
            at_power_up: device
                .profile
                .seal_rules()
                .describe_power_up(state.sealed_at_power_up),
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
        let irreversible = security::foreseen_seal(&forecast.profile, &forecast.memory);
        forecast.step.irreversible.extend(irreversible);
        forecast.step.hides = Some(Security::Unsealed);
        Ok(())
    }

    fn run(&self, (): (), device: &mut Device, effects: &Effects) -> Outcome<SecurityReport> {
        let state = security::seal(device, effects)?;
        Ok(SecurityReport::new(
            state,
            Security::Sealed,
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
        let state = security::unseal(device, self.0, effects)?;
        Ok(SecurityReport::new(state, self.0, device, effects))
    }

    fn summarize(report: &SecurityReport) -> Summary {
        Summary::changed(report.changed)
    }
}
