//! Carrying a unit's values into the data flash of another firmware, by name.

use std::collections::{HashMap, HashSet};

use crate::profile::names::fold;
use crate::profile::{Field, Kind, Memory, Parameter, Profile, Raw, Span};

const TABLES: &str = "the chemistry tables";

/// Data flash, with the profile that gives it meaning.
#[derive(Clone, Copy)]
pub struct Layout<'a> {
    pub profile: &'a Profile,
    pub memory: &'a Memory,
}

/// The result of carrying. The lists hold names of parameters.
#[derive(Debug, Default)]
pub struct Carried {
    /// The new data flash with the unit's values in it.
    pub memory: Memory,
    pub kept: Vec<String>,
    /// The unit has a value of its own, and the new firmware has no such parameter.
    pub dropped: Vec<String>,
    /// The old firmware has no such parameter, and the file's value is not the default.
    pub from_file: Vec<String>,
    /// The unit has a value of its own that the new parameter cannot hold.
    pub unfit: Vec<String>,
}

/// Lays the values of the chosen kinds in `old` over `new`.
pub fn carry(old: Layout, new: Layout, is_kept: impl Fn(Kind) -> bool) -> Carried {
    let mut carried = Carried {
        memory: new.memory.clone(),
        ..Carried::default()
    };
    let index = Index::of(old.profile, new.profile);
    let mut used = HashSet::new();
    for (row, span) in new.profile.placed() {
        let source = index.counterpart(row);
        if !is_kept(row.kind) || row.kind == Kind::Secret {
            used.extend(source.map(|source| &source.name));
            continue;
        }
        let Some(source) = source else {
            if !is_default(row, new.memory) {
                carried.from_file.push(row.name.clone());
            }
            continue;
        };
        used.insert(&source.name);
        let bytes = source.span().and_then(|span| old.memory.get(span));
        let is_stored = match bytes.filter(|_| is_stored_alike(source, row)) {
            Some(bytes) => {
                carried.memory.put(span.first, &bytes);
                true
            }
            None => translate(source, old.memory, row, &carried.memory)
                .is_some_and(|raw| row.store(&raw, &mut carried.memory)),
        };
        if is_stored
            || is_default(source, old.memory) && row.store(&row.default, &mut carried.memory)
        {
            carried.kept.push(row.name.clone());
            carried
                .dropped
                .extend(dropped_bits(source, old.memory, row));
        } else {
            carried.unfit.push(row.name.clone());
        }
    }
    if is_kept(Kind::Chemistry) {
        carry_tables(old, new.profile, &mut carried);
    }
    let left = old.profile.placed().map(|(row, _)| row).filter(|row| {
        is_kept(row.kind) && !used.contains(&row.name) && !is_default(row, old.memory)
    });
    carried.dropped.extend(left.map(|row| row.name.clone()));
    carried
}

/// The chemistry's tables have no rows, so they move as a block, and only to one of the same size.
fn carry_tables(old: Layout, new: &Profile, carried: &mut Carried) {
    let from = old.profile.image.chemistry_spans();
    let to = new.image.chemistry_spans();
    let sizes = |spans: &[Span]| Vec::from_iter(spans.iter().map(|span| span.len()));
    if from.is_empty() || sizes(&from) != sizes(&to) {
        carried.unfit.push(TABLES.into());
        return;
    }
    for (from, to) in from.into_iter().zip(to) {
        carried
            .memory
            .put(to.first, &old.memory.get(from).unwrap_or_default());
    }
    carried.kept.push(TABLES.into());
}

fn is_default(row: &Parameter, memory: &Memory) -> bool {
    let mut shipped = Memory::default();
    row.store(&row.default, &mut shipped);
    row.load(memory) == row.load(&shipped)
}

/// Finds the old firmware's row for one of the new.
struct Index<'a> {
    by_name: HashMap<String, &'a Parameter>,
    /// TI moves rows between groups. This has those whose own name is unique in both firmwares.
    by_short_name: HashMap<String, &'a Parameter>,
}

