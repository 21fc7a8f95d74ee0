//! The `[calibration]` table: which rows and readings each calibration uses, and by what method.

use indexmap::IndexMap;
use serde::Deserialize;

use super::{Memory, Profile};

/// Stands for a cell's number in the names of [`Calibration::cells`].
const CELL_NUMBER: char = '#';

/// How a chip is calibrated. What is absent, it does not offer.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Calibration {
    /// The time between two refreshes of the ordinary readings, where no counter tells.
    pub refresh_ms: u32,
    /// The longest that a new conversion can take, as in sleep.
    pub patience_ms: u32,
    /// The rest after each single reading.
    pub gap_ms: u32,
    /// The reading that counts conversions.
    pub counter: Option<String>,
    /// The commands that forbid and allow sleep.
    pub sleep: Option<[String; 2]>,
    /// The commands that toggle calibration mode and that stop its raw output.
    pub output: Option<[String; 2]>,
    /// Conversions to average for the cells, where fewer than usual will do.
    pub cell_samples: Option<u16>,
    pub cells: Option<Input>,
    pub stack: Option<Input>,
    pub pack: Option<Input>,
    pub load: Option<Input>,
    pub aux: IndexMap<String, Input>,
    pub sensors: IndexMap<String, Input>,
    pub current: Option<Current>,
    pub routines: Option<Routines>,
    pub cov: Option<Comparator>,
    pub cuv: Option<Comparator>,
}

/// One measured voltage or temperature, and the row that corrects it.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Input {
    pub reading: String,
    pub row: String,
    /// What one step of an offset adds to the reading, in mV or °C. Without it the row is a gain.
    pub adds: Option<f64>,
    /// The factor by which a real chip may answer otherwise than `adds` says.
    pub or_times: Option<f64>,
    pub counts: Option<Counts>,
    /// The last cell that `counts` holds.
    pub counted_cells: Option<usize>,
    /// The reading is gain × count / `unity`, less `bias`.
    pub unity: Option<f64>,
    pub bias: Option<String>,
    pub when: Option<Condition>,
    /// Calibrated along with others, unasked or outside `when`, if it reads plausibly.
    #[serde(default)]
    pub implied: bool,
    /// It reads the stack divided by the number of cells.
    #[serde(default)]
    pub per_cell: bool,
    /// The stored number of the reading is mV, whatever its scale says.
    #[serde(default)]
    pub plain: bool,
}

/// Where a converter's raw count is found.
#[derive(Debug, Clone, Deserialize)]
#[serde(untagged, expecting = "`counts` is a reading's name or [code, byte]")]
pub enum Counts {
    Reading(String),
    /// A signed word in the raw output of calibration mode.
    Output(u16, usize),
}

/// Holds while a setting, under `mask`, has one of the values `is`.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Condition {
    pub setting: String,
    pub mask: Option<i64>,
    pub is: Vec<i64>,
}

/// The coulomb counter. Its reading and its gains are in `[roles]`.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Current {
    /// The capacity gain divided by the current gain.
    pub partner: f64,
    pub counts: Option<Counts>,
    pub unity: Option<f64>,
    /// The row that takes the count at zero current, times `samples`.
    pub offset: Option<String>,
    pub or_times: Option<f64>,
    pub samples: Option<String>,
    /// The row that takes the chip's own share of that, and the count with its inputs shorted.
    pub shorted: Option<(String, Counts)>,
    /// Why there is no offset to calibrate.
    pub no_offset: Option<String>,
}

/// Offset routines that the chip runs by itself, as commands.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Routines {
    pub enable: String,
    pub enter: String,
    pub exit: String,
    /// Each routine, with the flag that is set while it runs.
    pub run: Vec<[String; 2]>,
    pub save: String,
    /// Every row that these commands change, the main result first.
    pub rows: Vec<String>,
}

/// A comparator that the chip sets to the top cell's voltage.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Comparator {
    pub command: String,
    pub row: String,
    /// The setting that `row` overrides.
    pub threshold: String,
}

impl Input {
    /// The same for the cell at this place, counted from 0.
    pub fn of_cell(&self, index: usize) -> Self {
        let name = |name: &str| name.replace(CELL_NUMBER, &(index + 1).to_string());
        let counts = self.counts.as_ref().map(|counts| match counts {
            Counts::Reading(reading) => Counts::Reading(name(reading)),
            Counts::Output(code, byte) => Counts::Output(*code, byte.saturating_add(2 * index)),
        });
        Self {
            reading: name(&self.reading),
            row: name(&self.row),
            counts: counts.filter(|_| self.counted_cells.is_none_or(|last| index < last)),
            ..self.clone()
        }
    }

