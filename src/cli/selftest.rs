//! `selftest`: whether a real pack is as gaugectl assumes, and a trace to report it with.

use clap::Args;

use super::Render;
use super::table::{Table, paragraph};
use crate::job::selftest::{SelftestReport, Verdict};

/// Check gaugectl's assumptions on a real pack, by reads alone, and save a trace
#[derive(Debug, Clone, Args)]
#[command(after_help = "Example:\n  gaugectl --bus i2c:1 selftest --trace my-pack.trace")]
pub struct Selftest {}

impl Render for SelftestReport {
    fn text(&self, _: bool) -> String {
        let mut table = Table::default();
        for check in &self.checks {
            let outcome = match check.outcome {
                Verdict::Pass => "PASS",
                Verdict::Fail => "FAIL",
                Verdict::Skipped => "SKIPPED",
            };
            table.row([outcome, check.name, &check.reason]);
        }
        let Some(path) = &self.trace else {
            return table.to_string();
        };
        let gap = if self.checks.is_empty() { "" } else { "\n" };
        let advice = format!(
            "The trace is in {path}. It holds settings and readings, and no key. Please send it \
             with your report, whether or not all passed."
        );
        format!("{table}{gap}{}", paragraph(&advice))
    }
}
