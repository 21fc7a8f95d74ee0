//! Where each family keeps its keys: reading them, and writing those that are no settings.

mod authenticate;
mod derive;
mod keyring;

use std::time::Duration;

use zeroize::Zeroizing;

use super::driver::block_access::BLOCK_ACCESS;
pub use authenticate::{Response, Route};
pub(super) use keyring::Keyring;

use super::Device;
use crate::bus::Fault;
use crate::error::{Error, Result};
use crate::keys::{Key, Keys, Sha1Key};
use crate::link::{Exchanged, Link, corrupt};
use crate::profile::{Family, Kind, Memory, Security, Source, Span};

/// The 0x44 gauges' two access keys, each word low byte first.
const SECURITY_KEYS: u16 = 0x0035;
/// A bq20z45's blocks of four bytes: unseal, full access and permanent-fail clear.
const KEY_BLOCKS: [u8; 3] = [0x60, 0x61, 0x62];
/// And its SHA-1 key.
const SHA1_BLOCKS: [u8; 4] = [0x63, 0x64, 0x65, 0x66];
/// A key goes to flash, for which no time is documented.
const FLASH_TIME: Duration = Duration::from_millis(100);
const FLASH_DEADLINE: Duration = Duration::from_millis(500);

/// How a family lays a key's two words out in four bytes. Each is its own inverse.
fn layout(family: Family) -> [usize; 4] {
    match family {
        // One big-endian number, whose low word is sent first.
        Family::ControlBlock => [3, 2, 1, 0],
        _ => [0, 1, 2, 3],
    }
}

fn to_bytes(family: Family, key: Key) -> [u8; 4] {
    let ([a, b], [c, d]) = (key[0].to_le_bytes(), key[1].to_le_bytes());
    layout(family).map(|at| [a, b, c, d][at])
}

fn from_bytes(family: Family, bytes: [u8; 4]) -> Key {
    let [a, b, c, d] = layout(family).map(|at| bytes[at]);
    [u16::from_le_bytes([a, b]), u16::from_le_bytes([c, d])]
}

/// Reads blocks of four bytes. None says which it is, so each is read twice.
fn read_blocks(link: &mut Link, commands: &[u8]) -> Exchanged<Vec<u8>> {
    let mut bytes = Vec::with_capacity(4 * commands.len());
    for &command in commands {
        bytes.extend(
            link.agreed(|link| match link.smbus_read_block(command, 4)? {
                block if block.len() == 4 => Ok(block),
                _ => Err(corrupt("the key has the wrong length")),
            })?,
        );
    }
    Ok(bytes)
}

/// Writes a block that may be written twice, and gives the flash its time.
fn write_block(link: &mut Link, command: u8, block: &[u8]) -> Exchanged<()> {
    link.retry(|link| {
        let sent = link.smbus_write_block(command, block);
        link.wait(FLASH_TIME);
        sent
    })?;
    link.expect_busy(FLASH_DEADLINE);
    Ok(())
}

impl Device {
    /// Whether keys are rows of the profile, which the write path can change.
    pub(crate) fn keys_are_settings(&self) -> bool {
        matches!(
            self.answer.family,
            Family::Subcommand | Family::ControlBlock
        )
    }

    /// The rows that hold the unseal key, the full-access key and any SHA-1 key, in that order.
    fn key_span(&self) -> Result<Span> {
        let rows = self
            .profile
            .placed()
            .filter(|(p, _)| p.kind == Kind::Secret);
        let len = if self.is_volatile() { 8 } else { 24 };
        let addresses: Vec<_> = rows.flat_map(|(_, span)| span.addresses()).collect();
        (addresses.iter().min().map(|&first| Span::new(first, len)))
            .filter(|span| span.addresses().all(|at| addresses.contains(&at)))
            .ok_or_else(|| {
                let name = self.profile.name();
                Error::refused(format!("the {name} profile does not place the keys"))
            })
    }

    /// These keys as the bytes of their rows.
    pub(crate) fn keys_as_memory(&self, keys: &Keys) -> Result<Memory> {
        let family = self.answer.family;
        let bytes = [keys.unseal, keys.full_access]
            .into_iter()
            .flat_map(|key| key.map_or([None; 4], |key| to_bytes(family, key).map(Some)))
            .chain(keys.authentication.into_iter().flatten().map(Some));
        let placed = self.key_span()?.addresses().zip(bytes);
        Ok(placed.filter_map(|(at, byte)| Some((at, byte?))).collect())
    }

    fn read_security_keys(&mut self) -> Exchanged<Vec<u8>> {
        self.secretly("read SecurityKeys", |driver, link| {
            let mut read = |link: &mut Link| driver.fetch(link, Source::Sub(SECURITY_KEYS), 8);
            let keys = match link.checked {
                true => read(link),
                false => link.agreed(read),
            };
            // Until another reply takes its place, a lost request would bring this one out again.
            driver.security(link).and(keys)
        })
    }

