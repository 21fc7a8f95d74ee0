//! A chip that is another revision than the one that was named, such as a bq40z50-R3 for an -R2.
//!
//! Its readings and flags are shown as its own profile has them. Its settings stay out of reach,
//! because the user's names and values were meant for another firmware.

use std::sync::Arc;

use super::{Answer, Device};
use crate::error::{Error, Result};
use crate::profile::{self, Profile, best_for_firmware};

/// The built-in profile of the chip's revision, if the built-in profile `named` is of another.
pub(super) fn instead_of(named: &Arc<Profile>, answer: Answer) -> Result<Option<Arc<Profile>>> {
    let firmware = answer.firmware;
    if named.chip.is_revision_of(firmware) || named.chip.firmware.is_empty() || !named.is_builtin()
    {
        return Ok(None);
    }
    let chips = profile::builtin_chips()?;
    let others = (chips.iter())
        .filter(|chip| chip.is_other_revision(&named.chip) && chip.is_revision_of(firmware));
    let best = best_for_firmware(others, Some(firmware));
    (best.first().map(|chip| profile::builtin(&chip.name))).transpose()
}

impl Device {
    /// The refusal that names the right profile, if the chip is not the revision that was named.
    pub(crate) fn other_revision(&self) -> Option<Error> {
        let named = self.misnamed.as_ref()?;
        let firmware = self.answer.firmware;
        let own = self.profile.name();
        let error = Error::wrong_firmware(format!(
            "this chip has firmware {firmware}, so it is a {own} and not a {named}"
        ));
        Some(if self.profile.chip.lists_firmware(firmware) {
            error.hint(format!(
                "pass --chip {own}, and use settings that were made for it"
            ))
        } else {
            error.hint(self.profile.chip.ways_without_map(firmware))
        })
    }
}
