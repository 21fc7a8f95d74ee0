//! The current gain and the capacity gain, which must stand for the same sense resistor.

use crate::profile::{Memory, Parameter, Profile};

/// TI's files round both gains, and its own defaults differ a little.
const TOLERANCE: f64 = 0.01;

/// The capacity gain over the one that fits the current gain, where that is not about 1.
pub fn misfit(profile: &Profile, memory: &Memory) -> Option<f64> {
    let roles = &profile.roles;
    let (current, capacity) = (roles.current_gain.as_ref()?, roles.capacity_gain.as_ref()?);
    let stored = |gain: &Parameter| gain.load(memory)?.number();
    let resistance = (current.format.scaling.at(memory)).physical(stored(current)?)?;
    let fitting = capacity.format.scaling.at(memory).stored(resistance)?;
    let ratio = stored(capacity)? / fitting;
    (ratio.is_nan() || (ratio - 1.0).abs() > TOLERANCE).then_some(ratio)
}

/// The warning for two gains in `memory` that do not fit.
pub fn warning(profile: &Profile, memory: &Memory) -> Option<String> {
    misfit(profile, memory)?;
    let quote = |gain: &Parameter| Some(format!("{} = {}", gain.name, gain.value(memory)?));
    Some(format!(
        "{} and {} describe different sense resistors, so current and charge will disagree",
        quote(profile.roles.current_gain.as_ref()?)?,
        quote(profile.roles.capacity_gain.as_ref()?)?
    ))
}
