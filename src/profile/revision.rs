//! Telling apart the profiles of one device, which differ only in their firmware.

use super::{Chip, Version};

impl Chip {
    /// Whether the profile lists this firmware, as confirmed or not.
    pub fn lists_firmware(&self, firmware: Version) -> bool {
        self.firmware.contains(&firmware) || self.unconfirmed_firmware.contains(&firmware)
    }

    /// Whether this firmware is of the profile's revision. TI numbers those of an -R3 from 3.00.
    pub fn is_revision_of(&self, firmware: Version) -> bool {
        let major = |version: Version| version.0 >> 8;
        (self.firmware.iter()).any(|&own| major(own) == major(firmware))
    }

    /// Whether the two answer with the same device number, and have no firmware in common.
    pub fn is_other_revision(&self, other: &Self) -> bool {
        self.family == other.family
            && self.devices.iter().any(|id| other.devices.contains(id))
            && !(self.firmware.is_empty() || other.firmware.is_empty())
            && !other.firmware.iter().any(|&its| self.lists_firmware(its))
    }
}

/// Of the chips with one device number, those that suit a firmware best: the ones made for it, or
/// else those of its revision, or else the earliest.
pub fn best_for_firmware<'a>(
    chips: impl IntoIterator<Item = &'a Chip>,
    firmware: Option<Version>,
) -> Vec<&'a Chip> {
    let distance = |chip: &Chip| match firmware {
        Some(firmware) if chip.firmware.contains(&firmware) => (0, None),
        Some(firmware) if chip.is_revision_of(firmware) => (1, None),
        _ => (2, chip.firmware.first().copied()),
    };
    let mut chips = Vec::from_iter(chips);
    let least = chips.iter().map(|chip| distance(chip)).min();
    chips.retain(|chip| Some(distance(chip)) == least);
    chips
}
