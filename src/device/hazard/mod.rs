//! The hazard check: what a write or a command will do to the pack at its present readings.
//!
//! Each rule of the profile's `[hazards]` is judged twice, for the chip as it is and as it will be.
//! Only what the act brings about counts. A rule that the act does not touch costs no transfer.

mod act;
mod cells;
mod measures;
mod outlook;
mod rules;
mod trial;

use std::time::Duration;

pub use act::Act;
pub(super) use trial::undo_if_cell_is_missing;

use super::{Device, FirmwareSupport, Plan};
use crate::effects::{Effects, Finding};
use crate::error::{Cause, Result};
use crate::profile::{Memory, Security};
use outlook::Outlook;

/// Every chip refreshes its readings within this time, unless it sleeps.
const REFRESH_TIME: Duration = Duration::from_millis(1100);

const UNSEEN_CELLS: &str = "the gauge will count inputs that it cannot measure yet; if one of them \
    has no cell, the gauge may shut down or go into permanent fail";

/// What an act will do to the pack.
#[derive(Debug, Default)]
pub struct Assessment {
    pub findings: Vec<Finding>,
    /// The act makes the gauge count inputs, and no reading shows whether they have a cell.
    pub counts_unseen_cells: bool,
}

impl Device {
    /// Works out what `act` will do. `held` is what is known of the settings, and it gains what
    /// the rules need.
    pub(crate) fn assess(&mut self, held: &mut Memory, act: &Act) -> Result<Assessment> {
        self.read_missing(held, act.wanted.spans())?;
        let mut outlook = Outlook::new(self, held, act);
        let first = rules::assess(&mut outlook)?;
        let is_alarming = first.findings.iter().any(|finding| finding.is_certain);
        if !(is_alarming && outlook.has_measured() || outlook.has_no_readings) {
            return Ok(first);
        }
        // The readings may be older than the last write, or from a chip that has just restarted.
        self.link.wait(REFRESH_TIME);
        rules::assess(&mut Outlook::new(self, held, act))
    }

    /// Refuses a write that would harm the pack. Gives `true` if the write needs a trial.
    pub(super) fn check_write(&mut self, plan: &mut Plan, effects: &Effects) -> Result<bool> {
        let act = Act::write(self, plan.wanted.clone())?;
        if !effects.is_dry_run() {
            // The backup needs these too, and one pass over them is the cheapest.
            self.read_missing(&mut plan.held, self.lost_on_reset())?;
        }
        let assessment = self.assess(&mut plan.held, &act)?;
        effects.judge(assessment.findings)?;
        if !assessment.counts_unseen_cells {
            return Ok(false);
        }
        match self.profile.clone().hazards.low_cell_flag.as_ref() {
            Some(flag) if !effects.is_dry_run() => Ok(!self.flag(flag)?),
            _ => {
                self.warn(UNSEEN_CELLS);
                Ok(false)
            }
        }
    }

    /// Refuses an act that is no planned write, such as a command. Such an act may be open to a
    /// chip whose settings cannot be read, and there it passes with a warning.
    pub(crate) fn check_hazards(&mut self, act: &Act, effects: &Effects) -> Result<()> {
        if !rules::touches_any(&self.profile, act) {
            return Ok(());
        }
        let unchecked = |why: &str| format!("the hazards of {} are not checked: {why}", act.name);
        if self.firmware_support() == FirmwareSupport::Unknown {
            self.warn(unchecked("the profile does not know this firmware"));
            return Ok(());
        }
        if !self.can_reach(Security::Unsealed) {
            self.warn(unchecked("the chip is sealed, and no --keys were given"));
            return Ok(());
        }
        match self.assess(&mut Memory::default(), act) {
            Ok(assessment) => {
                if assessment.counts_unseen_cells {
                    self.warn(UNSEEN_CELLS);
                }
                effects.judge(assessment.findings)
            }
            Err(error) if matches!(error.cause, Cause::KeyRejected | Cause::WrongMap) => {
                self.warn(unchecked(&error.message));
                Ok(())
            }
            Err(error) => Err(error),
        }
    }
}
