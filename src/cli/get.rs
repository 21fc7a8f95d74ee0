//! `get`: parameters and readings by name.

use clap::Args;
use serde_json::json;

use super::line::Preview;
use super::options::Kinds;
use super::table::Table;
use super::{Output, Session, changes};
use crate::error::Result;
use crate::workflow::read::{self, Subject};

/// Read parameters, readings or single bits by name
#[derive(Debug, Clone, Args)]
#[command(after_help = "Example:\n  gaugectl --bus i2c:1 get COV:Threshold 'Cell 1 Voltage'")]
pub struct Get {
    /// Class:Subclass:Name or its unique end, with .BIT for one bit
    #[arg(required = true, value_name = "NAME")]
    pub names: Vec<String>,
    #[command(flatten)]
    pub kinds: Kinds,
}

impl Get {
    pub fn check(&self, preview: &mut Preview) -> Result<()> {
        let secrets = self.kinds.shows_secrets();
        preview.needs.results = if secrets { &[] } else { &["parameters"] };
        (self.names.iter())
            .try_for_each(|name| Subject::find(&preview.profile, name)?.check_readable(secrets))
    }

    pub fn run(&self, session: &mut Session) -> Result<Output> {
        let profile = session.profile_on_bus()?;
        let subjects = self
            .names
            .iter()
            .map(|name| Subject::find(&profile, name))
            .collect::<Result<Vec<_>>>()?;
        let values = read::values(session.device()?, &subjects, self.kinds.shows_secrets())?;
        let mut table = Table::default();
        let mut parameters = Vec::new();
        for (subject, value) in subjects.iter().zip(&values) {
            let stored = value
                .raw
                .number()
                .filter(|&raw| Some(raw) != value.number)
                .map(|_| format!("raw:{}", value.raw));
            table.row([
                subject.to_string(),
                value.to_string(),
                stored.unwrap_or_else(|| changes::bits(value)),
            ]);
            parameters.push(
                Output::default()
                    .with("name", subject.to_string())
                    .with_all(value)
                    .fields,
            );
        }
        Ok(Output::new(table.to_string()).with("parameters", json!(parameters)))
    }
}
