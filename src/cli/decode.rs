//! `decode`: a status word or bit field, without a chip.

use clap::Args;

use super::table::{Table, paragraph};
use super::{Output, Session};
use crate::error::{Error, Result};
use crate::profile::{Format, Memory, Number, Raw, Type, Value};
use crate::workflow::read::Subject;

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
    pub fn run(&self, session: &mut Session) -> Result<Output> {
        let profile = session.profile(None)?;
        let subject = Subject::find_reading_first(&profile, &self.register)?;
        let (format, shipped) = (subject.format(), Memory::default());
        let number = Number::parse(self.value.trim_start_matches("raw:"))
            .map_err(|why| Error::usage(why).hint("hex takes 0x in front"))?
            .value;
        let raw = if format.ty == Type::Float || number.fract() != 0.0 {
            Raw::Float(number)
        } else {
            Raw::Int(number as i64)
        };
        if format.encoding.encode(format.ty, &raw).is_none() {
            return Err(Error::usage(format!(
                "{} does not fit {subject}, which is {}",
                self.value, format.ty
            )));
        }
        let value = match (subject.field(), raw.int()) {
            (Some(field), Some(word)) => field.value(word, &shipped),
            _ => format.value(raw, &shipped),
        };
        let mut table = Table::default();
        if subject.field().is_none() {
            explain(&mut table, format, &value);
        }
        let name = subject.to_string();
        let registers = indexmap::IndexMap::from([(&name, &value)]);
        Ok(Output::new(format!(
            "{}{}{table}",
            paragraph(&format!("{name} = {value}")),
            paragraph(subject.doc())
        ))
        .about(profile.name())
        .with("name", &name)
        .with_all(&value)
        .with("registers", registers))
    }
}

/// A row for each bit that is set and each wider field, with its meaning.
fn explain(table: &mut Table, format: &Format, value: &Value) {
    let (Some(layout), Some(word)) = (&format.bits, value.raw.int()) else {
        return;
    };
    for field in layout.fields.iter().rev() {
        match value.fields.iter().find(|(name, _)| *name == field.name) {
            Some((name, part)) => table.row([name.clone(), format!("{}: {part}", field.doc)]),
            None if field.extract(word) == 1 => table.row([field.name.clone(), field.doc.clone()]),
            None => {}
        }
    }
    if word & !layout.mask() != 0 {
        table.row([
            "reserved".to_owned(),
            format!("0x{:X}", word & !layout.mask()),
        ]);
    }
}
