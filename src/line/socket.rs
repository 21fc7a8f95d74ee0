//! A fixture's bus, which stays open while units come and go, and which is watched for hanging.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::lock;
use crate::bus::{Adapter, Bus, BusError, Fault, Transfer};
use crate::error::Result;

type OpenBus = Arc<Mutex<Box<dyn Bus>>>;

/// The place that a unit is plugged into.
#[derive(Clone, Default)]
pub struct Socket(Arc<Shared>);

#[derive(Default)]
struct Shared {
    /// With whether it was found to be unplugged.
    bus: Mutex<Option<(OpenBus, bool)>>,
    /// When the transfer that is under way began.
    busy_since: Mutex<Option<Instant>>,
}

impl Socket {
    /// The bus for one unit. `open` is called the first time, and after the adapter was unplugged.
    pub fn lend(&self, open: impl FnOnce() -> Result<Box<dyn Bus>>) -> Result<Box<dyn Bus>> {
        let kept = lock(&self.0.bus).take().filter(|(_, gone)| !gone);
        let bus = match kept {
            Some((bus, _)) => bus,
            None => Arc::new(Mutex::new(self.timed(open)?)),
        };
        *lock(&self.0.bus) = Some((bus.clone(), false));
        let adapter = lock(&bus).adapter().clone();
        let socket = self.clone();
        Ok(Box::new(Lent {
            socket,
            bus,
            adapter,
        }))
    }

    /// Closes the adapter.
    pub fn release(&self) {
        let bus = lock(&self.0.bus).take();
        self.timed(|| drop(bus));
    }

    /// Whether one transfer has taken longer than this. Everything above a transfer is bounded.
    pub fn hangs(&self, patience: Duration) -> bool {
        lock(&self.0.busy_since).is_some_and(|since| since.elapsed() > patience)
    }

    fn timed<T>(&self, work: impl FnOnce() -> T) -> T {
        *lock(&self.0.busy_since) = Some(Instant::now());
        let outcome = work();
        *lock(&self.0.busy_since) = None;
        outcome
    }
}

struct Lent {
    socket: Socket,
    bus: OpenBus,
    adapter: Adapter,
}

impl Bus for Lent {
    fn adapter(&self) -> &Adapter {
        &self.adapter
    }

    fn transfer(&mut self, transfer: &Transfer) -> std::result::Result<Vec<u8>, BusError> {
        let reply = self.socket.timed(|| lock(&self.bus).transfer(transfer));
        if reply
            .as_ref()
            .is_err_and(|error| error.fault == Fault::Gone)
            && let Some((_, gone)) = &mut *lock(&self.socket.0.bus)
        {
            *gone = true;
        }
        reply
    }

    fn now(&self) -> Duration {
        lock(&self.bus).now()
    }

    fn wait(&mut self, time: Duration) {
        lock(&self.bus).wait(time);
    }

    fn cells_after_rewiring(&self, counted: usize) -> Option<Vec<f64>> {
        lock(&self.bus).cells_after_rewiring(counted)
    }
}
