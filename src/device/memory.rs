//! Reading and writing a chip's RAM or data flash, a block at a time.

use std::collections::BTreeSet;

use super::Device;
use super::family::driver::{WriteUnit, page_of};
use crate::effects::Permit;
use crate::error::Result;
use crate::profile::{Address, Kind, Memory, Security, Span};

impl Device {
    /// Reads these spans afresh. The result holds the whole blocks around them.
    pub(crate) fn read(&mut self, spans: impl IntoIterator<Item = Span>) -> Result<Memory> {
        let spans: Vec<Span> = spans.into_iter().collect();
        if spans.is_empty() {
            return Ok(Memory::default());
        }
        self.retry_after_reset(|device| device.read_proven(&spans))
    }

    /// Adds to `memory` what it lacks of these spans.
    pub(crate) fn read_missing(
        &mut self,
        memory: &mut Memory,
        spans: impl IntoIterator<Item = Span>,
    ) -> Result<()> {
        let missing: Vec<Span> = spans
            .into_iter()
            .filter(|&span| memory.get(span).is_none())
            .collect();
        let mut all = self.read(missing)?;
        all.overlay(memory);
        *memory = all;
        Ok(())
    }

    /// Reads without proof that the profile's names fit these addresses.
    pub(crate) fn read_unchecked(&mut self, spans: &[Span]) -> Result<Memory> {
        let wanted: BTreeSet<Address> = spans.iter().flat_map(|span| span.addresses()).collect();
        // Where keys are rows, a chip short of full access may show zeros for them and say nothing.
        let names_keys = self
            .profile
            .placed()
            .any(|(p, span)| p.kind == Kind::Secret && wanted.contains(&span.first));
        self.require(if names_keys {
            Security::FullAccess
        } else {
            Security::Unsealed
        })?;
        let mut memory = Memory::default();
        let mut previous = None;
        for (done, &address) in wanted.iter().enumerate() {
            if memory.byte(address).is_some() {
                continue;
            }
            self.watch.step("reading", done, wanted.len())?;
            let block = self.driver.block_for(address, previous);
            let meaning = format!("read {}", self.place(block.first));
            let bytes = self.exchange(&meaning, self.holds_key(block), |driver, link| {
                driver.read_block(link, block, previous)
            })?;
            memory.put(block.first, &bytes);
            if memory.byte(address).is_none() {
                let message = format!(
                    "the chip has no {}, which the {} profile needs",
                    self.place(address),
                    self.profile.name()
                );
                return Err(self.no_map(message));
            }
            previous = Some(block);
        }
        if previous.is_some_and(|last| self.holds_key(last)) {
            self.flush_keys()?;
        }
        self.watch.done();
        Ok(memory)
    }

    fn holds_key(&self, span: Span) -> bool {
        self.keys_may_have_moved() || self.secrets.iter().any(|secret| secret.overlaps(span))
    }

    /// Whether reading this span alone could put a key on the wire, in the blocks around it.
    pub(crate) fn read_shows_key(&self, span: Span) -> bool {
        [span.first, span.last]
            .into_iter()
            .any(|address| self.holds_key(self.driver.block_for(address, None)))
    }

    /// Groups these spans of `goal`, lowest first, into the fewest writes, splitting a span only
    /// where the protocol must. Between two spans a write may carry bytes of `filler`, which the
    /// chip already holds; it never carries any other.
    pub(super) fn group(&self, spans: &[Span], goal: &Memory, filler: &Memory) -> Vec<Memory> {
        let write_unit = self.driver.write_unit(&self.link);
        let pieces = spans.iter().flat_map(|&span| match write_unit {
            WriteUnit::Run(most) if span.len() <= most => vec![span],
            _ => span
                .addresses()
                .map(|address| Span::new(address, 1))
                .collect(),
        });
        let mut groups: Vec<(Span, Memory)> = Vec::new();
        for piece in pieces {
            let joined = groups.last_mut().and_then(|(span, bytes)| {
                let gap = (span.last.0..piece.first.0).skip(1).map(Address);
                let bridge: Memory = match write_unit {
                    WriteUnit::Page => {
                        (page_of(span.first) == page_of(piece.first)).then(Memory::default)?
                    }
                    WriteUnit::Run(most) if !Span::new(span.first, most).contains(piece.last) => {
                        return None;
                    }
                    WriteUnit::Run(_) => gap
                        .map(|at| Some((at, filler.byte(at)?)))
                        .collect::<Option<_>>()?,
                };
                bytes.overlay(&bridge);
                bytes.overlay(&goal.only([piece]));
                span.last = piece.last;
                Some(())
            });
            if joined.is_none() {
                groups.push((piece, goal.only([piece])));
            }
        }
        groups.into_iter().map(|(_, bytes)| bytes).collect()
    }

    /// Writes one group. Only the write path calls this: it backs up first and reads back after.
    pub(super) fn write_group(&mut self, _: Permit, bytes: &Memory) -> Result<()> {
        let spans = bytes.spans();
        let (Some(first), Some(last)) = (spans.first(), spans.last()) else {
            return Ok(());
        };
        let touched = match self.driver.write_unit(&self.link) {
            WriteUnit::Page => page_of(first.first),
            WriteUnit::Run(_) => Span {
                first: first.first,
                last: last.last,
            },
        };
        self.scales = None;
        let meaning = format!("write {}", self.place(first.first));
        Ok(
            self.exchange(&meaning, self.holds_key(touched), |driver, link| {
                driver.write_block(link, bytes)
            })?,
        )
    }

    /// An address as TI's documents give it.
    pub(crate) fn place(&self, address: Address) -> String {
        self.profile.chip.place(address)
    }
}
