//! The gauges that keep their settings in data flash: one chip, and three ways of talking to it.

mod analog;
mod block_access;
mod chart;
mod chip;
mod commands;
mod control_block;
mod flash;
mod history;
mod keys;
mod number;
mod protection;
mod readings;
mod registers;
mod sbs;
mod subclass_pages;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

#[cfg(test)]
use super::model::Inspection;
use super::model::{Answer, Change, Lasting, Model, Save, Silence, World};
use crate::bus::{BusAddress, Wire};
#[cfg(test)]
use crate::profile::Address;
use crate::profile::{Profile, Security};
use analog::Sample;
pub use block_access::BlockAccess;
use chart::Chart;
use chip::{Chip, Mode, State};
pub use control_block::ControlBlock;
pub use subclass_pages::SubclassPages;

/// Every gauge here updates its readings and decides on its protections once a second.
const REFRESH: Duration = Duration::from_secs(1);
/// The boot ROM listens here, whatever address the firmware had.
const ROM_ADDRESS: BusAddress = BusAddress::from_write_byte(0x16);

/// A family's registers. The value is what a reset forgets.
pub trait Protocol: Default + Clone + PartialEq + Serialize + DeserializeOwned + Send {
    const WIRES: &[Wire];
    const QUIRKS: &[&str];
    /// How long the chip is silent after a reset.
    const RESTART: Duration;
    /// How the write that leaves the boot ROM begins.
    const LEAVE_ROM: &[u8];

    fn write(&mut self, chip: &mut Chip, register: u8, data: &[u8]) -> Answer<()>;

    fn read(&mut self, chip: &mut Chip, register: u8, len: usize) -> Answer<Vec<u8>>;

    /// A read that arrives while the chip is busy, and is not answered.
    fn disturb(&mut self, _chip: &mut Chip, _register: u8) {}

    /// Finishes whatever was due by now.
    fn advance(&mut self, _chip: &mut Chip) {}
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Saved<P> {
    chip: State,
    port: P,
}

/// A gauge that speaks protocol `P`.
pub struct Gauge<P> {
    chart: Chart,
    saved: Lasting<Saved<P>>,
    sample: Sample,
    /// When the chip last caught up; the bench has been steady since.
    seen: Option<Duration>,
}

impl<P: Protocol + 'static> Gauge<P> {
    /// A chip as shipped, or the one that was saved.
    pub fn open(profile: Arc<Profile>, saved: Option<Value>) -> serde_json::Result<Box<dyn Model>> {
        let chart = Chart::new(profile);
        let saved = Lasting::resume(saved, || Saved {
            chip: State::new(&chart),
            port: P::default(),
        })?;
        Ok(Box::new(Self {
            chart,
            saved,
            sample: Sample::default(),
            seen: None,
        }))
    }
}

impl<P: Protocol> Gauge<P> {
    fn with<T>(&mut self, world: &World, act: impl FnOnce(&mut P, &mut Chip) -> T) -> T {
        let Saved { chip: state, port } = &mut *self.saved;
        let mut chip = Chip {
            chart: &self.chart,
            state,
            sample: &mut self.sample,
            world,
        };
        let result = act(port, &mut chip);
        if chip.state.ram.mode == Mode::Resetting {
            *port = P::default();
            chip.start();
            chip.stall(P::RESTART);
        }
        result
    }

    /// Whether the firmware is reached over this wire at this address. HDQ has none.
    fn listens(&self, address: Option<BusAddress>) -> bool {
        let state = &self.saved.chip;
        let reached = match address {
            Some(address) => state.wire == Wire::I2c && state.address == address.get(),
            None => state.wire == Wire::Hdq,
        };
        reached && state.ram.mode == Mode::Running
    }

    fn write(&mut self, world: &World, address: Option<BusAddress>, bytes: &[u8]) -> Answer<()> {
        if self.saved.chip.ram.mode == Mode::Rom && address == Some(ROM_ADDRESS) {
            if bytes.starts_with(P::LEAVE_ROM) {
                self.with(world, |_, chip| chip.reset());
            }
            return Ok(());
        }
        if !self.listens(address) {
            return Err(Silence);
        }
        self.with(world, |port, chip| match bytes {
            _ if chip.is_busy() => Err(Silence),
            [] => Ok(()),
            [register, data @ ..] => port.write(chip, *register, data),
        })
    }

    fn read(
        &mut self,
        world: &World,
        address: Option<BusAddress>,
        register: u8,
        len: usize,
    ) -> Answer<Vec<u8>> {
        if !self.listens(address) {
            return Err(Silence);
        }
        self.with(world, |port, chip| {
            if chip.is_busy() {
                port.disturb(chip, register);
                return Err(Silence);
            }
            chip.break_key();
            port.read(chip, register, len)
        })
    }
}

impl<P: Protocol> Model for Gauge<P> {
    fn wires(&self) -> &'static [Wire] {
        P::WIRES
    }

    fn quirks(&self) -> &'static [&'static str] {
        P::QUIRKS
    }

    fn alter(&mut self, _world: &World, change: Change) -> Result<(), String> {
        let state = &mut self.saved.chip;
        match change {
            Change::Flash(image) => state.flash.load(image)?,
            Change::Wire(wire) => state.wire = wire,
            Change::Crc(_) => return Err("a gauge has no CRC mode for crc= to set".into()),
            Change::Address(address) => state.address = address.get(),
            Change::Device(device) => state.device = device,
            Change::Firmware(version) => state.firmware = version.0,
            Change::Security(security) => {
                state.ram.security = security;
                state.was_sealed = security != Security::FullAccess;
            }
        }
        Ok(())
    }

    fn advance(&mut self, world: &World) {
        let since = self.seen.replace(world.now).unwrap_or(world.now);
        let round = (world.now.as_millis() / REFRESH.as_millis()) as u64;
        self.with(world, |port, chip| {
            chip.follow_power();
            port.advance(chip);
            if chip.sample.round != Some(round) {
                *chip.sample = chip.measure(round);
                chip.protect(since);
                chip.track_lifetimes();
            }
        });
    }

    fn power_cycle(&mut self, world: &World) {
        self.seen = Some(world.now);
        self.with(world, |port, chip| {
            *port = P::default();
            chip.start();
        });
    }

    fn i2c_write(&mut self, world: &World, address: BusAddress, bytes: &[u8]) -> Answer<()> {
        self.write(world, Some(address), bytes)
    }

    fn i2c_read(
        &mut self,
        world: &World,
        address: BusAddress,
        register: u8,
        len: usize,
    ) -> Answer<Vec<u8>> {
        self.read(world, Some(address), register, len)
    }

    fn hdq_write(&mut self, world: &World, register: u8, byte: u8) {
        // HDQ cannot say that a byte was refused.
        let _ = self.write(world, None, &[register, byte]);
    }

    fn hdq_read(&mut self, world: &World, register: u8) -> Answer<u8> {
        let reply = self.read(world, None, register, 1)?;
        reply.first().copied().ok_or(Silence)
    }

    fn lasting(&mut self) -> &mut dyn Save {
        &mut self.saved
    }

    #[cfg(test)]
    fn inspect(&self) -> Inspection {
        let state = &self.saved.chip;
        Inspection {
            memory: state.flash.memory(),
            security: state.ram.security,
            in_special_mode: state.ram.calibrating,
            burns: 0,
            fuse_blown: state.fuse_blown,
            entered_rom: state.entered_rom,
            stray_writes: state.stray_writes.iter().copied().map(Address).collect(),
        }
    }
}
