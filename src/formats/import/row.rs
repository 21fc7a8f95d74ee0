//! One row of an all-columns export, as a row of a profile.

use std::sync::Arc;

use indexmap::IndexMap;
use toml::{Table, Value};

use super::{Base, bits};
use crate::formats::export::{Definition, Row, Style, shown, units};
use crate::formats::text::{excerpt, hex_number};
use crate::profile::names::fold;
use crate::profile::{
    Address, Chip, Export, Formula, Input, Kind, Number, Parameter, Profile, Raw, Span, Type,
    segments, tidy,
};

const SCALE_KEYS: [&str; 7] = [
    "unit",
    "step",
    "offset",
    "reciprocal",
    "table",
    "scale",
    "across_shunt",
];

pub(super) struct Imported {
    /// The base's name for it, where the base has it.
    pub name: String,
    pub span: Span,
    /// The value of `at`.
    pub at: String,
    /// All other keys.
    pub keys: Table,
    /// Its own `[bits]` table, if the base profile's table does not fit.
    pub layout: IndexMap<String, Table>,
    /// The base's fields that it still has, and whether any is gone.
    pub kept: Vec<String>,
    pub lost_fields: bool,
}

type Read<T> = Result<T, String>;

impl Imported {
    /// `known` is the base's row of the same name. An error's text follows the row's name.
    pub fn new(row: &Row, known: Option<Arc<Parameter>>, base: &Base, comma: bool) -> Read<Self> {
        let definition = row.definition.as_ref().ok_or("lacks the further columns")?;
        let known = known.as_deref();
        let chip = &base.profile.chip;
        let written = known.and_then(|p| base.table(&[&["memory"], &p.segments()[..]].concat()));
        let (ty, export) = display(definition, &row.unit, known)?;
        let (address, at) = address(definition, chip)?;
        let name = known.map_or(&row.name, |p| &p.name).clone();
        let mut keys = Table::from_iter([("type".into(), ty.to_string().into())]);
        let alike = known.filter(|known| shows_alike(known, ty, &export));
        limits_and_default(&mut keys, definition, ty, &export, alike, comma)?;
        let kind = known.map_or_else(|| guess_kind(&row.name, base.profile), |p| p.kind);
        if kind != Kind::Config {
            keys.insert("kind".into(), kind.to_string().into());
        }
        let carried = |key: &str| Some((key.to_owned(), written?.get(key)?.clone()));
        match alike {
            Some(_) => keys.extend(SCALE_KEYS.into_iter().filter_map(carried)),
            None if ty.is_integer() || ty == Type::Float => keys.extend(scale(&export)),
            None => {}
        }
        // If the default is not 0, this firmware has no factory trim for the gain.
        keys.extend(carried("trim").filter(|_| keys.get("default") == Some(&0.into())));
        let fields = known.map_or(&[][..], |known| known.format.fields());
        let shared = written.and_then(|keys| keys.get("bits")?.as_str());
        let bits = match ty {
            Type::Hex(_) | Type::Unsigned(_) => {
                let table = shared.and_then(|name| base.table(&["bits", name]));
                bits::merge(&definition.flags, 8 * ty.size(), fields, table)
            }
            _ => bits::Bits::default(),
        };
        if !bits.layout.is_empty() {
            keys.insert("bits".into(), name.clone().into());
        } else if !bits.kept.is_empty() {
            keys.extend(carried("bits"));
        }
        keys.insert(
            "export".into(),
            export_keys(&export, &row.name, &name).into(),
        );
        keys.insert("doc".into(), known.map_or("", |p| &p.doc).into());
        Ok(Self {
            name,
            span: Span::new(address, ty.size()),
            at,
            keys,
            lost_fields: bits.kept.len() < fields.len(),
            layout: bits.layout,
            kept: bits.kept,
        })
    }
}

