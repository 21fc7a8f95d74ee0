//! The procedures. Each takes a device and returns a report; none prints.

pub mod apply;

pub mod calibrate;

pub mod lint;
pub mod monitor;
pub mod otp;
pub mod pack;
pub mod read;
pub mod target;

pub use crate::device::change;
