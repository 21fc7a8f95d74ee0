//! SHA-1 challenges, and writing the key that answers them.

use std::time::Duration;

use sha1::{Digest, Sha1};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::{SHA1_BLOCKS, write_block};
use crate::device::Device;
use crate::device::driver::block_access::BLOCK_ACCESS;
use crate::device::driver::control_block;
use crate::error::{Error, Result};
use crate::keys::Sha1Key;
use crate::link::{Exchanged, Link, corrupt};
use crate::profile::{Family, Security};

const AUTHENTICATE: u8 = 0x2F;
const AUTHENTICATION_KEY: u16 = 0x0037;
/// What the SMBus gauges' manuals allow for a digest.
const DIGEST_TIME: Duration = Duration::from_millis(250);

/// A challenge or a digest as on the wire: least significant byte first.
pub type Message = [u8; 20];

/// A challenge and a chip's answer to it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Response {
    pub challenge: Message,
    pub digest: Message,
}

impl Response {
    /// Whether this key gives the digest, in constant time.
    /// TI's construction is not RFC 2104's HMAC.
    pub fn fits(&self, key: &Sha1Key) -> bool {
        let keyed = |message: Message| -> Message {
            let hash = Sha1::new().chain_update(key).chain_update(message);
            hash.finalize().into()
        };
        let mut message = self.challenge;
        message.reverse();
        let mut expected = keyed(keyed(message));
        expected.reverse();
        expected.ct_eq(&self.digest).into()
    }
}

/// The two ways that the manuals give to hand a 0x44 gauge its key. Not every chip has both.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Route {
    ManufacturerInput,
    BlockAccess,
}

impl Route {
    /// The one to try when this one has failed.
    pub fn other(self) -> Self {
        match self {
            Self::ManufacturerInput => Self::BlockAccess,
            Self::BlockAccess => Self::ManufacturerInput,
        }
    }
}

fn ask_smbus(link: &mut Link, challenge: &Message) -> Exchanged<Vec<u8>> {
    link.smbus_write_block(AUTHENTICATE, challenge)?;
    let mut reply = challenge.to_vec();
    for _ in 0..4 {
        // A chip that has not finished still holds the challenge.
        if reply == challenge {
            link.wait(DIGEST_TIME);
            reply = link.smbus_read_block(AUTHENTICATE, 32)?;
        }
    }
    Ok(reply)
}

impl Device {
    /// Whether this chip has SHA-1 authentication.
    pub(crate) fn authenticates(&self) -> bool {
        self.answer.family != Family::Subcommand
    }

    /// Sends a fresh random challenge. This works on a sealed chip.
    pub(crate) fn challenge(&mut self) -> Result<Response> {
        let mut challenge = Message::default();
        getrandom::fill(&mut challenge).map_err(|cause| {
            Error::refused(format!("the system gives no random numbers: {cause}"))
        })?;
        self.respond(challenge)
    }

    /// The chip's answer to this challenge.
    pub(crate) fn respond(&mut self, challenge: Message) -> Result<Response> {
        self.watch.check()?;
        let digest = |reply: Vec<u8>| {
            (reply.first_chunk().copied()).ok_or_else(|| corrupt("the digest is too short"))
        };
        let digest = if self.answer.family == Family::ControlBlock {
            let sealed = self.refresh_security()? == Security::Sealed;
            // The buffer may still hold the block with the keys.
            self.secretly("authenticate", |_, link| {
                link.retry(|link| digest(control_block::authenticate(link, &challenge, sealed)?))
            })
        } else {
            (self.link.about("authenticate")).retry(|link| digest(ask_smbus(link, &challenge)?))
        }?;
        Ok(Response { challenge, digest })
    }

    /// Writes the SHA-1 key of an SMBus gauge, least significant byte first as the manuals say.
    pub(crate) fn write_sha1_key(&mut self, key: &Sha1Key, route: Route) -> Result<()> {
        let mut wire = Zeroizing::new(*key);
        wire.reverse();
        let family = self.answer.family;
        Ok(self.secretly("write the SHA-1 key", |driver, link| {
            match (family, route) {
                (Family::SubclassPages, _) => {
                    let mut blocks = SHA1_BLOCKS.into_iter().zip(wire.chunks(4));
                    return blocks.try_for_each(|(at, block)| write_block(link, at, block));
                }
                (_, Route::ManufacturerInput) => link.retry(|link| {
                    driver.send(link, AUTHENTICATION_KEY, &[])?;
                    link.smbus_write_block(AUTHENTICATE, wire.as_slice())
                })?,
                (_, Route::BlockAccess) => {
                    let block = [&AUTHENTICATION_KEY.to_le_bytes(), wire.as_slice()].concat();
                    write_block(link, BLOCK_ACCESS, &Zeroizing::new(block))?;
                }
            }
            // The chip works out a digest of its own with the new key.
            link.wait(DIGEST_TIME);
            Ok(())
        })?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::profile::unhex;

    fn holds(key: &str, challenge: &str, digest: &str) {
        let message = |hex: &str| unhex(hex).unwrap().try_into().unwrap();
        let mut key: Sha1Key = unhex(key).unwrap().try_into().unwrap();
        let response = Response {
            challenge: message(challenge),
            digest: message(digest),
        };
        assert!(response.fits(&key));
        key[7] ^= 1;
        assert!(!response.fits(&key));
    }

    #[test]
    fn a_real_bq78350_exchange_holds() {
        holds(
            "01000000000000000000000000000001",
            "C82CA3CA10DEC7268E070A7CF0D1FE8220AAD3B8",
            "ADB2D89D38F6DF5B098850541935F84EC61E0DB3",
        );
    }

    #[test]
    #[ignore = "needs the corpus"]
    fn published_digests_hold() {
        let table = crate::corpus::text("vectors/sha1.tsv");
        let rows: Vec<Vec<&str>> = table
            .lines()
            .skip(1)
            .map(|row| row.split('\t').collect())
            .collect();
        assert!(!rows.is_empty());
        rows.iter().for_each(|row| holds(row[0], row[3], row[4]));
    }
}
