//! The files that users have, to and from one in-memory form. Pure, no I/O.

mod settings;

pub use settings::{Entry, Problem, Settings};
