//! Checking, by a challenge, that a chip holds a SHA-1 key.

use serde::Serialize;

use super::forecast::Forecast;
use super::outcome::{Findings, Summary, conclude};
use super::{ChipJob, Outcome};
use crate::device::Device;
use crate::effects::Effects;
use crate::error::{Code, Error, Result};
use crate::profile::Profile;

/// Fails unless the chip holds the SHA-1 key of the keys in use. It is not unsealed for this.
pub struct Authenticate;

#[derive(Debug, Serialize)]
pub struct AuthReport {
    authentic: bool,
    challenge: String,
    digest: String,
}

impl ChipJob for Authenticate {
    type Checked<'a> = ();
    type Report = AuthReport;

    fn check(&self, profile: &Profile, _: &Effects) -> Result<()> {
        profile.check_authentication()
    }

    fn foresee(&self, (): (), forecast: &mut Forecast) -> Result<()> {
        if !forecast.has_keys {
            return Err(
                Error::usage("`auth` needs a key").hint("give the step or the run --keys FILE")
            );
        }
        Ok(())
    }

    fn run(&self, (): (), device: &mut Device, _: &Effects) -> Outcome<AuthReport> {
        let key = device.sha1_key()?.ok_or_else(|| {
            Error::usage("there is no SHA-1 key to check the chip against").hint(
            "pass --keys FILE with authentication = \"32 hex digits\" in it, or --keys default for \
             TI's factory key",
        )
        })?;
        let (found, response) = device.which_key(&[key])?;
        let authentic = found.is_some();
        let report = AuthReport {
            authentic,
            challenge: hex::encode(response.challenge),
            digest: hex::encode(response.digest),
        };
        let failure = Error::new(
            Code::Mismatch,
            "not authentic: the chip does not hold this SHA-1 key",
        )
        .hint("the pack has another key, or is not genuine");
        conclude(report, (!authentic).then_some(failure))
    }

    fn summarize(report: &AuthReport) -> Summary {
        Summary::default().with(Findings::Authenticate {
            authentic: report.authentic,
        })
    }
}
