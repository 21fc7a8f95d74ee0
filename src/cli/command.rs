//! `command`: one of the chip's named commands.

use clap::Args;
use serde_json::json;

use super::line::Preview;
use super::output::NOTHING_SENT;
use super::table::{Table, paragraph};
use super::{Output, Session};
use crate::error::{Error, Result};
use crate::profile::{Effect, Profile, Security};
use crate::workflow::command::{read_argument, send};

/// Send a named chip command, or list them
#[derive(Debug, Clone, Args)]
#[command(after_help = "Example:\n  gaugectl --bus i2c:1 --chip bq769142 command FET_ENABLE on")]
pub struct Send {
    /// TI's name for it; without one, the commands are listed
    pub name: Option<String>,
    /// on or off for a toggle, or the number that the command takes
    #[arg(value_name = "on|off|NUMBER")]
    pub argument: Option<String>,
}

impl Send {
    pub fn check(&self, preview: &mut Preview) -> Result<()> {
        let name = (self.name.as_ref()).ok_or(Error::usage("no command is named"))?;
        let command = preview.profile.find_command(name)?;
        read_argument(command, self.argument.as_deref())?;
        preview.needs.irreversible.extend(command.consent.clone());
        preview.needs.hides = (command.effect == Some(Effect::Silence)).then_some(Security::Sealed);
        Ok(())
    }

    pub fn run(&self, session: &mut Session) -> Result<Output> {
        let Some(name) = &self.name else {
            return Ok(list(&*session.profile(None)?));
        };
        let (profile, effects) = (session.profile_on_bus()?, session.effects());
        let command =
            profile
                .find_command(name)
                .map_err(|unknown| match profile.find_reading(name) {
                    Ok((reading, _)) => unknown.hint(format!(
                        "that is a reading: `gaugectl get '{}'`",
                        reading.name
                    )),
                    Err(_) => unknown,
                })?;
        let report = send(
            session.device()?,
            command,
            self.argument.as_deref(),
            &effects,
        )?;
        let (name, state) = (
            &report.command,
            if report.on == Some(true) { "on" } else { "off" },
        );
        let text = match &report.flag {
            Some(flag) if !report.changed => {
                format!("{flag} is already {state}, so {name} was not sent.")
            }
            _ if effects.is_dry_run() => {
                format!("Would send {name}. {NOTHING_SENT}")
            }
            Some(flag) => format!("Sent {name}; {flag} is now {state}."),
            None => {
                format!("Sent {name}. The chip acknowledged it, and has no flag that confirms it.")
            }
        };
        Ok(Output::new(paragraph(&text))
            .with_all(&report)
            .with("dry_run", effects.is_dry_run()))
    }
}

fn list(profile: &Profile) -> Output {
    let mut table = Table::new(&["Command", "Meaning"]);
    let mut rows = Vec::new();
    for command in profile
        .commands
        .iter()
        .filter(|command| command.instead.is_none())
    {
        let argument = if command.toggles.is_some() {
            " on|off"
        } else if command.data.is_some() {
            " NUMBER"
        } else {
            ""
        };
        let aliases = if command.aliases.is_empty() {
            String::new()
        } else {
            format!(" (also {})", command.aliases.join(", "))
        };
        table.row([
            format!("{}{argument}", command.name),
            format!("{}{aliases}", command.doc),
        ]);
        rows.push(json!({
            "name": command.name,
            "code": command.code,
            "aliases": command.aliases,
            "toggles": command.toggles.as_ref().map(ToString::to_string),
            "needs": command.needs,
            "consent": command.consent,
            "doc": command.doc,
        }));
    }
    Output::new(table.to_string())
        .about(profile.name())
        .with("commands", rows)
}
