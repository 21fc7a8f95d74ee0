//! The command line. Each command parses its arguments, calls one workflow and renders the report.

mod adapters;
mod apply;
mod auth;
mod calibrate;
mod changes;
mod check;
mod command;
mod compare;
mod completions;
mod convert;
mod decode;
mod diagnose;
mod dump;
mod expect;
mod get;
mod info;
mod keys;
mod line;
mod log;
mod options;
mod otp;
mod output;
mod params;
mod profile;
mod raw;
mod report;
mod restore;
mod seal;
mod selftest;
mod session;
mod status;
mod stream;
#[cfg(test)]
mod sweep;
mod table;
mod terminal;
mod unseal;
mod watch;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::error::{Error, Result};
use crate::formats::text::printable;
use options::Options;
use output::Output;
use session::Session;

/// Configure, calibrate and inspect Texas Instruments battery chips
#[derive(Debug, Parser)]
#[command(name = "gaugectl", version, max_term_width = 80)]
#[command(after_help = "Example:\n  gaugectl --bus sim:bq769142 set 'COV:Threshold=4.25V'")]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    options: Options,
}

#[derive(Debug, Clone, Subcommand)]
enum Command {
    Adapters(adapters::Adapters),
    Info(info::Info),
    Status(status::Status),
    Log(log::Log),
    Diagnose(diagnose::Diagnose),
    Expect(expect::Expect),
    Decode(decode::Decode),
    Params(params::Params),
    Get(get::Get),
    Set(apply::Set),
    Dump(dump::Dump),
    Apply(apply::Apply),
    Verify(compare::Verify),
    Diff(compare::Diff),
    Check(check::Check),
    Convert(convert::Convert),
    Restore(restore::Restore),
    Calibrate(calibrate::Calibrate),
    Unseal(unseal::Unseal),
    Seal(seal::Seal),
    Keys(keys::Keys),
    Auth(auth::Auth),
    Otp(otp::Otp),
    Stream(stream::Play),
    #[command(name = "command")]
    Send(command::Send),
    Raw(raw::Raw),
    Selftest(selftest::Selftest),
    Run(line::Run),
    Report(report::Report),
    Profile(profile::Profiles),
    Completions(completions::Completions),
    Man(completions::Man),
}

impl Command {
    fn run(&self, session: &mut Session) -> Result<Output> {
        match self {
            Self::Adapters(command) => Ok(command.run()),
            Self::Info(command) => command.run(session),
            Self::Status(command) => command.run(session),
            Self::Log(command) => command.run(session),
            Self::Diagnose(command) => command.run(session),
            Self::Expect(command) => command.run(session),
            Self::Decode(command) => command.run(session),
            Self::Params(command) => command.run(session),
            Self::Get(command) => command.run(session),
            Self::Set(command) => command.run(session),
            Self::Dump(command) => command.run(session),
            Self::Apply(command) => command.run(session),
            Self::Verify(command) => command.run(session),
            Self::Diff(command) => command.run(session),
            Self::Check(command) => command.run(session),
            Self::Convert(command) => command.run(session),
            Self::Restore(command) => command.run(session),
            Self::Calibrate(command) => command.run(session),
            Self::Unseal(command) => command.run(session),
            Self::Seal(command) => command.run(session),
            Self::Keys(command) => command.run(session),
            Self::Auth(command) => command.run(session),
            Self::Otp(command) => command.run(session),
            Self::Stream(command) => command.run(session),
            Self::Send(command) => command.run(session),
            Self::Raw(command) => command.run(session),
            Self::Selftest(command) => command.run(session),
            Self::Run(command) => command.run(session),
            Self::Report(command) => command.run(session),
            Self::Profile(command) => command.run(session),
            Self::Completions(command) => command.run(session),
            Self::Man(command) => command.run(session),
        }
    }

    /// Runs the command to its end, with the chip closed again whatever happened.
    fn execute(&self, session: &mut Session) -> Output {
        let output = self.run(session).unwrap_or_else(Output::from);
        session.finish(output)
    }
}

/// Runs the tool with this process's arguments.
pub fn main() -> ExitCode {
    let mut cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) => {
            let words = || std::env::args_os().map(|word| word.display().to_string());
            let json = words().any(|word| word == "--json");
            // Clap quotes a word as it is, and a shell's `*` brings in any file's name.
            if error.use_stderr() && (json || words().any(|word| printable(&word) != word)) {
                return Output::from(usage_error(&error)).print(json);
            }
            // Help goes to a pipe that may have closed.
            let _ = error.print();
            return ExitCode::from(if error.use_stderr() { 2 } else { 0 });
        }
    };
    let buses = line::buses_in(std::env::args_os().map(|word| word.display().to_string()));
    if matches!(cli.command, Command::Run(_)) && !buses.is_empty() {
        cli.options.bus = buses;
    }
    let json = cli.options.json;
    cli.command
        .execute(&mut Session::at_terminal(cli.options))
        .print(json)
}

/// Clap's complaint, without its decoration.
fn usage_error(error: &clap::Error) -> Error {
    let text = error.render().to_string();
    let complaint = text
        .split("\n\n")
        .next()
        .unwrap_or_default()
        .trim_start_matches("error: ");
    Error::usage(
        complaint
            .split_whitespace()
            .collect::<Vec<&str>>()
            .join(" "),
    )
    .hint("see `gaugectl --help`")
}
