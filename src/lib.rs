//! Configure, calibrate and inspect Texas Instruments battery monitors and gauges.

mod bus;
mod error;
mod formats;
mod profile;
mod sim;
