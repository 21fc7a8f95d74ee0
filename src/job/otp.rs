//! Burning a chip's settings into one-time memory, and the rehearsal of that.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::Serialize;

use super::apply::Wanted;
use super::forecast::Forecast;
use super::outcome::{Findings, Summary, conclude};
use super::{ChipJob, Outcome, path_text};
use crate::device::Device;
use crate::effects::{Consent, Effects, Files};
use crate::error::{Code, Error, Result};
use crate::formats::Settings;
use crate::profile::{Kind, Otp, Profile, Value};
use crate::session::Session;
use crate::workflow::change::Change;
use crate::workflow::otp::{
    self, Fixture, LockConsents, ManufacturerData, Origin, Proof, Request, Reset,
};
use crate::workflow::target::{Selection, Skipped};

/// Burns a file's values and the rest of RAM into a BQ769x2's OTP, as `gaugectl otp program` does,
/// and gives a [`BurnReport`]. It needs consent.
pub struct Burn {
    wanted: Wanted,
    /// The kinds of parameter to take or leave out.
    pub kinds: Selection,
    /// Makes every check, the chip's own too, and burns nothing, as `gaugectl otp check` does.
    pub check_only: bool,
    /// Never resets the chip. The burn is then not verified.
    pub no_reset: bool,
    /// Consents to PERM_SEAL, which the session's consent does not cover.
    pub allow_permanent_seal: bool,
    /// Consents to LOCK_CFG, which the session's consent does not cover.
    pub allow_lock: bool,
    pub(crate) data: Option<ManufacturerData>,
}

impl Burn {
    /// Reads a settings file or export.
    pub fn file(path: impl AsRef<Path>) -> Result<Self> {
        Ok(Self {
            wanted: Wanted::read(path.as_ref())?,
            kinds: Selection::default(),
            check_only: false,
            no_reset: false,
            allow_permanent_seal: false,
            allow_lock: false,
            data: None,
        })
    }

    /// Also burns up to 32 bytes of manufacturer data: ASCII text, or `0x` and hex digits.
    pub fn set_manufacturer_data(&mut self, data: &str) -> Result<()> {
        self.data = Some(data.parse().map_err(Error::usage)?);
        Ok(())
    }
}

/// The end of a check or a burn, good or bad.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct BurnReport {
    /// Whether the command that burns was sent.
    pub changed: bool,
    /// Whether OTP is known to hold the values.
    pub verified: bool,
    pub(crate) verified_by: Option<Proof>,
    /// The chip's last answer, bit by bit.
    result: Option<Value>,
    pub(crate) fixture: Option<Fixture>,
    /// The 7-bit address at which the chip answers now.
    pub address: u8,
    #[serde(skip)]
    pub(crate) old_address: u8,
    /// In hex.
    pub(crate) manufacturer_data: String,
    /// From RAM as it was found to what is burnt.
    changes: Vec<Change>,
    pub(crate) skipped: Vec<Skipped>,
    /// Every setting that a burn stores. It is empty if the work ended before they were read.
    pub(crate) parameters: Vec<BurntValue>,
    #[serde(serialize_with = "path_text")]
    backup: Option<PathBuf>,
    dry_run: bool,
}

#[derive(Debug, Serialize)]
pub struct BurntValue {
    pub name: String,
    #[serde(flatten)]
    pub value: crate::workflow::change::Shown,
    pub kind: Kind,
    pub origin: Origin,
}

impl ChipJob for Burn {
    type Checked<'a> = (&'a Otp, Settings);
    type Report = BurnReport;

    fn files(&self) -> Files {
        self.wanted.files()
    }

    fn choose_chip(&self, session: &mut Session) -> Result<Option<Arc<Profile>>> {
        session.named_profile(self.wanted.document())
    }

    fn check<'a>(&self, profile: &'a Profile, effects: &Effects) -> Result<Self::Checked<'a>> {
        let settings = self.wanted.check(profile, &self.kinds, effects)?;
        let otp = profile.otp.as_ref().ok_or_else(|| {
            Error::refused(format!("a {} has no OTP to program", profile.name()))
                .hint("`gaugectl apply` writes its flash, which lasts")
        })?;
        Ok((otp, settings))
    }

    fn foresee(&self, (otp, settings): Self::Checked<'_>, forecast: &mut Forecast) -> Result<()> {
        if self.check_only {
            return forecast.resolve(&settings, &self.kinds).map(drop);
        }
        forecast.write(&settings, &self.kinds)?;
        (forecast.step.irreversible)
            .push("it burns all of RAM into OTP, where a bit can change only twice".into());
        for (bit, is_allowed, flag) in [
            (
                &otp.permanent_seal,
                self.allow_permanent_seal,
                "--allow-permanent-seal",
            ),
            (&otp.lock, self.allow_lock, "--allow-lock"),
        ] {
            if bit.may_be_set(&forecast.memory) && !is_allowed {
                return Err(
                    Error::new(Code::NeedsConsent, format!("this would burn {bit}"))
                        .hint(format!("that takes {flag} in the step")),
                );
            }
        }
        Ok(())
    }

    fn run(
        &self,
        (_, settings): Self::Checked<'_>,
        device: &mut Device,
        effects: &Effects,
    ) -> Outcome<BurnReport> {
        let request = Request {
            settings: &settings,
            selection: &self.kinds,
            data: self.data,
        };
        let old_address = device.link.address.get();
        let own_consent = |is_allowed: bool| match effects.consent() {
            _ if is_allowed => Consent::Given,
            Consent::Given => Consent::Withheld,
            asked_or_not => asked_or_not,
        };
        let report = if self.check_only {
            otp::check(device, &request, effects)?
        } else {
            let locks = LockConsents {
                permanent_seal: own_consent(self.allow_permanent_seal),
                lock: own_consent(self.allow_lock),
            };
            let reset = if self.no_reset {
                Reset::Never
            } else {
                Reset::Allowed
            };
            otp::program(device, &request, locks, reset, effects)?
        };
        let parameters = report.rows.into_iter().map(|row| BurntValue {
            name: row.parameter.name.clone(),
            value: crate::workflow::change::Shown(row.value),
            kind: row.parameter.kind,
            origin: row.origin,
        });
        let burn = BurnReport {
            changed: report.burn_sent,
            verified: report.proof.is_some(),
            verified_by: report.proof,
            result: report.result,
            fixture: report.fixture,
            address: report.address,
            old_address,
            manufacturer_data: hex::encode(report.data.0),
            changes: report.changes,
            skipped: report.skipped,
            parameters: parameters.collect(),
            backup: report.backup,
            dry_run: effects.is_dry_run(),
        };
        conclude(burn, report.failure)
    }

    fn summarize(report: &BurnReport) -> Summary {
        let BurnReport {
            changed,
            verified,
            verified_by,
            ..
        } = *report;
        Summary::changed(changed).with(Findings::Burn {
            verified,
            verified_by,
        })
    }
}
