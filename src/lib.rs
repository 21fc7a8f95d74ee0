//! Configure, calibrate and inspect Texas Instruments battery monitors and gauges.
//!
//! The library does what the command line does, through the same checks, backup and read-back.
//! Give a [`Session`] its [`Options`], run [jobs](job) on it, and close it. A [`line`](mod@line) runs jobs on
//! many fixtures at once. Nothing has run on real hardware yet.
//!
//! ```
//! use gaugectl::job::{Apply, Get};
//! use gaugectl::{KeySource, Options, Session};
//!
//! let mut options = Options::on_bus("sim:bq40z60,security=sealed");
//! options.keys = Some(KeySource::Factory);
//! options.dry_run = true;
//! let mut session = Session::new(options);
//! let plan = session.run(&Apply::assignments(["CUV:Threshold=2.7V"]))?;
//! assert_eq!(plan.differences.changes[0].name(), "Protections:CUV:Threshold");
//! let read = session.run(&Get::new(["CUV:Threshold"]))?;
//! assert_eq!(read.parameters[0].value.to("V"), Some(2.5));
//! session.close()?; // This seals the chip again.
//! # Ok::<(), gaugectl::Error>(())
//! ```
//!
//! A program with its own `embedded-hal` bus starts from [`Device::on_i2c`] and
//! [`Session::with_device`]. The default feature `cli` adds the command line and recipe files.

// The library never panics on what it is sent, and prints only through the command line's output.
#![cfg_attr(
    not(test),
    warn(
        clippy::unwrap_used,
        clippy::expect_used,
        clippy::panic,
        clippy::print_stdout,
        clippy::print_stderr
    )
)]
// Some jobs are reached only from the command line. Without it, all that is public is the library.
#![cfg_attr(
    not(feature = "cli"),
    allow(dead_code, unused_imports),
    warn(missing_docs)
)]

mod bus;
#[cfg(feature = "cli")]
mod cli;
#[cfg(test)]
mod corpus;
mod device;
mod effects;
mod error;
mod files;
mod formats;
pub mod job;
mod keys;
mod library;
pub mod line;
mod link;
mod profile;
mod session;
mod sim;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod testing;

pub use device::Device;
pub use device::change::Change;
pub use effects::Consent;
pub use error::{Code, Error, Hazard, Result};
pub use formats::Settings;
pub use job::settings::Report;
pub use profile::{Doubt, Profile, Security, Value};
pub use session::{KeySource, Options, Session};

// For the binary; no part of the stable interface.
#[cfg(feature = "cli")]
#[doc(hidden)]
pub use cli::main;

// For the bridge emulators in tests/rig; no part of the stable interface.
#[doc(hidden)]
pub use sim::Pins as SimulatedPins;
