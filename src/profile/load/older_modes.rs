//! Completing the power modes and the other scales of a user's profile.

use std::sync::Arc;

use crate::profile::resolve::Rows;
use crate::profile::{Flag, Item, OtherScale, PowerMode, Profile, Reading, Trigger};

impl Profile {
    /// Takes from `model` the lists that the profile does not state. Gives those that it should state.
    pub(super) fn complete_modes(&mut self, model: &Profile) -> Vec<String> {
        let mut missing = Vec::new();
        let stands_alone = self.chip.extends.is_none();
        if let (None, Some(usual)) = (&self.roles.power_modes, &model.roles.power_modes) {
            let own = Vec::from_iter(usual.iter().filter_map(|mode| self.own_mode(mode)));
            if stands_alone || own.len() < usual.len() {
                missing.push("`roles.power_modes`".to_owned());
            }
            self.roles.power_modes = Some(own);
        }
        if let (None, Some(usual)) = (&self.roles.other_scales, &model.roles.other_scales) {
            let own = Vec::from_iter(usual.iter().filter_map(|it| self.own_scale(it, model)));
            if stands_alone || own.len() < usual.len() {
                missing.push("`roles.other_scales`".to_owned());
            }
            self.roles.other_scales = Some(own);
        }
        missing
    }

    fn own_mode(&self, usual: &PowerMode) -> Option<PowerMode> {
        Some(PowerMode {
            when: self.own_flag(&usual.when)?,
            ..usual.clone()
        })
    }

    fn own_scale(&self, usual: &OtherScale, model: &Profile) -> Option<OtherScale> {
        let when = match &usual.when {
            Trigger::Register(flag) => Trigger::Register(self.own_flag(flag)?),
            Trigger::Setting(item) => Trigger::Setting(self.own_item(item, model)?),
        };
        let readings = usual.readings.iter();
        Some(OtherScale {
            readings: readings.filter_map(|row| self.own_reading(row)).collect(),
            when,
            ..usual.clone()
        })
    }

    /// The reading of the same name, or else the one at the same place of the same reply.
    fn own_reading(&self, usual: &Reading) -> Option<Arc<Reading>> {
        let rows = || self.readings.iter();
        let by_place = || rows().find(|row| (row.source, row.byte) == (usual.source, usual.byte));
        let by_name = rows().find(|row| row.name == usual.name);
        by_name.or_else(by_place).cloned()
    }

    fn own_flag(&self, usual: &Flag) -> Option<Flag> {
        let register = self.own_reading(&usual.register)?;
        let by_name =
            (register.format.bits.as_ref()).and_then(|bits| bits.field(&usual.field.name));
        Some(Flag {
            field: by_name.unwrap_or_else(|| usual.field.clone()),
            register,
        })
    }

    /// An address is evidence only on the firmware that the model describes.
    fn own_item(&self, usual: &Item, model: &Profile) -> Option<Item> {
        let by_address = || {
            let mut rows = self.parameters.iter();
            let parameter = rows.find(|row| row.span() == usual.parameter.span())?;
            (self.chip.firmware == model.chip.firmware).then(|| Item {
                parameter: parameter.clone(),
                field: usual.field.clone(),
            })
        };
        let rows = Rows::new(&self.parameters, &self.readings);
        rows.item(&usual.to_string()).or_else(by_address)
    }
}
