//! How a parameter differs between two memories.

use std::sync::Arc;

use serde::ser::{Serialize, SerializeMap, Serializer};

use crate::profile::{Kind, Memory, Parameter, Profile, Raw, Value};

/// One parameter, before and after.
#[derive(Debug, Clone)]
pub struct Change {
    pub(crate) parameter: Arc<Parameter>,
    /// `None` for a key that is not to be shown.
    pub(crate) values: Option<(Value, Value)>,
}

impl Change {
    /// From one stored value to another, where no memory holds them.
    pub(crate) fn of(parameter: Arc<Parameter>, from: Raw, to: Raw) -> Self {
        let value = |raw| parameter.format.value(raw, &Memory::default());
        Self {
            values: Some((value(from), value(to))),
            parameter,
        }
    }

    /// `Class:Subclass:Name`. What no parameter holds is named `Chemistry`, or by its address.
    pub fn name(&self) -> &str {
        &self.parameter.name
    }

    /// The old value and the new, unless they are a key.
    pub fn values(&self) -> Option<&(Value, Value)> {
        self.values.as_ref()
    }
}

impl Serialize for Change {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("name", self.name())?;
        let (from, to) = self.values.clone().unzip();
        map.serialize_entry("from", &Shown(from))?;
        map.serialize_entry("to", &Shown(to))?;
        map.end()
    }
}

/// A value, or `None` for a key that is not to be shown.
#[derive(Debug)]
pub struct Shown(pub Option<Value>);

impl Serialize for Shown {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match &self.0 {
            Some(value) => value.serialize(serializer),
            None => serde_json::json!({ "raw": null, "hidden": true }).serialize(serializer),
        }
    }
}

/// The parameters that `wanted` has other bytes for than `held`, in the profile's order.
pub fn between(
    profile: &Profile,
    held: &Memory,
    wanted: &Memory,
    show_secrets: bool,
) -> Vec<Change> {
    let mut after = held.clone();
    after.overlay(wanted);
    let differing = profile.placed().filter(|&(_, span)| {
        wanted
            .get(span)
            .is_some_and(|bytes| held.get(span) != Some(bytes))
    });
    let change = |parameter: &Arc<Parameter>| Change {
        values: parameter
            .value(held)
            .zip(parameter.value(&after))
            .filter(|_| show_secrets || parameter.kind != Kind::Secret),
        parameter: parameter.clone(),
    };
    differing.map(|(parameter, _)| change(parameter)).collect()
}

/// An entry of a file that is neither written nor compared.
#[derive(Debug, Clone, serde::Serialize)]
pub struct Skipped {
    pub name: String,
    pub kind: Kind,
    pub reason: Reason,
}

/// Why an entry is skipped.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    /// Its kind is not taken.
    Kind,
    /// It has no trusted address.
    Unplaced,
    /// A gain of 0 that is not written: the chip shows a factory trim and a written gain alike.
    NotChecked,
    /// The gauge has learned a value of its own in use.
    LearnedInUse,
    /// Bytes of an image that have no name, and that are not taken.
    Unnamed,
    /// The file has no chemistry here, so the chip keeps its own.
    NoChemistry,
}