    /// Whether the settings in `memory` switch it on.
    pub fn is_on(&self, profile: &Profile, memory: &Memory) -> bool {
        self.when.as_ref().is_none_or(|when| {
            let value = profile.item(&when.setting).and_then(|i| i.value(memory));
            let code = value.and_then(|value| value.raw.int());
            code.is_some_and(|code| when.is.contains(&(code & when.mask.unwrap_or(-1))))
        })
    }
}

impl Calibration {
    /// The names that it gives and `profile` lacks, and the numbers that cannot be.
    pub(super) fn problems(&self, profile: &Profile) -> Vec<String> {
        let first_cell = self.cells.as_ref().map(|cells| cells.of_cell(0));
        let inputs = [&first_cell, &self.stack, &self.pack, &self.load]
            .into_iter()
            .flatten()
            .chain(self.aux.values())
            .chain(self.sensors.values());
        let (mut rows, mut counts, mut factors) = (Vec::new(), Vec::new(), Vec::new());
        let (mut readings, mut flags) = (Vec::from_iter(&self.counter), Vec::new());
        let mut commands = Vec::from_iter(self.sleep.iter().chain(&self.output).flatten());
        for input in inputs {
            readings.push(&input.reading);
            rows.extend([&input.row].into_iter().chain(&input.bias));
            rows.extend(input.when.iter().map(|when| &when.setting));
            counts.extend(&input.counts);
            factors.extend([input.adds, input.or_times, input.unity]);
        }
        if let Some(current) = &self.current {
            rows.extend(current.offset.iter().chain(&current.samples));
            rows.extend(current.shorted.iter().map(|(row, _)| row));
            counts.extend(&current.counts);
            counts.extend(current.shorted.iter().map(|(_, counts)| counts));
            factors.extend([Some(current.partner), current.unity, current.or_times]);
        }
        if let Some(all) = &self.routines {
            commands.extend([&all.enable, &all.enter, &all.exit, &all.save]);
            commands.extend(all.run.iter().map(|[command, _]| command));
            flags.extend(all.run.iter().map(|[_, flag]| flag));
            rows.extend(&all.rows);
        }
        for comparator in self.cov.iter().chain(&self.cuv) {
            commands.push(&comparator.command);
            rows.extend([&comparator.row, &comparator.threshold]);
        }
        let mut problems = Vec::new();
        for counts in counts {
            match counts {
                Counts::Reading(name) => readings.push(name),
                Counts::Output(..) if self.output.is_some() => {}
                Counts::Output(..) => problems.push("`counts` with a code needs `output`".into()),
            }
        }
        if factors.iter().flatten().any(|factor| !factor.is_normal()) {
            problems.push("a factor cannot be 0".into());
        }
        let mut check = |names: Vec<&String>, what: &str, exists: &dyn Fn(&str) -> bool| {
            let missing = names.into_iter().filter(|name| !exists(name));
            problems.extend(missing.map(|name| format!("{name:?} is named, but is no {what}")));
        };
        check(rows, "parameter", &|name| profile.item(name).is_some());
        check(readings, "reading", &|name| profile.reading(name).is_some());
        check(flags, "flag", &|n| profile.register_field(n).is_some());
        check(commands, "command", &|n| profile.find_command(n).is_ok());
        let within = |why| format!("[calibration]: {why}");
        problems.into_iter().map(within).collect()
    }
}

/// Drops from the table, as it is written, each calibration that needs the row `name`.
pub(super) fn forget(table: &mut toml::Table, name: &str) {
    for list in ["aux", "sensors"] {
        if let Some(toml::Value::Table(inputs)) = table.get_mut(list) {
            inputs.retain(|_, input| !mentions(input, name));
        }
    }
    table.retain(|_, entry| !mentions(entry, name));
}

fn mentions(value: &toml::Value, name: &str) -> bool {
    match value {
        toml::Value::String(text) => (text.replace(CELL_NUMBER, "1").strip_prefix(name))
            .is_some_and(|rest| rest.is_empty() || rest.starts_with('.')),
        toml::Value::Array(values) => values.iter().any(|value| mentions(value, name)),
        toml::Value::Table(table) => table.values().any(|value| mentions(value, name)),
        _ => false,
    }
}
