//! What a command has to say, as text and as JSON, and the saying of it.

use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;

use console::style;
use serde::Serialize;
use serde_json::{Map, Value, json};

use super::table;
use crate::device::Device;
use crate::error::Error;
use crate::formats::text::printable;

/// How the summary of a dry run ends, where the command would have written.
pub const NOTHING_WRITTEN: &str = "This was a dry run: nothing was written.";
/// How it ends where the command would have sent something that is no setting.
pub const NOTHING_SENT: &str = "This was a dry run: nothing was sent.";

/// The end of a command. It may have results and an error at once, as `verify` does.
#[derive(Debug, Default)]
pub struct Output {
    /// For standard output.
    pub text: String,
    pub fields: Map<String, Value>,
    pub chip: Option<String>,
    pub warnings: Vec<String>,
    pub error: Option<Error>,
    /// The command has printed its own JSON lines, with any verdict, so only an error adds another.
    pub streamed: bool,
}

impl From<Error> for Output {
    fn from(error: Error) -> Self {
        Self {
            error: Some(error),
            ..Self::default()
        }
    }
}

impl Output {
    pub fn new(text: impl Into<String>) -> Self {
        Self {
            text: text.into(),
            ..Self::default()
        }
    }

    /// Adds a JSON field.
    pub fn with(mut self, name: &str, value: impl Serialize) -> Self {
        self.fields.insert(name.to_owned(), json!(value));
        self
    }

    /// Adds each field of a report to the JSON.
    pub fn with_all(mut self, report: impl Serialize) -> Self {
        if let Value::Object(fields) = json!(report) {
            self.fields.extend(fields);
        }
        self
    }

    /// Names the chip, for a command that used none.
    pub fn about(self, chip: &str) -> Self {
        Self {
            chip: Some(chip.to_owned()),
            ..self
        }
    }

    pub fn exit_status(&self) -> u8 {
        self.error
            .as_ref()
            .map_or(0, |error| error.code.exit_status())
    }

    pub fn json(&self) -> Value {
        let mut object = Map::from_iter([("ok".to_owned(), json!(self.error.is_none()))]);
        object.extend(
            self.chip
                .iter()
                .map(|chip| ("chip".to_owned(), json!(chip))),
        );
        object.extend(self.fields.clone());
        object.insert("warnings".to_owned(), json!(self.warnings));
        object.extend(
            self.error
                .iter()
                .map(|error| ("error".to_owned(), json!(error))),
        );
        Value::Object(object)
    }

    /// Prints everything, and gives the exit status.
    pub fn print(&self, as_json: bool) -> ExitCode {
        let printed = match as_json {
            true if self.streamed && self.exit_status() <= 1 => Ok(()),
            true => print(&json_line(&self.json())),
            false => print(&self.text),
        };
        self.warnings.iter().for_each(|warning| warn(warning));
        if let Some(error) = &self.error {
            error
                .message
                .lines()
                .for_each(|line| notice(style("error:").red(), line));
            error
                .hint
                .iter()
                .for_each(|hint| notice(style(" hint:").cyan(), hint));
        }
        match printed {
            Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => {
                notice(
                    style("error:").red(),
                    &format!("cannot write the output: {cause}"),
                );
                // Exit 2 promises that no setting changed.
                let changed = self.fields.get("changed") == Some(&json!(true));
                ExitCode::from(if self.error.is_none() && !changed {
                    2
                } else {
                    self.exit_status()
                })
            }
            _ => ExitCode::from(self.exit_status()),
        }
    }
}

/// One line of JSON.
/// Serde leaves the control codes above ASCII as they are, and terminals obey them.
pub fn json_line(value: &Value) -> String {
    let escape = |c: char| {
        if c.is_control() {
            format!("\\u{:04x}", u32::from(c))
        } else {
            c.to_string()
        }
    };
    value
        .to_string()
        .chars()
        .map(escape)
        .chain(["\n".to_owned()])
        .collect()
}

/// Writes to standard output, which may be a closed pipe.
pub fn print(text: &str) -> io::Result<()> {
    let mut out = io::stdout().lock();
    out.write_all(text.as_bytes()).and_then(|()| out.flush())
}

/// Writes a warning to standard error.
pub fn warn(warning: &str) {
    notice(style("warning:").yellow(), warning);
}

/// Gives a chip's warnings now, for a command that goes on for long.
pub fn warn_early(device: &mut Device) {
    for warning in device.take_warnings() {
        warn(&warning);
    }
}

/// A labelled line on standard error: wrapped for a person, whole for a log.
fn notice(label: console::StyledObject<&str>, text: &str) {
    let (label, text) = (format!("{} ", label.bold().for_stderr()), printable(text));
    let line = if io::stderr().is_terminal() {
        table::wrap(&label, &text)
    } else {
        label + &text
    };
    let _ = writeln!(io::stderr(), "{line}");
}
