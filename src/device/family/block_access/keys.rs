//! SecurityKeys and AuthenticationKey (SLUUA04B 11.1.33 and 11.1.34).

use zeroize::Zeroizing;

use super::BlockAccess;
use super::driver::BLOCK_ACCESS;
use crate::device::Device;
use crate::device::family::gauge::smbus::{self, AUTHENTICATE, DIGEST_TIME, write_key_block};
use crate::device::family::keys::{Authenticator, KeyCommands, KeyOrder, Route};
use crate::device::keys::{Message, alike_keys};
use crate::effects::Permit;
use crate::error::Result;
use crate::keys::{Key, Keys, Sha1Key};
use crate::link::Link;
use crate::profile::Source;

const SECURITY_KEYS: u16 = 0x0035;
const AUTHENTICATION_KEY: u16 = 0x0037;

/// Whether the chip answers SecurityKeys, which it does only in full access.
pub fn shows_keys(device: &mut Device) -> Result<bool> {
    match BlockAccess.read(device).map(Zeroizing::new) {
        Ok(reply) => Ok(reply.len() >= 8 && reply.iter().any(|&byte| byte != 0)),
        Err(error) if error.is_transient() => Ok(false),
        Err(error) => Err(error),
    }
}

/// The keys that follow the first two on later firmware, such as the one that forces a permanent
/// fail. The chip takes all of its keys in one block (SLUUCH2, "Security Keys").
fn further_keys(device: &mut Device) -> Result<Zeroizing<Vec<u8>>> {
    if !device.profile.chip.further_keys {
        return Ok(Zeroizing::default());
    }
    let all = Zeroizing::new(BlockAccess.read(device)?);
    Ok(Zeroizing::new(all.get(8..).unwrap_or_default().to_vec()))
}

impl KeyCommands for BlockAccess {
    fn read(&self, device: &mut Device) -> Result<Vec<u8>> {
        Ok(device.secretly("read SecurityKeys", |driver, link| {
            let mut read = |link: &mut Link| driver.fetch(link, Source::Sub(SECURITY_KEYS), 8);
            let keys = if link.checked {
                read(link)
            } else {
                link.agreed(read)
            };
            // Another reply must replace the keys, or a lost request would bring them out again.
            driver.security(link).and(keys)
        })?)
    }

    fn check_beside_others(&self, device: &mut Device, new: &Keys) -> Result<()> {
        let others = further_keys(device)?;
        let is_taken = |[first, _]: Key| {
            (others.chunks(4)).any(|other| other.starts_with(&first.to_le_bytes()))
        };
        if [new.unseal, new.full_access]
            .into_iter()
            .flatten()
            .any(is_taken)
        {
            let how = "a new key starts with the same word as one of the chip's further keys";
            return Err(alike_keys(how, device.profile.name()));
        }
        Ok(())
    }

    fn write(&self, device: &mut Device, _: Permit, keys: &Keys, held: &Keys) -> Result<()> {
        let changed = keys.differing_from(held);
        if changed.unseal.or(changed.full_access).is_none() {
            return Ok(());
        }
        let all = keys.or(held);
        let mut block = Zeroizing::new(Vec::with_capacity(64));
        block.extend(SECURITY_KEYS.to_le_bytes());
        for key in [all.unseal, all.full_access].into_iter().flatten() {
            block.extend(KeyOrder::AsSent.to_bytes(key));
        }
        block.extend(further_keys(device)?.iter());
        Ok(device.secretly("write the keys", |_, link| {
            write_key_block(link, BLOCK_ACCESS, &block)
        })?)
    }

    /// The manuals give two ways: through ManufacturerInput, and in one block.
    fn write_sha1(
        &self,
        device: &mut Device,
        _: Permit,
        wire: &Sha1Key,
        route: Route,
    ) -> Result<()> {
        Ok(device.secretly("write the SHA-1 key", |driver, link| {
            match route {
                Route::First => link.retry(|link| {
                    driver.send(link, AUTHENTICATION_KEY, &[])?;
                    link.smbus_write_block(AUTHENTICATE, wire)
                })?,
                Route::Second => {
                    let block = [&AUTHENTICATION_KEY.to_le_bytes(), wire.as_slice()].concat();
                    write_key_block(link, BLOCK_ACCESS, &Zeroizing::new(block))?;
                }
            }
            // The chip works out a digest of its own with the new key.
            link.wait(DIGEST_TIME);
            Ok(())
        })?)
    }
}

impl Authenticator for BlockAccess {
    fn digest(&self, device: &mut Device, challenge: &Message) -> Result<Message> {
        smbus::digest(device, challenge)
    }

    /// A bq78350 has it in flash, outside the table of settings.
    fn shown_key(&self, device: &mut Device) -> Result<Option<Sha1Key>> {
        let mut ranges = device.profile.chip.secret_ranges.iter().copied();
        let span = ranges.find(|span| span.len() == size_of::<Sha1Key>());
        span.map_or(Ok(None), |span| device.read_sha1_key(span))
    }
}
