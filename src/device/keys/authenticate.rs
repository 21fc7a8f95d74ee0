//! Finding out, by a SHA-1 challenge, which key a chip holds.

use sha1::{Digest, Sha1};
use subtle::ConstantTimeEq;

use crate::device::Device;
use crate::device::family::keys::Authenticator;
use crate::error::{Error, Result};
use crate::keys::Sha1Key;
use crate::link::{Exchanged, corrupt};
use crate::profile::Profile;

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

/// The digest at the start of a reply.
pub fn digest_in(reply: &[u8]) -> Exchanged<Message> {
    let digest = reply.first_chunk().copied();
    digest.ok_or_else(|| corrupt("the digest is too short"))
}

impl Profile {
    pub(super) fn authenticator(&self) -> Result<&'static dyn Authenticator> {
        let lacks = || Error::refused(format!("a {} has no SHA-1 authentication", self.name()));
        self.protocol().key_facts().authenticator.ok_or_else(lacks)
    }

    /// Refuses a chip that has no SHA-1 authentication.
    pub(crate) fn check_authentication(&self) -> Result<()> {
        self.authenticator().map(drop)
    }
}

impl Device {
    /// The index of the first of these keys that the chip holds, and the answer that decided it.
    /// This works on a sealed chip.
    pub(crate) fn which_key(&mut self, keys: &[Sha1Key]) -> Result<(Option<usize>, Response)> {
        let mut ask = || -> Result<(Option<usize>, Response)> {
            let mut challenge = Message::default();
            getrandom::fill(&mut challenge).map_err(|cause| {
                Error::refused(format!("the system gives no random numbers: {cause}"))
            })?;
            let response = self.respond(challenge)?;
            Ok((keys.iter().position(|key| response.fits(key)), response))
        };
        match ask()? {
            // A damaged challenge spoils a good chip's digest, but never makes a wrong key fit.
            (None, _) => ask(),
            found => Ok(found),
        }
    }

    /// The chip's answer to this challenge.
    pub(super) fn respond(&mut self, challenge: Message) -> Result<Response> {
        self.watch.check()?;
        let digest = self.profile.authenticator()?.digest(self, &challenge)?;
        Ok(Response { challenge, digest })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn holds(key: &str, challenge: &str, digest: &str) {
        let message = |text: &str| hex::decode(text).unwrap().try_into().unwrap();
        let mut key: Sha1Key = hex::decode(key).unwrap().try_into().unwrap();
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
        for row in rows {
            holds(row[0], row[3], row[4]);
        }
    }
}
