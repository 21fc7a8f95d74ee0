//! From bqStudio's all-columns export to a profile that extends a built-in one.

mod bits;
mod row;

use std::collections::HashSet;
use std::sync::Arc;

use indexmap::IndexMap;
use toml::{Table, Value};

use super::claim::ChipClaim;
use super::export::Sheet;
use super::lookup::{Lookup, report};
use super::text::{excerpt, toml_key, toml_string};
use super::{Document, Problem};
use crate::error::{Code, Error, Result};
use crate::profile::{Profile, Span, Version, builtin_chips};
use row::Imported;

pub struct Import {
    pub text: String,
    pub profile: Arc<Profile>,
    pub warnings: Vec<String>,
}

/// Makes a profile whose map is the export's. All else comes from `like`, a built-in profile.
pub fn import(export: &Document, like: &Profile) -> Result<Import> {
    let origin = export.origin();
    let complete = |sheet: &&Sheet| sheet.rows.iter().any(|row| row.definition.is_some());
    let sheet = export.sheet().filter(complete).ok_or_else(|| {
        let message = format!("{origin} is no all-columns export, so it has no addresses");
        Error::new(Code::File, message).hint(
            "in bqStudio, tick Export All Columns under Window > Preferences > Data Memory, \
             and export again",
        )
    })?;
    let binding = binding(&sheet.claim, like, origin)?;
    let base = Base::of(like);
    let lookup = Lookup::new(like);
    let mut problems = sheet.problems.clone();
    let mut rows = Vec::new();
    let mut names = HashSet::new();
    for row in &sheet.rows {
        let known = lookup.exact(&row.name).map(|item| item.parameter);
        let why = match Imported::new(row, known, &base, sheet.decimal_comma) {
            Ok(imported) if names.insert(imported.name.clone()) => {
                rows.push(imported);
                continue;
            }
            Ok(_) => "is in the file twice; delete one row".to_owned(),
            Err(why) => why,
        };
        let message = format!("{} {why}", excerpt(&row.name));
        if !report(&mut problems, Problem::new(Some(row.line), message)) {
            break;
        }
    }
    if !problems.is_empty() {
        return Err(Problem::into_error(problems, origin));
    }
    let text = render(&binding, &rows, &base);
    let profile = Profile::parse(&text, origin)
        .map_err(|error| error.hint("the export does not make a sound profile; export it again"))?;
    let warnings = warnings(&sheet.claim, &profile, like);
    Ok(Import {
        text,
        profile,
        warnings,
    })
}

fn warnings(claim: &ChipClaim, profile: &Profile, like: &Profile) -> Vec<String> {
    let mut warnings = Vec::new();
    if let Some((chip, map)) = claim.firmware.zip(claim.definition).filter(|(a, b)| a != b) {
        warnings.push(format!(
            "the chip had firmware {chip}, but bqStudio used its map of {map}, so the profile holds \
             for {map} only; to cover {chip}, update bqStudio and export again"
        ));
    }
    let only_in = |a: &Profile, b: &Profile| {
        let names: HashSet<&String> = b.parameters.iter().map(|p| &p.name).collect();
        a.parameters
            .iter()
            .filter(|p| !names.contains(&p.name))
            .count()
    };
    let name = like.name();
    if let new @ 1.. = only_in(profile, like) {
        warnings.push(format!(
            "rows that the {name} lacks take the kind of their neighbours; check those {new}"
        ));
    }
    if let gone @ 1.. = only_in(like, profile) {
        warnings.push(format!(
            "the export lacks {gone} of the {name}'s rows; they are left out, with their checks"
        ));
    }
    let guarded = |p: &Profile| p.roles.flash_voltage.is_some();
    if guarded(like) && !guarded(profile) {
        warnings.push(
            "the flash-update voltage was not found, so a low pack is not refused before a \
             write; name its row as `flash_voltage` in [roles]"
                .into(),
        );
    }
    warnings
}

/// The device and firmware for which an export's map is valid.
struct Binding {
    /// `None` where they are those of the base.
    device: Option<u16>,
    definition_device: Option<u16>,
    firmware: Version,
}

fn binding(claim: &ChipClaim, like: &Profile, origin: &str) -> Result<Binding> {
    // The addresses are those of bqStudio's definition, whatever chip was attached.
    let device = claim.definition_device.or(claim.device);
    let (device, firmware) = device
        .zip(claim.definition.or(claim.firmware))
        .ok_or_else(|| {
            let message =
                format!("{origin} has lost the header that names its device and firmware");
            Error::new(Code::File, message)
                .hint("export it again, and import it as bqStudio wrote it")
        })?;
    let chip = &like.chip;
    let chips = builtin_chips()?;
    let by_cells = claim.monitor(&chips).filter(|_| chip.family.is_monitor());
    let by_number = chips.iter().find(|other| other.is_exported_as(device));
    let unlike = by_cells
        .filter(|other| other.cells != chip.cells)
        .or(by_number
            .filter(|other| (other.family, other.encoding()) != (chip.family, chip.encoding())));
    if let Some(other) = unlike {
        let message = format!(
            "{origin} is for a chip like the {}, not the {}",
            other.name, chip.name
        );
        return Err(
            Error::new(Code::WrongChip, message).hint(format!("give --like {}", other.name))
        );
    }
    let is_same = chip.is_exported_as(device) || by_cells.is_some();
    Ok(Binding {
        device: (!is_same).then_some(device),
        definition_device: Some(device).filter(|d| !is_same || !chip.devices.contains(d)),
        firmware,
    })
}

/// The profile to extend, with its tables as they were written.
struct Base<'a> {
    profile: &'a Profile,
    /// Its own file first, then those that it extends.
    files: Vec<Table>,
}

