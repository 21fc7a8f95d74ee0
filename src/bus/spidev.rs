//! SPI through Linux spidev.

use spidev::{SpiModeFlags, Spidev, SpidevOptions, SpidevTransfer};

use super::{Adapter, Bus, BusError, Fault, Request, Speed, Transfer, Wire, node};

/// Half of what a BQ769x2 takes, which leaves room for bench wiring.
const USUAL: Speed = Speed::khz(1000);

/// An open and locked spidev node.
pub struct Spi {
    device: Spidev,
    adapter: Adapter,
}

impl Spi {
    /// Opens the node at `path` in mode 0, most significant bit first.
    pub fn open(name: &str, path: &str, speed: Option<Speed>) -> Result<Self, BusError> {
        let speed = speed.unwrap_or(USUAL);
        let speed = speed.within(Speed::khz(10)..=Speed::khz(2000), name)?;
        let if_missing = "enable spidev in the device tree (`dtparam=spi=on` on a Raspberry Pi); \
                          `gaugectl adapters` then lists the nodes";
        let file = node::open(path.as_ref(), if_missing)?;
        node::lock(&file, name)?;
        let mut device = Spidev::new(file);
        let options = SpidevOptions::new()
            .mode(SpiModeFlags::SPI_MODE_0)
            .bits_per_word(8)
            .max_speed_hz(speed.hertz())
            .build();
        device.configure(&options).map_err(|cause| {
            BusError::new(
                Fault::Gone,
                format!("{path} is not a usable SPI device: {cause}"),
            )
            .hint(node::SEE_ADAPTERS)
        })?;
        Ok(Self {
            device,
            adapter: Adapter {
                name: name.into(),
                wire: Wire::Spi,
                max_write: 0,
                max_read: 0,
                smbus: None,
                evidence: "an emulated spidev node; not tested on hardware",
            },
        })
    }
}

impl Bus for Spi {
    fn adapter(&self) -> &Adapter {
        &self.adapter
    }

    fn transfer(&mut self, transfer: &Transfer) -> Result<Vec<u8>, BusError> {
        self.adapter.admit(&transfer.request)?;
        let Request::Frame(frame) = transfer.request else {
            return Err(self.adapter.cannot(&transfer.request));
        };
        let (mut reply, name) = (vec![0; frame.len()], &self.adapter.name);
        let sent = (self.device).transfer(&mut SpidevTransfer::read_write(frame, &mut reply));
        sent.map_err(|cause| match cause.raw_os_error() {
            Some(libc::EMSGSIZE | libc::EINVAL) => self.adapter.cannot(&transfer.request),
            Some(libc::ENODEV | libc::ESHUTDOWN) => BusError::unplugged(name, cause),
            _ => BusError::new(Fault::Timeout, format!("{name}: {cause}"))
                .hint("`dmesg` may say more"),
        })?;
        Ok(reply)
    }
}
