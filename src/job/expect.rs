//! Checking readings, flags and parameters against what they should be.

use serde::Serialize;

use super::forecast::Forecast;
use super::outcome::{Findings, Summary, conclude};
use super::read::{self, Subject};
use super::{ChipJob, Outcome};
use crate::device::Device;
use crate::effects::Effects;
use crate::error::{Code, Error, Result};
use crate::profile::{Condition, Memory, Profile, Raw, Type, Value};

/// Checks values, as `gaugectl expect` does. It fails if any is not as expected, and gives an
/// [`ExpectReport`] either way.
pub struct Expect {
    checks: Vec<String>,
    pub(crate) show_secrets: bool,
}

impl Expect {
    /// Each check is `NAME=VALUE`, `NAME=LOW..HIGH`, or a comparison such as `NAME<VALUE`.
    pub fn new(checks: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            checks: checks.into_iter().map(Into::into).collect(),
            show_secrets: false,
        }
    }
}

/// The result of each check.
#[derive(Debug, Serialize)]
pub struct ExpectReport {
    pub(crate) checks: Vec<CheckResult>,
}

#[derive(Debug, Clone, Serialize)]
pub struct CheckResult {
    pub name: String,
    pub ok: bool,
    pub expected: String,
    pub found: Value,
}

impl CheckResult {
    /// The value, with the flags that are set in it.
    pub fn found_text(&self) -> String {
        match self.found.set.as_deref() {
            Some(set @ [_, ..]) => format!("{} ({})", self.found, set.join(" ")),
            _ => self.found.to_string(),
        }
    }
}

impl ChipJob for Expect {
    type Checked<'a> = Vec<Check<'a>>;
    type Report = ExpectReport;

    /// Reports all the checks that are wrong at once.
    fn check<'a>(&'a self, profile: &'a Profile, _: &Effects) -> Result<Vec<Check<'a>>> {
        let mut checks = Vec::new();
        let mut problem: Option<Error> = None;
        for text in &self.checks {
            match (Check::parse(profile, text), &mut problem) {
                (Ok(check), _) => checks.push(check),
                (Err(error), None) => problem = Some(error),
                (Err(error), Some(first)) => {
                    first.message = format!("{}\n{}", first.message, error.message);
                    first.hint = first.hint.take().or(error.hint);
                }
            }
        }
        problem.map_or(Ok(()), Err)?;
        for check in &checks {
            check.subject.check_readable(self.show_secrets)?;
        }
        Ok(checks)
    }

    fn foresee(&self, checks: Vec<Check>, _: &mut Forecast) -> Result<()> {
        // A failed check of a key would put the key into the record.
        let readable = checks
            .iter()
            .try_for_each(|check| check.subject.check_readable(false));
        readable.map_err(|error| Error {
            hint: None,
            ..error
        })
    }

    fn run(&self, checks: Vec<Check>, device: &mut Device, _: &Effects) -> Outcome<ExpectReport> {
        let subjects: Vec<Subject> = checks.iter().map(|check| check.subject.clone()).collect();
        let values = read::values(device, &subjects)?;
        let results = checks
            .iter()
            .zip(values)
            .map(|(check, found)| check.judge(found));
        let checks: Vec<CheckResult> = results.collect::<Result<_>>()?;
        let failed: Vec<String> = (checks.iter().filter(|check| !check.ok))
            .map(|c| {
                format!(
                    "{}: expected {}, found {}",
                    c.name,
                    c.expected,
                    c.found_text()
                )
            })
            .collect();
        let failure = (!failed.is_empty()).then(|| Error::new(Code::Mismatch, failed.join("\n")));
        conclude(ExpectReport { checks }, failure)
    }

    fn summarize(report: &ExpectReport) -> Summary {
        Summary::default().with(Findings::Expect {
            checks: report.checks.clone(),
        })
    }
}

/// One check, known to make sense for its chip.
pub struct Check<'a> {
    subject: Subject<'a>,
    condition: Condition,
    text: &'a str,
}

impl<'a> Check<'a> {
    fn parse(profile: &'a Profile, text: &'a str) -> Result<Self> {
        let (name, condition) = Condition::split(text).ok_or_else(|| {
            Error::usage(format!("{text:?} is not a check")).hint(
                "write NAME=VALUE, NAME=LOW..HIGH, or use <, <=, >, >= or !=; quote it, since the \
                 shell takes < and > for itself",
            )
        })?;
        let check = Self {
            subject: Subject::find_reading_first(profile, name)?,
            condition,
            text,
        };
        check.judge(check.sample_value())?;
        Ok(check)
    }

    /// A value of the right type and unit, to try the condition on without a chip.
    fn sample_value(&self) -> Value {
        let format = self.subject.format();
        let shipped = Memory::default();
        match (self.subject.field(), format.ty) {
            (Some(field), _) => field.value(0, &shipped),
            (None, Type::Text(_) | Type::Bytes(_)) => {
                format.value(Raw::Text(String::new()), &shipped)
            }
            (None, _) => format.value(Raw::Int(0), &shipped),
        }
    }

    fn judge(&self, found: Value) -> Result<CheckResult> {
        let holds = self
            .condition
            .holds(&found, self.subject.format(), self.subject.field());
        Ok(CheckResult {
            name: self.subject.to_string(),
            ok: holds.map_err(|why| Error::usage(format!("{} {why}", self.text)))?,
            expected: self.condition.to_string(),
            found,
        })
    }
}
