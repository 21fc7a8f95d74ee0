//! Configure, calibrate and inspect Texas Instruments battery monitors and gauges.

mod bus;
mod device;
mod error;
mod formats;
mod link;
mod profile;
mod sim;

// For the bridge emulators in tests/rig; no part of the stable interface.
#[doc(hidden)]
pub use sim::Pins as SimulatedPins;

mod cli;
mod connect;
mod files;
mod workflow;

#[doc(hidden)]
pub use cli::main;
