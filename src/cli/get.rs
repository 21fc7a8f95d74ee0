//! `get` and `expect`: values by name, to show or to check.

use clap::Args;

use super::options::Kinds;
use super::table::Table;
use super::{Built, Render, changes, task};
use crate::job::{self, ExpectReport, GetReport, NamedValue};

/// Read parameters, readings or single bits by name
#[derive(Debug, Clone, Args)]
#[command(after_help = "Example:\n  gaugectl --bus i2c:1 get COV:Threshold 'Cell 1 Voltage'")]
pub struct Get {
    /// Class:Subclass:Name or its unique end, with .BIT for one bit
    #[arg(required = true, value_name = "NAME")]
    pub names: Vec<String>,
    #[command(flatten)]
    pub kinds: Kinds,
}

impl Get {
    pub fn task(self) -> Built {
        let mut job = job::Get::new(self.names);
        job.show_secrets = self.kinds.shows_secrets();
        task(job)
    }
}

impl Render for GetReport {
    fn text(&self, _: bool) -> String {
        let mut table = Table::default();
        for NamedValue { name, value } in &self.parameters {
            let detail = if value
                .raw
                .number()
                .is_some_and(|raw| Some(raw) != value.number)
            {
                format!("raw:{}", value.raw)
            } else {
                changes::bits(value)
            };
            table.row([name, &value.to_string(), &detail]);
        }
        table.to_string()
    }
}

/// Check readings, flags and parameters; exit 1 if any is not as expected
#[derive(Debug, Clone, Args)]
#[command(after_help = "Example:\n  \
    gaugectl --bus i2c:1 expect 'Voltage=22V..23V' 'SafetyStatus=0' \\\n    \
    'OperationStatus.CHG=on' 'Temperature<45C'")]
pub struct Expect {
    /// NAME=VALUE, NAME=LOW..HIGH (either end may be left out), or NAME with <, <=, >, >= or != and
    /// a value
    #[arg(required = true, value_name = "CHECK")]
    pub checks: Vec<String>,
    #[command(flatten)]
    pub kinds: Kinds,
}

impl Expect {
    pub fn task(self) -> Built {
        let mut job = job::Expect::new(self.checks);
        job.show_secrets = self.kinds.shows_secrets();
        task(job)
    }
}

impl Render for ExpectReport {
    fn text(&self, _: bool) -> String {
        let mut table = Table::new(&["Result", "Name", "Expected", "Found"]);
        for check in &self.checks {
            let result = if check.ok { "pass" } else { "FAIL" };
            table.row([result, &check.name, &check.expected, &check.found_text()]);
        }
        table.to_string()
    }
}
