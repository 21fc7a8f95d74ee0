//! What a job costs on the wire: counted from a trace, or worked out from the protocol.

use std::iter::Sum;
use std::ops::{Add, Mul};

/// Transfers, and their time at 100 kHz beside the waits between them.
#[derive(Debug, Clone, Copy, Default)]
pub struct Cost {
    pub transfers: usize,
    pub wire_ms: f64,
    pub wait_ms: f64,
}

impl Cost {
    /// One transfer of so many bytes, addresses included: nine clocks a byte, a start and a stop.
    pub fn transfer(bytes: usize) -> Self {
        Self {
            transfers: 1,
            wire_ms: (9 * bytes + 2) as f64 / 100.0,
            wait_ms: 0.0,
        }
    }

    pub fn wait(wait_ms: f64) -> Self {
        Self {
            wait_ms,
            ..Self::default()
        }
    }

    pub fn total_ms(self) -> f64 {
        self.wire_ms + self.wait_ms
    }

    /// A trace has a line for each transfer: its time, a letter, its bytes, and after `;` its meaning.
    pub fn of_trace(trace: &str) -> Self {
        let (mut cost, mut end_ms) = (Self::default(), 0.0);
        for line in trace.lines().filter(|line| !line.starts_with('#')) {
            let words: Vec<&str> = line
                .split(" ;")
                .next()
                .unwrap_or_default()
                .split(' ')
                .collect();
            let transfer = Self::transfer(words.iter().filter(|word| word.len() == 2).count());
            end_ms = words[0]
                .parse::<f64>()
                .expect("a line starts with its time")
                * 1000.0
                + transfer.wire_ms;
            cost = cost + transfer;
        }
        Self {
            wait_ms: (end_ms - cost.wire_ms).max(0.0),
            ..cost
        }
    }
}

impl Add for Cost {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            transfers: self.transfers + other.transfers,
            wire_ms: self.wire_ms + other.wire_ms,
            wait_ms: self.wait_ms + other.wait_ms,
        }
    }
}

impl Mul<usize> for Cost {
    type Output = Self;

    fn mul(self, times: usize) -> Self {
        std::iter::repeat_n(self, times).sum()
    }
}

impl Sum for Cost {
    fn sum<I: Iterator<Item = Self>>(costs: I) -> Self {
        costs.fold(Self::default(), Add::add)
    }
}

/// The least that each protocol allows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    /// With CRC, as the BQ769142 ships.
    Subcommand,
    BlockAccess,
    SubclassPages,
    ControlBlock,
}

impl Protocol {
    /// The fewest blocks that cover these sorted addresses, as (first, length).
    pub fn blocks(self, addresses: &[usize]) -> Vec<(usize, usize)> {
        self.blocks_across(addresses, |_| true)
    }

    /// The same, where a block that is not a whole page may only run across some addresses.
    pub fn blocks_across(
        self,
        addresses: &[usize],
        allowed: impl Fn(usize) -> bool,
    ) -> Vec<(usize, usize)> {
        let paged = matches!(self, Self::SubclassPages | Self::ControlBlock);
        let mut blocks: Vec<(usize, usize)> = Vec::new();
        for &address in addresses {
            match blocks.last_mut() {
                Some((first, len))
                    if address < *first + 32
                        && (paged || (*first + *len..address).all(&allowed)) =>
                {
                    *len = (*len).max(address + 1 - *first)
                }
                _ if paged => blocks.push((
                    address & !31,
                    if self == Self::ControlBlock {
                        32
                    } else {
                        address % 32 + 1
                    },
                )),
                _ => blocks.push((address, 1)),
            }
        }
        blocks
    }

    /// Choosing a block.
    fn select(self) -> Cost {
        match self {
            Self::Subcommand => Cost::transfer(6) + Cost::wait(0.66),
            Self::BlockAccess => Cost::transfer(6),
            Self::SubclassPages => Cost::transfer(5),
            Self::ControlBlock => Cost::transfer(4) + Cost::wait(1.0),
        }
    }

    /// Reading these blocks with their checks, selecting only where the chip does not follow on.
    pub fn read(self, blocks: &[(usize, usize)]) -> Cost {
        let block = |(index, &(first, len)): (usize, &(usize, usize))| {
            let previous = index.checked_sub(1).map(|before| blocks[before].0);
            let (follows, bytes) = match self {
                Self::Subcommand => (false, 3 + 2 * 36),
                Self::BlockAccess => (previous.is_some_and(|at| at + 32 == first), 3 + 36),
                Self::SubclassPages => (
                    previous.is_some_and(|at| at >> 8 == first >> 8),
                    3 + len + 2,
                ),
                Self::ControlBlock => (false, 3 + 33),
            };
            self.select() * usize::from(!follows) + Cost::transfer(bytes)
        };
        blocks.iter().enumerate().map(block).sum()
    }

    /// Sending a block, without the time that the chip then takes.
    pub fn send(self, len: usize) -> Cost {
        match self {
            Self::Subcommand => Cost::transfer(2 + 2 * (2 + len)) + Cost::transfer(6),
            Self::BlockAccess => Cost::transfer(6 + len),
            Self::SubclassPages => self.select() + Cost::transfer(4 + len),
            Self::ControlBlock => self.select() + Cost::transfer(2 + len) + Cost::transfer(3),
        }
    }

    /// The chip's own time after a write. The paged families document none, and real packs need 100 ms.
    pub fn busy(self) -> Cost {
        Cost::wait(match self {
            Self::Subcommand => 0.4,
            Self::BlockAccess => 20.0,
            Self::SubclassPages | Self::ControlBlock => 100.0,
        })
    }
}
