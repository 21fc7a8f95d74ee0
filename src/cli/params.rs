//! `params`: the map, without a chip.

use clap::Args;
use serde_json::{Value as Json, json};

use super::table::{Table, count, paragraph, wrap};
use super::{Output, Session};
use crate::error::Result;
use crate::profile::{Field, Kind, Memory, Parameter, Place, Profile, Raw, Type, Value, names};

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
    pub fn run(&self, session: &mut Session) -> Result<Output> {
        let profile = session.profile(None)?;
        let pattern = self.pattern.as_deref().unwrap_or_default();
        let fits = |name: &str| {
            let name = names::fold(name);
            names::fold(pattern)
                .split('*')
                .try_fold(name.as_str(), |rest, piece| Some(rest.split_once(piece)?.1))
                .is_some()
        };
        let all = || profile.parameters.iter().map(|parameter| &**parameter);
        let mut found: Vec<&Parameter> = all()
            .filter(|p| fits(&p.name) || p.aliases.iter().any(|alias| fits(alias)))
            .collect();
        if found.is_empty() {
            found = all()
                .filter(|p| p.format.fields().iter().any(|field| fits(&field.name)))
                .collect();
        }
        if found.is_empty() {
            found.push(profile.find_parameter(pattern)?);
        }
        let text = match found.len() {
            ..=IN_FULL => found
                .iter()
                .map(|parameter| in_full(&profile, parameter))
                .collect::<Vec<String>>()
                .join("\n"),
            _ => overview(&found),
        };
        let rows: Vec<Json> = found
            .iter()
            .map(|parameter| as_json(&profile, parameter))
            .collect();
        Ok(Output::new(text)
            .about(profile.name())
            .with("parameters", rows))
    }
}

/// The value as shipped. Even TI's published keys are shown only where the user asks for secrets.
fn shipped(parameter: &Parameter) -> Option<Value> {
    (parameter.kind != Kind::Secret).then(|| {
        parameter
            .format
            .value(parameter.default.clone(), &Memory::default())
    })
}

/// The least and the greatest value, in physical order.
fn limits(parameter: &Parameter) -> Option<[Value; 2]> {
    let (format, (min, max)) = (&parameter.format, parameter.range);
    let raw = |x: f64| {
        if format.ty == Type::Float {
            Raw::Float(x)
        } else {
            Raw::Int(x as i64)
        }
    };
    let mut ends = [min, max].map(|x| format.value(raw(x), &Memory::default()));
    if ends[0].number > ends[1].number {
        ends.reverse();
    }
    Some(ends).filter(|_| format.ty.is_integer() || format.ty == Type::Float)
}

fn range(parameter: &Parameter) -> String {
    match limits(parameter) {
        Some([min, max]) => format!("{min} to {max}"),
        None => format!("up to {} characters", parameter.format.ty.size() - 1),
    }
}

fn overview(found: &[&Parameter]) -> String {
    let mut table = Table::new(&["Parameter", "Shipped", "Limits"]);
    for parameter in found {
        let limits = if parameter.address().is_some() {
            range(parameter)
        } else {
            "unplaced".into()
        };
        table.row([
            parameter.name.clone(),
            shipped(parameter).map_or("(secret)".into(), |value| value.to_string()),
            limits,
        ]);
        table.note(0, &parameter.doc);
    }
    format!(
        "{table}\n{}",
        paragraph(&format!(
            "{}. A narrower pattern shows addresses and bits too.",
            count(found.len(), "parameter")
        ))
    )
}

fn in_full(profile: &Profile, parameter: &Parameter) -> String {
    let format = &parameter.format;
    let place = match &parameter.place {
        Place::At(address) if parameter.unconfirmed => {
            format!("at {} (unconfirmed)", profile.chip.place(*address))
        }
        Place::At(address) => format!("at {}", profile.chip.place(*address)),
        Place::Unplaced(why) => format!("unplaced: {why}"),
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
    let default = shipped(parameter).map_or(String::new(), |value| format!(", shipped as {value}"));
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
        bits.row([String::new(), at, field.name.clone(), doc]);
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

fn as_json(profile: &Profile, parameter: &Parameter) -> Json {
    let (format, limits) = (&parameter.format, limits(parameter));
    let unit = &format.scaling.at(&Memory::default()).unit;
    let field = |field: &Field| {
        json!({
            "name": field.name,
            "low": field.low,
            "high": field.high,
            "doc": field.doc,
            "values": field.values,
        })
    };
    json!({
        "name": parameter.name,
        "address": parameter.address().map(|address| profile.chip.place(address)),
        "unplaced": if let Place::Unplaced(why) = &parameter.place { Some(why) } else { None },
        "unconfirmed": parameter.unconfirmed,
        "type": format.ty.to_string(),
        "kind": parameter.kind,
        "unit": (!unit.is_none()).then(|| unit.as_str()),
        "default": shipped(parameter),
        "min": limits.as_ref().map(|ends| &ends[0]),
        "max": limits.as_ref().map(|ends| &ends[1]),
        "bits": format.fields().iter().map(field).collect::<Vec<Json>>(),
        "doc": parameter.doc,
    })
}
