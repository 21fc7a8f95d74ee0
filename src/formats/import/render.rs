//! The text of an imported profile.

use indexmap::IndexMap;
use toml::{Table, Value};

use super::Base;
use super::live::Register;
use super::row::Imported;
use super::rules::Rules;
use crate::formats::text::{toml_key, toml_string};
use crate::profile::segments;

/// Everything in which the new profile differs from its base.
pub(super) struct Draft {
    /// The lines of `[chip]`, without the lists of what is removed.
    pub chip: String,
    /// The rows, readings, registers and commands that are left out.
    pub removed: Vec<String>,
    pub rules: Rules,
    /// The named scales that become plain numbers.
    pub plain_scales: Vec<String>,
    pub registers: Vec<Register>,
    pub rows: Vec<Imported>,
}

impl Draft {
    pub fn text(&self, base: &Base) -> String {
        let mut text = format!(
            "# Made by `gaugectl profile import` from an all-columns export of bqStudio.\n\
             format = 1\n\n[chip]\n{}{}{}",
            self.chip,
            list("remove", &self.removed),
            list("remove_keys", &self.rules.removed)
        );
        text += "\n[chip.evidence]\nmemory = \"an all-columns export of bqStudio\"\n";
        let chip = &base.profile.chip;
        for feature in chip.evidence.keys().filter(|&feature| feature != "memory") {
            let feature = toml_key(feature);
            text += &format!("{feature} = \"taken over from the {}\"\n", chip.name);
        }
        // The table is there even if it is empty, since a warning may ask the user to add a role.
        if !self.rules.restated.contains_key("roles") {
            text += "\n[roles]\n";
        }
        for (title, table) in &self.rules.restated {
            text += &format!("\n[{title}]\n");
            text.extend(table.iter().map(|(key, value)| line(key, value)));
        }
        for name in &self.plain_scales {
            text +=
                "\n# The field that chose this scale is gone, so its values are plain numbers.\n";
            text += &format!("[scales.{}]\n", toml_key(name));
        }
        for (title, lines) in self.row_tables(base) {
            text += &format!("\n[{title}]\n{lines}");
        }
        text
    }

    /// The lines of the `[memory]`, `[registers]` and `[bits]` tables, by their titles.
    fn row_tables(&self, base: &Base) -> IndexMap<String, String> {
        let mut tables: IndexMap<String, String> = IndexMap::new();
        for row in &self.rows {
            let [class, subclass, name] = segments(&row.name).map(toml_key);
            let address = row.span.first;
            let at = match base.profile.chip.memory {
                Some(_) => address.to_string(),
                None => format!("[{}, {}]", address.subclass(), address.offset()),
            };
            let table = tables.entry(format!("memory.{class}.{subclass}"));
            *table.or_default() += &format!("{name} = {{ at = {at}, {} }}\n", pairs(&row.keys));
        }
        for register in &self.registers {
            let table = tables.entry("registers".into());
            *table.or_default() += &line(&register.name, &register.keys.clone().into());
        }
        let of_rows = self.rows.iter().map(|row| (&row.name, row.layout(base)));
        let of_registers = (self.registers.iter()).map(|it| (&it.name, it.layout.clone()));
        for (owner, layout) in of_rows.chain(of_registers) {
            for (name, keys) in layout {
                let table = tables.entry(format!("bits.{}", toml_key(owner)));
                *table.or_default() += &line(&name, &keys.into());
            }
        }
        tables
    }
}

/// A list with one name on each line, or nothing.
fn list(key: &str, names: &[String]) -> String {
    if names.is_empty() {
        return String::new();
    }
    let lines = names.iter().map(|it| format!("  {},\n", toml_string(it)));
    format!("{key} = [\n{}]\n", String::from_iter(lines))
}

/// One entry of a table. A list of rules has one on each line.
fn line(key: &str, value: &Value) -> String {
    let key = toml_key(key);
    match value.as_array() {
        Some(rules) if rules.first().is_some_and(Value::is_table) => {
            let lines = rules.iter().map(|rule| format!("  {},\n", inline(rule)));
            format!("{key} = [\n{}]\n", String::from_iter(lines))
        }
        _ => format!("{key} = {}\n", inline(value)),
    }
}

fn inline(value: &Value) -> String {
    match value {
        Value::String(text) => toml_string(text),
        Value::Table(table) => format!("{{ {} }}", pairs(table)),
        Value::Array(list) => format!("[{}]", Vec::from_iter(list.iter().map(inline)).join(", ")),
        _ => value.to_string(),
    }
}

fn pairs(table: &Table) -> String {
    let pair = |(key, value): (&String, &Value)| format!("{} = {}", toml_key(key), inline(value));
    Vec::from_iter(table.iter().map(pair)).join(", ")
}
