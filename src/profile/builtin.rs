//! The profiles that are built into the binary, each parsed when it is first needed.

use std::borrow::Cow;
use std::sync::{Arc, OnceLock};

use super::load::{self, Extent, Loaded, Sources};
use super::schema::File;
use super::{Chip, Profile, names};
use crate::error::{Error, Result};

/// One file of `profiles/`, as the build script prepared it.
pub(super) struct BuiltIn {
    name: &'static str,
    /// The TOML as it is written.
    text: &'static str,
    /// The same as JSON.
    whole: &'static str,
    /// Only its `[chip]`, as JSON.
    chip: &'static str,
}

const ALL: &[BuiltIn] = include!(concat!(env!("OUT_DIR"), "/profiles.rs"));

impl BuiltIn {
    pub(super) fn named(name: &str) -> Option<&'static Self> {
        ALL.iter().find(|known| known.name == name)
    }

    /// Its tables, laid over those of the profile that it extends.
    pub(super) fn read(&self, extent: Extent, sources: &mut Sources) -> Loaded<File> {
        let json = if extent == Extent::Chip {
            self.chip
        } else {
            self.whole
        };
        sources.push(Cow::Borrowed(self.text));
        load::over_base(
            serde_json::from_str(json).map_err(|error| error.to_string())?,
            extent,
            sources,
        )
    }
}

/// The names that `--chip` takes.
pub fn builtin_names() -> Vec<&'static str> {
    ALL.iter().map(|known| known.name).collect()
}

/// The built-in profile that a user means by `name`. A test validates them, so this does not.
pub fn builtin(name: &str) -> Result<Arc<Profile>> {
    static LOADED: [OnceLock<Result<Arc<Profile>>>; ALL.len()] =
        [const { OnceLock::new() }; ALL.len()];
    let wanted = names::fold(name);
    let found = ALL
        .iter()
        .zip(&LOADED)
        .find(|(known, _)| names::fold(known.name) == wanted);
    let (known, loaded) = found.ok_or_else(|| {
        Error::usage(format!("no built-in chip is named {name:?}")).hint(format!(
            "the chips are {}; --profile FILE loads another",
            builtin_names().join(", ")
        ))
    })?;
    let load =
        || load::load(known.name, |sources| known.read(Extent::Whole, sources)).map(Arc::new);
    loaded.get_or_init(load).clone()
}

/// The `[chip]` table of every built-in profile, without the cost of parsing their rows.
pub fn builtin_chips() -> Result<Vec<Chip>> {
    let chip = |known: &BuiltIn| {
        let file = known.read(Extent::Chip, &mut Vec::new());
        file.and_then(|file| load::table("chip", file.chip))
            .map_err(load::faulty(known.name))
    };
    ALL.iter().map(chip).collect()
}
