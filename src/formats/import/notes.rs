//! What an import has left out, and what it has guessed.

use indexmap::IndexMap;
use serde::Serialize;

/// One thing that an import has left out or guessed.
#[derive(Debug, Serialize)]
pub struct Note {
    name: String,
    what: Subject,
    /// What was guessed, or which part of a rule is lost.
    detail: Option<String>,
    why: &'static str,
}

#[derive(Debug, Clone, Copy, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Subject {
    Row,
    Bit,
    Scale,
    Reading,
    Register,
    Command,
    Rule,
    /// A key of `[chip]` that holds addresses.
    Address,
}

/// A list of notes.
#[derive(Debug, Default, Serialize)]
pub struct Notes(Vec<Note>);

impl Notes {
    /// `why` is worded to stand before a list of names.
    pub(super) fn add(&mut self, what: Subject, name: impl Into<String>, why: &'static str) {
        self.0.push(Note {
            name: name.into(),
            what,
            detail: None,
            why,
        });
    }

    pub(super) fn add_detailed(
        &mut self,
        what: Subject,
        name: impl Into<String>,
        detail: impl Into<String>,
        why: &'static str,
    ) {
        self.0.push(Note {
            name: name.into(),
            what,
            detail: Some(detail.into()),
            why,
        });
    }

    /// One warning for each reason, with every name that it applies to.
    pub(super) fn warnings(&self) -> Vec<String> {
        let mut groups: IndexMap<&str, Vec<String>> = IndexMap::new();
        for Note {
            name, detail, why, ..
        } in &self.0
        {
            let detail = detail.as_ref().map(|detail| format!(" ({detail})"));
            let entry = format!("{name}{}", detail.unwrap_or_default());
            groups.entry(why).or_default().push(entry);
        }
        let warning = |(why, names): (&str, Vec<String>)| format!("{why}: {}", names.join(", "));
        groups.into_iter().map(warning).collect()
    }
}

/// Everything in which an imported profile is less than the export and its base together.
#[derive(Debug, Default, Serialize)]
pub struct Losses {
    pub dropped: Notes,
    pub guessed: Notes,
}
