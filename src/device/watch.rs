//! How long work reports its progress and learns of Ctrl-C.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::error::{Error, Result};

/// Shows how far long work has come.
pub trait Progress: Send + Sync {
    fn step(&self, activity: &str, done: usize, total: usize);
    fn done(&self);
}

/// Whoever is watching a device at work.
#[derive(Clone, Default)]
pub struct Watch {
    /// Set on Ctrl-C. Work stops at the next point where that is safe.
    pub interrupt: Arc<AtomicBool>,
    pub progress: Option<Arc<dyn Progress>>,
    pub(super) ignores_interrupt: bool,
}

impl Watch {
    pub fn new(interrupt: Arc<AtomicBool>, progress: Option<Arc<dyn Progress>>) -> Self {
        Self {
            interrupt,
            progress,
            ignores_interrupt: false,
        }
    }

    /// Fails after Ctrl-C, except during a clean-up.
    pub fn check(&self) -> Result<()> {
        if self.interrupt.load(Ordering::Relaxed) && !self.ignores_interrupt {
            return Err(Error::interrupted("interrupted"));
        }
        Ok(())
    }

    /// Reports progress at a point where it is safe to stop.
    pub fn step(&self, activity: &str, done: usize, total: usize) -> Result<()> {
        if let Some(progress) = &self.progress {
            progress.step(activity, done, total);
        }
        self.check()
    }

    pub fn done(&self) {
        if let Some(progress) = &self.progress {
            progress.done();
        }
    }
}
