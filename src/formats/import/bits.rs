//! Matches an export's bit names with the fields of the base profile's row.
//!
//! bqStudio spells many bits otherwise than the manuals do, and marks some as reserved that work.
//! So a field keeps its position and its name, unless the export shows that it has moved.

use crate::profile::Field;
use crate::profile::names::fold;

/// What became of one of the base's fields.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Fate {
    /// The export has its name, from this bit up.
    Named(u8),
    /// The export has these other names in its position.
    Renamed(String),
    /// The export has no name in its position.
    Unnamed,
    Lost,
}

/// The bits of one row.
#[derive(Default)]
pub(super) struct Bits {
    pub fields: Vec<(Field, Fate)>,
    /// The bits that only the export names, with their positions.
    pub new: Vec<(String, u8)>,
}

/// What a row's bits stand for, which decides how much a new name says.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Content {
    Setting,
    /// A copy of a status register. No rule names its bits, so none is lost with a name.
    Record,
}

impl Bits {
    /// `flags` is TI's list, most significant first.
    pub fn matched(flags: &str, width: usize, fields: &[Field], content: Content) -> Self {
        let mut names: Vec<Option<&str>> = (flags.rsplit('|').take(width))
            .map(|name| Some(name.trim()).filter(|name| !is_reserved(name)))
            .collect();
        names.resize(width, None);
        let mut taken = vec![false; width];
        let mut bits = Self::default();
        for field in fields {
            let found = find(field, &names);
            if let Some(low) = found {
                let place = low..=low + usize::from(field.high - field.low);
                names[place.clone()].fill(None);
                taken[place].fill(true);
            }
            let fate = found.map_or(Fate::Lost, |low| Fate::Named(low as u8));
            bits.fields.push((field.clone(), fate));
        }
        let position_is_proof = content == Content::Setting && !bits.has_moved();
        for (field, fate) in &mut bits.fields {
            let place = usize::from(field.low)..=usize::from(field.high);
            let is_free = taken
                .get(place.clone())
                .is_some_and(|it| !it.contains(&true));
            if *fate != Fate::Lost || !is_free {
                continue;
            }
            let theirs = Vec::from_iter(names[place.clone()].iter().flatten().copied());
            *fate = match theirs.first() {
                None => Fate::Unnamed,
                Some(name) if position_is_proof || is_spelt_alike(name, &field.name) => {
                    Fate::Renamed(theirs.join(" "))
                }
                Some(_) => continue,
            };
            names[place].fill(None);
        }
        for (at, name) in (0..).zip(names) {
            // A dot would end the parameter's name.
            let Some(mut name) = name.map(|name| name.replace('.', "_")) else {
                continue;
            };
            let others = bits.kept().map(|(field, _)| &field.name);
            let mut others = others.chain(bits.new.iter().map(|(name, _)| name));
            if others.any(|other| fold(other) == fold(&name)) {
                name += &format!(" (bit {at})");
            }
            drop(others);
            bits.new.push((name, at));
        }
        bits
    }

    /// The base's fields, all in their places.
    pub fn unchanged(fields: &[Field]) -> Self {
        let named = |field: &Field| (field.clone(), Fate::Named(field.low));
        Self {
            fields: fields.iter().map(named).collect(),
            new: Vec::new(),
        }
    }

    /// The base's fields that the row still has, each with its lowest bit.
    pub fn kept(&self) -> impl Iterator<Item = (&Field, u8)> {
        self.fields.iter().filter_map(|(field, fate)| match *fate {
            Fate::Named(low) => Some((field, low)),
            Fate::Renamed(_) | Fate::Unnamed => Some((field, field.low)),
            Fate::Lost => None,
        })
    }

    fn has_moved(&self) -> bool {
        self.kept().any(|(field, low)| low != field.low)
    }

    /// The base's fields that are no longer in their places.
    pub fn displaced(&self) -> impl Iterator<Item = &Field> {
        let displaced = self.fields.iter().filter(|(field, fate)| match *fate {
            Fate::Named(low) => low != field.low,
            Fate::Renamed(_) | Fate::Unnamed => false,
            Fate::Lost => true,
        });
        displaced.map(|(field, _)| field)
    }

    /// Whether the base's layout would show a wrong bit.
    pub fn contradict_base(&self) -> bool {
        self.displaced().next().is_some()
    }

    pub fn has_renamed(&self) -> bool {
        (self.fields.iter()).any(|(_, fate)| matches!(fate, Fate::Renamed(_)))
    }
}

/// bqStudio writes `RSVD_1` for a bit that has to stay set, even where the manual names it.
fn is_reserved(name: &str) -> bool {
    ["", "rsvd", "rsvdone", "rsvdzero", "reserved"]
        .contains(&fold(name).trim_end_matches(char::is_numeric))
}

/// The lowest bit of the run that has this field's names. Its own position is tried first.
fn find(field: &Field, names: &[Option<&str>]) -> Option<usize> {
    let wanted = Vec::from_iter(field.single_bits().iter().map(|bit| Some(fold(&bit.name))));
    let starts_at = |&low: &usize| {
        let run = names.get(low..low + wanted.len());
        run.is_some_and(|run| Vec::from_iter(run.iter().map(|name| name.map(fold))) == wanted)
    };
    let own = usize::from(field.low);
    [own].into_iter().chain(0..names.len()).find(starts_at)
}

/// As `XCGH` is to `XCHG`, and `TDA` to `TD`.
fn is_spelt_alike(theirs: &str, ours: &str) -> bool {
    let short = |name: &str| String::from_iter(fold(name).chars().take(40));
    strsim::normalized_damerau_levenshtein(&short(theirs), &short(ours)) > 0.5
}
