//! Everything that differs between protocol families. Each has a folder that implements
//! [`Protocol`], and `gauge/` holds what the three families of gauges share.
//!
//! No method and no field here has a default, so the compiler lists what a new family must decide.

mod block_access;
pub(super) mod boot_rom;
mod bq769x2;
mod control_block;
pub(super) mod driver;
mod gauge;
pub(super) mod keys;
pub mod otp;
pub(super) mod store;
pub(super) mod stream;
mod subclass_pages;

use std::ops::RangeInclusive;

use super::identify::Probe;
use crate::error::Result;
use crate::formats::flashstream::Exchange;
use crate::keys::Keys;
use crate::profile::{Chip, Family, Memory, Profile};
use driver::Driver;
use keys::{KeyFacts, SealRules};
use store::{Storage, Store};
use stream::StreamRules;

/// One protocol family. It has no state, so it can be asked without a chip.
pub(super) trait Protocol: Sync {
    /// How a chip of this family is found and identified.
    fn probe(&self) -> &'static Probe;

    fn driver(&self, chip: &Chip) -> Box<dyn Driver>;

    fn ports(&self) -> Ports;

    fn procedures(&self) -> Procedures;

    fn key_facts(&self) -> KeyFacts;

    /// Refuses the keys that only this family forbids. `all` is `new` with the keys that stay.
    fn check_keys(&self, chip: &str, new: &Keys, all: &Keys) -> Result<()>;

    /// Whether the chip may answer this line of a stream with a key. `selected` is the code,
    /// address or subclass that the stream chose last.
    fn line_reads_key(&self, profile: &Profile, line: &Exchange, selected: u16) -> bool;

    /// The bytes that these lines of a stream write to the chip's memory.
    fn memory_written(&self, profile: &Profile, lines: &[&Exchange]) -> Memory;
}

pub(super) fn protocol(family: Family) -> &'static dyn Protocol {
    match family {
        Family::Subcommand => &bq769x2::Bq769x2,
        Family::BlockAccess => &block_access::BlockAccess,
        Family::SubclassPages => &subclass_pages::SubclassPages,
        Family::ControlBlock => &control_block::ControlBlock,
    }
}

/// The procedures that several families may share.
pub(super) struct Procedures {
    pub store: &'static dyn Store,
    pub seal: &'static dyn SealRules,
    pub streams: &'static dyn StreamRules,
    /// `None` for a family without one-time memory.
    pub otp: Option<&'static dyn otp::OtpProcedure>,
}

/// How a chip's commands and registers are reached.
pub(super) struct Ports {
    pub link_check: LinkCheck,
    /// What proves a reply while the link check is on, in the words of `selftest`.
    pub checked_reply: &'static str,
    /// The same while it is off. `None` if nothing proves a reply then.
    pub unchecked_reply: Option<&'static str>,
    /// The registers that hold a key, or a window on memory that may still show one.
    pub key_registers: &'static [RangeInclusive<u8>],
    /// The registers where a code in a stream may run as a command.
    pub code_registers: RangeInclusive<u8>,
}

/// The check byte that a family's transfers can carry.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum LinkCheck {
    Pec,
    Crc,
}

impl LinkCheck {
    pub fn name(self) -> &'static str {
        match self {
            Self::Pec => "PEC",
            Self::Crc => "CRC",
        }
    }
}

/// The facts of a chip's family that are known without the chip.
impl Profile {
    pub(super) fn protocol(&self) -> &'static dyn Protocol {
        protocol(self.chip.family)
    }

    pub(crate) fn storage(&self) -> Storage {
        self.protocol().procedures().store.facts().storage
    }

    pub(crate) fn link_check(&self) -> LinkCheck {
        self.protocol().ports().link_check
    }

    /// What proves a reply, with the link check on or off. `None` if nothing does.
    pub(crate) fn reply_proof(&self, is_checked: bool) -> Option<&'static str> {
        let ports = self.protocol().ports();
        is_checked
            .then_some(ports.checked_reply)
            .or(ports.unchecked_reply)
    }

    pub(crate) fn seal_rules(&self) -> &'static dyn SealRules {
        self.protocol().procedures().seal
    }

    /// Whether the chip has SHA-1 authentication.
    pub(crate) fn has_authentication(&self) -> bool {
        self.protocol().key_facts().authenticator.is_some()
    }
}
