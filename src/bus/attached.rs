//! The list of adapters on this computer, made without sending a byte to any of them.

use super::{hid, serial};

#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Attached {
    /// The `--bus` text that opens it.
    pub bus: String,
    pub description: String,
    /// The device that gaugectl would open.
    pub path: String,
}

impl Attached {
    pub(super) fn new(bus: String, description: String, path: &str) -> Self {
        Self {
            bus,
            // A USB device chooses its own name, so the name may contain control codes.
            description: description.replace(char::is_control, " "),
            path: path.into(),
        }
    }
}

/// Every adapter that can be found: bridges first, then the computer's own buses.
pub fn attached() -> Vec<Attached> {
    [hid::attached(), serial::attached(), kernel_buses()].concat()
}

/// Why the list may lack a bus that the computer has.
pub fn unlisted() -> Option<&'static str> {
    #[cfg(target_os = "linux")]
    if !super::sysfs::has_i2c_dev() {
        return Some(super::i2c_dev::LOAD_MODULE);
    }
    None
}

#[cfg(target_os = "linux")]
fn kernel_buses() -> Vec<Attached> {
    let i2c = super::sysfs::i2c_buses().into_iter().map(|bus| {
        let number = bus.number;
        Attached::new(
            format!("i2c:{number}"),
            bus.name,
            &format!("/dev/i2c-{number}"),
        )
    });
    let spi = super::sysfs::spi_nodes().into_iter();
    let spi = spi.map(|path| Attached::new(format!("spi:{path}"), "SPI bus".into(), &path));
    i2c.chain(spi).collect()
}

#[cfg(not(target_os = "linux"))]
fn kernel_buses() -> Vec<Attached> {
    Vec::new()
}
