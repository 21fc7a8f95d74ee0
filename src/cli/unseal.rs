//! `unseal`: open the chip and leave it open.

use clap::Args;

use super::{Output, Session, seal};
use crate::error::Result;
use crate::profile::Security;
use crate::workflow::security::unseal;

/// Open a sealed chip with --keys, and leave it open
#[derive(Debug, Clone, Args)]
#[command(after_help = "Example:\n  gaugectl --bus i2c:1 --keys keys.toml unseal --full")]
pub struct Unseal {
    /// Go on to full access, which keys and a BQ769x2's settings need
    #[arg(long)]
    pub full: bool,
}

impl Unseal {
    pub fn run(&self, session: &mut Session) -> Result<Output> {
        let level = match self.full {
            true => Security::FullAccess,
            false => Security::Unsealed,
        };
        let effects = session.effects();
        let device = session.device()?;
        let report = unseal(device, level, &effects)?;
        let summary = match (report.changed, effects.is_dry_run()) {
            (false, _) => "Nothing to change: the chip is already open.",
            (true, true) => "The keys open the chip. This was a dry run: it is left as it was.",
            (true, false) => "Opened. The chip stays open until `gaugectl seal` or a reset.",
        };
        Ok(seal::render(report, summary, device, &effects))
    }
}
