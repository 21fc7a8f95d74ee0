//! Readings and status registers, by the profile's rows.

use std::collections::btree_map::{BTreeMap, Entry};

use super::Device;
use crate::error::{Error, Result};
use crate::profile::{Flag, Reading, Source, Value};

impl Device {
    /// The reply to a command, of which `len` bytes are needed. It may be shorter or longer.
    pub(crate) fn fetch(&mut self, source: Source, len: usize, what: &str) -> Result<Vec<u8>> {
        Ok(self
            .driver
            .fetch(self.link.about(format!("read {what}")), source, len)?)
    }

    /// Takes one round of readings, asking once for each reply. `None` where a reply is too short.
    pub(crate) fn sample(&mut self, readings: &[&Reading]) -> Result<Vec<Option<Value>>> {
        let scales = self.scales_for(readings)?;
        let mut replies: BTreeMap<Source, Vec<u8>> = BTreeMap::new();
        let mut values = Vec::new();
        for reading in readings {
            if let Entry::Vacant(slot) = replies.entry(reading.source) {
                self.require(reading.needs)?;
                let len = readings
                    .iter()
                    .filter(|r| r.source == reading.source)
                    .map(|r| r.end())
                    .max();
                slot.insert(self.fetch(reading.source, len.unwrap_or(0), &reading.name)?);
            }
            let raw = replies
                .get(&reading.source)
                .and_then(|reply| reading.decode(reply));
            values.push(raw.map(|raw| reading.format.value(raw, &scales)));
        }
        Ok(values)
    }

    /// A round of readings on which a decision rests. If the link has no check, they are read again.
    /// A live value may change meanwhile, so after a difference the middle one of three is taken.
    pub(crate) fn steady_sample(&mut self, readings: &[&Reading]) -> Result<Vec<Option<Value>>> {
        let first = self.sample(readings)?;
        if self.link.checked {
            return Ok(first);
        }
        let second = self.sample(readings)?;
        if first == second {
            return Ok(first);
        }
        // A chip with a polling limit allows no third round so soon.
        self.link.wait(2 * self.poll_interval());
        let rounds = first.into_iter().zip(second).zip(self.sample(readings)?);
        Ok(rounds.map(|((a, b), c)| middle([a?, b?, c?])).collect())
    }

    /// One reading.
    pub(crate) fn value(&mut self, reading: &Reading) -> Result<Value> {
        only(self.sample(&[reading])?, reading)
    }

    /// One reading that decides something; see [`Device::steady_sample`].
    pub(crate) fn steady_value(&mut self, reading: &Reading) -> Result<Value> {
        only(self.steady_sample(&[reading])?, reading)
    }

    /// One reading, as a number of `unit`.
    pub(crate) fn measure(&mut self, reading: &Reading, unit: &str) -> Result<f64> {
        self.value(reading)?.to(unit).ok_or_else(|| {
            let chip = self.profile.name();
            let name = &reading.name;
            Error::refused(format!(
                "the {chip} profile has no reading {name:?} in {unit}"
            ))
        })
    }

    /// A flag that decides something. Where the link has no check, two reads must agree.
    pub(crate) fn flag(&mut self, flag: &Flag) -> Result<bool> {
        let proven = self.link.checked;
        let mut last = None;
        for _ in 0..5 {
            let set = flag.is_set_in(&self.value(&flag.register)?);
            if let Some(set) = set.filter(|_| proven || set == last) {
                return Ok(set);
            }
            last = set;
        }
        Err(Error::bad_reply(format!(
            "{flag} reads differently each time"
        )))
    }
}

fn only(mut round: Vec<Option<Value>>, reading: &Reading) -> Result<Value> {
    round.pop().flatten().ok_or_else(|| {
        Error::bad_reply(format!(
            "the chip's reply is too short to hold {}",
            reading.name
        ))
    })
}

fn middle(mut three: [Value; 3]) -> Option<Value> {
    three.sort_by(|a, b| match a.raw.number().zip(b.raw.number()) {
        Some((a, b)) => a.total_cmp(&b),
        None => a.to_string().cmp(&b.to_string()),
    });
    three.into_iter().nth(1)
}
