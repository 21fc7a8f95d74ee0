//! The procedures. Each takes a device and returns a report; none prints.

pub mod apply;
pub mod auth;

pub mod calibrate;

pub mod command;

pub mod keys;
pub mod lint;
pub mod monitor;
pub mod otp;
pub mod pack;
pub mod raw;
pub mod read;
pub mod restore;
pub mod security;
pub mod selftest;
pub mod stream;
pub mod target;

pub use crate::device::change;
