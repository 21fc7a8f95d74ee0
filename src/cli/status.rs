//! `info` and `status`: what the chip is, and its readings and flags.

use std::num::NonZeroU64;
use std::time::Duration;

use clap::Args;

use super::table::{Table, paragraph};
use super::{Built, Origin, Render, changes, task, watch};
use crate::device::{FirmwareSupport, RomMode};
use crate::error::Error;
use crate::formats::time;
use crate::job::info::{Answering, InfoReport};
use crate::job::monitor::Schedule;
use crate::job::status::{self, FirmwareReport, StatusReport};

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
    pub fn task(self, origin: Origin) -> Built {
        match origin {
            _ if !self.watch => task(status::Status { all: self.all }),
            Origin::CommandLine { json } => task(watch::job(
                Schedule::new(self.interval, self.count, None),
                json,
            )),
            Origin::Recipe(_) => Err(Error::usage("status --watch cannot be a step of a recipe")
                .hint("`log -o FILE --count N` can")),
        }
    }
}

impl Render for StatusReport {
    fn text(&self, _: bool) -> String {
        let mut numbers = Table::default();
        numbers.row(["Security", &self.security.to_string()]);
        if let Some(mode) = &self.power_mode {
            numbers.row(["Power mode", mode]);
        }
        for (name, value) in &self.readings {
            numbers.row([name, &value.to_string()]);
        }
        let mut flags = Table::default();
        for (name, value) in &self.registers {
            flags.row([name, &value.to_string(), &changes::bits(value)]);
        }
        format!("{numbers}\n{flags}")
    }
}

/// Identify the chip: part, firmware, security state and signatures
#[derive(Debug, Clone, Args)]
#[command(after_help = "Example:\n  gaugectl --bus i2c:1 info")]
pub struct Info {}

impl Render for InfoReport {
    fn text(&self, failed: bool) -> String {
        match &self.chip {
            Answering::Firmware(report) => report.text(failed),
            // The error says the same.
            Answering::Rom(_) if failed => String::new(),
            Answering::Rom(found) => rom_text(found),
        }
    }
}

fn rom_text(found: &RomMode) -> String {
    let mut table = Table::default();
    table.row(["Chip", "in ROM mode: its firmware does not run"]);
    table.row(["ROM", found.rom.description()]);
    if let Some(signature) = found.signature {
        table.row(["Signature", &format!("0x{signature:04X}")]);
    }
    let bus = format!("{}, address 0x{:02X}", found.bus, found.address);
    table.row(["Bus", &bus]);
    let way_on = paragraph(&format!("What to do: {}.", found.way_on));
    format!("{table}\n{way_on}")
}

impl Render for FirmwareReport {
    fn text(&self, _: bool) -> String {
        let build = self
            .build
            .map_or(String::new(), |build| format!(" build {build}"));
        let caveat = match self.profile_fit {
            FirmwareSupport::Known => "",
            FirmwareSupport::Unconfirmed => " (writes need --allow-unconfirmed)",
            FirmwareSupport::Unknown => " (not in the profile: only what needs no map works)",
        };
        let mut bus = format!("{}, address 0x{:02X}", self.bus, self.address);
        for (check, &is_on) in &self.link_check {
            bus += &format!(
                ", {} {}",
                check.to_uppercase(),
                if is_on { "on" } else { "off" }
            );
        }
        let mut table = Table::default();
        table.row(["Chip", &self.description]);
        table.row(["Device", &format!("0x{:04X}", self.device)]);
        table.row(["Firmware", &format!("{}{build}{caveat}", self.firmware)]);
        table.row(["Bus", &bus]);
        table.row(["Security", &self.security.to_string()]);
        table.row(["At power-up", self.at_power_up]);
        for (name, value) in self.identity.iter().chain(&self.signatures) {
            table.row([name, &value.to_string()]);
        }
        let mut evidence = Table::new(&["Evidence", "(nothing has been run on real hardware yet)"]);
        for (feature, basis) in &self.evidence {
            evidence.row([feature, basis]);
        }
        evidence.row(["adapter", self.adapter_evidence]);
        format!("{table}\n{evidence}")
    }
}
