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
use crate::workflow::security::{SealReport, foreseen_seal, seal};

/// Seal the chip; a gauge's first seal cannot be undone
#[derive(Debug, Clone, Args)]
#[command(after_help = "Example:\n  gaugectl --bus i2c:1 seal --yes")]
pub struct Seal {}

impl Seal {
    pub fn check(&self, preview: &mut Preview) -> Result<()> {
        preview.needs.hides = Some(Security::Unsealed);
        (preview.needs.irreversible).extend(foreseen_seal(&preview.profile, &preview.memory));
        Ok(())
    }

    pub fn run(&self, session: &mut Session) -> Result<Output> {
        let effects = session.effects();
        let device = session.device()?;
        let report = seal(device, &effects)?;
        let summary = match (report.changed, effects.is_dry_run()) {
            (false, _) => "Nothing to change: the chip is already sealed.",
            (true, true) => &format!("Would seal the chip. {NOTHING_SENT}"),
            (true, false) => "Sealed, and read back.",
        };
        Ok(render(report, summary, device, &effects))
    }
}

/// What the chip will be after its next power-up.
pub(super) fn at_power_up(sealed: Option<bool>, device: &Device) -> &'static str {
    device.profile.seal_rules().describe_power_up(sealed)
}

pub(super) fn render(
    report: SealReport,
    summary: &str,
    device: &Device,
    effects: &Effects,
) -> Output {
    let mut table = Table::default();
    table.row(["Security", &report.security.to_string()]);
    table.row([
        "At power-up",
        at_power_up(report.sealed_at_power_up, device),
    ]);
    Output::new(format!("{table}{}", paragraph(summary)))
        .with_all(report)
        .with("dry_run", effects.is_dry_run())
}
