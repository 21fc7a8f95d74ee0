//! How a job ends, and what a line keeps of that.

use std::fmt;

use serde::Serialize;

use super::calibrate::CalibratedReading;
use super::expect::CheckResult;
use super::get::NamedValue;
use crate::device::{Proof, otp};
use crate::error::Error;
use crate::profile::Version;

/// The report of a job that succeeded, or else its failure.
pub type Outcome<R> = Result<R, Failure<R>>;

/// Why a job failed, with what it had found by then. `?` turns it into its [`Error`].
#[derive(Debug)]
#[non_exhaustive]
pub struct Failure<R> {
    /// What went wrong.
    pub error: Error,
    /// The differences of a `Verify`, the readings of a `Calibrate` out of tolerance, and so on.
    pub report: Option<Box<R>>,
}

/// The outcome of a job that has a report whether or not it has failed.
pub fn conclude<R>(report: R, failure: Option<Error>) -> Outcome<R> {
    match failure {
        None => Ok(report),
        Some(error) => Err(Failure {
            error,
            report: Some(Box::new(report)),
        }),
    }
}

/// The report and the error of an outcome, each where there is one.
pub fn split<R>(outcome: Outcome<R>) -> (Option<R>, Option<Error>) {
    match outcome {
        Ok(report) => (Some(report), None),
        Err(Failure { error, report }) => (report.map(|report| *report), Some(error)),
    }
}

impl<R> From<Error> for Failure<R> {
    fn from(error: Error) -> Self {
        Self {
            error,
            report: None,
        }
    }
}

impl<R> From<Failure<R>> for Error {
    fn from(failure: Failure<R>) -> Self {
        failure.error
    }
}

impl<R> fmt::Display for Failure<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.error.fmt(f)
    }
}

impl<R: fmt::Debug> std::error::Error for Failure<R> {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.error.source()
    }
}

/// What a line needs to know of a step's report. It holds no secret.
#[derive(Debug, Default)]
pub struct Summary {
    /// Whether the chip changed, or on a dry run would. `None` for a job that only reads.
    pub changed: Option<bool>,
    pub calibration: Vec<CalibratedReading>,
    /// The parameters that differ from the file, where the job failed for that reason.
    pub differing: Vec<String>,
    pub findings: Option<Findings>,
}

impl Summary {
    pub fn changed(changed: bool) -> Self {
        Self {
            changed: Some(changed),
            ..Self::default()
        }
    }

    pub fn with(self, findings: Findings) -> Self {
        let findings = Some(findings);
        Self { findings, ..self }
    }
}

/// The results that a step adds to its entry in the record. The names are part of that format.
#[derive(Debug, Clone, Serialize)]
#[serde(untagged)]
pub enum Findings {
    Get {
        parameters: Vec<NamedValue>,
    },
    Expect {
        checks: Vec<CheckResult>,
    },
    Authenticate {
        authentic: bool,
    },
    SetKeys {
        changed_keys: Vec<&'static str>,
        proof: Proof,
    },
    Flash {
        firmware: Version,
        /// The serial of the unit whose saved data went back, after an interrupted update.
        recovered_serial: Option<i64>,
    },
    Burn {
        verified: bool,
        verified_by: Option<otp::Proof>,
    },
}
