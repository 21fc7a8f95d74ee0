//! The live registers and readings that an export shows to have changed.
//!
//! An export describes only flash. But a gauge copies its status registers into flash when it
//! fails, and its lifetime readings are the rows of a class, so those rows show their layout.

use indexmap::IndexMap;
use toml::{Table, Value};

use super::notes::{Losses, Subject};
use super::row::Imported;
use super::{Base, names_of};
use crate::profile::names::fold;
use crate::profile::{Field, Group, Kind, Parameter, Profile, Reading, segments};

/// A copy has another layout if more than one field in so many is displaced.
const FEW_FIELDS: usize = 4;

/// How the live values differ from the base's.
#[derive(Default)]
pub(super) struct Live {
    /// The registers and readings that are left out.
    pub removed: Vec<String>,
    /// The registers that lose a few bits. The guards that read their other bits still work.
    pub narrowed: Vec<Register>,
    /// Every name of those bits.
    pub lost_bits: Vec<String>,
}

/// A register with a `[bits]` table of its own, which has its name.
pub(super) struct Register {
    pub name: String,
    pub keys: Table,
    pub layout: IndexMap<String, Table>,
}

impl Live {
    pub fn of(base: &Base, rows: &[Imported], losses: &mut Losses) -> Self {
        let mut live = Self::default();
        if base.is_own_map {
            return live;
        }
        let has_other_lifetimes = has_other_lifetimes(base.profile, rows);
        for reading in base.profile.readings() {
            if has_other_lifetimes && reading.group == Some(Group::Lifetime) {
                let why =
                    "these readings are left out, since the lifetime rows in flash have changed";
                losses.dropped.add(Subject::Reading, &reading.name, why);
                live.removed.push(reading.name.clone());
            } else {
                live.compare(reading, base, rows, losses);
            }
        }
        live
    }

    /// Compares a register with its copies in the export.
    fn compare(&mut self, register: &Reading, base: &Base, rows: &[Imported], losses: &mut Losses) {
        let shows_change = |row: &&Imported| {
            let known = row.known.as_ref().filter(|it| it.kind == Kind::History);
            row.bits.contradict_base() && known.is_some_and(|known| is_copy(known, register))
        };
        let copies = Vec::from_iter(rows.iter().filter(shows_change));
        let Some(first) = copies.first() else {
            return;
        };
        let name = &register.name;
        let has_few_changes =
            |row: &&Imported| FEW_FIELDS * row.bits.displaced().count() <= row.bits.fields.len();
        let keys = base.written.register(register);
        let Some(mut keys) = keys.filter(|_| copies.iter().all(has_few_changes)) else {
            let why = "these registers are left out, since their copies in flash have other bits";
            (losses.dropped).add_detailed(Subject::Register, name, &first.name, why);
            return self.removed.push(name.clone());
        };
        let shared = keys.insert("bits".into(), name.as_str().into());
        let shared = shared.as_ref().and_then(Value::as_str).unwrap_or_default();
        let mut layout = IndexMap::new();
        for field in register.format.fields() {
            let mut displaced = copies.iter().flat_map(|row| row.bits.displaced());
            if displaced.any(|other| other.name == field.name) {
                let why = "these flags are left out, since their copies in flash have changed";
                (losses.dropped).add(Subject::Bit, format!("{name}.{}", field.name), why);
                self.lost_bits.extend(names_of(name, field));
            } else {
                let keys = base.written.field(shared, field, field.low);
                layout.insert(field.name.clone(), keys);
            }
        }
        self.narrowed.push(Register {
            name: name.clone(),
            keys,
            layout,
        });
    }
}

/// Whether a row has the bits of some bytes of a register, and no others.
fn is_copy(row: &Parameter, register: &Reading) -> bool {
    let fields = row.format.fields();
    let is_at = |field: &Field, shift: u8| {
        let is_same = |live: &Field| live.name == field.name && live.low == field.low + shift;
        register.format.fields().iter().any(is_same)
    };
    let all_are_at = |shift| fields.iter().all(|field| is_at(field, shift));
    !fields.is_empty() && [0, 8, 16, 24].into_iter().any(all_are_at)
}

/// Whether the lifetime rows differ in their number, sizes or scales. Their names may differ.
fn has_other_lifetimes(like: &Profile, rows: &[Imported]) -> bool {
    let is_lifetime = |name: &str| fold(segments(name)[0]).starts_with("lifetime");
    let ours = like.parameters.iter().filter(|row| is_lifetime(&row.name));
    let theirs = Vec::from_iter(rows.iter().filter(|row| is_lifetime(&row.name)));
    let sizes = theirs.iter().map(|row| row.span.len());
    let has_same_sizes = sizes.eq(ours.map(|row| row.format.ty.size()));
    !theirs.is_empty() && (!has_same_sizes || theirs.iter().any(|row| row.has_other_scale))
}
