//! `expect`: pass or fail on readings, flags and parameters.

use clap::Args;
use serde_json::json;

use super::line::Preview;
use super::options::Kinds;
use super::table::Table;
use super::{Output, Session};
use crate::error::{Code, Error, Result};
use crate::profile::Value;
use crate::workflow::expect::{Check, expect};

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
    pub fn check(&self, preview: &mut Preview) -> Result<()> {
        preview.needs.results = &["checks"];
        for check in Check::parse_all(&preview.profile, &self.checks)? {
            // A failed check would put the key into the record.
            check.subject.check_readable(false).map_err(|error| Error {
                hint: None,
                ..error
            })?;
        }
        Ok(())
    }

    pub fn run(&self, session: &mut Session) -> Result<Output> {
        let profile = session.profile_on_bus()?;
        let checks = Check::parse_all(&profile, &self.checks)?;
        let verdicts = expect(session.device()?, &checks, self.kinds.shows_secrets())?;
        let mut table = Table::new(&["Result", "Name", "Expected", "Found"]);
        let (mut rows, mut failures) = (Vec::new(), Vec::new());
        for (check, verdict) in checks.iter().zip(&verdicts) {
            let (name, expected) = (check.subject.to_string(), check.condition.to_string());
            let found = with_flags(&verdict.found);
            let result = if verdict.passed { "pass" } else { "FAIL" };
            table.row([result, &name, &expected, &found]);
            if !verdict.passed {
                failures.push(format!("{name}: expected {expected}, found {found}"));
            }
            rows.push(json!({
                "name": name,
                "ok": verdict.passed,
                "expected": expected,
                "found": verdict.found,
            }));
        }
        let mut output = Output::new(table.to_string()).with("checks", rows);
        if !failures.is_empty() {
            output.error = Some(Error::new(Code::Mismatch, failures.join("\n")));
        }
        Ok(output)
    }
}

fn with_flags(value: &Value) -> String {
    match value.set.as_deref() {
        Some(set @ [_, ..]) => format!("{value} ({})", set.join(" ")),
        _ => value.to_string(),
    }
}
