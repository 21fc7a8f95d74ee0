//! Completing the `[image]` table of a user's profile from that of a built-in one.

use toml::Value;

use crate::profile::resolve::Rows;
use crate::profile::schema::{File, ParameterRow, Table, with_new_names};
use crate::profile::{ImageLayout, Profile, Span};

/// The subclasses that the first release lacked on some chips. A user may have added them already.
const NEWER_SUBCLASSES: [[&str; 2]; 5] = [
    ["Ra Table", "R_a0x"],
    ["Ra Table", "R_a1x"],
    ["Ra Table", "R_a2x"],
    ["Ra Table", "R_a3x"],
    ["System Data", "Manufacturer Data"],
];

/// Drops each row of the newer subclasses whose bytes a row of another name has too.
pub(super) fn drop_newer_twins(file: &mut File, own_rows: &[(String, Span)]) {
    for [class, subclass] in NEWER_SUBCLASSES {
        let rows = file
            .memory
            .get_mut(class)
            .and_then(|it| it.get_mut(subclass));
        let Some(rows) = rows else { continue };
        rows.retain(|label, row| {
            let name = format!("{class}:{subclass}:{label}");
            let is_taken = |span: Span| own_rows.iter().any(|(_, own)| own.overlaps(span));
            own_rows.iter().any(|(own, _)| *own == name) || !span_of(row).is_some_and(is_taken)
        });
    }
}

/// The full name and the bytes of each row that has an address.
pub(super) fn placed_rows(file: &File) -> Vec<(String, Span)> {
    let mut placed = Vec::new();
    for (class, subclasses) in &file.memory {
        for (subclass, rows) in subclasses {
            for (label, row) in rows {
                placed.extend(span_of(row).map(|it| (format!("{class}:{subclass}:{label}"), it)));
            }
        }
    }
    placed
}

fn span_of(row: &ParameterRow) -> Option<Span> {
    let first = super::context::address(row.at?).ok()?;
    Some(Span::new(first, row.ty.size()))
}

impl Profile {
    /// Takes each entry of the model's `[image]` that fits this profile. Addresses fit only the
    /// same firmware. A job warns of what is missing when it is given an image.
    pub(super) fn complete_image(&mut self, model: &Profile, renamed: &Table<String>) {
        let rows = Rows::new(&self.parameters, &self.readings);
        let resolve = |table: toml::Table| rows.table::<ImageLayout>("image", table);
        let fits = |key: &str, value: &Value| {
            resolve(toml::Table::from_iter([(key.to_owned(), value.clone())])).is_ok()
        };
        let has_same_layout = self.has_layout_of(model);
        let mut table = self.image_table.clone();
        for (key, usual) in &with_new_names(&model.image_table, renamed) {
            let holds_here = match key.as_str() {
                "settings_area" => has_same_layout && self.names_area_of(model),
                key if ImageLayout::ADDRESS_KEYS.contains(&key) => has_same_layout,
                _ => true,
            };
            if holds_here && !table.contains_key(key) && fits(key, usual) {
                table.insert(key.clone(), usual.clone());
            }
        }
        let Ok(mut layout) = resolve(table) else {
            return;
        };
        if has_same_layout && layout.signature_span().is_none() {
            layout.signature_at = model.image.signature_span().map(|span| span.first);
        }
        self.image = layout;
    }

    /// Whether this profile is for no other chip or firmware than the model, and has moved no row.
    fn has_layout_of(&self, model: &Profile) -> bool {
        let (own, usual) = (&self.chip, &model.chip);
        let mut versions = own.firmware.iter().chain(&own.unconfirmed_firmware);
        let is_bound_alike = if usual.firmware.is_empty() {
            own.fingerprint == usual.fingerprint
        } else {
            !own.firmware.is_empty() && versions.all(|version| usual.firmware.contains(version))
        };
        let rows = Rows::new(&self.parameters, &self.readings);
        let has_moved = model.placed().any(|(row, span)| {
            let here = rows
                .item(&row.name)
                .and_then(|item| item.parameter.address());
            here.is_some_and(|address| address != span.first)
        });
        let is_in_tables = |span: Span| model.image.chemistry.is_some_and(|it| it.overlaps(span));
        is_bound_alike
            && own.devices.iter().all(|id| usual.devices.contains(id))
            && (own.memory, own.byte_order) == (usual.memory, usual.byte_order)
            && !has_moved
            && !self.placed().any(|(_, span)| is_in_tables(span))
    }

    /// Whether every row and key of the model's settings area is one here too. Otherwise it would
    /// be copied as bytes with no name, past every guard.
    fn names_area_of(&self, model: &Profile) -> bool {
        let known = |profile: &Profile| {
            let rows = profile.placed().map(|(_, span)| span);
            Vec::from_iter(rows.chain(profile.secret_spans()))
        };
        let own = known(self);
        let is_in_area = |span: &Span| {
            model
                .image
                .settings_area
                .is_some_and(|it| it.overlaps(*span))
        };
        (known(model).into_iter().filter(is_in_area))
            .flat_map(Span::addresses)
            .all(|address| own.iter().any(|span| span.contains(address)))
    }
}
