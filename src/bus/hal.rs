//! Any `embedded-hal` I2C master as a bus.

use embedded_hal::i2c::{Error, ErrorKind, I2c};

use super::plain::{Master, Plain};
use super::{Adapter, Bus, BusAddress, BusError, Fault, Wire};

const NAME: &str = "embedded-hal";

/// Makes a bus of an I2C master that carries up to `largest` bytes in one message, not counting
/// the address. Longer work is split to fit. The master must follow a stretched clock.
pub fn from_embedded_hal(i2c: impl I2c + Send + 'static, largest: usize) -> Box<dyn Bus> {
    Box::new(Plain {
        adapter: Adapter {
            name: NAME.into(),
            wire: Wire::I2c,
            max_write: largest.saturating_sub(1),
            max_read: largest,
            smbus: None,
            evidence: "the caller's own I2C master",
        },
        master: Hal(i2c),
    })
}

struct Hal<I>(I);

impl<I: I2c + Send> Master for Hal<I> {
    fn write(&mut self, address: BusAddress, bytes: &[u8]) -> Result<(), BusError> {
        self.0
            .write(address.get(), bytes)
            .map_err(|error| explain(&error, address))
    }

    fn read(&mut self, address: BusAddress, register: u8, len: usize) -> Result<Vec<u8>, BusError> {
        let mut reply = vec![0; len];
        self.0
            .write_read(address.get(), &[register], &mut reply)
            .map_err(|error| explain(&error, address))?;
        Ok(reply)
    }
}

fn explain(error: &impl Error, address: BusAddress) -> BusError {
    match error.kind() {
        ErrorKind::NoAcknowledge(_) => BusError::nack(NAME, address),
        ErrorKind::Overrun => BusError::new(Fault::Corrupt, format!("{NAME}: {error:?}")),
        // The trait has no kind for a timeout, so any other error may pass with another try.
        _ => BusError::stalled(NAME, &format!("{error:?}")),
    }
}

#[cfg(test)]
mod tests {
    use embedded_hal::i2c::{ErrorType, NoAcknowledgeSource, Operation};

    use super::*;
    use crate::bus::testing::{read, write};

    /// 256 registers at one address.
    struct Registers(u8, [u8; 256]);

    impl ErrorType for Registers {
        type Error = ErrorKind;
    }

    impl I2c for Registers {
        fn transaction(&mut self, address: u8, steps: &mut [Operation]) -> Result<(), ErrorKind> {
            match steps {
                _ if address != self.0 => {
                    return Err(ErrorKind::NoAcknowledge(NoAcknowledgeSource::Address));
                }
                [Operation::Write([at, data @ ..])] => {
                    self.1[usize::from(*at)..][..data.len()].copy_from_slice(data);
                }
                [Operation::Write([at]), Operation::Read(reply)] => {
                    reply.copy_from_slice(&self.1[usize::from(*at)..][..reply.len()]);
                }
                _ => return Err(ErrorKind::Other),
            }
            Ok(())
        }
    }

    #[test]
    fn carries_what_fits_and_refuses_the_rest() {
        let mut bus = from_embedded_hal(Registers(0x0B, [0; 256]), 4);
        bus.transfer(&write(0x40, &[1, 2, 3])).unwrap();
        let error = bus.transfer(&write(0x40, &[9; 4])).unwrap_err();
        assert_eq!(error.fault, Fault::Unsupported);
        assert_eq!(bus.transfer(&read(0x3F, 4)).unwrap(), [0, 1, 2, 3]);
    }

    #[test]
    fn an_empty_address_is_a_nack() {
        let mut bus = from_embedded_hal(Registers(0x55, [0; 256]), 4);
        assert_eq!(bus.transfer(&read(0, 2)).unwrap_err().fault, Fault::Nack);
    }
}
