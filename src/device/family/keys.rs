//! What a family has to say about its keys and its seal.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::device::Device;
use crate::device::keys::Message;
use crate::effects::Permit;
use crate::error::Result;
use crate::keys::{Keys, Sha1Key};
use crate::profile::{Memory, Profile, Security};

pub struct KeyFacts {
    pub seal_code: u16,
    /// How long the chip ignores keys after a wrong one, or waits for a key's second word.
    pub lock_out: Duration,
    /// How long the chip may ignore keys after it was sealed.
    pub deaf_after_seal: Duration,
    /// A command must wait out that time before it ends, or the next one's right key would fail.
    pub waits_before_closing: bool,
    pub storage: KeyStorage,
    /// A key stays in the transfer buffer after it was read, where a short reply would show it.
    pub key_stays_in_buffer: bool,
    pub has_pf_clear_key: bool,
    /// Words that run as a command even where the profile does not list them.
    pub reserved_words: &'static [u16],
    /// Words that select a place in memory. The range of the profile's `memory` does so too.
    pub address_words: Option<RangeInclusive<u16>>,
    pub authenticator: Option<&'static dyn Authenticator>,
    /// The name of a unit's identity and how to read it, where the profile has no reading for it.
    pub identity: Option<(&'static str, Question<Vec<u8>>)>,
    /// Another test for full access, where the status register cannot be trusted to show it.
    pub has_full_access: Option<Question<bool>>,
}

pub type Question<T> = fn(&mut Device) -> Result<T>;

/// Where a chip keeps its keys.
pub enum KeyStorage {
    /// In `len` bytes of settings: the unseal key, the full-access key, and any SHA-1 key.
    Rows { len: usize, order: KeyOrder },
    /// Behind commands that take and give their bytes in [`KeyOrder::AsSent`].
    Commands(&'static dyn KeyCommands),
}

/// How the two words of a key lie in four bytes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum KeyOrder {
    /// The first word and then the second, each with its low byte first.
    AsSent,
    Reversed,
}

pub trait KeyCommands {
    /// Four bytes for each of the unseal key, the full-access key and any permanent-fail key.
    fn read(&self, device: &mut Device) -> Result<Vec<u8>>;

    /// Refuses `new` keys that the chip could not tell from a key that gaugectl does not change.
    fn check_beside_others(&self, _device: &mut Device, _new: &Keys) -> Result<()> {
        Ok(())
    }

    /// Writes the two-word keys that differ from `held`.
    fn write(&self, device: &mut Device, permit: Permit, keys: &Keys, held: &Keys) -> Result<()>;

    /// Writes the SHA-1 key. `wire` has its least significant byte first.
    fn write_sha1(
        &self,
        device: &mut Device,
        permit: Permit,
        wire: &Sha1Key,
        route: Route,
    ) -> Result<()>;
}

/// A family may have two ways to write a SHA-1 key, of which a chip has only one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Route {
    First,
    Second,
}

pub trait Authenticator {
    /// The chip's digest of a challenge. This works on a sealed chip.
    fn digest(&self, device: &mut Device, challenge: &Message) -> Result<Message>;

    /// The bytes of the SHA-1 key, if the chip shows them. Only a challenge tells their order.
    fn shown_key(&self, device: &mut Device) -> Result<Option<Sha1Key>>;
}

/// What a seal would do that cannot be undone. The text explains it to the user.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SealRisk {
    /// The chip starts up sealed from then on, but its keys still open it.
    StartsSealed(&'static str),
    /// It may be that no key opens the chip again.
    Permanent(&'static str),
}

pub trait SealRules {
    fn risk(&self, device: &mut Device) -> Result<Option<SealRisk>>;

    /// The same for a chip with these settings, as far as it is known without the chip.
    fn foreseen_risk(&self, profile: &Profile, memory: &Memory) -> Option<SealRisk>;

    /// Whether the chip will start up sealed, if that is known without opening or resetting it.
    fn sealed_at_power_up(&self, device: &mut Device) -> Result<Option<bool>>;

    /// That answer in words.
    fn describe_power_up(&self, sealed: Option<bool>) -> &'static str;

    /// Why a right key may still not lead to `level`.
    fn why_key_may_fail(&self, level: Security) -> Option<&'static str>;
}
