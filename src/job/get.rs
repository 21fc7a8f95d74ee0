//! Reading parameters, readings and single bits by name.

use serde::Serialize;

use super::outcome::{Findings, Summary};
use super::read::{self, Subject};
use super::{ChipJob, Outcome};
use crate::device::Device;
use crate::effects::Effects;
use crate::error::Result;
use crate::profile::{Profile, Value};

/// Reads values by name, as `gaugectl get` does, and gives a [`GetReport`].
pub struct Get {
    names: Vec<String>,
    pub(crate) show_secrets: bool,
}

impl Get {
    /// Each name is a parameter, a reading, or one bit of either. Keys are refused.
    pub fn new(names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            names: names.into_iter().map(Into::into).collect(),
            show_secrets: false,
        }
    }
}

/// The values, in the order of the names.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct GetReport {
    /// Parameters and readings alike.
    pub parameters: Vec<NamedValue>,
    #[serde(skip)]
    may_hold_secrets: bool,
}

/// A value and its full name.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct NamedValue {
    /// `Class:Subclass:Name`, or the name of a reading.
    pub name: String,
    /// What the chip holds or reports.
    #[serde(flatten)]
    pub value: Value,
}

impl ChipJob for Get {
    type Checked<'a> = &'a Profile;
    type Report = GetReport;

    fn check<'a>(&self, profile: &'a Profile, _: &Effects) -> Result<&'a Profile> {
        let subjects = self.names.iter().map(|name| Subject::find(profile, name));
        for subject in subjects.collect::<Result<Vec<Subject>>>()? {
            subject.check_readable(self.show_secrets)?;
        }
        Ok(profile)
    }

    fn run(&self, profile: &Profile, device: &mut Device, _: &Effects) -> Outcome<GetReport> {
        let subjects = (self.names.iter()).map(|name| Subject::find_on(device, profile, name));
        let subjects: Vec<Subject> = subjects.collect::<Result<_>>()?;
        let values = read::values(device, &subjects)?;
        let named = |(subject, value): (&Subject, Value)| NamedValue {
            name: subject.to_string(),
            value,
        };
        Ok(GetReport {
            parameters: subjects.iter().zip(values).map(named).collect(),
            may_hold_secrets: self.show_secrets,
        })
    }

    fn summarize(report: &GetReport) -> Summary {
        if report.may_hold_secrets {
            return Summary::default();
        }
        Summary::default().with(Findings::Get {
            parameters: report.parameters.clone(),
        })
    }
}
