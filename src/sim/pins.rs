//! A simulated chip at its pins, for the emulators that put it behind a bridge in the tests.

use super::{Handle, Options, Simulator};
use crate::bus::BusAddress;
use crate::profile;

/// A chip that runs in real time. `None` stands for no acknowledge, or no answer.
pub struct Pins(Handle);

impl Pins {
    /// Powers up `CHIP[,OPTION...]`, as written after `sim:`.
    pub fn open(spec: &str) -> Result<Self, String> {
        let (chip, options) = spec.split_once(',').unwrap_or((spec, ""));
        let open = || -> crate::error::Result<_> {
            let options = Options::parse(&format!("{options},realtime"))?;
            Ok(Simulator::open(spec, profile::builtin(chip)?, options)?.handle())
        };
        open().map(Self).map_err(|error| error.message)
    }

    /// Start, 7-bit address, bytes, stop.
    pub fn write(&self, address: u8, bytes: &[u8]) -> Option<()> {
        self.0.write(BusAddress::new(address)?, bytes).ok()
    }

    /// A read after a repeated start, or after a start of its own if `written` is empty.
    pub fn read(&self, address: u8, written: &[u8], len: usize) -> Option<Vec<u8>> {
        let address = BusAddress::new(address)?;
        let reply = match written {
            [] => self.0.read(address, len),
            _ => self.0.write_read(address, written, len),
        };
        reply.ok()
    }

    /// HDQ has no acknowledge, so a write tells nothing.
    pub fn hdq_write(&self, register: u8, byte: u8) {
        let _ = self.0.fixture().hdq_write(register, byte);
    }

    /// The byte in an HDQ register.
    pub fn hdq_read(&self, register: u8) -> Option<u8> {
        self.0.fixture().hdq_read(register).ok()
    }

    /// What comes out on MISO while `frame` goes in.
    pub fn spi_frame(&self, frame: &[u8]) -> Option<Vec<u8>> {
        self.0.fixture().spi_frame(frame).ok()
    }
}
