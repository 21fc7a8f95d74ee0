//! Sending one of a chip's named commands, and listing them.

use serde::Serialize;

use super::forecast::Forecast;
use super::outcome::Summary;
use super::{ChipJob, Job, Outcome};
use crate::device::Device;
use crate::effects::{Effects, Files};
use crate::error::{Error, Result};
use crate::profile::{Command, Effect, Profile, Security};
use crate::session::Session;
use crate::workflow::command::{read_argument, send};

pub struct SendCommand {
    pub name: String,
    /// `on` or `off` for a toggle, or the command's data.
    pub argument: Option<String>,
}

/// What came of a command.
#[derive(Debug, Serialize)]
pub struct CommandReport {
    pub command: String,
    /// Whether it was sent, or on a dry run would be. A toggle that is already right is not.
    pub changed: bool,
    /// The flag that shows its effect. Without one, nothing confirms it.
    pub flag: Option<String>,
    /// That flag afterwards.
    pub on: Option<bool>,
    pub dry_run: bool,
}

impl ChipJob for SendCommand {
    type Checked<'a> = &'a Command;
    type Report = CommandReport;

    fn check<'a>(&self, profile: &'a Profile, _: &Effects) -> Result<&'a Command> {
        let command = profile.find_command(&self.name).map_err(|unknown| {
            match profile.find_reading(&self.name) {
                Ok((reading, _)) => unknown.hint(format!(
                    "that is a reading: `gaugectl get '{}'`",
                    reading.name
                )),
                Err(_) => unknown,
            }
        })?;
        read_argument(command, self.argument.as_deref())?;
        Ok(command)
    }

    fn foresee(&self, command: &Command, forecast: &mut Forecast) -> Result<()> {
        forecast.step.irreversible.extend(command.consent.clone());
        forecast.step.hides = (command.effect == Some(Effect::Silence)).then_some(Security::Sealed);
        Ok(())
    }

    fn run(
        &self,
        command: &Command,
        device: &mut Device,
        effects: &Effects,
    ) -> Outcome<CommandReport> {
        let sent = send(device, command, self.argument.as_deref(), effects)?;
        Ok(CommandReport {
            command: sent.command,
            changed: sent.changed,
            flag: sent.flag,
            on: sent.on,
            dry_run: effects.is_dry_run(),
        })
    }

    fn summarize(report: &CommandReport) -> Summary {
        Summary::changed(report.changed)
    }
}

/// Lists the commands that are safe to send alone.
pub struct ListCommands;

#[derive(Debug, Serialize)]
pub struct CommandList {
    pub commands: Vec<ListedCommand>,
}

#[derive(Debug, Serialize)]
pub struct ListedCommand {
    pub name: String,
    code: u16,
    pub aliases: Vec<String>,
    pub toggles: Option<String>,
    needs: Security,
    consent: Option<String>,
    pub doc: String,
    #[serde(skip)]
    pub takes_number: bool,
}

impl Job for ListCommands {
    type Report = CommandList;

    fn files(&self) -> Files {
        Files::default()
    }

    fn check_step(&self, _: &mut Session, _: &mut Forecast) -> Result<()> {
        Err(Error::usage("no command is named"))
    }

    fn execute(&self, session: &mut Session) -> Outcome<CommandList> {
        let profile = session.profile(None)?;
        let sendable = profile
            .commands
            .iter()
            .filter(|command| command.purpose.is_none());
        let commands = sendable.map(|command| ListedCommand {
            name: command.name.clone(),
            code: command.code,
            aliases: command.aliases.clone(),
            toggles: command.toggles.as_ref().map(ToString::to_string),
            needs: command.needs,
            consent: command.consent.clone(),
            doc: command.doc.clone(),
            takes_number: command.data.is_some(),
        });
        Ok(CommandList {
            commands: commands.collect(),
        })
    }
}
