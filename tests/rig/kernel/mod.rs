//! The bridges that reach gaugectl through the kernel.

mod cp2112;
mod cuse;
mod ev2400;
mod mcp2221;
mod pc_smbus;
mod smbus;
mod spidev;
mod tiny_usb;
mod uhid;

use std::time::{Duration, Instant};

use anyhow::{Context, Error, Result, bail};
use gaugectl::SimulatedPins;

pub fn serve(arguments: &[String]) -> Result<()> {
    let [bridge, chip, options @ ..] = arguments else {
        bail!("usage: emulator BRIDGE CHIP[,OPTION...] [stretch]");
    };
    let pins = SimulatedPins::open(chip)
        .map_err(Error::msg)
        .with_context(|| format!("cannot simulate {chip}"))?;
    let clock = Clock {
        stretches: options == ["stretch"],
        transfers: 0,
        released: Instant::now(),
    };
    match bridge.as_str() {
        "tiny-usb" => tiny_usb::serve(&pins, tiny_usb::PLAIN_I2C | tiny_usb::SMBUS),
        "smbus-only" => tiny_usb::serve(&pins, tiny_usb::SMBUS),
        "pc-smbus" => pc_smbus::serve(&pins),
        "cp2112" => cp2112::serve(&pins, clock),
        "mcp2221" => mcp2221::serve(&pins, clock),
        "ev2400" => ev2400::serve(&pins, clock, ev2400::Model::Ev2400),
        "ev2300" => ev2400::serve(&pins, clock, ev2400::Model::Ev2300),
        "spidev" => spidev::serve(&pins),
        other => bail!("no bridge is called {other}"),
    }
    Ok(())
}

/// SCL, which a chip may hold low while it erases flash.
pub struct Clock {
    stretches: bool,
    transfers: u32,
    released: Instant,
}

impl Clock {
    /// Holds the clock for 50 ms in every seventh transfer.
    fn start_transfer(&mut self) {
        self.transfers += 1;
        if self.stretches && self.transfers.is_multiple_of(7) {
            self.released = Instant::now() + Duration::from_millis(50);
        }
    }

    fn is_held(&self) -> bool {
        Instant::now() < self.released
    }

    fn wait(&self) {
        std::thread::sleep(self.released.saturating_duration_since(Instant::now()));
    }
}
