//! `status`: readings and decoded flags.

use std::num::NonZeroU64;
use std::time::Duration;

use clap::Args;
use indexmap::IndexMap;

use super::table::Table;
use super::{Output, Session, changes, watch};
use crate::error::Result;
use crate::formats::time;
use crate::profile::{Reading, Security, Value};
use crate::workflow::monitor::Schedule;
use crate::workflow::read;

/// Show the chip's readings and flags
#[derive(Debug, Clone, Args)]
#[command(after_help = "Example:\n  \
    gaugectl --bus i2c:1 status\n  \
    gaugectl --bus i2c:1 status --watch --interval 500ms")]
pub struct Status {
    /// Also show the details, identity, signatures and lifetime data
    #[arg(long)]
    pub all: bool,
    /// Keep reading: a live view on a terminal, otherwise a line a round
    #[arg(long, short, conflicts_with = "all")]
    pub watch: bool,
    /// The time between rounds, such as 500ms [default: 1s]
    #[arg(long, value_name = "TIME", value_parser = time::period, requires = "watch")]
    pub interval: Option<Duration>,
    /// Stop after so many rounds
    #[arg(long, value_name = "N", requires = "watch")]
    pub count: Option<NonZeroU64>,
}

impl Status {
    pub fn run(&self, session: &mut Session) -> Result<Output> {
        if self.watch {
            return watch::run(session, Schedule::new(self.interval, self.count, None));
        }
        let device = session.device()?;
        let (profile, security) = (device.profile.clone(), device.security());
        let rows: Vec<&Reading> = profile
            .readings()
            .filter(|reading| self.all || reading.group.is_none())
            .collect();
        Ok(render(&read::available(device, &rows)?, security))
    }
}

/// One round of readings.
pub fn render(values: &[(&Reading, Value)], security: Security) -> Output {
    let (registers, readings): (Vec<_>, Vec<_>) = values
        .iter()
        .partition(|(reading, _)| reading.format.bits.is_some());
    let (mut numbers, mut flags) = (Table::default(), Table::default());
    numbers.row(["Security", &security.to_string()]);
    readings
        .iter()
        .for_each(|(reading, value)| numbers.row([&reading.name, &value.to_string()]));
    registers.iter().for_each(|(register, value)| {
        flags.row([&register.name, &value.to_string(), &changes::bits(value)])
    });
    let by_name = |rows: &[&(&Reading, Value)]| -> IndexMap<String, Value> {
        rows.iter()
            .map(|(r, value)| (r.name.clone(), value.clone()))
            .collect()
    };
    Output::new(format!("{numbers}\n{flags}"))
        .with("security", security)
        .with("readings", by_name(&readings))
        .with("registers", by_name(&registers))
}
