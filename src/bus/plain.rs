//! The [`Bus`] for any adapter that makes plain I2C transfers and nothing else.

use super::{Adapter, Bus, BusAddress, BusError, Request, Transfer};

/// An I2C master. Requests reach it only once they are known to fit its [`Adapter`].
pub(super) trait Master: Send {
    /// Start, address, bytes, stop.
    fn write(&mut self, address: BusAddress, bytes: &[u8]) -> Result<(), BusError>;

    /// Start, address, register, repeated start, exactly `len` bytes back, stop.
    fn read(&mut self, address: BusAddress, register: u8, len: usize) -> Result<Vec<u8>, BusError>;
}

pub(super) struct Plain<M> {
    pub adapter: Adapter,
    pub master: M,
}

impl<M: Master> Bus for Plain<M> {
    fn adapter(&self) -> &Adapter {
        &self.adapter
    }

    fn transfer(&mut self, transfer: &Transfer) -> Result<Vec<u8>, BusError> {
        self.adapter.admit(&transfer.request)?;
        match transfer.request {
            Request::Write { register, data } => {
                let bytes = [&[register], data].concat();
                self.master.write(transfer.address, &bytes)?;
                Ok(Vec::new())
            }
            Request::Read { register, len } => self.master.read(transfer.address, register, len),
            Request::Smbus { .. } | Request::Frame(_) => {
                Err(self.adapter.cannot(&transfer.request))
            }
        }
    }
}