/// The type, and how TI's software shows it.
fn display(definition: &Definition, unit: &str, known: Option<&Parameter>) -> Read<(Type, Export)> {
    let letter = definition.data_type.to_uppercase();
    let length = definition.length.parse::<u8>().unwrap_or(0);
    let is_date = fold(unit) == "date" || known.is_some_and(|p| p.format.ty == Type::Date);
    let (ty, formula, decimals) = match (letter.as_str(), length, definition.style()) {
        ("S", 1.., _) => (Type::Text(length), Formula::IDENTITY, 0),
        ("U" | "I", 2, style) if style == Some(Style::Date) || is_date => {
            (Type::Date, Formula::IDENTITY, 0)
        }
        ("U" | "I" | "B" | "H", 1..=4, Some(Style::Hex)) => {
            (Type::Hex(length), Formula::IDENTITY, 0)
        }
        ("U" | "B" | "H", 1..=4, Some(Style::Decimal(f, n))) => (Type::Unsigned(length), f, n),
        ("I", 1..=4, Some(Style::Decimal(f, n))) => (Type::Signed(length), f, n),
        // bqStudio shows three decimals, whatever a float's format says.
        ("F", 4, Some(Style::Decimal(f, _))) => (Type::Float, f, 3),
        (.., None) => {
            return Err(format!(
                "has the format \"{}\" and the read formula \"{}\", which gaugectl cannot follow; \
                 delete the row to import the rest",
                excerpt(&definition.display),
                excerpt(&definition.formula)
            ));
        }
        _ => {
            return Err(format!(
                "has the type {}{}, which gaugectl does not know; delete the row to import the \
                 rest",
                excerpt(&letter),
                excerpt(&definition.length)
            ));
        }
    };
    let unit = excerpt(unit);
    let shown = Number::parse(&definition.default).map_or(0, |number| number.decimals);
    let decimals = match ty {
        Type::Unsigned(_) | Type::Signed(_) | Type::Float => decimals.max(shown),
        _ => 0,
    };
    let export = Export {
        unit,
        formula,
        decimals,
    };
    Ok((ty, export))
}

fn address(definition: &Definition, chip: &Chip) -> Read<(Address, String)> {
    let text = &definition.address;
    let is_hex = chip.family.is_monitor() || text.to_lowercase().starts_with("0x");
    let number = if is_hex {
        hex_number(text)
    } else {
        text.parse().ok()
    };
    let number = number.and_then(|n| u16::try_from(n).ok());
    let unreadable = || {
        format!(
            "has the address \"{}\", which does not fit this chip",
            excerpt(text)
        )
    };
    let Some(memory) = chip.memory else {
        let subclass: u8 = definition.subclass_id.parse().map_err(
            |_| "has no Subclass ID, and this chip's addresses need one; add a column of that name",
        )?;
        let offset = number
            .and_then(|n| u8::try_from(n).ok())
            .ok_or_else(unreadable)?;
        return Ok((
            Address::in_subclass(subclass, offset),
            format!("[{subclass}, {offset}]"),
        ));
    };
    let address = match number {
        Some(n) if n >= memory.first.0 => Some(n),
        Some(offset) if !chip.family.is_monitor() => memory.first.0.checked_add(offset),
        _ => None,
    };
    let address = Address(address.ok_or_else(unreadable)?);
    Ok((address, address.to_string()))
}

/// Whether the stored number has the same meaning as in the base, judged by how TI shows both.
fn shows_alike(known: &Parameter, ty: Type, export: &Export) -> bool {
    let same_formula = |other: &Export| {
        [1.0, 1000.0].iter().all(|&x| {
            let (ours, theirs) = (other.formula.apply(x), export.formula.apply(x));
            (ours - theirs).abs() <= 1e-6 * ours.abs()
        })
    };
    let mut exports = known
        .old_exports
        .iter()
        .map(|old| &old.1)
        .chain([&known.export]);
    match (known.format.ty, ty) {
        (Type::Hex(a), Type::Hex(b)) => a == b,
        (old, new) if old.is_integer() != new.is_integer() => false,
        _ => exports.any(|other| same_formula(other) && units::agree(&export.unit, &other.unit)),
    }
}

