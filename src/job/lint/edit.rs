//! What a file or a `set` does to a chip's settings, as the rules see it.

use crate::profile::{Item, Kind, Memory, Parameter, Profile, Term, Value};

/// A file that sets this many things, of the cells, the enable bits and each protection's limits,
/// configures a pack. A smaller one only adjusts it.
const PARTS_OF_A_PACK: usize = 3;

pub struct Edit<'a> {
    pub profile: &'a Profile,
    pub held: &'a Memory,
    pub wanted: &'a Memory,
    /// `wanted` laid over `held`.
    pub after: Memory,
    pub shipped: Memory,
    /// The file lists every setting, so that naming one does not show a choice.
    pub whole_chip: bool,
}

impl<'a> Edit<'a> {
    pub fn new(
        profile: &'a Profile,
        held: &'a Memory,
        wanted: &'a Memory,
        whole_chip: bool,
    ) -> Self {
        let mut after = held.clone();
        after.overlay(wanted);
        // A chip may lack a newer row, and a dump of the first release lacks the inferred status.
        let inferred = profile
            .state
            .initial_status
            .as_ref()
            .filter(|_| profile.image.proves_status);
        let is_in_every_dump = |row: &Parameter| {
            row.kind == Kind::Config
                && row.since.is_none()
                && inferred.is_none_or(|it| it.name != row.name)
        };
        // A dump as TOML names everything too.
        let names_everything = || {
            let mut rows = profile.placed();
            rows.all(|(row, span)| !is_in_every_dump(row) || wanted.get(span).is_some())
        };
        Self {
            profile,
            held,
            wanted,
            after,
            shipped: profile.factory_memory(),
            whole_chip: whole_chip || names_everything(),
        }
    }

    pub fn names(&self, item: &Item) -> bool {
        item.parameter.load(self.wanted).is_some()
    }

    /// Whether the write gives it another value than the chip holds.
    pub fn changes(&self, item: &Item) -> bool {
        self.names(item) && item.stored(self.wanted) != item.stored(self.held)
    }

    /// Whether it is named, with another value than it ships with.
    pub fn departs(&self, item: &Item) -> bool {
        self.names(item) && item.stored(self.wanted) != item.stored(&self.shipped)
    }

    /// Whether somebody chose its value.
    pub fn sets(&self, item: &Item) -> bool {
        if self.whole_chip {
            self.departs(item)
        } else {
            self.names(item)
        }
    }

    /// The same for a limit. One whose scale another setting picks may be stated only to keep it
    /// as it was shipped.
    pub fn sets_limit(&self, limit: &Item) -> bool {
        if limit.parameter.format.depends_on().next().is_none() {
            return self.sets(limit);
        }
        let number = |memory| limit.value(memory)?.number;
        self.departs(limit) && number(&self.after) != number(&self.shipped)
    }

    /// Whether this is a pack's whole design, in which what is left out matters too.
    pub fn configures_a_pack(&self) -> bool {
        let protections = self.profile.checks.protections.values();
        let limits = (protections.clone())
            .filter(|protection| protection.limits.iter().any(|limit| self.sets_limit(limit)));
        let mut switches = protections.filter_map(|protection| protection.enabled.as_ref());
        let cells = self.profile.cell_settings();
        let parts = limits.count()
            + usize::from(switches.any(|switch| self.sets(switch)))
            + usize::from(cells.is_some_and(|cells| self.sets(cells)));
        parts >= if self.whole_chip { 1 } else { PARTS_OF_A_PACK }
    }

    /// The value that a setting has afterwards.
    pub fn value_of(&self, term: &Term) -> Option<Value> {
        term.setting()?.value(&self.after)
    }

    /// Whether a switch is known to be 0 afterwards.
    pub fn is_off(&self, switch: &Item) -> bool {
        switch.stored(&self.after) == Some(0)
    }

    /// `NAME = VALUE` of each, as it is afterwards.
    pub fn quote<'i>(&self, items: impl IntoIterator<Item = &'i Item>) -> String {
        let quote = |item: &Item| Some(format!("{item} = {}", item.value(&self.after)?));
        let quoted: indexmap::IndexSet<String> = items.into_iter().filter_map(quote).collect();
        Vec::from_iter(quoted).join(", ")
    }
}
