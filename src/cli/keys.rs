//! `keys set`: give a chip its keys.

use std::path::Path;

use clap::{Args, Subcommand};

use super::line::Preview;
use super::output::NOTHING_WRITTEN;
use super::table::{Table, count, paragraph};
use super::{Output, Session};
use crate::error::Result;
use crate::workflow::keys::{KeysReport, Proof, check_file, set};

const EXAMPLE: &str = "Example:\n  gaugectl --bus i2c:1 --keys default keys set keys.toml";

/// Change the keys that open and authenticate the chip
#[derive(Debug, Clone, Args)]
#[command(after_help = EXAMPLE)]
pub struct Keys {
    #[command(subcommand)]
    pub action: Action,
}

#[derive(Debug, Clone, Subcommand)]
pub enum Action {
    /// Write the keys of a file, and prove them
    #[command(after_help = EXAMPLE)]
    Set {
        /// The new keys or a master secret, or `default` for TI's factory keys
        file: String,
        /// Prove the keys by reading them back only, even where a seal is allowed
        #[arg(long)]
        no_seal: bool,
    },
}

impl Keys {
    pub fn check(&self, preview: &mut Preview) -> Result<()> {
        let Action::Set { file, .. } = &self.action;
        let file = preview.keys(file, &preview.session.path(Path::new(file)))?;
        // A seal for the proof would be for good, though a later step may yet fail the unit.
        preview.needs.is_restrained = true;
        preview.needs.results = &["changed_keys", "proof"];
        check_file(&preview.profile, &file)
    }

    pub fn run(&self, session: &mut Session) -> Result<Output> {
        let Action::Set { file, no_seal } = &self.action;
        let file = session.key_file(file, &session.path(Path::new(file)))?;
        let proof = if *no_seal {
            Proof::ReadBack
        } else {
            Proof::Unseal
        };
        let effects = session.effects();
        let device = session.device()?;
        let was_sealed = device.was_ever_sealed();
        let report = set(device, &file, proof, &effects)?;
        let mut output = render(&report, effects.is_dry_run());
        let opens = |name: &&str| ["unseal", "full_access"].contains(name);
        let notes = [
            (
                report.proof == Proof::ReadBack && !effects.is_dry_run(),
                "The chip was not sealed to try the keys: they are proved by reading them back \
                 only.",
            ),
            (
                report.proof == Proof::Unseal
                    && !was_sealed
                    && device.storage() != crate::device::Storage::Ram,
                "The proof takes a seal, after which this gauge starts up sealed.",
            ),
            (
                device.storage() == crate::device::Storage::Ram,
                "These keys live in RAM and are lost on reset, until `gaugectl otp program` burns \
                 them.",
            ),
        ];
        for (applies, note) in notes {
            if applies && report.changed.iter().any(opens) {
                output.text += &paragraph(note);
            }
        }
        Ok(output.with(
            "storage",
            if device.storage() == crate::device::Storage::Ram {
                "ram"
            } else {
                "flash"
            },
        ))
    }
}

/// Which keys changed, and what each rests on.
pub(super) fn render(report: &KeysReport, dry_run: bool) -> Output {
    let mut table = Table::new(&["Key", "State", "Proof"]);
    for &name in &report.asked {
        let state = match (report.changed.contains(&name), dry_run) {
            (false, _) => "unchanged",
            (true, true) => "would change",
            (true, false) => "changed",
        };
        let proof = match (name, report.proof) {
            ("authentication", _) => "a challenge",
            ("pf_clear", _) | (_, Proof::ReadBack) => "read back",
            (_, Proof::Unseal) => "read back, then used after a seal",
        };
        table.row([name, state, proof]);
    }
    let keys = count(report.changed.len(), "key");
    let summary = match (report.changed.is_empty(), dry_run) {
        (true, _) => "Nothing to change: the chip already holds these keys.".to_owned(),
        (false, true) => format!("Would change {keys}. {NOTHING_WRITTEN}"),
        (false, false) => format!("Changed {keys}."),
    };
    let backup = report
        .backup
        .as_ref()
        .map(|path| path.display().to_string());
    Output::new(format!("{table}{}", paragraph(&summary)))
        .with("changed", !report.changed.is_empty())
        .with("changed_keys", &report.changed)
        .with("proof", report.proof)
        .with("dry_run", dry_run)
        .with("backup", backup)
}
