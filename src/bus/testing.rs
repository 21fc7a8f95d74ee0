//! Scripted devices and short ways to write transfers, for the adapters' unit tests.

#[path = "../../tests/sweep/garble.rs"]
mod garble;

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Duration;

pub use garble::{draw, garble};

use super::hid::{REPORT, Reports};
use super::serial::Line;
use super::{BusAddress, BusError, Request, Transfer};

/// A transfer to the smart-battery address, 0x0B.
pub fn transfer(request: Request) -> Transfer {
    Transfer {
        address: BusAddress::from_write_byte(0x16),
        request,
        meaning: "",
        secret: false,
    }
}

pub fn write(register: u8, data: &[u8]) -> Transfer<'_> {
    transfer(Request::Write { register, data })
}

pub fn read(register: u8, len: usize) -> Transfer<'static> {
    transfer(Request::Read { register, len })
}

/// Bytes from hex such as `AA 01 00*3`.
pub fn hex(text: &str) -> Vec<u8> {
    let run = |word: &str| {
        let (byte, times) = word.split_once('*').unwrap_or((word, "1"));
        vec![u8::from_str_radix(byte, 16).unwrap(); times.parse().unwrap()]
    };
    text.split_whitespace().flat_map(run).collect()
}

/// A device that expects certain messages in order, and answers each as it was told to.
#[derive(Clone, Default)]
pub struct Script(Arc<Mutex<Steps>>);

#[derive(Default)]
struct Steps {
    expected: VecDeque<(Vec<u8>, Vec<Vec<u8>>)>,
    waiting: VecDeque<Vec<u8>>,
}

impl Script {
    /// `replies` are split by `|`; an empty text is silence.
    pub fn on(&self, message: &str, replies: &str) -> &Self {
        let replies = replies.split_terminator('|').map(hex).collect();
        let mut steps = self.0.lock().unwrap();
        steps.expected.push_back((hex(message), replies));
        self
    }

    pub fn assert_done(&self) {
        assert_eq!(self.0.lock().unwrap().expected.front(), None);
    }

    fn hear(&self, message: &[u8], padded: bool) {
        let mut steps = self.0.lock().unwrap();
        let next = steps.expected.pop_front();
        let (mut expected, replies) = next.unwrap_or_else(|| panic!("unexpected {message:02X?}"));
        if padded {
            expected.resize(message.len().max(expected.len()), 0);
        }
        assert_eq!(format!("{message:02X?}"), format!("{expected:02X?}"));
        steps.waiting.extend(replies);
    }

    fn say(&self) -> Option<Vec<u8>> {
        self.0.lock().unwrap().waiting.pop_front()
    }
}

impl Reports for Script {
    fn name(&self) -> &str {
        "bridge"
    }

    fn send(&mut self, report: &[u8]) -> Result<(), BusError> {
        self.hear(report, true);
        Ok(())
    }

    fn receive(&mut self, _: Duration) -> Result<Option<[u8; REPORT]>, BusError> {
        Ok(self.say().map(|bytes| super::hid::padded(&bytes)))
    }

    fn feature(&mut self, id: u8, _: usize) -> Result<Vec<u8>, BusError> {
        self.hear(&[id], false);
        Ok(self.say().unwrap())
    }

    fn set_feature(&mut self, report: &[u8]) -> Result<(), BusError> {
        self.hear(report, false);
        Ok(())
    }
}

impl Line for Script {
    fn name(&self) -> &str {
        "bridge"
    }

    fn send(&mut self, bytes: &[u8]) -> Result<(), BusError> {
        self.hear(bytes, false);
        Ok(())
    }

    fn receive(&mut self, _: usize, _: Duration) -> Result<Vec<u8>, BusError> {
        Ok(self.say().unwrap_or_default())
    }

    fn discard(&mut self) -> Result<(), BusError> {
        self.0.lock().unwrap().waiting.clear();
        Ok(())
    }

    /// Scripted as the rate's decimal digits: `01 92 00` for 19200.
    fn set_baud(&mut self, baud: u32) -> Result<(), BusError> {
        let [high, middle, low] = [baud / 10_000, baud / 100 % 100, baud % 100];
        self.hear(&hex(&format!("{high} {middle} {low}")), false);
        Ok(())
    }
}

/// A bridge that repeats the replies of a good exchange, and damages a third of them.
pub struct NoisyBridge {
    replies: Vec<Vec<u8>>,
    seed: usize,
    said: usize,
}

impl NoisyBridge {
    /// Runs `exchange` on many such bridges. Each run must end, with `len` bytes or an error.
    pub fn fuzz(replies: &str, len: usize, exchange: impl Fn(Self) -> Result<Vec<u8>, BusError>) {
        const ROUNDS: usize = 150;
        let replies: Vec<_> = replies.split('|').map(hex).collect();
        let bridges = (0..ROUNDS).map(|seed| Self {
            replies: replies.clone(),
            seed,
            said: 0,
        });
        let answers: Vec<_> = bridges.flat_map(exchange).collect();
        assert!(answers.iter().all(|answer| answer.len() == len));
        assert!((1..ROUNDS).contains(&answers.len()), "{}", answers.len());
    }

    fn say(&mut self) -> Vec<u8> {
        let reply = &self.replies[self.said % self.replies.len()];
        self.said += 1;
        assert!(self.said < 10_000_000, "seed {} never ends", self.seed);
        match draw((self.seed, self.said)) {
            luck if luck % 3 == 0 => garble(reply, luck / 3),
            _ => reply.clone(),
        }
    }
}

impl Reports for NoisyBridge {
    fn name(&self) -> &str {
        "bridge"
    }

    fn send(&mut self, _: &[u8]) -> Result<(), BusError> {
        Ok(())
    }

    fn receive(&mut self, timeout: Duration) -> Result<Option<[u8; REPORT]>, BusError> {
        let report = (!timeout.is_zero()).then(|| self.say());
        Ok(report
            .filter(|bytes| !bytes.is_empty())
            .map(|bytes| super::hid::padded(&bytes)))
    }

    fn feature(&mut self, _: u8, _: usize) -> Result<Vec<u8>, BusError> {
        Ok(self.say())
    }

    fn set_feature(&mut self, _: &[u8]) -> Result<(), BusError> {
        Ok(())
    }
}

impl Line for NoisyBridge {
    fn name(&self) -> &str {
        "bridge"
    }

    fn send(&mut self, _: &[u8]) -> Result<(), BusError> {
        Ok(())
    }

    fn receive(&mut self, len: usize, _: Duration) -> Result<Vec<u8>, BusError> {
        Ok(self.say().into_iter().take(len).collect())
    }

    fn discard(&mut self) -> Result<(), BusError> {
        Ok(())
    }

    fn set_baud(&mut self, _: u32) -> Result<(), BusError> {
        Ok(())
    }
}
