//! The scale of an imported row: the base's where that still holds, or else the one that TI shows.

use toml::{Table, Value};

use crate::formats::export::units;
use crate::profile::names::fold;
use crate::profile::{Export, Formula, Memory, Parameter, Type, Unit, tidy};

/// The spellings that the built-in profiles use.
const SYMBOLS: [&str; 16] = [
    "mV", "V", "mA", "A", "mAh", "mWh", "cWh", "mW", "cW", "ms", "s", "min", "h", "°C", "mOhm", "%",
];

/// TI's later definitions call a step of 1/1024 Ohm "mOhm", which is this far off at most.
const LOOSE_UNIT: f64 = 0.03;

/// How far an export shows that a stored number means what it means in the base's row.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Likeness {
    /// The formula and the unit are the same.
    Same,
    /// The same, in an older definition of the base.
    SameAsOlder,
    /// The formula is the same, and the unit is a rounded form of the base's step.
    Rounded,
    Other,
}

pub(super) fn likeness(known: &Parameter, ty: Type, export: &Export) -> Likeness {
    let same_formula = |other: &Export| {
        [1.0, 1000.0].iter().all(|&x| {
            let (ours, theirs) = (other.formula.apply(x), export.formula.apply(x));
            (ours - theirs).abs() <= 1e-6 * ours.abs()
        })
    };
    let is_same = |other: &Export| same_formula(other) && units::agree(&export.unit, &other.unit);
    match (known.format.ty, ty) {
        (Type::Hex(a), Type::Hex(b)) if a == b => Likeness::Same,
        (Type::Hex(_), Type::Hex(_)) => Likeness::Other,
        (old, new) if old.is_integer() != new.is_integer() => Likeness::Other,
        _ if is_same(&known.export) => Likeness::Same,
        _ if known.old_exports.iter().any(|(_, old)| is_same(old)) => Likeness::SameAsOlder,
        _ if same_formula(&known.export) && is_rounded_step(known, export) => Likeness::Rounded,
        _ => Likeness::Other,
    }
}

fn is_rounded_step(known: &Parameter, export: &Export) -> bool {
    let scale = known.format.scaling.at(&Memory::default());
    let (factor, unit) = unit_of(export);
    [1.0, 1000.0].iter().all(|&x| {
        let ours = scale.formula.apply(x);
        let theirs = Unit::new(&unit).convert(factor * export.formula.apply(x), &scale.unit);
        theirs.is_some_and(|theirs| (ours - theirs).abs() <= LOOSE_UNIT * ours.abs())
    })
}

/// The size of one shown unit, and the name of that unit as a user would type it.
fn unit_of(export: &Export) -> (f64, String) {
    let text = &export.unit;
    match units::split(text).filter(|&(factor, _)| factor > 0.0) {
        // A plain C is Celsius only after "deg" or "°", and `Unit` keeps it as a C rate.
        Some((factor, unit)) if fold(unit.as_str()) == "crate" => (factor, "C".into()),
        Some((factor, unit)) if unit.as_str() == "C" => (factor, "C".into()),
        Some((factor, unit)) if unit.converts() => {
            let is_same = |symbol: &&str| unit.convert(1.0, &Unit::new(symbol)) == Some(1.0);
            let symbol = SYMBOLS.into_iter().find(is_same);
            (factor, symbol.unwrap_or(unit.as_str()).into())
        }
        _ if units::is_plain(text) || fold(text) == "date" => (1.0, String::new()),
        _ => (1.0, text.clone()),
    }
}

/// The keys for the value that TI shows, in a plain unit.
pub(super) fn as_shown(export: &Export) -> Table {
    let (factor, unit) = unit_of(export);
    let quantity = |x: f64| Value::from(format!("{} {unit}", tidy(x * factor)).trim_end());
    let mut keys = Table::new();
    match export.formula {
        Formula::Reciprocal(constant) => {
            keys.insert("reciprocal".into(), quantity(constant));
        }
        Formula::Linear { step, offset } => {
            if step * factor != 1.0 {
                keys.insert("step".into(), quantity(step));
            } else if !unit.is_empty() {
                keys.insert("unit".into(), unit.as_str().into());
            }
            if offset != 0.0 {
                keys.insert("offset".into(), tidy(offset * factor).into());
            }
        }
    }
    keys
}
