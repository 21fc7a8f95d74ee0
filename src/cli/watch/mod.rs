//! `status --watch`: a live view, a line a round, or a JSON object a round.

mod view;

use std::io::{self, IsTerminal};
use std::path::Path;

use console::Term;
use serde_json::json;

use super::output::{self, json_line};
use super::{Output, Session, status};
use crate::error::{Error, Result};
use crate::workflow::monitor::{self, Monitor, Round, Schedule};
use view::View;

const CLEAR_SCREEN: &str = "\x1b[2J";
const CURSOR_HOME: &str = "\x1b[H";
const CLEAR_LINE_END: &str = "\x1b[K";
const CLEAR_BELOW: &str = "\x1b[J";

/// Follows the chip until the schedule ends, Ctrl-C is pressed or the reader goes away.
pub fn run(session: &mut Session, schedule: Schedule) -> Result<Output> {
    if !session.at_terminal {
        return Err(Error::usage("status --watch cannot be a step of a recipe")
            .hint("`log -o FILE --count N` can"));
    }
    let as_json = session.options.json;
    let live = !as_json
        && io::stdout().is_terminal()
        && std::env::var_os("TERM").is_none_or(|name| name != "dumb");
    if live || schedule.is_endless() {
        session.keep_real_time();
    }
    let device = session.device()?;
    let profile = device.profile.clone();
    let (readings, in_use) = monitor::usual(device, &profile)?;
    let mut monitor = Monitor::new(device, readings, schedule)?;
    let mut view = View::new(&profile, &in_use, &device.link.adapter().name);
    // The live view would paint over warnings, so there they wait for the end.
    if !live {
        output::warn_early(device);
    }
    while let Some(round) = monitor.next(device) {
        let text = if as_json {
            json_round(&round, profile.name())
        } else if live {
            view.take(&round);
            let (rows, columns) = Term::stdout().size();
            // The last row is the cursor's, so that nothing scrolls.
            let lines = view.frame(columns.into(), usize::from(rows).saturating_sub(1));
            let clear = if monitor.rounds == 1 {
                CLEAR_SCREEN
            } else {
                ""
            };
            let body: String = (lines.iter())
                .map(|line| format!("{line}{CLEAR_LINE_END}\n"))
                .collect();
            format!("{clear}{CURSOR_HOME}{body}{CLEAR_BELOW}")
        } else {
            view.take(&round);
            view.lines()
        };
        if !stream(&text)? {
            break;
        }
    }
    Ok(Output {
        // Wipes the ^C that the terminal has echoed.
        text: if live {
            format!("\r{CLEAR_LINE_END}")
        } else {
            String::new()
        },
        streamed: true,
        error: monitor.outcome().err(),
        ..Output::default()
    })
}

/// Writes to standard output at once; `false` when nobody reads it any more.
pub fn stream(text: &str) -> Result<bool> {
    match output::print(text) {
        Ok(()) => Ok(true),
        Err(cause) if cause.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        Err(cause) => Err(Error::io("write", Path::new("standard output"), cause)),
    }
}

/// A round as the object of `status --json`, with its time.
pub fn json_round(round: &Round, chip: &str) -> String {
    let output = match &round.values {
        Ok(values) => status::render(values, round.security),
        Err(error) => Output::from(error.clone()),
    };
    let output = output
        .about(chip)
        .with("time", format!("{:.3}", round.time))
        .with("elapsed", json!(round.elapsed.as_millis() as f64 / 1000.0));
    json_line(&output.json())
}
