//! `selftest`: whether a real pack is as gaugectl assumes, and a trace to report it with.

use std::path::Path;

use clap::Args;
use serde::{Deserialize, Serialize};

use super::table::{paragraph, wrap};
use super::{Output, Session};
use crate::bus::BusAddress;
use crate::connect;
use crate::error::Result;
use crate::files;
use crate::workflow::selftest::{self, Check, Outcome};

/// Starts the line of a trace that holds a [`Setup`].
const SETUP: &str = "selftest ";

/// Check gaugectl's assumptions on a real pack, by reads alone, and save a trace
#[derive(Debug, Clone, Args)]
#[command(after_help = "Example:\n  gaugectl --bus i2c:1 selftest --trace my-pack.trace")]
pub struct Selftest {}

/// The options that decide which transfers are made, so that a replay needs none.
#[derive(Serialize, Deserialize)]
struct Setup {
    gaugectl: String,
    chip: Option<String>,
    address: Option<u8>,
    no_pec: bool,
}

impl Selftest {
    pub fn run(&self, session: &mut Session) -> Result<Output> {
        // Opening a chip is no read, and the masked keys would stop a replay.
        let keys = session.options.keys.take();
        let output = test(session);
        session.options.keys = keys;
        output
    }
}

fn test(session: &mut Session) -> Result<Output> {
    if !session.is_connected() {
        arrange_trace(session)?;
    }
    let checks = session.device().and_then(selftest::run);
    let (checks, error) = match checks {
        Ok(checks) => {
            let verdict = selftest::verdict(&checks);
            (checks, verdict)
        }
        Err(error) => (Vec::new(), Some(error)),
    };
    let trace = session.options.trace.as_ref().filter(|path| path.exists());
    let trace = trace.map(|path| path.display().to_string());
    let closing = trace.as_ref().map_or(String::new(), |path| {
        let gap = if checks.is_empty() { "" } else { "\n" };
        let advice = format!(
            "The trace is in {path}. It holds settings and readings, and no key. Please send it \
             with your report, whether or not all passed."
        );
        format!("{gap}{}", paragraph(&advice))
    });
    let output = Output::new(checks.iter().map(line).collect::<String>() + &closing);
    Ok(Output {
        error,
        ..output.with("checks", checks).with("trace", trace)
    })
}

fn line(check: &Check) -> String {
    let outcome = match check.outcome {
        Outcome::Pass => "PASS",
        Outcome::Fail => "FAIL",
        Outcome::Skipped => "SKIPPED",
    };
    wrap(&format!("{outcome:8}{:20}", check.name), &check.reason) + "\n"
}

/// Sees to it that the bus opens with a trace.
/// A replay is one already, and makes another only on request.
fn arrange_trace(session: &mut Session) -> Result<()> {
    let replayed = session
        .options
        .bus
        .first()
        .and_then(|spec| connect::replayed(spec));
    if let Some(path) = replayed.map(Path::to_owned) {
        adopt_setup(session, &path)?;
    } else if session.options.trace.is_none() {
        let name = jiff::Timestamp::now()
            .strftime("selftest-%Y%m%d-%H%M%S.trace")
            .to_string();
        session.options.trace = Some(name.into());
    }
    let setup = Setup {
        gaugectl: env!("CARGO_PKG_VERSION").into(),
        chip: session
            .named_profile(None)?
            .map(|profile| profile.name().to_owned()),
        address: session.options.address.map(BusAddress::get),
        no_pec: session.options.no_pec,
    };
    session.trace_note = Some(format!("{SETUP}{}", serde_json::json!(setup)));
    Ok(())
}

/// Takes from a trace the options that the user has not given.
fn adopt_setup(session: &mut Session, trace: &Path) -> Result<()> {
    let text = files::read_text(trace)?;
    let note = text
        .lines()
        .find_map(|line| line.strip_prefix("# ")?.strip_prefix(SETUP));
    if let Some(setup) = note.and_then(|note| serde_json::from_str::<Setup>(note).ok()) {
        let options = &mut session.options;
        if options.profile.is_none() {
            options.chip = options.chip.take().or(setup.chip);
        }
        options.address = options.address.or(setup.address.and_then(BusAddress::new));
        options.no_pec |= setup.no_pec;
    }
    Ok(())
}
