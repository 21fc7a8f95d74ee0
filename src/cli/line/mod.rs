//! `run`: a recipe on every fixture of a production line at once.

mod exec;
mod fixture;
mod preview;
mod program;
mod serials;
mod station;
mod step;
mod unit;
mod view;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use clap::Args;

pub use preview::Preview;

use super::table::{count, wrap};
use super::{Output, Session, output, terminal};
use crate::connect;
use crate::effects::Consent;
use crate::error::{Code, Error, Result};
use crate::workflow::line::record::Record;
use program::Program;
use serials::{SerialOptions, Serials};
use station::Station;
use view::View;

/// Run a recipe on every --bus at once; exit 1 if any unit fails
#[derive(Debug, Clone, Args)]
#[command(after_help = "Example:\n  \
    gaugectl run recipe.toml --bus i2c:1 --bus i2c:2 --yes \\\n    \
    --serial-from 1000 --record units.jsonl")]
pub struct Run {
    /// A TOML file with the chip and the steps for each unit
    recipe: PathBuf,
    #[command(flatten)]
    serials: SerialOptions,
    /// Add one JSON line a unit to this file; a serial in it is never used again
    #[arg(long, value_name = "FILE")]
    record: Option<PathBuf>,
    /// This station's name, for the record [default: the host name]
    #[arg(long, env = "GAUGECTL_STATION", value_name = "NAME")]
    station: Option<String>,
    /// After each unit, wait for it to be taken out and for the next to answer
    #[arg(long = "loop")]
    looping: bool,
    /// End the loop after this many units
    #[arg(
        long,
        requires = "looping",
        value_name = "N",
        value_parser = clap::value_parser!(u32).range(1..)
    )]
    count: Option<u32>,
}

impl Run {
    pub fn run(&self, session: &mut Session) -> Result<Output> {
        let (buses, dry_run) = (session.options.bus.clone(), session.options.dry_run);
        check_buses(&buses, session)?;
        let name = self.station.clone().unwrap_or_else(host_name);
        let serials = Serials::open(&self.serials, self.record.as_deref(), dry_run)?;
        let first_round = if self.looping { 1 } else { buses.len() };
        let upcoming = serials
            .as_ref()
            .map(|serials| serials.upcoming(first_round));
        let program = Program::check(&self.recipe, session, &name, upcoming.transpose()?)?;
        let mut view = View::new(&session.options, self.looping, buses.len());
        (session.take_warnings().iter()).for_each(|warning| view.warn(warning));
        let record = self.record.as_deref().filter(|_| !dry_run);
        let record = record.map(Record::open).transpose()?;
        let consent = obtain_consent(&program, session)?;
        program.instruments.connect()?;
        let station = Station::new(name, program, session, consent, serials);
        let quota = self.looping.then(|| self.count.unwrap_or(u32::MAX));
        station::run(&Arc::new(station), quota, record.as_ref(), view)
    }
}

/// Every `--bus` among a command line's words. Clap keeps those on one side of the command only.
pub fn buses_in(words: impl Iterator<Item = String>) -> Vec<String> {
    let (mut words, mut buses) = (words.take_while(|word| word != "--"), Vec::new());
    while let Some(word) = words.next() {
        match word.strip_prefix("--bus=") {
            Some(bus) => buses.push(bus.to_owned()),
            None if word == "--bus" => buses.extend(words.next()),
            None => {}
        }
    }
    buses
}

fn check_buses(buses: &[String], session: &mut Session) -> Result<()> {
    if buses.iter().all(String::is_empty) {
        return Err(Error::usage("no bus is given").hint("pass one --bus for each fixture"));
    }
    let (own, mut seen) = (session.own_profile()?, HashMap::new());
    for (number, bus) in (1..).zip(buses) {
        let place = connect::place(bus, own.as_ref())?;
        if let Some(first) = place.and_then(|place| seen.insert(place, number)) {
            return Err(Error::usage(format!(
                "fixtures {first} and {number} are the same bus, {bus}"
            ))
            .hint("each fixture needs its own adapter, or its own state= file"));
        }
    }
    Ok(())
}

/// One question for the whole run. Gives what a step may do that was not foreseen to need it.
fn obtain_consent(program: &Program, session: &Session) -> Result<Consent> {
    let acts = program.irreversible();
    if session.options.dry_run {
        (acts.iter()).for_each(|act| output::warn(&format!("this will need consent: {act}")));
    }
    if session.options.yes {
        return Ok(Consent::Given);
    }
    if acts.is_empty() || session.options.dry_run {
        return Ok(Consent::Withheld);
    }
    let fixtures = count(session.options.bus.len(), "fixture");
    let heading = format!("on every unit at {fixtures}, this recipe does what cannot be undone:");
    if !terminal::is_attended() {
        let message = format!("{heading}\n{}", acts.join("\n"));
        return Err(Error::new(Code::NeedsConsent, message)
            .hint("pass --yes to go ahead; no unit was touched"));
    }
    let list: String = acts.iter().map(|act| wrap("  - ", act) + "\n").collect();
    match terminal::agrees(&format!("{}\n{list}", wrap("confirm: ", &heading))) {
        true => Ok(Consent::Withheld),
        false => Err(Error::new(
            Code::NeedsConsent,
            "not confirmed; no unit was touched",
        )),
    }
}

fn host_name() -> String {
    gethostname::gethostname().display().to_string()
}
