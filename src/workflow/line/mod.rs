//! What a production line needs around the steps of its recipe.

pub mod audit;
pub mod gate;
pub mod instrument;
mod journal;
pub mod program;
pub mod record;
pub mod serials;
pub mod socket;
pub mod statistics;

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Takes a lock even after a thread died with it: one fixture's end must not be another's.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
