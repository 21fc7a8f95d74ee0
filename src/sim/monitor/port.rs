//! The three serial interfaces, of which one listens at a time.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Monitor;
use super::power::Mode;
use crate::bus::{BusAddress, Wire};
use crate::sim::crc::crc8;
use crate::sim::model::{Answer, NoAnswer, World};

/// Real chips need this after an I2C write, although the manual does not say so.
const AFTER_WRITE: Duration = Duration::from_micros(200);
const BETWEEN_FRAMES: Duration = Duration::from_micros(50);
/// How long a sleeping chip's oscillator runs after a frame, if Comm Idle Time is 0.
const SHORTEST_IDLE: Duration = Duration::from_millis(10);

const NOT_READY: [u8; 3] = [0xFF, 0xFF, 0x00];
const BAD_CRC: [u8; 3] = [0xFF, 0xFF, 0xAA];
const NO_CLOCK: [u8; 3] = [0xFF, 0xFF, 0xFF];

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Interface {
    pub wire: Wire,
    pub crc: bool,
    pub address: u8,
}

#[derive(Default)]
pub struct Port {
    pub last_heard: Duration,
    /// When the next transfer may start.
    free: Duration,
    /// What the next SPI frame shifts out.
    outgoing: Option<[u8; 3]>,
    /// When the oscillator is stable, and when it stops again.
    oscillator: std::ops::Range<Duration>,
}

impl Monitor {
    /// Switches to the interface and address in Comm Type and I2C Address.
    pub(super) fn swap_interface(&mut self) {
        let factory = self.state.factory_interface;
        let (wire, crc) = match self.bits("Configuration", "Comm Type") {
            0x03 | 0x04 => (Wire::Hdq, false),
            0x07..=0x09 | 0x1E | 0xFF => (Wire::I2c, false),
            0x0F => (Wire::Spi, false),
            0x10 => (Wire::Spi, true),
            0x11 | 0x12 => (Wire::I2c, true),
            _ => (factory.wire, factory.crc),
        };
        let address = match self.bits("Configuration", "I2C Address") as u8 {
            0 => factory.address,
            write_byte => write_byte >> 1,
        };
        self.state.interface = Interface { wire, crc, address };
    }

    pub(super) fn hears(&mut self, world: &World, wire: Wire) -> Answer<()> {
        if self.state.interface.wire != wire || !self.is_listening(world.now) {
            return Err(NoAnswer);
        }
        self.port.last_heard = world.now;
        Ok(())
    }

    fn acknowledge(&mut self, world: &World, address: BusAddress) -> Answer<()> {
        if address.get() != self.state.interface.address || world.transfer_start < self.port.free {
            return Err(NoAnswer);
        }
        self.mailbox.end_word();
        self.hears(world, Wire::I2c)
    }

    pub(super) fn take_i2c_write(
        &mut self,
        world: &World,
        address: BusAddress,
        bytes: &[u8],
    ) -> Answer<()> {
        self.acknowledge(world, address)?;
        let Some((&first, data)) = bytes.split_first() else {
            return Ok(());
        };
        let mut covered = vec![address.write_byte(), first];
        // A last byte without its CRC is dropped. The bytes before a bad CRC are kept.
        let units = data.chunks_exact(1 + usize::from(self.state.interface.crc));
        for (register, unit) in registers_from(first).zip(units) {
            covered.push(unit[0]);
            if unit.get(1).is_some_and(|&crc| crc != crc8(&covered)) {
                return Err(NoAnswer);
            }
            covered.clear();
            self.port.free = world.now + AFTER_WRITE;
            self.write_register(world, register, unit[0]);
        }
        Ok(())
    }

    /// `header` is what the first CRC covers besides the first byte.
    pub(super) fn answer_i2c_read(
        &mut self,
        world: &World,
        address: BusAddress,
        header: &[u8],
        first: u8,
        len: usize,
    ) -> Answer<Vec<u8>> {
        self.acknowledge(world, address)?;
        let crc = self.state.interface.crc;
        let count = if crc { len.div_ceil(2) } else { len };
        let mut covered = header.to_vec();
        let mut reply = Vec::with_capacity(len + 1);
        for register in registers_from(first).take(count) {
            let byte = self.read_register(world, register);
            reply.push(byte);
            if crc {
                covered.push(byte);
                reply.push(crc8(&covered));
                covered.clear();
            }
        }
        reply.truncate(len);
        if first <= 0x60 && usize::from(first) + count > 0x61 {
            self.select_next_block(world);
        }
        Ok(reply)
    }

    /// Shifts out the answer to the frame before this one.
    pub(super) fn exchange_spi(&mut self, world: &World, frame: &[u8]) -> [u8; 3] {
        if self.hears(world, Wire::Spi).is_err() || !self.wake_oscillator(world) {
            return NO_CLOCK;
        }
        let in_time = world.transfer_start >= self.port.free;
        let reply = self
            .port
            .outgoing
            .take()
            .filter(|_| in_time)
            .unwrap_or(NOT_READY);
        self.port.free = world.now + BETWEEN_FRAMES;
        self.port.outgoing = match (self.state.interface.crc, frame) {
            (false, &[command, data]) => self.obey_spi(world, command, data),
            (true, &[command, data, crc]) if crc == crc8(&[command, data]) => {
                self.obey_spi(world, command, data)
            }
            _ => Some(BAD_CRC),
        };
        if self.state.interface.crc {
            reply
        } else {
            [reply[0], reply[1], 0xFF]
        }
    }

    fn obey_spi(&mut self, world: &World, command: u8, mut data: u8) -> Option<[u8; 3]> {
        match (command, data) {
            (0xFF, 0xAA) => self.port.oscillator.end = Duration::ZERO,
            (0x80.., _) => self.write_register(world, command & 0x7F, data),
            (0x40..=0x61, _) if self.mailbox.is_busy(world.now) => return None,
            _ => data = self.read_register(world, command),
        }
        Some([command, data, crc8(&[command, data])])
    }

    /// Whether the oscillator was running when the frame began.
    fn wake_oscillator(&mut self, world: &World) -> bool {
        let start_up = Duration::from_micros(match self.state.run.mode {
            Mode::Sleep => 135,
            Mode::DeepSleep => 4500,
            _ => 0,
        });
        let idle = self
            .seconds("Configuration", "Comm Idle Time")
            .max(SHORTEST_IDLE);
        let oscillator = &mut self.port.oscillator;
        if world.transfer_start >= oscillator.end {
            oscillator.start = world.transfer_start + start_up;
        }
        oscillator.end = world.now + idle;
        world.transfer_start >= oscillator.start
    }
}

fn registers_from(first: u8) -> impl Iterator<Item = u8> {
    std::iter::successors(Some(first), |register| Some(register.saturating_add(1)))
}
