//! One step of a recipe, read by the same parser as a command line.

use std::path::Path;

use clap::parser::ValueSource;
use clap::{Args, CommandFactory, FromArgMatches, Parser, Subcommand};

use super::exec::{Exec, Wait};
use super::preview::{Needs, Preview};
use crate::cli::options::Options;
use crate::cli::{Command, usage_error};
use crate::error::{Error, Result};
use crate::formats::recipe;
use crate::formats::template::{Template, Values};
use crate::profile::{Condition, Kind, Profile};

/// The common options that may differ from step to step. `--yes` is borne, and grants nothing.
const PER_STEP: [&str; 4] = ["keys", "allow_unconfirmed", "dry_run", "yes"];

#[derive(Debug, Parser)]
#[command(name = "step", no_binary_name = true, disable_help_subcommand = true)]
struct Words {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    options: Options,
}

#[derive(Debug, Clone, Subcommand)]
pub enum Action {
    Exec(Exec),
    Wait(Wait),
    #[command(flatten)]
    Chip(Command),
}

/// A step with its placeholders filled in.
#[derive(Debug, Clone)]
pub struct Parsed {
    pub action: Action,
    own: Options,
}

impl Parsed {
    pub fn new(words: &[Template], values: &Values) -> Result<Self> {
        let complaint = |error: clap::Error| match error.use_stderr() {
            true => Error::usage(usage_error(&error).message),
            false => Error::usage("a step cannot ask for help"),
        };
        let matches = Words::command().try_get_matches_from(Template::fill_all(words, values));
        let matches = matches.map_err(complaint)?;
        let is_given = |id: &str| matches.value_source(id) == Some(ValueSource::CommandLine);
        let common = Options::augment_args(clap::Command::new("step"));
        let ids = common
            .get_arguments()
            .map(|option| option.get_id().as_str());
        if let Some(id) = ids
            .into_iter()
            .find(|id| is_given(id) && !PER_STEP.contains(id))
        {
            let option = id.replace('_', "-");
            return Err(
                Error::usage(format!("--{option} is for the whole run, not for a step"))
                    .hint("give it to `gaugectl run`"),
            );
        }
        let Words {
            action,
            mut options,
        } = Words::from_arg_matches(&matches).map_err(complaint)?;
        options.keys = options.keys.filter(|_| is_given("keys"));
        Ok(Self {
            action,
            own: options,
        })
    }

    /// The run's options with the step's own.
    pub fn options(&self, run: &Options, folder: &Path) -> Options {
        let beside_recipe = |name: &String| match name.as_str() {
            "default" => name.clone(),
            _ => folder.join(name).display().to_string(),
        };
        Options {
            keys: (self.own.keys.as_ref().map(beside_recipe)).or_else(|| run.keys.clone()),
            allow_unconfirmed: run.allow_unconfirmed || self.own.allow_unconfirmed,
            dry_run: run.dry_run || self.own.dry_run,
            ..run.clone()
        }
    }

    /// Checks the step without a chip, and adds what it needs to the preview's.
    pub fn check(&self, run: &Options, preview: &mut Preview) -> Result<()> {
        preview.session.options = self.options(run, &preview.session.folder);
        if let Some(keys) = (preview.session.options.keys.clone()).filter(|keys| !keys.is_empty()) {
            preview.keys(&keys, Path::new(&keys))?;
        }
        match &self.action {
            Action::Exec(exec) => exec.check(preview)?,
            Action::Wait(_) => {}
            Action::Chip(command) => command.check(preview)?,
        }
        if self.own.dry_run {
            preview.needs.irreversible.clear();
        }
        Ok(())
    }
}

/// A step that has passed its check.
#[derive(Debug)]
pub struct Step {
    pub source: recipe::Step,
    /// For screens and records.
    pub label: String,
    pub needs: Needs,
    /// Where no placeholder makes it differ between units.
    pub fixed: Option<Parsed>,
}

impl Step {
    pub fn parsed(&self, values: &Values) -> Result<Parsed> {
        (self.fixed.clone()).map_or_else(|| Parsed::new(&self.source.words, values), Ok)
    }
}

/// A step as it was written, without any value that is or may be a key.
pub fn label(step: &recipe::Step, profile: &Profile) -> String {
    let is_secret = |name: &str| {
        (profile.find_item(name)).is_ok_and(|item| item.parameter.kind == Kind::Secret)
    };
    let has_secrets = profile.parameters.iter().any(|p| p.kind == Kind::Secret);
    let mut words: Vec<String> = Vec::from_iter(step.shared.then(|| "shared".into()));
    for word in step.words.iter().map(Template::text) {
        words.push(match Condition::split(word) {
            Some((name, _)) if has_secrets && is_secret(name) => format!("'{name}=(secret)'"),
            _ if word.contains(char::is_whitespace) => format!("'{word}'"),
            _ => word.into(),
        });
        if word == "raw" {
            words.push("...".into());
            break;
        }
    }
    words.join(" ")
}
