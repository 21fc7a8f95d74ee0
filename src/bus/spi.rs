//! Any `embedded-hal` SPI device as a bus.

use embedded_hal::spi::{Error, ErrorKind, SpiDevice};

use super::{Adapter, Bus, BusError, Fault, Request, Transfer, Wire};

/// Makes a bus of an SPI device. The caller sets it to mode 0, most significant bit first, and at
/// most 2 MHz (SLUUCF2C 9.3).
pub fn from_embedded_hal_spi(spi: impl SpiDevice + Send + 'static) -> Box<dyn Bus> {
    let evidence = "the caller's own SPI device";
    Box::new(Spi::new(spi, "embedded-hal", evidence, |cause, name| {
        let fault = match cause.kind() {
            ErrorKind::Overrun | ErrorKind::FrameFormat => Fault::Corrupt,
            // The trait has no kind for a timeout, so any other error may pass with another try.
            _ => Fault::Timeout,
        };
        BusError::new(fault, format!("{name}: {cause:?}"))
    }))
}

/// Turns a device's own error and the name of its bus into our error.
type Explain<E> = fn(E, &str) -> BusError;

/// Each frame is one transaction, so chip select rises after it.
pub(super) struct Spi<D: SpiDevice> {
    device: D,
    adapter: Adapter,
    explain: Explain<D::Error>,
}

impl<D: SpiDevice> Spi<D> {
    pub fn new(device: D, name: &str, evidence: &'static str, explain: Explain<D::Error>) -> Self {
        let adapter = Adapter {
            name: name.into(),
            wire: Wire::Spi,
            max_write: 0,
            max_read: 0,
            smbus: None,
            evidence,
        };
        Self {
            device,
            adapter,
            explain,
        }
    }
}

impl<D: SpiDevice + Send> Bus for Spi<D> {
    fn adapter(&self) -> &Adapter {
        &self.adapter
    }

    fn transfer(&mut self, transfer: &Transfer) -> Result<Vec<u8>, BusError> {
        self.adapter.admit(&transfer.request)?;
        let Request::Frame(frame) = transfer.request else {
            return Err(self.adapter.cannot(&transfer.request));
        };
        let mut reply = vec![0; frame.len()];
        self.device
            .transfer(&mut reply, frame)
            .map_err(|cause| (self.explain)(cause, &self.adapter.name))?;
        Ok(reply)
    }
}

#[cfg(test)]
mod tests {
    use embedded_hal::spi::{ErrorType, Operation};

    use super::*;
    use crate::bus::testing::read;

    /// Answers each frame with the one before it, and overruns when the lengths differ.
    struct Echo(Vec<u8>);

    impl ErrorType for Echo {
        type Error = ErrorKind;
    }

    impl SpiDevice for Echo {
        fn transaction(&mut self, steps: &mut [Operation<u8>]) -> Result<(), ErrorKind> {
            match steps {
                [Operation::Transfer(reply, frame)] if frame.len() == self.0.len() => {
                    reply.copy_from_slice(&std::mem::replace(&mut self.0, frame.to_vec()));
                    Ok(())
                }
                _ => Err(ErrorKind::Overrun),
            }
        }
    }

    #[test]
    fn each_frame_is_one_full_duplex_transaction() {
        let mut bus = from_embedded_hal_spi(Echo(vec![0xFF; 2]));
        let mut send = |request| {
            bus.transfer(&Transfer {
                request,
                ..read(0, 1)
            })
        };
        assert_eq!(send(Request::Frame(&[0x14, 0])).unwrap(), [0xFF, 0xFF]);
        assert_eq!(send(Request::Frame(&[0x15, 0])).unwrap(), [0x14, 0]);
        assert_eq!(
            send(Request::Frame(&[0; 3])).unwrap_err().fault,
            Fault::Corrupt
        );
        assert_eq!(
            send(read(0, 1).request).unwrap_err().fault,
            Fault::Unsupported
        );
    }
}
