//! Giving readings the scale that is in force, and marking those that cannot be trusted.

use std::time::Duration;

use super::Device;
use super::power_mode::Taken;
use crate::error::Result;
use crate::profile::{Doubt, Reading, Value};

/// After a mode in which it measures nothing, a BQ769x2 needs about 250 ms and then three loops of
/// 63 ms for a full set of readings (SLUUCF2C 7.4 and 4.1.1).
const RESUME_TIME: Duration = Duration::from_millis(500);

impl Device {
    /// Makes values that were just sampled fit to show or to check. [`Device::sample`] does not do
    /// this itself, because it can take further transfers.
    pub(crate) fn interpret(&mut self, values: &mut [(&Reading, Value)]) -> Result<()> {
        let profile = self.profile.clone();
        let mut taken: Taken = values.to_vec();
        let is_measured = |(reading, _): &(&Reading, Value)| profile.is_measured(reading);
        let stale_mode = if values.iter().any(is_measured) {
            self.first_mode(&taken, |mode| mode.stale.is_some())?
        } else {
            None
        };
        for (reading, value) in values {
            self.rescale(&profile, reading, value, &mut taken)?;
            if let Some(mode) = stale_mode.as_ref().filter(|_| profile.is_measured(reading)) {
                value.mark(Doubt::Stale, mode.why_stale());
            }
            if (value.raw.number()).is_some_and(|stored| profile.clips_at(reading, stored)) {
                let cure = profile.cure_for_clipping(reading, value);
                let cure = cure.map_or(String::new(), |cure| format!("; {cure}"));
                let why = format!(
                    "{} is clipped at the end of its range, so the true value may lie beyond \
                     it{cure}",
                    reading.name
                );
                value.mark(Doubt::Clipped, why);
            }
        }
        Ok(())
    }

    /// Notes that the chip has just left a mode in which it measures nothing.
    pub(super) fn note_resumed(&mut self) {
        self.fresh_from = self.link.now() + RESUME_TIME;
    }

    /// Waits until these readings no longer date from before such a mode.
    pub(crate) fn await_fresh(&mut self, readings: &[&Reading]) {
        if readings.iter().any(|row| self.profile.is_measured(row)) {
            let left = self.fresh_from.saturating_sub(self.link.now());
            self.link.wait(left);
        }
    }
}
