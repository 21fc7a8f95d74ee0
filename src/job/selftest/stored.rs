//! The checks of the profile's map against what a chip has stored.

use super::{Finding, judged, skipped, some_of};
use crate::device::{Device, FirmwareSupport};
use crate::error::Result;
use crate::profile::{Kind, Memory, Parameter, Profile, Security, Span, Type};

/// The rows whose limits mean something: the chip writes the others itself.
fn rows(profile: &Profile) -> impl Iterator<Item = (&Parameter, Span)> {
    let placed = profile.placed().map(|(row, span)| (&**row, span));
    placed
        .filter(|(row, _)| row.since.is_none())
        .filter(|(row, _)| {
            matches!(row.kind, Kind::Config | Kind::Calibration) || profile.is_free_data(row)
        })
}

pub fn layout(device: &mut Device) -> Result<Finding> {
    if device.firmware_support() == FirmwareSupport::Unknown {
        return Ok(skipped("the profile has no map for this firmware"));
    }
    if device.security() == Security::Sealed {
        return Ok(skipped("the chip is sealed; run `gaugectl unseal` first"));
    }
    device.check_layout()?;
    Ok(judged(
        true,
        match device.profile.chip.fingerprint.len() {
            0 => "the firmware version binds the map".into(),
            words => format!("all {words} words of the fingerprint match"),
        },
    ))
}

/// Reads every row that does not share a block with a key, so that the trace needs no mask.
pub fn read(device: &mut Device) -> Result<Memory> {
    let profile = device.profile.clone();
    let mut spans: Vec<Span> = rows(&profile).map(|(_, span)| span).collect();
    spans.sort();
    let mut memory = Memory::default();
    for span in spans {
        if !device.read_shows_key(span) {
            device.read_missing(&mut memory, [span])?;
        }
    }
    Ok(memory)
}

/// Each row votes for the order in which it is at its default or, failing that, within its limits.
pub fn byte_order(profile: &Profile, memory: &Memory) -> Finding {
    let vote = |(row, span): (&Parameter, Span)| {
        let merit = |bytes: &[u8]| {
            let raw = row.format.decode(bytes)?;
            Some((raw == row.default, row.admits(raw.int()? as f64)))
        };
        let mut bytes = memory.get(span)?;
        let ours = merit(&bytes)?;
        bytes.reverse();
        merit(&bytes)
            .filter(|&other| other != ours)
            .map(|other| ours > other)
    };
    super::tally(rows(profile).filter_map(vote), "stored values")
}

/// The two current gains are floats in a fixed ratio, which no wrong format gives by chance.
pub fn floats(profile: &Profile, memory: &Memory) -> Finding {
    let pair = [&profile.roles.current_gain, &profile.roles.capacity_gain].map(|role| {
        let row = role.as_ref().filter(|row| row.format.ty == Type::Float)?;
        Some((
            row.short_name(),
            row.load(memory)?.number()?,
            row.default.number()?,
        ))
    });
    let [
        Some((current, gain, usual_gain)),
        Some((capacity, partner, usual_partner)),
    ] = pair
    else {
        return skipped("the current gains are no floats, or were not read");
    };
    let ratio = partner / gain;
    let usual = usual_partner / usual_gain;
    judged(
        (ratio / usual - 1.0).abs() < 0.05,
        format!("{capacity} is {ratio:.4e} times {current}, and as shipped {usual:.4e} times"),
    )
}

pub fn limits(profile: &Profile, memory: &Memory) -> Finding {
    let numbers: Vec<(&Parameter, f64)> = rows(profile)
        .filter_map(|(row, _)| Some((row, row.load(memory)?.number()?)))
        .collect();
    let outside: Vec<String> = (numbers.iter())
        .filter(|(row, number)| !row.admits(*number))
        .map(|(row, number)| {
            format!(
                "{} is raw:{number}, not {} to {}",
                row.name, row.range.0, row.range.1
            )
        })
        .collect();
    match (numbers.len(), outside.len()) {
        (0, _) => skipped("no value was read"),
        (all, 0) => judged(true, format!("all {all} values are within TI's limits")),
        (all, bad) => judged(
            false,
            format!(
                "{bad} of {all} values are outside TI's limits: {}",
                some_of(&outside)
            ),
        ),
    }
}
