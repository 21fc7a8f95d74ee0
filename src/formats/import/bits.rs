//! Merges an export's bit names with what the base profile knows about the same bits.

use indexmap::IndexMap;
use toml::{Table, Value};

use crate::profile::Field;
use crate::profile::names::fold;

#[derive(Default)]
pub(super) struct Bits {
    /// Empty if the base profile's layout needs no change.
    pub layout: IndexMap<String, Table>,
    /// The fields of the base that the row still has.
    pub kept: Vec<String>,
}

/// `flags` is TI's list, most significant first.
/// `written` is the base's `[bits]` table of `fields`.
pub(super) fn merge(flags: &str, width: usize, fields: &[Field], written: Option<&Table>) -> Bits {
    let is_reserved = |name: &str| {
        let name = fold(name);
        ["", "rsvd", "rsvdone", "rsvdzero", "reserved"]
            .contains(&name.trim_end_matches(char::is_numeric))
    };
    let mut names: Vec<Option<&str>> = (flags.rsplit('|').take(width))
        .map(|name| Some(name.trim()).filter(|name| !is_reserved(name)))
        .collect();
    let mut bits = Bits::default();
    if names.iter().all(Option::is_none) {
        let fitting = fields.iter().all(|field| usize::from(field.high) < width);
        bits.kept
            .extend(fields.iter().filter(|_| fitting).map(|f| f.name.clone()));
        return bits;
    }
    let mut moved = false;
    for field in fields {
        let wanted: Vec<String> = field.single_bits().iter().map(|b| fold(&b.name)).collect();
        let is_field = |run: &[Option<&str>]| {
            run.iter()
                .zip(&wanted)
                .all(|(name, bit)| name.is_some_and(|n| fold(n) == *bit))
        };
        let found = names.windows(wanted.len()).position(is_field);
        let keys = written.and_then(|table| table.get(&field.name)?.as_table());
        let Some((low, keys)) = found.zip(keys) else {
            continue;
        };
        names[low..low + wanted.len()].fill(None);
        moved |= low != usize::from(field.low);
        let mut keys = keys.clone();
        keys.insert("at".into(), place(low, low + wanted.len() - 1));
        bits.layout.insert(field.name.clone(), keys);
        bits.kept.push(field.name.clone());
    }
    if !moved && bits.kept.len() == fields.len() && names.iter().all(Option::is_none) {
        bits.layout.clear();
    }
    for (at, name) in names.iter().enumerate() {
        // A dot would end the parameter's name.
        let Some(mut name) = name.map(|name| name.replace('.', "_")) else {
            continue;
        };
        if bits.layout.keys().any(|other| fold(other) == fold(&name)) {
            name += &format!(" (bit {at})");
        }
        let keys = [("at".into(), place(at, at)), ("doc".into(), "".into())];
        bits.layout.insert(name, keys.into_iter().collect());
    }
    bits
}

fn place(low: usize, high: usize) -> Value {
    match [low as i64, high as i64] {
        [low, high] if low == high => low.into(),
        ends => ends.to_vec().into(),
    }
}
