//! The profiles that are built into the binary, each parsed when it is first needed.

use std::borrow::Cow;
use std::sync::{Arc, OnceLock};

use super::{Chip, Profile, load, names};
use crate::error::{Code, Error, Result};

const TEXTS: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/profiles.rs"));

/// The names that `--chip` takes.
pub fn builtin_names() -> Vec<&'static str> {
    TEXTS.iter().map(|&(name, _)| name).collect()
}

pub(super) fn text(name: &str) -> Option<&'static str> {
    TEXTS
        .iter()
        .find(|&&(known, _)| known == name)
        .map(|&(_, text)| text)
}

/// The built-in profile that a user means by `name`.
pub fn builtin(name: &str) -> Result<Arc<Profile>> {
    static LOADED: [OnceLock<Result<Arc<Profile>>>; TEXTS.len()] =
        [const { OnceLock::new() }; TEXTS.len()];
    let wanted = names::fold(name);
    let found = TEXTS
        .iter()
        .zip(&LOADED)
        .find(|((known, _), _)| names::fold(known) == wanted);
    let (&(name, text), loaded) = found.ok_or_else(|| {
        Error::usage(format!("no built-in chip is named {name:?}")).hint(format!(
            "the chips are {}; --profile FILE loads another",
            builtin_names().join(", ")
        ))
    })?;
    loaded
        .get_or_init(|| load::load(Cow::Borrowed(text), name).map(Arc::new))
        .clone()
}

/// The `[chip]` table of every built-in profile, without the cost of parsing their rows.
pub fn builtin_chips() -> Result<Vec<Chip>> {
    let chip = |&(name, text): &(&str, &'static str)| {
        load::read(Cow::Borrowed(text), load::Extent::Chip, &mut Vec::new())
            .and_then(|file| load::table("chip", file.chip))
            .map_err(|why| Error::new(Code::File, format!("{name}: {why}")))
    };
    TEXTS.iter().map(chip).collect()
}
