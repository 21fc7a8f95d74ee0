//! The `[hazards]` table: when a setting or a command harms a pack at its present readings.

use std::sync::Arc;

use indexmap::IndexMap;
use toml::Value;

use super::criterion::Criterion;
use super::resolve::{Resolve, Resolved, Rows, table};
use super::{Command, Flag, Item, Parameter, Reading};

table! {
    /// The `[hazards]` table. `docs/profiles.md` describes each key.
    pub struct Hazards {
        /// The voltage of all cells, whether the settings count them or not.
        pub stack: Option<Arc<Reading>>,
        /// The voltage on the pack's terminals.
        pub pack: Option<Arc<Reading>>,
        /// The subcommand whose reply starts with every cell voltage.
        pub cells_from: Option<u16>,
        /// The first and the last of the direct commands that one transfer can read.
        pub one_read: Option<(u8, u8)>,
        /// The flag of a gauge that is about to shut down because of a low cell.
        pub low_cell_flag: Option<Flag>,
        /// The permanent fails, by the name of their flag.
        pub fails: IndexMap<String, HazardRule> = IndexMap::new(),
        /// What makes a permanent fail outlast a reset. Each key completes "the fail would ...".
        pub lasting: IndexMap<String, Vec<Clause>> = IndexMap::new(),
        pub shutdowns: IndexMap<String, HazardRule> = IndexMap::new(),
        pub regulators: IndexMap<String, Regulator> = IndexMap::new(),
        /// The settings with which an interface cannot work.
        pub interfaces: IndexMap<String, InterfaceRule> = IndexMap::new(),
        pub commands: CommandActs = CommandActs::default(),
    }
}

/// One comparison, or a list of them of which one must hold.
#[derive(Debug, Clone)]
pub struct Clause(pub Vec<Criterion>);

impl Resolve for Clause {
    fn resolve(value: &Value, rows: &Rows) -> Resolved<Self> {
        match value {
            Value::Array(_) => Vec::resolve(value, rows).map(Self),
            _ => Ok(Self(vec![Criterion::resolve(value, rows)?])),
        }
    }
}

table! {
    /// A permanent fail or a shutdown.
    pub struct HazardRule {
        /// It happens if all of these hold.
        pub when: Vec<Clause>,
        /// If one of these holds, a charger keeps the chip running for now.
        pub unless: Vec<Criterion> = Vec::new(),
        /// It also depends on something that cannot be foreseen, so it is only a warning.
        pub doubtful: bool = false,
    }
}

table! {
    /// A regulator that feeds other parts of the board.
    pub struct Regulator {
        /// It is switched on if all of these hold.
        pub when: Vec<Clause>,
        /// The bit that switches its supply on. Without that bit, the board may supply it.
        pub supply: Item,
        pub voltage: Item,
    }
}

table! {
    pub struct InterfaceRule {
        pub when: Vec<Clause>,
        pub why: String,
        pub cure: String,
        pub doubtful: bool = false,
    }
}

table! {
    /// What a command does besides changing its flag.
    pub struct CommandAct {
        /// The chip behaves as if this setting held the command's data.
        pub overrides: Option<Arc<Parameter>>,
        /// The chip stops acting on its readings.
        pub stops: bool = false,
        /// The chip starts to run with the settings that were written.
        pub starts: bool = false,
    }
}

#[derive(Debug, Clone, Default)]
pub struct CommandActs(Vec<(Arc<Command>, CommandAct)>);

impl CommandActs {
    pub fn of(&self, command: &Command) -> Option<&CommandAct> {
        let entry = self.0.iter().find(|(known, _)| known.name == command.name);
        entry.map(|(_, act)| act)
    }
}

impl Resolve for CommandActs {
    fn resolve(value: &Value, rows: &Rows) -> Resolved<Self> {
        let by_name = IndexMap::<String, CommandAct>::resolve(value, rows)?;
        let entries = by_name
            .into_iter()
            .map(|(name, act)| Ok((Resolve::resolve(&name.into(), rows)?, act)));
        entries.collect::<Resolved<_>>().map(Self)
    }
}

/// Lays a sibling's `[hazards]` over its base's. A rule replaces the one of the same name.
pub(super) fn merge(base: &mut toml::Table, sibling: toml::Table) {
    for (key, value) in sibling {
        match (base.get_mut(&key), value) {
            (Some(Value::Table(rules)), Value::Table(more)) => rules.extend(more),
            (_, value) => drop(base.insert(key, value)),
        }
    }
}

/// Drops the entries that name a row which the profile lacks, and gives their names.
pub(super) fn drop_unfit(table: &mut toml::Table, rows: &Rows) -> Vec<String> {
    let alone = |key: &str, value: Value| Value::Table([(key.into(), value)].into_iter().collect());
    let fits = |key: &str, value: Value| Hazards::resolve(&alone(key, value), rows).is_ok();
    let mut dropped = Vec::new();
    table.retain(|key, value| {
        let Value::Table(rules) = value else {
            let is_kept = fits(key, value.clone());
            dropped.extend((!is_kept).then(|| key.to_owned()));
            return is_kept;
        };
        rules.retain(|name, rule| {
            let is_kept = fits(key, alone(name, rule.clone()));
            dropped.extend((!is_kept).then(|| format!("{key}.{name}")));
            is_kept
        });
        true
    });
    dropped
}
