//! The one path of a job on a chip: choose the chip, check, identify, run.

use std::sync::Arc;

use serde::Serialize;

use super::forecast::Forecast;
use super::outcome::{Failure, Summary};
use super::{Job, Outcome};
use crate::device::Device;
use crate::effects::{Effects, Files};
use crate::error::Result;
use crate::profile::Profile;
use crate::session::Session;

/// A job on an identified chip, which nearly all are. `run` takes what `check` gives, so a command
/// line, a recipe and a program all pass the same check.
pub trait ChipJob {
    /// The arguments, with every name and value resolved.
    type Checked<'a>
    where
        Self: 'a;
    type Report: Serialize;

    fn files(&self) -> Files {
        Files::default()
    }

    /// The chip that is named, before the bus is opened. Without one, the chip is identified.
    fn choose_chip(&self, session: &mut Session) -> Result<Option<Arc<Profile>>> {
        session.named_profile(None)
    }

    /// Finds every mistake that needs no chip.
    fn check<'a>(&'a self, profile: &'a Profile, effects: &Effects) -> Result<Self::Checked<'a>>;

    /// The report that comes with a mistake that `check` has found, if scripts expect one.
    fn empty_report(_profile: &Profile, _effects: &Effects) -> Option<Self::Report> {
        None
    }

    /// Tells a line, before it touches a unit, what the job will do to a chip as shipped.
    fn foresee(&self, _checked: Self::Checked<'_>, _forecast: &mut Forecast) -> Result<()> {
        Ok(())
    }

    fn run(
        &self,
        checked: Self::Checked<'_>,
        device: &mut Device,
        effects: &Effects,
    ) -> Outcome<Self::Report>;

    fn summarize(_report: &Self::Report) -> Summary {
        Summary::default()
    }
}

impl<J: ChipJob> Job for J {
    type Report = J::Report;

    fn files(&self) -> Files {
        ChipJob::files(self)
    }

    fn check_step(&self, session: &mut Session, forecast: &mut Forecast) -> Result<()> {
        let profile = self
            .choose_chip(session)?
            .unwrap_or_else(|| forecast.profile.clone());
        self.foresee(self.check(&profile, &session.effects())?, forecast)
    }

    fn execute(&self, session: &mut Session) -> Outcome<J::Report> {
        let profile = match self.choose_chip(session)? {
            Some(profile) => profile,
            None => session.device(None)?.profile.clone(),
        };
        let effects = session.effects();
        let checked = self.check(&profile, &effects).map_err(|error| {
            session.chip_name = Some(profile.name().into());
            let report = J::empty_report(&profile, &effects).map(Box::new);
            Failure { error, report }
        })?;
        let device = session.device(Some(profile.clone()))?;
        let Some(refusal) = device.other_revision() else {
            return self.run(checked, device, &effects);
        };
        // What was checked holds the rows and bits of the revision that was named.
        let own = device.profile.clone();
        let checked = self.check(&own, &effects).map_err(|_| refusal)?;
        self.run(checked, device, &effects)
    }

    fn summarize(report: &J::Report) -> Summary {
        <J as ChipJob>::summarize(report)
    }
}
