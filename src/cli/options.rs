//! The options that every command takes, before or after its name.

use std::path::PathBuf;

use clap::Args;

use crate::bus::{BusAddress, Speed};
use crate::profile::{Kind, Number};
use crate::workflow::target::Selection;

#[derive(Debug, Clone, Default, Args)]
#[command(next_help_heading = "Common options")]
pub struct Options {
    /// The adapter: i2c:1, i2c:PATH, ev2400, cp2112, mcp2221, i2cdriver:PORT, hdq:PORT, spi:PATH,
    /// sim:CHIP[,state=FILE], or replay:TRACE
    #[arg(long, global = true, env = "GAUGECTL_BUS", value_name = "SPEC")]
    pub bus: Vec<String>,
    /// The chip to expect; otherwise the file names it, or it is identified
    #[arg(long, global = true, env = "GAUGECTL_CHIP", value_name = "NAME")]
    pub chip: Option<String>,
    /// Your own description of the chip
    #[arg(long, global = true, value_name = "FILE")]
    pub profile: Option<PathBuf>,
    /// The chip's 7-bit address, such as 0x0B
    #[arg(long, global = true, value_name = "A", value_parser = address)]
    pub address: Option<BusAddress>,
    /// A keys file, or `default` for TI's factory keys: opens a sealed chip, and seals it again
    /// afterwards
    #[arg(long, global = true, env = "GAUGECTL_KEYS", value_name = "FILE")]
    pub keys: Option<String>,
    /// The bus clock, such as 100kHz, where the adapter can set it
    #[arg(long, global = true, value_name = "RATE")]
    pub speed: Option<Speed>,
    /// Leave SMBus packet error checking off
    #[arg(long, global = true)]
    pub no_pec: bool,
    /// Make every check and read, show the plan, and change nothing
    #[arg(long, global = true)]
    pub dry_run: bool,
    /// Consent to what cannot be undone
    #[arg(long, short, global = true)]
    pub yes: bool,
    /// Write addresses or firmware for which the profile has weak evidence
    #[arg(long, global = true)]
    pub allow_unconfirmed: bool,
    /// Print JSON, on failure too
    #[arg(long, global = true)]
    pub json: bool,
    /// Write every bus transfer and its meaning to a file, keys masked
    #[arg(long, global = true, value_name = "FILE")]
    pub trace: Option<PathBuf>,
}

fn address(text: &str) -> Result<BusAddress, String> {
    let number = Number::parse(text)?.value;
    let byte = Some(number as u8)
        .filter(|&byte| f64::from(byte) == number)
        .ok_or("an address is 0x00 to 0x7F")?;
    BusAddress::new(byte).ok_or_else(|| {
        format!(
            "0x{byte:02X} is the 8-bit form that TI's documents use; the 7-bit address is 0x{:02X}",
            byte >> 1
        )
    })
}

/// Which kinds of parameter a command takes.
#[derive(Debug, Clone, Default, Args)]
pub struct Kinds {
    /// Also take these kinds: calibration, identity, history, secret
    #[arg(long, value_name = "KIND,...", value_delimiter = ',')]
    include: Vec<Kind>,
    /// Leave these kinds out: config, learned, calibration, ...
    #[arg(long, value_name = "KIND,...", value_delimiter = ',')]
    skip: Vec<Kind>,
}

impl Kinds {
    pub fn selection(&self) -> crate::error::Result<Selection> {
        match self.include.iter().find(|kind| self.skip.contains(kind)) {
            Some(kind) => Err(crate::error::Error::usage(format!(
                "{kind} is given to both --include and --skip"
            ))),
            None => Ok(Selection {
                include: self.include.clone(),
                skip: self.skip.clone(),
            }),
        }
    }

    pub fn shows_secrets(&self) -> bool {
        self.include.contains(&Kind::Secret)
    }
}
