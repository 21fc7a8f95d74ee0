//! Completing the `[state]` table of a user's profile from that of a built-in one.

use toml::Value;

use crate::profile::Profile;
use crate::profile::resolve::Rows;
use crate::profile::schema::{Table, with_new_names};
use crate::profile::state::State;

impl Profile {
    /// Takes each entry of the model's `[state]` that fits this profile's rows. Gives the keys of
    /// those that do not.
    pub(super) fn complete_state(
        &mut self,
        model: &Profile,
        renamed: &Table<String>,
    ) -> Vec<String> {
        let mut rows = Rows::new(&self.parameters, &self.readings);
        rows.commands = &self.commands;
        let resolve = |table: toml::Table| rows.table::<State>("state", table);
        let fits = |key: &str, value: Value| {
            resolve(toml::Table::from_iter([(key.to_owned(), value)])).is_ok()
        };
        let mut table = self.state_table.clone();
        let mut missing = Vec::new();
        for (key, usual) in &with_new_names(&model.state_table, renamed) {
            if table.contains_key(key) {
                continue;
            }
            let mut value = usual.clone();
            if let Value::Array(entries) = &mut value {
                entries.retain(|entry| fits(key, Value::Array(vec![entry.clone()])));
            }
            // A row without an address is of no use, so nothing is lost with it.
            let mut unplaced = model.parameters.iter().filter(|row| row.span().is_none());
            let is_of_use = !unplaced.any(|row| usual.as_str() == Some(&row.name));
            if is_of_use && !fits(key, usual.clone()) {
                missing.push(format!("`state.{key}`"));
            }
            if fits(key, value.clone()) {
                table.insert(key.clone(), value);
            }
        }
        if let Ok(state) = resolve(table) {
            self.state = state;
        }
        missing
    }
}
