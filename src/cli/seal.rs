//! `seal`, and the words for a chip's security state.

use clap::Args;

use super::line::Preview;
use super::output::NOTHING_SENT;
use super::table::{Table, paragraph};
use super::{Output, Session};
use crate::device::Device;
use crate::effects::Effects;
use crate::error::Result;
use crate::profile::Security;
use crate::workflow::security::{Report, foreseen_seal, seal};

/// Seal the chip; a gauge's first seal cannot be undone
#[derive(Debug, Clone, Args)]
#[command(after_help = "Example:\n  gaugectl --bus i2c:1 seal --yes")]
pub struct Seal {}

impl Seal {
    pub fn check(&self, preview: &mut Preview) -> Result<()> {
        preview.needs.hides = Some(Security::Unsealed);
        (preview.needs.irreversible)
            .extend(foreseen_seal(&preview.profile, &preview.memory).map(String::from));
        Ok(())
    }

    pub fn run(&self, session: &mut Session) -> Result<Output> {
        let effects = session.effects();
        let device = session.device()?;
        let report = seal(device, &effects)?;
        let summary = match (report.changed, effects.dry_run) {
            (false, _) => "Nothing to change: the chip is already sealed.",
            (true, true) => &format!("Would seal the chip. {NOTHING_SENT}"),
            (true, false) => "Sealed, and read back.",
        };
        Ok(render(report, summary, device, &effects))
    }
}

/// What the chip will be after its next power-up.
pub(super) fn at_power_up(sealed: Option<bool>, device: &Device) -> &'static str {
    match (sealed, device.is_volatile()) {
        (Some(true), _) => "sealed",
        (Some(false), _) => "not sealed: Security Settings.SEAL is clear in OTP",
        (None, true) => "unknown: sealed only if Security Settings.SEAL is in OTP",
        (None, false) => "unknown: sealed if it has ever been sealed",
    }
}

pub(super) fn render(report: Report, summary: &str, device: &Device, effects: &Effects) -> Output {
    let mut table = Table::default();
    table.row(["Security", &report.security.to_string()]);
    table.row([
        "At power-up",
        at_power_up(report.sealed_at_power_up, device),
    ]);
    Output::new(format!("{table}{}", paragraph(summary)))
        .with_all(report)
        .with("dry_run", effects.dry_run)
}
