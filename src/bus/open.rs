//! From the text of `--bus` to an open adapter.

use super::{Bus, BusError, Fault, Speed};

/// Opens the hardware adapter that `spec` names, and keeps other processes off it until dropped.
pub fn open(spec: &str, speed: Option<Speed>) -> Result<Box<dyn Bus>, BusError> {
    match spec.split_once(':') {
        #[cfg(target_os = "linux")]
        Some(("i2c", target)) => Ok(Box::new(super::i2c_dev::I2cDev::open(target, speed)?)),
        _ => Err(BusError::new(
            Fault::BadSpec,
            format!("`{spec}` is not a bus"),
        )),
    }
}
