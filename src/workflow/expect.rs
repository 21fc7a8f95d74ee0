//! Checking readings, flags and parameters against what they should be.

use super::read::{self, Subject};
use crate::device::Device;
use crate::error::{Error, Result};
use crate::profile::{Condition, Memory, Profile, Raw, Type, Value};

/// One `NAME=VALUE`, `NAME=LOW..HIGH` or `NAME<VALUE`, known to make sense for its chip.
#[derive(Debug, Clone)]
pub struct Check<'a> {
    pub subject: Subject<'a>,
    pub condition: Condition,
    text: &'a str,
}

/// What a check found.
#[derive(Debug)]
pub struct Verdict {
    pub found: Value,
    pub passed: bool,
}

impl<'a> Check<'a> {
    /// Reads every check, and reports all that are wrong at once.
    pub fn parse_all(profile: &'a Profile, texts: &'a [String]) -> Result<Vec<Self>> {
        let (mut checks, mut problem) = (Vec::new(), None::<Error>);
        for text in texts {
            match (Self::parse(profile, text), &mut problem) {
                (Ok(check), _) => checks.push(check),
                (Err(error), None) => problem = Some(error),
                (Err(error), Some(first)) => {
                    first.message = format!("{}\n{}", first.message, error.message);
                    first.hint = first.hint.take().or(error.hint);
                }
            }
        }
        problem.map_or(Ok(checks), Err)
    }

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
        check.judge(check.specimen())?;
        Ok(check)
    }

    /// A value of the right type and unit, to try the condition on without a chip.
    fn specimen(&self) -> Value {
        let (format, shipped) = (self.subject.format(), Memory::default());
        match (self.subject.field(), format.ty) {
            (Some(field), _) => field.value(0, &shipped),
            (None, Type::Text(_) | Type::Bytes(_)) => {
                format.value(Raw::Text(String::new()), &shipped)
            }
            (None, _) => format.value(Raw::Int(0), &shipped),
        }
    }

    fn judge(&self, found: Value) -> Result<Verdict> {
        let passed = self
            .condition
            .holds(&found, self.subject.format(), self.subject.field())
            .map_err(|why| Error::usage(format!("{} {why}", self.text)))?;
        Ok(Verdict { found, passed })
    }
}

/// The verdict on each check.
pub fn expect(device: &mut Device, checks: &[Check], show_secrets: bool) -> Result<Vec<Verdict>> {
    let subjects: Vec<Subject> = checks.iter().map(|check| check.subject.clone()).collect();
    let values = read::values(device, &subjects, show_secrets)?;
    checks
        .iter()
        .zip(values)
        .map(|(check, found)| check.judge(found))
        .collect()
}
