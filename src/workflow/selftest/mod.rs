//! A check of gaugectl's assumptions against a real pack. It only reads, and never a key.

mod live;
mod stored;
mod wire;

use serde::Serialize;

use crate::device::Device;
use crate::error::{Cause, Code, Error, Result};

/// What came of one check.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    Pass,
    Fail,
    Skipped,
}

/// One assumption, and whether it holds on this pack.
#[derive(Debug, Clone, Serialize)]
pub struct Check {
    pub name: &'static str,
    pub outcome: Outcome,
    pub reason: String,
}

/// An outcome and its reason.
type Finding = (Outcome, String);

fn judged(holds: bool, reason: impl Into<String>) -> Finding {
    let outcome = if holds { Outcome::Pass } else { Outcome::Fail };
    (outcome, reason.into())
}

fn skipped(reason: impl Into<String>) -> Finding {
    (Outcome::Skipped, reason.into())
}

/// Turns a chip's failure into a finding. The loss of the adapter, or Ctrl-C, ends the test.
fn or_finding<T>(result: Result<T>) -> Result<std::result::Result<T, Finding>> {
    match result {
        Err(error) if matches!(error.cause, Cause::Adapter | Cause::Interrupt) => Err(error),
        result => Ok(result.map_err(|error| judged(false, error.message))),
    }
}

/// The verdict on a byte order, from one vote for or against it by each of `voters`.
fn tally(votes: impl Iterator<Item = bool>, voters: &str) -> Finding {
    let (ours, other): (Vec<bool>, Vec<bool>) = votes.partition(|&ours| ours);
    match (ours.len(), other.len()) {
        (0, 0) => skipped(format!("the {voters} do not tell the two orders apart")),
        (ours, other) => judged(
            ours > other,
            format!("the {voters} are {ours} to {other} for the profile's order"),
        ),
    }
}

/// The first few of a list that may be long.
fn some_of(items: &[String]) -> String {
    const SHOWN: usize = 5;
    let first = items[..items.len().min(SHOWN)].join("; ");
    match items.len().saturating_sub(SHOWN) {
        0 => first,
        more => format!("{first}; and {more} more"),
    }
}

/// Makes every check, in the order in which each builds on the last.
pub fn run(device: &mut Device) -> Result<Vec<Check>> {
    let profile = device.profile.clone();
    let settle = |result| or_finding(result).map(|found| found.unwrap_or_else(|failure| failure));
    let mut findings = vec![
        ("identity", wire::identity(device)),
        ("framing", settle(wire::framing(device))?),
        ("reply time", settle(wire::reply_time(device))?),
        ("busy time", settle(wire::busy_time(device))?),
    ];
    let layout = settle(stored::layout(device))?;
    let memory = match layout.0 {
        Outcome::Pass => or_finding(stored::read(device))?,
        Outcome::Fail => Err(skipped("the profile's addresses do not hold")),
        Outcome::Skipped => Err(layout.clone()),
    };
    findings.push(("memory layout", layout));
    let of_memory = [
        ("stored byte order", stored::byte_order as fn(&_, &_) -> _),
        ("float format", stored::floats),
        ("stored limits", stored::limits),
    ];
    findings.extend(of_memory.map(|(name, check)| {
        (
            name,
            memory
                .as_ref()
                .map_or_else(Clone::clone, |memory| check(&profile, memory)),
        )
    }));
    let readings = or_finding(live::Readings::take(device, memory.ok()))?;
    let of_readings = [
        ("readings", live::Readings::answered as fn(&_) -> _),
        ("reading byte order", live::Readings::byte_order),
        ("reading limits", live::Readings::limits),
        ("cell sum", live::Readings::cell_sum),
    ];
    findings.extend(
        of_readings.map(|(name, check)| (name, readings.as_ref().map_or_else(Clone::clone, check))),
    );
    let check = |(name, (outcome, reason))| Check {
        name,
        outcome,
        reason,
    };
    Ok(findings.into_iter().map(check).collect())
}

/// The failure of a test in which a check failed.
pub fn verdict(checks: &[Check]) -> Option<Error> {
    let failed = checks.iter().filter(|check| check.outcome == Outcome::Fail);
    let names: Vec<&str> = failed.map(|check| check.name).collect();
    (!names.is_empty()).then(|| {
        let message = format!("this pack is not as gaugectl assumes: {}", names.join(", "));
        Error::new(Code::Mismatch, message)
    })
}