impl<'a> Index<'a> {
    fn of(old: &'a Profile, new: &Profile) -> Self {
        let rows = || old.placed().map(|(row, _)| row.as_ref());
        let mut counts = HashMap::<String, usize>::new();
        for row in old.parameters.iter().chain(&new.parameters) {
            *counts.entry(fold(row.short_name())).or_default() += 1;
        }
        let by_short_name = rows().map(|row| (fold(row.short_name()), row));
        Self {
            by_name: (rows().flat_map(|row| full_names(row).map(move |name| (name, row))))
                .collect(),
            by_short_name: (by_short_name.filter(|(name, _)| counts.get(name) == Some(&2)))
                .collect(),
        }
    }

    fn counterpart(&self, row: &Parameter) -> Option<&'a Parameter> {
        let moved = || {
            let found = self.by_short_name.get(&fold(row.short_name()));
            found.filter(|old| old.kind == row.kind)
        };
        let same = full_names(row).find_map(|name| self.by_name.get(&name));
        same.or_else(moved).copied()
    }
}

fn full_names(row: &Parameter) -> impl Iterator<Item = String> {
    [&row.name]
        .into_iter()
        .chain(&row.aliases)
        .map(|name| fold(name))
}

/// Whether the same bytes mean the same in both rows.
fn is_stored_alike(old: &Parameter, new: &Parameter) -> bool {
    let (old, new) = (&old.format, &new.format);
    let place = |field: &Field| (field.name.clone(), field.low, field.high);
    (old.ty, old.encoding) == (new.ty, new.encoding)
        && old.scaling.cases() == new.scaling.cases()
        && old
            .fields()
            .iter()
            .map(place)
            .eq(new.fields().iter().map(place))
}

/// The stored value that means in `new` what `old` holds. `None` if there is none.
fn translate(old: &Parameter, held: &Memory, new: &Parameter, image: &Memory) -> Option<Raw> {
    let value = old.value(held)?;
    if let Raw::Text(_) = value.raw {
        return Some(value.raw);
    }
    if !old.format.fields().is_empty() && !new.format.fields().is_empty() {
        return move_fields(old, value.raw.int()?, new, new.load(image)?.int()?);
    }
    let from = old.format.scaling.at(held);
    let to = new.format.scaling.at(image);
    let stored = if from == to {
        value.raw.number()?
    } else {
        let physical = from.physical(value.raw.number()?)?;
        to.stored(from.unit.convert(physical, &to.unit)?)?
    };
    if new.format.ty.is_integer() {
        (new.admits(stored.round())).then(|| Raw::Int(stored.round() as i64))
    } else {
        new.admits(stored).then_some(Raw::Float(stored))
    }
}

/// Takes each bit and field to its place in the new word. The new ones keep the file's value.
fn move_fields(old: &Parameter, held: i64, new: &Parameter, mut word: i64) -> Option<Raw> {
    for field in new.format.fields() {
        if let Some(source) = field_like(old, field) {
            let code = Some(source.extract(held)).filter(|&code| code <= field.max())?;
            word = field.insert(word, code);
        }
    }
    Some(Raw::Int(word))
}

fn field_like<'a>(row: &'a Parameter, field: &Field) -> Option<&'a Field> {
    let mut fields = row.format.fields().iter();
    fields.find(|other| fold(&other.name) == fold(&field.name))
}

/// The bits that are set in the old row, and that the new one does not have.
fn dropped_bits(old: &Parameter, held: &Memory, new: &Parameter) -> Vec<String> {
    let word = old.load(held).and_then(|raw| raw.int()).unwrap_or(0);
    let is_dropped = |field: &&Field| {
        !new.format.fields().is_empty()
            && field.extract(word) != 0
            && field_like(new, field).is_none()
    };
    let fields = old.format.fields().iter().filter(is_dropped);
    fields
        .map(|field| format!("{}.{}", old.name, field.name))
        .collect()
}
