//! The checks of a chip's readings, against physics and against each other.

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::{Finding, judged, skipped, some_of};
use crate::device::Device;
use crate::error::Result;
use crate::job::read::sampled;
use crate::profile::{Memory, Profile, Raw, Reading, Value};

/// An input with no cell on it reads a little either side of 0.
const CELL_MV: RangeInclusive<f64> = -200.0..=5500.0;
const CELSIUS: RangeInclusive<f64> = -45.0..=130.0;

/// One round of a plain `status`.
pub struct Readings {
    profile: Arc<Profile>,
    /// The settings, where they could be read.
    memory: Option<Memory>,
    values: Vec<(String, Value)>,
    missing: Vec<String>,
}

impl Readings {
    pub fn take(device: &mut Device, memory: Option<Memory>) -> Result<Self> {
        let profile = device.profile.clone();
        let open = device.security();
        let is_wanted = |row: &&Reading| {
            row.needs <= open && (row.group.is_none() || row.is_among(&profile.roles.cell_voltages))
        };
        let wanted: Vec<&Reading> = profile.readings().filter(is_wanted).collect();
        // The voltage has just been read several times, so a chip with a polling limit needs a pause.
        device.link.wait(device.poll_interval());
        let values: Vec<(String, Value)> = (sampled(device, &wanted)?.into_iter())
            .map(|(row, value)| (row.name.clone(), value))
            .collect();
        let names = wanted.iter().map(|row| row.name.clone());
        let missing = names
            .filter(|name| values.iter().all(|(got, _)| got != name))
            .collect();
        Ok(Self {
            profile: profile.clone(),
            memory,
            values,
            missing,
        })
    }

    fn value(&self, reading: &Reading) -> Option<&Value> {
        let found = self.values.iter().find(|(got, _)| *got == reading.name);
        found.map(|(_, value)| value)
    }

    /// The cells in use, or all of them where the settings are hidden.
    fn cells(&self) -> Vec<&Arc<Reading>> {
        let all = &self.profile.roles.cell_voltages;
        let in_use = self
            .profile
            .cells_in_use(&self.memory.clone().unwrap_or_default());
        in_use
            .into_iter()
            .filter_map(|cell| all.get(cell))
            .collect()
    }

    /// The readings that physics bounds. One temperature is enough: other sensors may be absent.
    fn bounded(
        &self,
    ) -> impl Iterator<Item = (&Reading, &Value, &'static str, RangeInclusive<f64>)> {
        let inner = self.profile.otp.as_ref().map(|otp| &otp.temperature);
        let temperature = inner.or(self.profile.roles.temperatures.first());
        let cells = self.cells().into_iter().map(|row| (row, "mV", CELL_MV));
        let all = cells.chain(temperature.map(|row| (row, "°C", CELSIUS)));
        all.filter_map(|(row, unit, range)| Some((&**row, self.value(row)?, unit, range)))
    }

    pub fn answered(&self) -> Finding {
        match self.missing.as_slice() {
            [] => judged(
                true,
                format!("all {} readings and registers answer", self.values.len()),
            ),
            missing => judged(false, format!("no usable answer for {}", some_of(missing))),
        }
    }

    /// Each reading votes for the order in which it is possible, if it is so in only one.
    pub fn byte_order(&self) -> Finding {
        let vote = |(row, value, unit, range): (&Reading, &Value, _, RangeInclusive<f64>)| {
            let possible = |raw: Raw| {
                let number = row.format.value(raw, &Memory::default()).to(unit);
                number.is_some_and(|number| range.contains(&number))
            };
            let mut bytes = row.format.encoding.encode(row.format.ty, &value.raw)?;
            bytes.reverse();
            let ours = possible(value.raw.clone());
            (ours != possible(row.format.decode(&bytes)?)).then_some(ours)
        };
        super::tally(self.bounded().filter_map(vote), "readings")
    }

    pub fn limits(&self) -> Finding {
        let impossible: Vec<String> = (self.bounded())
            .filter(|(_, value, unit, range)| {
                !value.to(unit).is_some_and(|number| range.contains(&number))
            })
            .map(|(row, value, ..)| format!("{} is {value}", row.name))
            .collect();
        match (self.bounded().count(), impossible.as_slice()) {
            (0, _) => skipped("no cell voltage or temperature was read"),
            (_, []) => judged(true, "the cell voltages and the temperature are possible"),
            (_, impossible) => judged(
                false,
                format!("not possible on a working pack: {}", some_of(impossible)),
            ),
        }
    }

    pub fn cell_sum(&self) -> Finding {
        let cells = self.cells();
        let voltage = self.profile.roles.voltage.as_ref();
        let Some(voltage) = voltage.filter(|row| !cells.contains(row)) else {
            return skipped("this chip has one voltage reading");
        };
        let name = &voltage.name;
        let millivolts = |row: &Arc<Reading>| self.value(row)?.to("mV");
        let sum: Option<f64> = cells.into_iter().map(millivolts).sum();
        let (Some(sum), Some(stack)) = (sum, millivolts(voltage)) else {
            return skipped("a voltage is missing");
        };
        // An uncalibrated stack divider is off by a few percent.
        let agree = |stack: f64| (sum - stack).abs() <= 100.0 + 0.04 * stack.abs();
        let scaled = |row: &Reading| row.format.depends_on().next().is_some();
        let unit_hidden = self.memory.is_none() && scaled(voltage);
        if unit_hidden && !agree(stack) && (agree(stack * 10.0) || agree(stack / 10.0)) {
            return skipped(format!(
                "the unit of {name} is a setting that cannot be read now"
            ));
        }
        judged(
            agree(stack),
            format!("the cells add up to {sum:.0} mV, and {name} is {stack:.0} mV"),
        )
    }
}
