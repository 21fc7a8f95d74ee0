//! Reading and writing a chip's RAM or data flash, a block at a time.

use std::collections::BTreeSet;

use super::Device;
use super::driver::{Grain, UpdateMode, page_of};
use crate::error::{Code, Error, Result};
use crate::profile::{Address, Family, Memory, Security, Span};

impl Device {
    /// Whether settings live in RAM, behind CONFIG_UPDATE, and are lost on a reset.
    pub(crate) fn is_volatile(&self) -> bool {
        self.answer.family == Family::Subcommand
    }

    /// Reads these spans afresh. The result holds the whole blocks around them.
    pub(crate) fn read(&mut self, spans: impl IntoIterator<Item = Span>) -> Result<Memory> {
        let spans: Vec<Span> = spans.into_iter().collect();
        if spans.is_empty() {
            return Ok(Memory::default());
        }
        self.despite_reset(|device| device.read_proven(&spans))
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
        let names_keys = self.profile.placed().any(|(p, span)| {
            p.kind == crate::profile::Kind::Secret && wanted.contains(&span.first)
        });
        self.require(if names_keys {
            Security::FullAccess
        } else {
            Security::Unsealed
        })?;
        let (mut memory, mut previous) = (Memory::default(), None);
        for (done, &address) in wanted.iter().enumerate() {
            if memory.byte(address).is_some() {
                continue;
            }
            self.watch.step("reading", done, wanted.len())?;
            let block = self.driver.block_for(address, previous);
            let meaning = format!("read {}", self.place(block.first));
            let bytes = self.masked(block, meaning, |driver, link| {
                driver.read_block(link, block, previous)
            })?;
            memory.put(block.first, &bytes);
            if memory.byte(address).is_none() {
                let message = format!(
                    "the chip has no {}, which the {} profile needs",
                    self.place(address),
                    self.profile.name()
                );
                return Err(Error::wrong_firmware(message).hint(super::guard::IMPORT_HINT));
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
        self.secrets.iter().any(|secret| secret.overlaps(span))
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
    pub(crate) fn group(&self, spans: &[Span], goal: &Memory, filler: &Memory) -> Vec<Memory> {
        let grain = self.driver.grain(&self.link);
        let pieces = spans.iter().flat_map(|&span| match grain {
            Grain::Run(most) if span.len() <= most => vec![span],
            _ => span
                .addresses()
                .map(|address| Span::new(address, 1))
                .collect(),
        });
        let mut groups: Vec<(Span, Memory)> = Vec::new();
        for piece in pieces {
            let joined = groups.last_mut().and_then(|(span, bytes)| {
                let gap = (span.last.0..piece.first.0).skip(1).map(Address);
                let bridge: Memory = match grain {
                    Grain::Page => {
                        (page_of(span.first) == page_of(piece.first)).then(Memory::default)?
                    }
                    Grain::Run(most) if !Span::new(span.first, most).contains(piece.last) => {
                        return None;
                    }
                    Grain::Run(_) => gap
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
    pub(crate) fn write_group(&mut self, bytes: &Memory) -> Result<()> {
        let spans = bytes.spans();
        let (Some(first), Some(last)) = (spans.first(), spans.last()) else {
            return Ok(());
        };
        let touched = match self.driver.grain(&self.link) {
            Grain::Page => page_of(first.first),
            Grain::Run(_) => Span {
                first: first.first,
                last: last.last,
            },
        };
        self.scales = None;
        let meaning = format!("write {}", self.place(first.first));
        self.masked(touched, meaning, |driver, link| {
            driver.write_block(link, bytes)
        })
    }

    /// Where the chip stands with CONFIG_UPDATE; `None` on a chip without it. Fails if a reset has
    /// undone a write of ours.
    pub(crate) fn update_mode(&mut self) -> Result<Option<UpdateMode>> {
        let mode = self.driver.update_mode(&mut self.link)?;
        let Some(backup) = self
            .unburnt
            .take_if(|_| mode == Some(UpdateMode::AfterReset))
        else {
            return Ok(mode);
        };
        let message = format!(
            "the chip has reset and lost the settings in its RAM. The backup from before the last \
             write is {}",
            backup.display()
        );
        Err(Error::new(Code::MayBeChanged, message)
            .hint("check its supply, run `gaugectl restore`, and do the job again"))
    }

    /// Enters or leaves CONFIG_UPDATE, in which the FETs are off. Does nothing on a flash gauge.
    pub(crate) fn set_updating(&mut self, updating: bool) -> Result<()> {
        if updating {
            // Whoever enters answers for RAM from here on.
            self.unburnt = None;
        }
        if !self.driver.set_updating(&mut self.link, updating)? {
            return Err(match updating {
                true => Error::refused("the chip does not enter CONFIG_UPDATE")
                    .hint("it needs full access, and Security Settings.LOCK_CFG clear"),
                false => {
                    Error::bad_reply("the chip does not leave CONFIG_UPDATE, so its FETs are off")
                }
            });
        }
        // Security Settings can seal the chip as it leaves.
        if self.is_volatile() && !updating {
            self.refresh_security()?;
        }
        Ok(())
    }

    /// An address as TI's documents give it.
    pub(crate) fn place(&self, address: Address) -> String {
        self.profile.chip.place(address)
    }

    /// Runs an exchange on a span, hidden from the trace if a key lies in it.
    fn masked<T>(
        &mut self,
        span: Span,
        meaning: String,
        exchange: impl FnOnce(
            &mut dyn super::driver::Driver,
            &mut crate::link::Link,
        ) -> crate::link::Exchanged<T>,
    ) -> Result<T> {
        self.link.secret = self.holds_key(span);
        let result = exchange(self.driver.as_mut(), self.link.about(meaning));
        self.link.secret = false;
        Ok(result?)
    }
}
