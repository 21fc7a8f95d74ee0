//! Bytes to and from a chip by number, framed as its family wants and otherwise as given.

use std::fmt;
use std::ops::RangeInclusive;
use std::time::Duration;

use super::Device;
use super::driver::BLOCK;
use super::driver::subcommand::Subcommand;
use crate::link::{Exchanged, Link, unsupported};
use crate::profile::{Family, Source};

/// ManufacturerAccess on the SMBus families, and Control on the bq28z560's.
const ACCESS: u8 = 0x00;
const MANUFACTURER_DATA: u8 = 0x23;
/// Nothing says how long an unknown code takes; the slowest known ones take this.
const WORKING_TIME: Duration = Duration::from_millis(250);

/// Where bytes go to or come from, outside data memory.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Port {
    /// Consecutive registers, from this one.
    Register(u8),
    /// An SMBus word, or two registers.
    Word(u8),
    /// An SMBus block.
    Block(u8),
    /// A subcommand, ManufacturerAccess or Control code.
    Sub(u16),
}

impl Port {
    /// The same place as a profile's readings name it.
    pub fn source(self) -> Source {
        match self {
            Self::Register(command) | Self::Word(command) => Source::Command(command),
            Self::Block(command) => Source::Block(command),
            Self::Sub(code) => Source::Sub(code),
        }
    }
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Register(register) => write!(f, "register 0x{register:02X}"),
            Self::Word(command) => write!(f, "word 0x{command:02X}"),
            Self::Block(command) => write!(f, "block 0x{command:02X}"),
            Self::Sub(code) => write!(f, "subcommand 0x{code:04X}"),
        }
    }
}

impl Device {
    /// Whether the chip speaks in SMBus words and blocks, and not in registers.
    pub(crate) fn is_smbus(&self) -> bool {
        matches!(
            self.answer.family,
            Family::BlockAccess | Family::SubclassPages
        )
    }

    /// The commands that hold a key, or a window on memory that may have been left on one.
    pub(crate) fn key_registers(&self) -> &'static [RangeInclusive<u8>] {
        match self.answer.family {
            Family::Subcommand | Family::ControlBlock => &[0x40..=0x60],
            Family::SubclassPages => &[0x60..=0x66, 0x78..=0x7F],
            Family::BlockAccess => &[],
        }
    }

    /// Reads a port. A subcommand is sent exactly once, since it may be one that acts.
    pub(crate) fn read_port(&mut self, port: Port, len: usize, masked: bool) -> Exchanged<Vec<u8>> {
        let (family, is_smbus) = (self.answer.family, self.is_smbus());
        let word = |link: &mut Link, command| match is_smbus {
            true => Ok(link.smbus_read_word(command)?.to_le_bytes().to_vec()),
            false => link.read(command, 2),
        };
        if let Port::Sub(_) = port {
            self.write_port(port, &[], masked)?;
            self.link.wait(WORKING_TIME);
        }
        self.link.about("make a raw read").secret = masked;
        let reply = self.link.retry(|link| match (port, family) {
            (Port::Register(register), _) => link.read(register, len),
            (Port::Word(command), _) => word(link, command),
            (Port::Block(command), _) => link.smbus_read_block(command, BLOCK + 2),
            (Port::Sub(code), Family::Subcommand) => Subcommand::default().reply(link, code),
            (Port::Sub(_), Family::BlockAccess) => link.smbus_read_block(MANUFACTURER_DATA, BLOCK),
            (Port::Sub(_), Family::SubclassPages | Family::ControlBlock) => word(link, ACCESS),
        });
        self.link.secret = false;
        reply
    }

    /// Writes to a port, exactly once.
    pub(crate) fn write_port(&mut self, port: Port, data: &[u8], masked: bool) -> Exchanged<()> {
        let is_smbus = self.is_smbus();
        let link = self.link.about("make a raw write");
        link.secret = masked;
        let sent = match (port, data) {
            (Port::Word(command), &[low, high]) if is_smbus => {
                link.smbus_write_word(command, u16::from_le_bytes([low, high]))
            }
            (Port::Word(register), [_, _]) | (Port::Register(register), _) => {
                link.write(register, data)
            }
            (Port::Word(_), _) => Err(unsupported("a word is two bytes")),
            (Port::Block(command), _) => link.smbus_write_block(command, data),
            (Port::Sub(code), _) => self.driver.send(link, code, data),
        };
        self.link.secret = false;
        self.scales = None;
        sent
    }
}
