//! Configure, calibrate and inspect Texas Instruments battery monitors and gauges.

mod bus;
mod cli;
mod connect;
mod device;
mod error;
mod files;
mod formats;
mod link;
mod profile;
mod sim;
mod workflow;

#[doc(hidden)]
pub use cli::main;

// For the bridge emulators in tests/rig; no part of the stable interface.
#[doc(hidden)]
pub use sim::Pins as SimulatedPins;
