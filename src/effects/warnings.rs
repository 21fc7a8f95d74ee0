//! What the user should know, kept until a front end shows it.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use indexmap::IndexSet;

/// A list in which each warning stands once. A clone adds to the same list.
#[derive(Debug, Clone, Default)]
pub struct Warnings(Arc<Mutex<IndexSet<String>>>);

impl Warnings {
    pub fn add(&self, warning: impl Into<String>) {
        self.list().insert(warning.into());
    }

    pub fn extend(&self, warnings: impl IntoIterator<Item = String>) {
        self.list().extend(warnings);
    }

    /// The warnings since the last call, oldest first.
    pub fn take(&self) -> Vec<String> {
        self.list().drain(..).collect()
    }

    fn list(&self) -> MutexGuard<'_, IndexSet<String>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
