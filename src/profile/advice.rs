//! What the owner of a chip or a firmware without a built-in profile can do.

use super::{Chip, Family, Version, builtin_chips};

/// How to get a profile for a chip that bqStudio supports.
pub fn import_advice(like: &str) -> String {
    format!(
        "export all columns from bqStudio, make a profile with `gaugectl profile import \
         EXPORT.gg.csv --like {like} -o FILE`, and give it with --profile"
    )
}

/// The same for a chip that only EVSW supports, whose exports have no addresses.
pub fn manual_advice(like: &str) -> String {
    format!(
        "write a profile that `extends` {like}, with the device number, firmware and data flash \
         table of TI's manual (docs/profiles.md), and give it with --profile"
    )
}

impl Family {
    /// How to get a profile for a part of this family that has none.
    pub fn profile_advice(self) -> String {
        match self {
            Self::Subcommand | Self::BlockAccess => import_advice("CHIP"),
            Self::SubclassPages => manual_advice("the bq20z45"),
            Self::ControlBlock => format!(
                "{}; or, if TI's software for this part is EVSW, {}",
                import_advice("bq28z560"),
                manual_advice("the bq28z560")
            ),
        }
    }
}

impl Chip {
    /// How to get a profile for another firmware of this chip.
    pub fn profile_advice(&self) -> String {
        let like = self.extends.as_ref().filter(|_| !self.is_built_in());
        let like = like.unwrap_or(&self.name);
        match self.family {
            Family::Subcommand | Family::BlockAccess => import_advice(like),
            Family::ControlBlock if !self.is_known_part() => self.family.profile_advice(),
            Family::SubclassPages | Family::ControlBlock => manual_advice(&format!("the {like}")),
        }
    }

    /// The same for this version, for which another built-in profile may be made.
    pub fn firmware_advice(&self, firmware: Version) -> String {
        match self.made_for(firmware) {
            Some(name) => {
                format!("that firmware is the {name}; pass --chip {name} for such a chip")
            }
            None => self.profile_advice(),
        }
    }

    /// Every way on for a chip whose firmware this profile's map does not fit.
    pub fn ways_without_map(&self, firmware: Version) -> String {
        let mut ways = self.firmware_advice(firmware);
        if self.made_for(firmware).is_some() {
            return ways;
        }
        let has_flat_flash = self.family == Family::BlockAccess;
        if has_flat_flash && self.is_known_part() {
            ways += ". Or put a firmware that has a profile on it with `gaugectl flash FILE.srec \
                     --keep none`, which replaces its calibration too";
        }
        let image = if has_flat_flash {
            ", `dump -o FILE.srec`"
        } else {
            ""
        };
        format!(
            "{ways}. These need no map: `status`, `raw read memory`{image} and `command \
             --allow-unconfirmed`"
        )
    }

    /// The built-in profile for this part with this other firmware.
    pub fn made_for(&self, firmware: Version) -> Option<String> {
        let mut others = self.same_parts().filter(|it| it.is_other_revision(self));
        let found = others.find(|other| other.lists_firmware(firmware));
        found.map(|other| other.name)
    }

    fn is_built_in(&self) -> bool {
        super::builtin_names().contains(&self.name.as_str())
    }

    /// Whether a built-in profile has one of its device numbers.
    pub fn is_known_part(&self) -> bool {
        self.same_parts().next().is_some()
    }

    fn same_parts(&self) -> impl Iterator<Item = Chip> {
        let chips = builtin_chips().unwrap_or_default().into_iter();
        chips.filter(|other| {
            other.family == self.family && other.devices.iter().any(|id| self.devices.contains(id))
        })
    }
}
