//! The steps that every transaction shares: what to write, in which order, and how often to try.

use crate::device::Device;
use crate::effects::Permit;
use crate::error::{Code, Error, Result};
use crate::profile::{Address, Kind, Memory, Profile, Span};

/// A glitch costs one pass, and a reset in the middle costs another.
const PASSES: usize = 3;

/// The spans of `goal` that `known` does not match, lowest first. A parameter is written whole.
pub fn differing(profile: &Profile, goal: &Memory, known: &Memory) -> Vec<Span> {
    let bytes = goal.differing_from(known);
    let touches = |span: &Span| {
        span.addresses()
            .any(|address| bytes.byte(address).is_some())
    };
    let mut spans: Vec<Span> = profile
        .placed()
        .map(|(_, span)| span)
        .filter(|span| touches(span) && goal.get(*span).is_some())
        .collect();
    spans.extend(bytes.differing_from(&goal.only(spans.clone())).spans());
    spans.sort();
    spans
}

/// The bytes that a write or its rollback is to leave in the chip.
pub struct Goal {
    pub bytes: Memory,
    /// Bytes that the chip already holds, and that a write may carry between changed ones.
    pub filler: Memory,
    pub permit: Permit,
}

impl Goal {
    /// The writes that lead from `held` to the goal. The one that holds `last` comes last.
    pub fn groups(&self, device: &Device, held: &Memory, last: Option<Address>) -> Vec<Memory> {
        let spans = differing(&device.profile, &self.bytes, held);
        let mut groups = device.group(&spans, &self.bytes, &self.filler);
        groups.sort_by_key(|group| last.is_some_and(|address| group.byte(address).is_some()));
        groups
    }
}

/// Runs `pass` until it succeeds, a bounded number of times.
pub fn in_passes<T>(
    device: &mut Device,
    mut pass: impl FnMut(&mut Device) -> Result<T>,
) -> Result<T> {
    let mut result = pass(device);
    for _ in 1..PASSES {
        if result.as_ref().is_err_and(Error::allows_retry) {
            result = pass(device);
        }
    }
    device.watch.done();
    result
}

/// Fails unless `stored` has every byte of `goal`.
pub fn check_read_back(device: &Device, goal: &Memory, stored: &Memory) -> Result<()> {
    let Some((address, _)) = goal.differing_from(stored).iter().next() else {
        return Ok(());
    };
    let row = device
        .profile
        .placed()
        .find(|(_, span)| span.contains(address));
    let what = match row.map(|(row, _)| (row, row.value(stored))) {
        Some((row, Some(value))) if row.kind != Kind::Secret => {
            format!("{} reads back as {value}", row.name)
        }
        Some((row, _)) => format!("{} reads back differently", row.name),
        None => format!("{} reads back differently", device.place(address)),
    };
    Err(device.write_not_kept(&what))
}

impl Device {
    pub(in crate::device) fn write_not_kept(&self, what: &str) -> Error {
        let message = format!("the chip did not keep a write: {what}");
        Error::new(Code::Mismatch, message).hint(self.store().facts().lost_write_hint)
    }
}
