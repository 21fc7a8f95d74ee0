//! What Linux says of its buses without a byte being sent. Any of it may be missing.

use std::fs::{self, File};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::BusAddress;

const I2C_DEV: &str = "/sys/class/i2c-dev";

/// Whether the i2c-dev module is loaded.
pub fn has_i2c_dev() -> bool {
    Path::new(I2C_DEV).exists()
}

/// The name that its driver gives to the bus behind an open node.
pub fn i2c_name(node: &File) -> Option<String> {
    attribute(&folder_of(node)?, "name")
}

/// The driver that is bound to `address`, and the kernel's name for the chip, such as `1-000b`.
pub fn i2c_client(node: &File, address: BusAddress) -> Option<(String, String)> {
    let client = format!("{}-{:04x}", bus_number(&folder_of(node)?)?, address.get());
    let driver = fs::read_link(format!("/sys/bus/i2c/devices/{client}/driver")).ok()?;
    Some((file_name(&driver)?.to_owned(), client))
}

fn folder_of(node: &File) -> Option<PathBuf> {
    let metadata = node.metadata().ok()?;
    let device = metadata
        .file_type()
        .is_char_device()
        .then(|| metadata.rdev())?;
    let (major, minor) = (libc::major(device), libc::minor(device));
    fs::canonicalize(format!("/sys/dev/char/{major}:{minor}")).ok()
}

fn bus_number(folder: &Path) -> Option<u32> {
    file_name(folder)?.strip_prefix("i2c-")?.parse().ok()
}

fn file_name(path: &Path) -> Option<&str> {
    path.file_name()?.to_str()
}

fn attribute(folder: &Path, name: &str) -> Option<String> {
    let text = fs::read_to_string(folder.join(name)).ok()?;
    Some(text.trim().to_owned())
}
