//! The sense resistor: a file's nominal value, beside the current gains that stand for it.

use std::sync::Arc;

use crate::effects::Warnings;
use crate::formats::{Problem, Shunt};
use crate::profile::{Input, Item, Memory, Parameter, Profile, Rejection, Span, significant};

/// How far a calibration may move the gain from the nominal resistor, as a share of it.
const TOLERANCE: f64 = 0.1;
/// A profile prints the gain as shipped with fewer digits than a chip stores.
const PRINTED_ERROR: f64 = 1e-4;
/// A resistor's nominal value has no more significant digits than this.
const NOMINAL_DIGITS: usize = 4;

/// The current gain, and then the capacity gain.
pub fn gains(profile: &Profile) -> impl Iterator<Item = &Arc<Parameter>> {
    let roles = &profile.roles;
    roles.current_gain.iter().chain(&roles.capacity_gain)
}

pub fn gain_spans(profile: &Profile) -> Vec<Span> {
    gains(profile).filter_map(|gain| gain.span()).collect()
}

/// The sense resistor that a gain stands for, in mOhm.
pub fn resistance(gain: &Parameter, memory: &Memory) -> Option<f64> {
    gain.format
        .scaling
        .at(memory)
        .physical(gain.load(memory)?.number()?)
}

/// The sense resistor that the current gain stands for, in mOhm.
pub fn milliohms(profile: &Profile, memory: &Memory) -> Option<f64> {
    resistance(profile.roles.current_gain.as_ref()?, memory)
}

/// Whether a calibration can explain the difference between two resistances.
pub fn is_near(actual: f64, nominal: f64) -> bool {
    // A gain of exactly 10 % more is stored as a float, which may lie a hair beyond.
    (actual / nominal - 1.0).abs() <= TOLERANCE + 1e-6
}

/// Whether a resistance has more digits than a person would give, so that it was measured.
pub fn is_measured(milliohms: f64) -> bool {
    (milliohms / significant(milliohms, NOMINAL_DIGITS) - 1.0).abs() > f64::from(f32::EPSILON)
}

/// A resistance for a message.
pub fn show(milliohms: f64) -> Shunt {
    Shunt::new(significant(milliohms, NOMINAL_DIGITS))
}

/// The sense resistor in `memory`, unless the current gain is as shipped or stands for none.
pub fn other_than_shipped(profile: &Profile, memory: &Memory) -> Option<f64> {
    let shipped = milliohms(profile, &profile.factory_memory())?;
    milliohms(profile, memory)
        .filter(|&own| own > 0.0 && (own / shipped - 1.0).abs() > PRINTED_ERROR)
}

/// The `shunt` that stands for this resistance. It has more digits than usual only where the
/// rounding would take a gain beyond its limits.
pub fn nominal(profile: &Profile, milliohms: f64, warnings: &Warnings) -> Option<Shunt> {
    let mut rounded = (NOMINAL_DIGITS..=9).map(|digits| Shunt::new(significant(milliohms, digits)));
    let shunt = rounded.find(|&shunt| gains_for(profile, shunt).is_ok());
    if shunt.is_none() {
        warnings.add(format!(
            "the current gain stands for {:.40}, which is beyond the chip's limits, so the file \
             has no `shunt`",
            show(milliohms)
        ));
    }
    shunt
}

/// The gains that stand for exactly this resistor.
pub fn gains_for(profile: &Profile, shunt: Shunt) -> Result<Memory, Problem> {
    let mut memory = Memory::default();
    for gain in gains(profile) {
        store(gain, shunt, &mut memory)?;
    }
    Ok(memory)
}

/// Gives the gains in `memory` the resistor's nominal value, unless they are near it.
pub fn bring_near(profile: &Profile, shunt: Shunt, memory: &mut Memory) -> Result<(), Problem> {
    let Some(own) = milliohms(profile, memory).filter(|&own| is_near(own, shunt.milliohms)) else {
        return gains_for(profile, shunt).map(|gains| memory.overlay(&gains));
    };
    // The current gain stays. A capacity gain for another resistor would still count wrongly.
    match &profile.roles.capacity_gain {
        Some(gain) if !resistance(gain, memory).is_some_and(|other| is_near(other, own)) => {
            let own = Shunt {
                milliohms: own,
                ..shunt
            };
            store(gain, own, memory)
        }
        _ => Ok(()),
    }
}

/// Fails if a file names a gain as well, and that is for another resistor.
pub fn check_agrees(profile: &Profile, shunt: Shunt, memory: &Memory) -> Result<(), Problem> {
    for gain in gains(profile) {
        if let Some(named) = resistance(gain, memory).filter(|&r| !is_near(r, shunt.milliohms)) {
            let message = format!(
                "shunt = {shunt:.40} contradicts {} = {}; keep one",
                gain.name,
                show(named)
            );
            return Err(Problem::new(shunt.line, message));
        }
    }
    Ok(())
}

fn store(gain: &Arc<Parameter>, shunt: Shunt, memory: &mut Memory) -> Result<(), Problem> {
    match Item::from(gain).resolve(&Input::Typed(shunt.to_string()), memory) {
        Ok(resolved) => {
            gain.store(&resolved.raw, memory);
            Ok(())
        }
        Err(Rejection::OutOfRange(why) | Rejection::Unreadable(why)) => Err(Problem::new(
            shunt.line,
            format!("shunt = {shunt:.40} {why} for {}", gain.name),
        )),
    }
}

/// What the user of a boot table has to know when it carries the gains.
pub fn boot_table_warning(milliohms: f64) -> String {
    format!(
        "the table loads the current gain for {} into every board, even one that has its own \
         calibration in OTP; --skip calibration leaves it out",
        show(milliohms)
    )
}
