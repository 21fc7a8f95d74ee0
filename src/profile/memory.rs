//! Addresses in a chip's RAM or data flash, and a sparse copy of its bytes.

use std::collections::BTreeMap;
use std::fmt;

use serde::Deserialize;

/// A place in data memory. On chips with subclasses, the subclass is the high byte.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize)]
pub struct Address(pub u16);

impl Address {
    pub fn in_subclass(subclass: u8, offset: u8) -> Self {
        Self(u16::from_be_bytes([subclass, offset]))
    }

    pub fn subclass(self) -> u8 {
        self.0.to_be_bytes()[0]
    }

    /// The offset within the subclass.
    pub fn offset(self) -> u8 {
        self.0.to_be_bytes()[1]
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "0x{:04X}", self.0)
    }
}

/// A run of addresses, both ends included.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(from = "(Address, Address)")]
pub struct Span {
    pub first: Address,
    pub last: Address,
}

impl From<(Address, Address)> for Span {
    fn from((first, last): (Address, Address)) -> Self {
        Self { first, last }
    }
}

impl Span {
    /// `len` bytes from `first`: at least one, and no further than the last address.
    pub fn new(first: Address, len: usize) -> Self {
        let more = u16::try_from(len.saturating_sub(1)).unwrap_or(u16::MAX);
        Self {
            first,
            last: Address(first.0.saturating_add(more)),
        }
    }

    pub(crate) fn len(self) -> usize {
        (self.first.0..=self.last.0).len()
    }

    pub fn addresses(self) -> impl DoubleEndedIterator<Item = Address> + Clone {
        (self.first.0..=self.last.0).map(Address)
    }

    pub fn contains(self, address: Address) -> bool {
        (self.first..=self.last).contains(&address)
    }

    pub fn overlaps(self, other: Span) -> bool {
        self.first <= other.last && other.first <= self.last
    }
}

/// The bytes known at some addresses. A byte that was never read is absent, not zero.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Memory(BTreeMap<Address, u8>);

impl Memory {
    pub fn put(&mut self, first: Address, bytes: &[u8]) {
        self.0
            .extend((first.0..=u16::MAX).map(Address).zip(bytes.iter().copied()));
    }

    pub fn byte(&self, address: Address) -> Option<u8> {
        self.0.get(&address).copied()
    }

    /// The bytes of a span, if all are known.
    pub fn get(&self, span: Span) -> Option<Vec<u8>> {
        span.addresses().map(|address| self.byte(address)).collect()
    }

    /// Whether every byte of a span is known, and is 0.
    pub fn is_zero(&self, span: Span) -> bool {
        span.addresses()
            .all(|address| self.byte(address) == Some(0))
    }

    /// Takes over every byte of `newer`.
    pub fn overlay(&mut self, newer: &Memory) {
        self.0.extend(&newer.0);
    }

    /// The known bytes within these spans.
    pub fn only(&self, spans: impl IntoIterator<Item = Span>) -> Memory {
        let addresses = spans.into_iter().flat_map(Span::addresses);
        addresses
            .filter_map(|address| Some((address, self.byte(address)?)))
            .collect()
    }

    /// The bytes that `other` lacks or has another value for.
    pub fn differing_from(&self, other: &Memory) -> Memory {
        self.iter()
            .filter(|&(address, byte)| other.byte(address) != Some(byte))
            .collect()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = (Address, u8)> + '_ {
        self.0.iter().map(|(&address, &byte)| (address, byte))
    }

    /// Each unbroken run of known bytes, lowest first.
    pub fn runs(&self) -> Vec<(Address, Vec<u8>)> {
        let mut runs: Vec<(Address, Vec<u8>)> = Vec::new();
        for (address, byte) in self.iter() {
            match runs.last_mut() {
                Some((first, bytes)) if usize::from(address.0 - first.0) == bytes.len() => {
                    bytes.push(byte)
                }
                _ => runs.push((address, vec![byte])),
            }
        }
        runs
    }

    /// The places of [`Memory::runs`].
    pub fn spans(&self) -> Vec<Span> {
        self.runs()
            .iter()
            .map(|(first, bytes)| Span::new(*first, bytes.len()))
            .collect()
    }
}

impl FromIterator<(Address, u8)> for Memory {
    fn from_iter<I: IntoIterator<Item = (Address, u8)>>(bytes: I) -> Self {
        Self(bytes.into_iter().collect())
    }
}