fn limits_and_default(
    keys: &mut Table,
    definition: &Definition,
    ty: Type,
    export: &Export,
    alike: Option<&Parameter>,
    decimal_comma: bool,
) -> Read<()> {
    let row = Row {
        value: definition.default.clone(),
        ..Row::default()
    };
    let unreadable = |why: String| format!("has a default that {why}");
    let default = match shown::read(&row, ty, export, decimal_comma).map_err(unreadable)? {
        Input::Stored(Raw::Text(text)) => {
            let text: String = text.chars().take(ty.size() - 1).collect();
            keys.insert("default".into(), text.into());
            return Ok(());
        }
        Input::Stored(raw) => raw.number(),
        // The base's default has the digits that the display drops.
        Input::Shown {
            number, formula, ..
        } => (alike.map(|known| &known.default))
            .filter(|known| {
                let shown = shown::write(known, ty, export, shown::Program::Studio);
                ty == Type::Date || shown.parse() == Ok(number.value)
            })
            .and_then(Raw::number)
            .or(Some(formula.invert(number.value))),
        _ => Number::parse(row.value.rsplit(':').next().unwrap_or(""))
            .ok()
            .map(|n| n.value),
    };
    let (least, greatest) = ty.limits();
    let limit = |text: &str| {
        let number = Number::parse(text).ok().map(|number| number.value);
        number.or(hex_number(text).map(f64::from))
    };
    let (min, max) = match limit(&definition.minimum).zip(limit(&definition.maximum)) {
        Some((min, max)) if min.max(least) <= max.min(greatest) && ty != Type::Date => {
            (min.max(least), max.min(greatest))
        }
        _ => (least, greatest),
    };
    let value = |x: f64| match ty {
        Type::Float => Value::Float(tidy(x)),
        _ => Value::Integer(x.round() as i64),
    };
    // A default may be outside its limits: users edit that column, and TI has such rows too.
    let default = match default.filter(|x| x.is_finite()).unwrap_or(min) {
        x if ty == Type::Float => x.clamp(min, max),
        x => x.round().clamp(least, greatest),
    };
    if (min, max) != (least, greatest) {
        keys.insert("range".into(), vec![value(min), value(max)].into());
    }
    let mut also = alike.map_or(Vec::new(), |known| known.also.clone());
    if !(min..=max).contains(&default) && !also.contains(&(default as i64)) {
        also.push(default as i64);
    }
    if !also.is_empty() {
        keys.insert("also".into(), also.into());
    }
    keys.insert("default".into(), value(default));
    Ok(())
}

/// The scale of a row that the base does not have: the value that TI shows, in a plain unit.
fn scale(export: &Export) -> Vec<(String, Value)> {
    let (factor, unit) = match units::measure(&export.unit) {
        Some((factor, unit)) if factor > 0.0 => (factor, unit.to_string()),
        _ if units::is_plain(&export.unit) || fold(&export.unit) == "date" => (1.0, String::new()),
        _ => (1.0, export.unit.clone()),
    };
    let quantity = |x: f64| Value::from(format!("{} {unit}", tidy(x * factor)).trim_end());
    match export.formula {
        Formula::Reciprocal(constant) => vec![("reciprocal".into(), quantity(constant))],
        Formula::Linear { step, offset } => {
            let size = match step * factor {
                1.0 => Some(("unit", unit.as_str().into())).filter(|_| !unit.is_empty()),
                _ => Some(("step", quantity(step))),
            };
            let offset = (offset != 0.0).then(|| ("offset", tidy(offset * factor).into()));
            let keys = size.into_iter().chain(offset);
            keys.map(|(key, value)| (key.into(), value)).collect()
        }
    }
}

fn export_keys(export: &Export, exported: &str, name: &str) -> Table {
    let mut keys = Table::from_iter([
        ("unit".into(), export.unit.clone().into()),
        ("formula".into(), export.formula.to_string().into()),
        ("decimals".into(), export.decimals.into()),
    ]);
    let spellings = segments(exported).into_iter().zip(segments(name)).skip(1);
    for (key, (theirs, ours)) in ["subclass", "name"].into_iter().zip(spellings) {
        if theirs != ours {
            keys.insert(key.into(), theirs.into());
        }
    }
    keys
}

/// Gives a new row the kind of its neighbours. A row that may be a key always becomes a secret.
fn guess_kind(name: &str, like: &Profile) -> Kind {
    let mut words = name.split([':', ' ']).map(fold);
    if words.any(|word| ["key", "keys"].contains(&word.trim_end_matches(char::is_numeric))) {
        return Kind::Secret;
    }
    let place = segments(name).map(fold);
    let commonest = |depth: usize| {
        let is_near =
            |p: &&Arc<Parameter>| p.export_segments().map(fold)[..depth] == place[..depth];
        let near: Vec<Kind> = like
            .parameters
            .iter()
            .filter(is_near)
            .map(|p| p.kind)
            .collect();
        let count = |kind: &Kind| near.iter().filter(|&k| k == kind).count();
        Kind::ALL
            .into_iter()
            .filter(|kind| count(kind) > 0)
            .max_by_key(count)
    };
    commonest(2).or_else(|| commonest(1)).unwrap_or_default()
}
