//! The chip's power mode, and whether it measures in that mode.

use super::Device;
use crate::error::Result;
use crate::profile::{PowerMode, Reading, Value};

/// Values that were just taken, and need not be read again.
pub(super) type Taken<'a> = Vec<(&'a Reading, Value)>;

impl Device {
    /// The mode that keeps the chip from measuring now, if it is in one. Its readings are then
    /// stale, and [`PowerMode::why_stale`] says so in words. On a chip that measures, this takes
    /// one read for each register that can show such a mode: two on a BQ769x2, none on a gauge.
    pub(crate) fn stale_mode(&mut self) -> Result<Option<PowerMode>> {
        self.first_mode(&[], |mode| mode.stale.is_some())
    }

    /// The name of the power mode. `None` if the profile lists no modes, or the chip does not say.
    pub(crate) fn power_mode(&mut self, taken: &[(&Reading, Value)]) -> Result<Option<String>> {
        if self.profile.roles.power_modes().next().is_none() {
            return Ok(None);
        }
        match self.first_mode(taken, |_| true) {
            Ok(mode) => Ok(Some(
                mode.map_or(PowerMode::NORMAL.into(), |mode| mode.name),
            )),
            Err(error) if error.is_transient() => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// The first of the chosen modes that the chip is in.
    pub(super) fn first_mode(
        &mut self,
        taken: &[(&Reading, Value)],
        is_chosen: impl Fn(&PowerMode) -> bool,
    ) -> Result<Option<PowerMode>> {
        let profile = self.profile.clone();
        let mut taken: Taken = taken.to_vec();
        for mode in profile.roles.power_modes().filter(|mode| is_chosen(mode)) {
            let register = &*mode.when.register;
            if !mode.is_shown_by(&self.value_once(register, &mut taken)?) {
                continue;
            }
            // A mode that stops work is confirmed by another read. Control Status gives 0xFFA5
            // once after a write to it, which looks like DEEPSLEEP (SLUUCF2C 12.2.1).
            if mode.stale.is_none() || mode.is_shown_by(&self.steady_value(register)?) {
                return Ok(Some(mode.clone()));
            }
        }
        Ok(None)
    }

    /// A value from `taken`, to which it is added if it has to be read.
    pub(super) fn value_once<'a>(
        &mut self,
        reading: &'a Reading,
        taken: &mut Taken<'a>,
    ) -> Result<Value> {
        if let Some((_, value)) = taken.iter().find(|(row, _)| *row == reading) {
            return Ok(value.clone());
        }
        let value = self.value(reading)?;
        taken.push((reading, value.clone()));
        Ok(value)
    }
}
