//! A bus that goes wrong once, at a chosen transfer.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use gaugectl::testing::{Adapter, Bus, BusError, Fault, Handle, Request, Simulator, Transfer};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mishap {
    Nack,
    /// A write takes effect, and is not acknowledged.
    Unacknowledged,
    /// A write is acknowledged, and never arrives.
    Lost,
    FlippedBit,
    AllOnes,
    BusGone,
    Reset,
    CtrlC,
    Kill,
}

impl Mishap {
    pub const ALL: [Self; 9] = [
        Self::Nack,
        Self::Unacknowledged,
        Self::Lost,
        Self::FlippedBit,
        Self::AllOnes,
        Self::BusGone,
        Self::Reset,
        Self::CtrlC,
        Self::Kill,
    ];

    /// Whether it passes without a trace, and so must not fail a unit.
    pub fn is_glitch(self) -> bool {
        !matches!(self, Self::BusGone | Self::Reset | Self::CtrlC | Self::Kill)
    }

    /// Whether it can happen to this transfer.
    pub fn fits(self, seen: &Seen) -> bool {
        match self {
            Self::Unacknowledged | Self::Lost => seen.is_write,
            Self::AllOnes => !seen.is_write,
            _ => true,
        }
    }
}

/// One transfer that was asked for.
#[derive(Debug, Clone)]
pub struct Seen {
    pub meaning: String,
    pub is_write: bool,
    pub time: Duration,
    /// The register, and then the bytes that were written or read.
    pub bytes: Vec<u8>,
}

/// The stride is odd, so that neighbouring transfers are hit in different bits and bytes.
fn flipped_bit(number: usize, len: usize) -> usize {
    number * 37 % (len * 8)
}

impl Seen {
    /// Whether the bit that flips in this transfer makes an SMBus block to 0x44 one byte longer.
    /// The chip then takes the PEC for data, and finds no PEC to check.
    pub fn flip_turns_pec_into_data(&self, number: usize) -> bool {
        let [0x44, count, ..] = self.bytes[..] else {
            return false;
        };
        let has_pec = self.bytes.len() == usize::from(count) + 3;
        self.is_write && has_pec && count % 2 == 0 && flipped_bit(number, self.bytes.len() - 1) == 0
    }
}

/// What unwinds the stack when the process is killed.
pub struct Killed;

/// A simulated chip that outlives the commands run on it.
#[derive(Clone)]
pub struct Faulty {
    chip: Arc<Mutex<Simulator>>,
    pub handle: Handle,
    adapter: Adapter,
    plan: Option<(usize, Mishap)>,
    pub interrupt: Arc<AtomicBool>,
    pub seen: Arc<Mutex<Vec<Seen>>>,
}

impl Faulty {
    pub fn new(chip: Simulator) -> Self {
        Self {
            handle: chip.handle(),
            adapter: chip.adapter().clone(),
            chip: Arc::new(Mutex::new(chip)),
            plan: None,
            interrupt: Arc::default(),
            seen: Arc::default(),
        }
    }

    /// The same chip for another command, with a mishap at the transfer of that number.
    pub fn with(&self, plan: Option<(usize, Mishap)>) -> Self {
        Self {
            plan,
            interrupt: Arc::default(),
            seen: Arc::default(),
            ..self.clone()
        }
    }

    fn pass(&self, transfer: &Transfer) -> Result<Vec<u8>, BusError> {
        self.chip.lock().unwrap().transfer(transfer)
    }

    fn flip(&self, transfer: &Transfer, number: usize) -> Result<Vec<u8>, BusError> {
        let flipped = |bytes: &[u8]| {
            let (mut bytes, bit) = (bytes.to_vec(), flipped_bit(number, bytes.len()));
            bytes[bit / 8] ^= 1 << (bit % 8);
            bytes
        };
        match transfer.request {
            Request::Write { register, data } => self.pass(&Transfer {
                request: Request::Write {
                    register,
                    data: &flipped(data),
                },
                ..*transfer
            }),
            _ => self.pass(transfer).map(|reply| flipped(&reply)),
        }
    }
}

impl Bus for Faulty {
    fn adapter(&self) -> &Adapter {
        &self.adapter
    }

    fn transfer(&mut self, transfer: &Transfer) -> Result<Vec<u8>, BusError> {
        let number = {
            let mut seen = self.seen.lock().unwrap();
            seen.push(Seen {
                meaning: transfer.meaning.into(),
                is_write: matches!(transfer.request, Request::Write { .. }),
                time: self.handle.now(),
                bytes: match transfer.request {
                    Request::Write { register, data } => [&[register], data].concat(),
                    Request::Read { register, .. } => vec![register],
                    _ => Vec::new(),
                },
            });
            seen.len() - 1
        };
        let nack = || BusError::new(Fault::Nack, "injected NACK");
        let reply = match self.plan {
            Some((at, Mishap::Kill)) if number == at => std::panic::resume_unwind(Box::new(Killed)),
            Some((at, Mishap::BusGone | Mishap::Kill)) if number >= at => {
                Err(BusError::new(Fault::Gone, "injected loss of the bus"))
            }
            Some((at, mishap)) if number == at => match mishap {
                Mishap::Unacknowledged => self.pass(transfer).and(Err(nack())),
                Mishap::Lost => Ok(Vec::new()),
                Mishap::FlippedBit => self.flip(transfer, number),
                Mishap::AllOnes => self.pass(transfer).map(|reply| vec![0xFF; reply.len()]),
                Mishap::Reset => self
                    .handle
                    .set("power-cycle")
                    .and_then(|()| self.pass(transfer)),
                Mishap::CtrlC => {
                    self.interrupt.store(true, Ordering::Relaxed);
                    self.pass(transfer)
                }
                Mishap::Nack | Mishap::BusGone | Mishap::Kill => Err(nack()),
            },
            _ => self.pass(transfer),
        }?;
        self.seen.lock().unwrap()[number].bytes.extend(&reply);
        Ok(reply)
    }

    fn now(&self) -> Duration {
        self.handle.now()
    }

    fn wait(&mut self, time: Duration) {
        self.handle.wait(time);
    }
}
