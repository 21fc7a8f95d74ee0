//! `params` and `decode`: the map, and the meaning of a stored number, without a chip.

use clap::Args;

use super::table::{Table, count, paragraph, wrap};
use super::{Built, Render, task};
use crate::job::params::{self, DecodeReport, Description, ParamsReport};
use crate::profile::{Field, Memory, Value};

/// Up to this many matches are shown in full.
const IN_FULL: usize = 8;

/// List parameters with their units, limits and meaning, without a chip
#[derive(Debug, Clone, Args)]
#[command(after_help = "Example:\n  gaugectl --chip bq769142 params COV")]
pub struct Params {
    /// Part of a name or of a bit's name; * stands for anything
    pub pattern: Option<String>,
}

impl Params {
    pub fn task(self) -> Built {
        task(params::Params {
            pattern: self.pattern.unwrap_or_default(),
        })
    }
}

impl Render for ParamsReport {
    fn text(&self, _: bool) -> String {
        if self.parameters.len() <= IN_FULL {
            return Vec::from_iter(self.parameters.iter().map(in_full)).join("\n");
        }
        let mut table = Table::new(&["Parameter", "Shipped", "Limits"]);
        for parameter in &self.parameters {
            table.row([
                parameter.name.clone(),
                (parameter.default.as_ref()).map_or("(secret)".into(), Value::to_string),
                if parameter.address.is_some() {
                    range(parameter)
                } else {
                    "unplaced".into()
                },
            ]);
            table.note(0, &parameter.doc);
        }
        let found = count(self.parameters.len(), "parameter");
        let summary = paragraph(&format!(
            "{found}. A narrower pattern shows addresses and bits too."
        ));
        format!("{table}\n{summary}")
    }
}

fn range(parameter: &Description) -> String {
    match (&parameter.min, &parameter.max) {
        (Some(min), Some(max)) => format!("{min} to {max}"),
        _ => format!("up to {} characters", parameter.format.ty.size() - 1),
    }
}

fn in_full(parameter: &Description) -> String {
    let format = &parameter.format;
    let place = match &parameter.address {
        Some(address) if parameter.unconfirmed => format!("at {address} (unconfirmed)"),
        Some(address) => format!("at {address}"),
        None => format!(
            "unplaced: {}",
            parameter.unplaced.as_deref().unwrap_or_default()
        ),
    };
    let scale = format.scaling.at(&Memory::default());
    let steps = match scale.formula {
        _ if !scale.table.is_empty() => format!(
            " ({})",
            scale
                .table
                .iter()
                .map(f64::to_string)
                .collect::<Vec<String>>()
                .join(", ")
        ),
        crate::profile::Formula::Linear { step, .. } if step != 1.0 => {
            format!(" in steps of {}", scale.unit.show(step))
        }
        _ => String::new(),
    };
    let default = parameter
        .default
        .as_ref()
        .map_or(String::new(), |value| format!(", shipped as {value}"));
    let facts = [
        parameter.doc.clone(),
        format!("{}{steps}{default}", range(parameter)),
        format!("{}, {}, {place}", parameter.kind, format.ty),
    ];
    let mut bits = Table::default();
    for field in format.fields().iter().rev() {
        let at = if field.is_bit() {
            field.low.to_string()
        } else {
            format!("{}-{}", field.high, field.low)
        };
        let codes: Vec<String> = choices(field).iter().map(Value::to_string).collect();
        let doc = if codes.is_empty() {
            field.doc.clone()
        } else {
            format!("{}: {}", field.doc, codes.join(", "))
        };
        bits.row([format!("  {at}"), field.name.clone(), doc]);
    }
    format!(
        "{}\n{}{bits}",
        console::style(wrap("", &parameter.name)).bold(),
        facts.map(|fact| wrap("  ", &fact) + "\n").concat()
    )
}

/// Each code of a field that has a meaning of its own.
fn choices(field: &Field) -> Vec<Value> {
    let shipped = Memory::default();
    let codes = field
        .values
        .len()
        .max(field.scaling.at(&shipped).table.len()) as i64;
    (0..codes)
        .map(|code| field.value(field.insert(0, code), &shipped))
        .collect()
}

/// Explain a status word or a stored number, without a chip
#[derive(Debug, Clone, Args)]
#[command(after_help = "Example:\n  gaugectl --chip bq40z60 decode SafetyStatus 0x0202")]
pub struct Decode {
    /// A status register, reading or parameter
    pub register: String,
    /// Its stored number, such as 0x0202
    #[arg(allow_hyphen_values = true)]
    pub value: String,
}

impl Decode {
    pub fn task(self) -> Built {
        task(params::Decode {
            name: self.register,
            number: self.value,
        })
    }
}

impl Render for DecodeReport {
    /// A row for each bit that is set and each wider field, with its meaning.
    fn text(&self, _: bool) -> String {
        let text = paragraph(&format!("{} = {}", self.name, self.value)) + &paragraph(&self.doc);
        let layout = self.format.as_ref().and_then(|format| format.bits.as_ref());
        let Some((layout, word)) = layout.zip(self.value.raw.int()) else {
            return text;
        };
        let mut table = Table::default();
        for field in layout.fields.iter().rev() {
            match self
                .value
                .fields
                .iter()
                .find(|(name, _)| *name == field.name)
            {
                Some((name, part)) => table.row([name.clone(), format!("{}: {part}", field.doc)]),
                None if field.extract(word) == 1 => {
                    table.row([field.name.clone(), field.doc.clone()])
                }
                None => {}
            }
        }
        if word & !layout.mask() != 0 {
            table.row([
                "reserved".to_owned(),
                format!("0x{:X}", word & !layout.mask()),
            ]);
        }
        text + &table.to_string()
    }
}
