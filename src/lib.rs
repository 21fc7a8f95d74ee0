//! Configure, calibrate and inspect Texas Instruments battery monitors and gauges.
//!
//! The library reads and writes a chip by name, through the same checks, backup and read-back as
//! the command-line tool. Calibration, keys and OTP are the tool's alone; drive it with `--json`.
//!
//! ```no_run
//! use gaugectl::{Consent, Device, Profile, Settings};
//!
//! let profile = Profile::builtin("bq769142")?;
//! let mut chip = Device::open("i2c:1", profile.clone())?;
//! let settings = Settings::from_assignments(&profile, &["COV:Threshold=4.25V"]);
//! for change in chip.apply(&settings, Consent::Withheld)?.changes {
//!     println!("changed {}", change.name());
//! }
//! println!("{:?} V", chip.get("Cell 1 Voltage")?.to("V"));
//! # Ok::<(), gaugectl::Error>(())
//! ```

#![warn(missing_docs)]

mod bus;
mod cli;
mod connect;
#[cfg(test)]
mod corpus;
mod device;
#[allow(dead_code, unused_imports)]
mod effects;
mod error;
mod files;
mod formats;
mod keys;
mod library;
mod link;
mod profile;
mod sim;
mod workflow;

pub use device::Device;
pub use effects::Consent;
pub use error::{Code, Error, Result};
pub use formats::Settings;
pub use profile::{Profile, Security, Value};
pub use workflow::{apply::Report, change::Change};

// For the binary; no part of the stable interface.
#[doc(hidden)]
pub use cli::main;

// For the bridge emulators in tests/rig; no part of the stable interface.
#[doc(hidden)]
pub use sim::Pins as SimulatedPins;
