//! An adapter that frames SMBus itself, as a PC's i801 does.

use super::crc::crc8;
use super::fixture::Fixture;
use crate::bus::{BusAddress, BusError, Fault, Smbus, SmbusLimits};

pub fn transact(
    fixture: &mut Fixture,
    limits: SmbusLimits,
    address: BusAddress,
    command: u8,
    operation: Smbus,
    pec: bool,
) -> Result<Vec<u8>, BusError> {
    let write = |fixture: &mut Fixture, data: &[u8]| {
        let mut bytes = [&[address.write_byte(), command], data].concat();
        if pec {
            bytes.push(crc8(&bytes));
        }
        fixture.i2c_write(address, &bytes[1..]).map(|()| Vec::new())
    };
    let checked = |reply: &[u8], len: usize| {
        let header = [address.write_byte(), command, address.read_byte()];
        match reply.split_at_checked(len) {
            Some((data, rest))
                if !pec || rest.first() == Some(&crc8(&[&header, data].concat())) =>
            {
                Ok(data.to_vec())
            }
            _ => Err(BusError::new(Fault::Corrupt, "the reply's PEC is wrong")),
        }
    };
    match operation {
        Smbus::SendByte => write(fixture, &[]),
        Smbus::WriteWord(word) => write(fixture, &word.to_le_bytes()),
        Smbus::WriteBlock(data) if data.len() > limits.max_block_write => {
            Err(super::too_long(data.len(), limits.max_block_write))
        }
        Smbus::WriteBlock(data) => write(fixture, &[&[data.len() as u8], data].concat()),
        Smbus::ReadWord => checked(
            &fixture.i2c_read(address, command, 2 + usize::from(pec))?,
            2,
        ),
        Smbus::ReadBlock => {
            let reply = fixture.i2c_read_counted(address, command, limits.max_block_read, pec)?;
            match reply.first().map_or(0, |&count| usize::from(count)) {
                count if (1..=limits.max_block_read).contains(&count) => {
                    Ok(checked(&reply, 1 + count)?.split_off(1))
                }
                count => Err(BusError::new(
                    Fault::Corrupt,
                    format!(
                        "the chip announced a block of {count} bytes; the adapter takes 1 to {}",
                        limits.max_block_read
                    ),
                )),
            }
        }
    }
}
