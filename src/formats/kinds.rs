//! The kind of a row that a profile lacks, judged by its name and by the rows of other profiles.

use std::collections::HashMap;
use std::sync::Arc;

use crate::profile::names::fold;
use crate::profile::{Kind, Parameter, Profile, segments};

/// The rows of some profiles, by name and by group.
#[derive(Default)]
pub(super) struct KnownRows {
    by_name: HashMap<String, Arc<Parameter>>,
    /// By the name without its digits, which the rows of each cell share.
    by_pattern: HashMap<String, Arc<Parameter>>,
    /// The kinds of the rows in each `class` and each `class:subclass`.
    groups: HashMap<String, Vec<Kind>>,
}

impl KnownRows {
    /// Where two profiles have a row of one name, the earlier counts.
    pub fn of<'a>(profiles: impl IntoIterator<Item = &'a Profile>) -> Self {
        let mut known = Self::default();
        for row in profiles.into_iter().flat_map(|profile| &profile.parameters) {
            for name in row.aliases.iter().chain([&row.name]) {
                if known.by_name.contains_key(&fold(name)) {
                    continue;
                }
                known.by_name.insert(fold(name), row.clone());
                let twin = known.by_pattern.entry(pattern(name));
                twin.or_insert_with(|| row.clone());
                for group in groups(name) {
                    known.groups.entry(group).or_default().push(row.kind);
                }
            }
        }
        known
    }

    pub fn named(&self, name: &str) -> Option<&Parameter> {
        self.by_name.get(&fold(name)).map(Arc::as_ref)
    }

    /// The row of this name, or else one whose name differs only in its digits.
    pub fn twin(&self, name: &str) -> Option<&Parameter> {
        let by_pattern = || self.by_pattern.get(&pattern(name)).map(Arc::as_ref);
        self.named(name).or_else(by_pattern)
    }

    /// The kind of a row where there is good evidence for it.
    pub fn evident_kind(&self, name: &str) -> Option<Kind> {
        let of_all = |kinds: &Vec<Kind>| {
            let first = kinds.first().copied();
            first.filter(|first| kinds.iter().all(|kind| kind == first))
        };
        (self.named(name).map(|row| row.kind))
            .or_else(|| may_be_key(name).then_some(Kind::Secret))
            .or_else(|| self.twin(name).map(|row| row.kind))
            .or_else(|| is_counter(name).then_some(Kind::History))
            .or_else(|| of_all(self.neighbours(name)?).filter(|&kind| kind != Kind::Config))
    }

    /// The likeliest kind of a row. `ships_as_zero` says that its default is 0.
    pub fn likely_kind(&self, name: &str, ships_as_zero: bool) -> Kind {
        let commonest = |kinds: &Vec<Kind>| {
            let count = |kind: &Kind| kinds.iter().filter(|&other| other == kind).count();
            Kind::ALL.into_iter().max_by_key(count)
        };
        self.evident_kind(name).unwrap_or_else(|| {
            match self
                .neighbours(name)
                .and_then(commonest)
                .unwrap_or_default()
            {
                Kind::Config if ships_as_zero && is_latch(name) => Kind::History,
                kind => kind,
            }
        })
    }

    /// The kinds in a row's subclass, or else in its class.
    fn neighbours(&self, name: &str) -> Option<&Vec<Kind>> {
        groups(name).iter().find_map(|group| self.groups.get(group))
    }
}

fn groups(name: &str) -> [String; 2] {
    let [class, subclass, _] = segments(name).map(fold);
    [format!("{class}:{subclass}"), class]
}

fn pattern(name: &str) -> String {
    fold(name).replace(|c: char| c.is_ascii_digit(), "")
}

/// The words of a name in lower case, without the numbers at their ends.
fn words(name: &str) -> Vec<String> {
    let words = name.split(|c: char| !c.is_alphanumeric());
    let word = |word: &str| word.trim_end_matches(char::is_numeric).to_lowercase();
    words.map(word).filter(|word| !word.is_empty()).collect()
}

/// TI's names for keys, such as `Authen Key3` and `Security:Codes:Sealed to Unsealed`.
fn may_be_key(name: &str) -> bool {
    const WORDS: [&str; 7] = [
        "key", "keys", "codes", "unseal", "unsealed", "authen", "password",
    ];
    let is_key = |word: &String| WORDS.contains(&word.as_str()) || word.ends_with("key");
    words(name).iter().any(is_key)
}

/// TI's names for what a pack counts, such as `Accumulated ERM Time` and `No Of Shutdowns`.
fn is_counter(name: &str) -> bool {
    let words = words(segments(name)[2]);
    match Vec::from_iter(words.iter().map(String::as_str))[..] {
        [.., "threshold" | "limit" | "delay"] => false,
        ["accumulated", ..] | ["no", "of", ..] => true,
        _ => false,
    }
}

/// TI's names for a state that a pack keeps among its settings, such as `ERETM Status`.
fn is_latch(name: &str) -> bool {
    const ENDS: [&str; 6] = ["status", "flag", "active", "degrade", "counter", "events"];
    let [_, subclass, label] = segments(name).map(|part| words(part).pop().unwrap_or_default());
    ENDS.contains(&label.as_str()) || subclass == "events"
}