impl<'a> Base<'a> {
    fn of(profile: &'a Profile) -> Self {
        let files = profile.sources().filter_map(|text| text.parse().ok());
        Self {
            profile,
            files: files.collect(),
        }
    }

    fn table(&self, path: &[&str]) -> Option<&Table> {
        self.files
            .iter()
            .find_map(|file| path.iter().try_fold(file, |t, key| t.get(*key)?.as_table()))
    }

    /// Every key of a top-level table, through all files.
    fn entries(&self, name: &str) -> IndexMap<&String, &Value> {
        let tables = self
            .files
            .iter()
            .rev()
            .filter_map(|f| f.get(name)?.as_table());
        tables.flatten().collect()
    }
}

fn render(binding: &Binding, rows: &[Imported], base: &Base) -> String {
    let find = |name: &str| rows.iter().find(|row| row.name == name);
    // A row that lost a field is removed too, so that the rules which name it are dropped.
    let removed: Vec<&str> = (base.profile.parameters.iter())
        .map(|parameter| parameter.name.as_str())
        .filter(|name| find(name).is_none_or(|row| row.lost_fields))
        .collect();
    let mut text = chip_table(binding, rows, &removed, base.profile);
    text += "\n[roles]\n";
    for (role, name) in base.entries("roles") {
        let Some(item) = name.as_str() else { continue };
        // `remove` drops the role with its row, so it is stated again if the new row can serve it.
        let is_served = |row: &Imported| {
            let is_kept = |field: &String| item == format!("{}.{field}", row.name);
            removed.contains(&row.name.as_str())
                && (item == row.name || row.kept.iter().any(is_kept))
        };
        if rows.iter().any(is_served) {
            text += &format!("{role} = {name}\n");
        }
    }
    for (name, scale) in base.entries("scales") {
        let by = scale.get("by").and_then(|by| by.as_str()?.rsplit_once('.'));
        if by.is_some_and(|(row, field)| {
            find(row).is_none_or(|row| !row.kept.iter().any(|f| f == field))
        }) {
            text +=
                "\n# The field that chose this scale is gone, so its values are plain numbers.\n";
            text += &format!("[scales.{}]\n", toml_key(name));
        }
    }
    let mut tables: IndexMap<String, String> = IndexMap::new();
    for row in rows {
        let [class, subclass, name] = crate::profile::segments(&row.name).map(toml_key);
        let keys = inline(&row.keys);
        let line = format!("{name} = {{ at = {}, {}\n", row.at, &keys[2..]);
        *tables
            .entry(format!("memory.{class}.{subclass}"))
            .or_default() += &line;
    }
    for row in rows.iter().filter(|row| !row.layout.is_empty()) {
        let line =
            |(name, field): (&String, &Table)| format!("{} = {}\n", toml_key(name), inline(field));
        let lines = row.layout.iter().map(line).collect();
        tables.insert(format!("bits.{}", toml_key(&row.name)), lines);
    }
    for (title, lines) in tables {
        text += &format!("\n[{title}]\n{lines}");
    }
    text
}

fn chip_table(binding: &Binding, rows: &[Imported], removed: &[&str], like: &Profile) -> String {
    let chip = &like.chip;
    let firmware = binding.firmware;
    let name = &chip.name;
    let mut text = format!(
        "# Made by `gaugectl profile import` from an all-columns export of bqStudio.\n\
         format = 1\n\n[chip]\n\
         name = \"{name}-imported\"\n\
         summary = \"Like the {name}, with bqStudio's map of firmware {firmware}\"\n\
         extends = \"{name}\"\n\
         firmware = [\"{firmware}\"]\nunconfirmed_firmware = []\nfingerprint = []\n"
    );
    if let Some(device) = binding.device {
        text += &format!("devices = [0x{device:04X}]\nmust_be_named = false\n");
    }
    if let Some(device) = binding.definition_device {
        text += &format!("export_device = 0x{device:04X}\n");
    }
    if let Some(memory) = chip.memory {
        let last = rows
            .iter()
            .map(|row| row.span.last)
            .fold(memory.last, Ord::max);
        text += &format!("memory = [{}, {last}]\n", memory.first);
    }
    if binding.device.is_some() || !chip.firmware.contains(&firmware) {
        let is_free = |span: &&Span| !rows.iter().any(|row| row.span.overlaps(**span));
        let keys = chip.secret_ranges.iter().filter(is_free);
        let keys: Vec<String> = keys.map(|s| format!("[{}, {}]", s.first, s.last)).collect();
        text += &format!(
            "subclass_lengths = {{}}\nsecret_ranges = [{}]\n",
            keys.join(", ")
        );
    }
    if !removed.is_empty() {
        let lines = removed
            .iter()
            .map(|name| format!("  {},\n", toml_string(name)));
        text += &format!("remove = [\n{}]\n", lines.collect::<String>());
    }
    text += "\n[chip.evidence]\nmemory = \"an all-columns export of bqStudio\"\n";
    for feature in chip.evidence.keys().filter(|&feature| feature != "memory") {
        text += &format!("{} = \"taken over from the {name}\"\n", toml_key(feature));
    }
    text
}

/// A table on one line.
fn inline(table: &Table) -> String {
    let pair = |(key, value): (&String, &Value)| match value {
        Value::String(text) => format!("{key} = {}", toml_string(text)),
        Value::Table(table) => format!("{key} = {}", inline(table)),
        _ => format!("{key} = {value}"),
    };
    let pairs: Vec<String> = table.iter().map(pair).collect();
    format!("{{ {} }}", pairs.join(", "))
}
