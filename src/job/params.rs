//! Looking things up in a profile, without a chip: parameters, and the meaning of a stored number.

use indexmap::IndexMap;
use serde::Serialize;

use super::forecast::Forecast;
use super::read::Subject;
use super::{Job, Outcome};
use crate::effects::Files;
use crate::error::{Error, Result};
use crate::profile::{
    Field, Format, Kind, Memory, Number, Parameter, Place, Profile, Raw, Type, Value, names,
};
use crate::session::Session;

/// Lists the parameters that have this text in their name, or else in the name of a bit.
pub struct Params {
    /// `*` stands for anything.
    pub pattern: String,
}

#[derive(Debug, Serialize)]
pub struct ParamsReport {
    pub parameters: Vec<Description>,
}

/// One parameter, as shipped.
#[derive(Debug, Serialize)]
pub struct Description {
    pub name: String,
    pub address: Option<String>,
    /// Why it has no address.
    pub unplaced: Option<String>,
    pub unconfirmed: bool,
    #[serde(rename = "type")]
    pub ty: String,
    pub kind: Kind,
    unit: Option<String>,
    /// Even TI's published keys are shown only where the user asks for secrets.
    pub default: Option<Value>,
    /// The limits, in physical order. Text has none.
    pub min: Option<Value>,
    pub max: Option<Value>,
    bits: Vec<BitDescription>,
    pub doc: String,
    #[serde(skip)]
    pub format: Format,
}

#[derive(Debug, Serialize)]
struct BitDescription {
    name: String,
    low: u8,
    high: u8,
    doc: String,
    values: Vec<String>,
}

impl Description {
    fn of(profile: &Profile, parameter: &Parameter) -> Self {
        let format = &parameter.format;
        let shipped = Memory::default();
        let limit = |x: f64| match format.ty {
            Type::Float => Some(format.value(Raw::Float(x), &shipped)),
            ty => ty
                .is_integer()
                .then(|| format.value(Raw::Int(x as i64), &shipped)),
        };
        let mut limits = [parameter.range.0, parameter.range.1].map(limit);
        if let [Some(first), Some(second)] = &limits
            && first.number > second.number
        {
            limits.reverse();
        }
        let [min, max] = limits;
        let unit = &format.scaling.at(&shipped).unit;
        let bit = |field: &Field| BitDescription {
            name: field.name.clone(),
            low: field.low,
            high: field.high,
            doc: field.doc.clone(),
            values: field.values.clone(),
        };
        Self {
            name: parameter.name.clone(),
            address: parameter
                .address()
                .map(|address| profile.chip.place(address)),
            unplaced: match &parameter.place {
                Place::Unplaced(why) => Some(why.clone()),
                Place::At(_) => None,
            },
            unconfirmed: parameter.unconfirmed,
            ty: format.ty.to_string(),
            kind: parameter.kind,
            unit: (!unit.is_none()).then(|| unit.to_string()),
            default: (parameter.kind != Kind::Secret)
                .then(|| format.value(parameter.default.clone(), &shipped)),
            min,
            max,
            bits: format.fields().iter().map(bit).collect(),
            doc: parameter.doc.clone(),
            format: format.clone(),
        }
    }
}

impl Job for Params {
    type Report = ParamsReport;

    fn files(&self) -> Files {
        Files::default()
    }

    fn check_step(&self, session: &mut Session, _: &mut Forecast) -> Result<()> {
        Ok(self.execute(session).map(drop)?)
    }

    fn execute(&self, session: &mut Session) -> Outcome<ParamsReport> {
        let profile = session.profile(None)?;
        let pattern = names::fold(&self.pattern);
        let fits = |name: &String| {
            let name = names::fold(name);
            let mut pieces = pattern.split('*');
            pieces
                .try_fold(name.as_str(), |rest, piece| Some(rest.split_once(piece)?.1))
                .is_some()
        };
        let all = profile.parameters.iter();
        let mut found = Vec::from_iter(
            all.clone()
                .filter(|p| fits(&p.name) || p.aliases.iter().any(fits)),
        );
        if found.is_empty() {
            found.extend(all.filter(|p| p.format.fields().iter().any(|field| fits(&field.name))));
        }
        if found.is_empty() {
            found.push(profile.find_parameter(&self.pattern)?);
        }
        let parameters = found
            .iter()
            .map(|row| Description::of(&profile, row))
            .collect();
        Ok(ParamsReport { parameters })
    }
}

/// Explains the stored number of a register, a reading or a parameter.
pub struct Decode {
    pub name: String,
    pub number: String,
}

#[derive(Debug, Serialize)]
pub struct DecodeReport {
    pub name: String,
    #[serde(flatten)]
    pub value: Value,
    /// The same, in the form that `status` has.
    registers: IndexMap<String, Value>,
    #[serde(skip)]
    pub doc: String,
    /// `None` where one field was asked for, and not the whole word.
    #[serde(skip)]
    pub format: Option<Format>,
}

impl Job for Decode {
    type Report = DecodeReport;

    fn files(&self) -> Files {
        Files::default()
    }

    fn check_step(&self, session: &mut Session, _: &mut Forecast) -> Result<()> {
        Ok(self.execute(session).map(drop)?)
    }

    fn execute(&self, session: &mut Session) -> Outcome<DecodeReport> {
        let profile = session.profile(None)?;
        let subject = Subject::find_reading_first(&profile, &self.name)?;
        let format = subject.format();
        let number = Number::parse(self.number.trim_start_matches("raw:"))
            .map_err(|why| Error::usage(why).hint("hex takes 0x in front"))?
            .value;
        let raw = if format.ty == Type::Float || number.fract() != 0.0 {
            Raw::Float(number)
        } else {
            Raw::Int(number as i64)
        };
        if format.encoding.encode(format.ty, &raw).is_none() {
            let message = format!(
                "{} does not fit {subject}, which is {}",
                self.number, format.ty
            );
            return Err(Error::usage(message).into());
        }
        let value = match (subject.field(), raw.int()) {
            (Some(field), Some(word)) => field.value(word, &Memory::default()),
            _ => format.value(raw, &Memory::default()),
        };
        Ok(DecodeReport {
            name: subject.to_string(),
            registers: IndexMap::from([(subject.to_string(), value.clone())]),
            value,
            doc: subject.doc().into(),
            format: subject.field().is_none().then(|| format.clone()),
        })
    }
}
