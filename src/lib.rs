//! Configure, calibrate and inspect Texas Instruments battery monitors and gauges.

mod bus;
mod error;
mod formats;
mod profile;
mod sim;

// For the bridge emulators in tests/rig; no part of the stable interface.
#[doc(hidden)]
pub use sim::Pins as SimulatedPins;