    /// Whether a 0x44 gauge answers SecurityKeys.
    pub(super) fn shows_keys(&mut self) -> Result<bool> {
        match self.read_security_keys().map(Zeroizing::new) {
            Ok(reply) => Ok(reply.len() >= 8 && reply.iter().any(|&byte| byte != 0)),
            Err(error) if matches!(error.fault, Fault::Nack | Fault::Corrupt) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    /// A BQ769x2's short replies leave the rest of its buffer as it was, so keys must not stay
    /// there.
    pub(super) fn flush_keys(&mut self) -> Result<()> {
        let first = self.profile.placed().map(|(_, span)| span).min();
        let harmless = first.filter(|&first| self.is_volatile() && !self.read_shows_key(first));
        self.read(harmless).map(drop)
    }

    /// The keys of two words that the chip holds, read afresh. This needs full access.
    pub(crate) fn held_keys(&mut self) -> Result<Keys> {
        self.require(Security::FullAccess)?;
        let family = self.answer.family;
        let bytes = Zeroizing::new(match family {
            Family::BlockAccess => self.read_security_keys()?,
            Family::SubclassPages => {
                self.secretly("read the keys", |_, link| read_blocks(link, &KEY_BLOCKS))?
            }
            Family::Subcommand | Family::ControlBlock => {
                let span = self.key_span()?;
                let memory = self.read([span])?;
                memory.get(span).unwrap_or_default()
            }
        });
        let mut pairs = (bytes.as_chunks().0.iter()).map(|&bytes| from_bytes(family, bytes));
        let held = Keys {
            unseal: pairs.next(),
            full_access: pairs.next(),
            pf_clear: pairs.next().filter(|_| family == Family::SubclassPages),
            authentication: None,
        };
        // A chip that a reset has sealed may answer with zeros, or with what was asked before.
        if held.full_access.is_none() || self.refresh_security()? != Security::FullAccess {
            return Err(Error::bad_reply("the chip does not show its keys"));
        }
        self.access.keys.shown(&held);
        Ok(held)
    }

    /// Refuses where the key that unsealed the chip reads back with its bytes in another order:
    /// a new one would then not be the key that its owner believes.
    pub(crate) fn check_key_order(&self, held: &Keys) -> Result<()> {
        let sorted = |key: Key| {
            let mut bytes = to_bytes(self.answer.family, key);
            bytes.sort_unstable();
            bytes
        };
        match self.access.keys.unsealed_by.zip(held.unseal) {
            Some((sent, shown)) if sent != shown && sorted(sent) == sorted(shown) => {
                Err(Error::refused(
                    "this chip stores its keys in another byte order than its family does, so \
                     changing them could lock it",
                ))
            }
            _ => Ok(()),
        }
    }

    /// The bytes of the SHA-1 key where the chip shows them. Only a challenge tells their order.
    pub(crate) fn shown_sha1_key(&mut self) -> Result<Option<Sha1Key>> {
        let span = match self.answer.family {
            Family::SubclassPages => {
                let read = |link: &mut Link| read_blocks(link, &SHA1_BLOCKS);
                let bytes = self.secretly("read the SHA-1 key", |_, link| read(link))?;
                return Ok(Zeroizing::new(bytes).last_chunk().copied());
            }
            Family::ControlBlock => Some(self.key_span()?),
            _ => (self.profile.chip.secret_ranges.iter().copied()).find(|span| span.len() == 16),
        };
        let memory = self.read(span)?;
        let bytes = span.and_then(|span| memory.get(span)).map(Zeroizing::new);
        Ok(bytes.and_then(|bytes| bytes.last_chunk().copied()))
    }

    /// Writes those keys of two words that differ from `held`, on a chip that takes them by
    /// command.
    pub(crate) fn write_keys(&mut self, keys: &Keys, held: &Keys) -> Result<()> {
        let (family, changed) = (self.answer.family, keys.differing_from(held));
        Ok(self.secretly("write the keys", |_, link| {
            if family == Family::SubclassPages {
                for (command, (_, key)) in KEY_BLOCKS.into_iter().zip(changed.pairs()) {
                    key.map_or(Ok(()), |key| {
                        write_block(link, command, &to_bytes(family, key))
                    })?;
                }
            } else if changed.unseal.or(changed.full_access).is_some() {
                let all = keys.or(held);
                let pairs = [all.unseal, all.full_access].into_iter().flatten();
                let bytes = pairs.flat_map(|key| to_bytes(family, key));
                let block: Vec<u8> = SECURITY_KEYS
                    .to_le_bytes()
                    .into_iter()
                    .chain(bytes)
                    .collect();
                write_block(link, BLOCK_ACCESS, &Zeroizing::new(block))?;
            }
            Ok(())
        })?)
    }
}
