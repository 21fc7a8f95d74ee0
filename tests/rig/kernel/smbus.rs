//! SMBus transactions, for the adapters that frame them themselves.

use gaugectl::SimulatedPins;

pub enum Failure {
    Nack,
    BadPec,
    BadCount,
}

/// One chip on the bus, and whether transactions carry PEC.
pub struct Target<'a> {
    pub pins: &'a SimulatedPins,
    pub address: u8,
    pub pec: bool,
}

impl Target<'_> {
    pub fn read_word(&self, command: u8) -> Result<Vec<u8>, Failure> {
        self.read(command, 2, |_| 2)
    }

    /// The count and the data.
    pub fn read_block(&self, command: u8, longest: usize) -> Result<Vec<u8>, Failure> {
        self.read(command, 1 + longest, |count| 1 + usize::from(count))
    }

    /// The simulated chip must be told the length beforehand, so this asks for the most.
    fn read(&self, command: u8, most: usize, len: fn(u8) -> usize) -> Result<Vec<u8>, Failure> {
        let wire = self.pins.read(self.address, &[command], most + 1);
        let wire = wire.ok_or(Failure::Nack)?;
        let len = len(wire[0]);
        if len > most {
            return Err(Failure::BadCount);
        }
        let covered = [
            &[self.address << 1, command, self.address << 1 | 1],
            &wire[..len],
        ]
        .concat();
        if self.pec && wire[len] != crc8(&covered) {
            return Err(Failure::BadPec);
        }
        Ok(wire[..len].to_vec())
    }

    /// `bytes` are the command, any count, and the data.
    pub fn write(&self, bytes: &[u8]) -> Result<(), Failure> {
        let mut wire = bytes.to_vec();
        if self.pec {
            wire.push(crc8(&[&[self.address << 1], bytes].concat()));
        }
        self.pins.write(self.address, &wire).ok_or(Failure::Nack)
    }
}

pub fn crc8(bytes: &[u8]) -> u8 {
    crc::Crc::<u8>::new(&crc::CRC_8_SMBUS).checksum(bytes)
}
