//! The bq40z60, bq78350 and their siblings: SMBus, with data flash through command 0x44.

mod driver;
mod keys;

pub use driver::{BLOCK_ACCESS, identify};

use super::driver::Driver;
use super::gauge::{self, smbus};
use super::keys::{KeyFacts, KeyStorage};
use super::{Ports, Procedures, Protocol};
use crate::device::identify::Probe;
use crate::device::keys::alike_keys;
use crate::error::Result;
use crate::formats::flashstream::Exchange;
use crate::keys::Keys;
use crate::profile::{Address, Chip, Memory, Profile};

pub struct BlockAccess;

impl Protocol for BlockAccess {
    fn probe(&self) -> &'static Probe {
        &smbus::PROBE
    }

    fn driver(&self, chip: &Chip) -> Box<dyn Driver> {
        Box::new(driver::BlockAccessDriver::new(chip.memory))
    }

    fn ports(&self) -> Ports {
        smbus::ports(&[])
    }

    fn procedures(&self) -> Procedures {
        gauge::PROCEDURES
    }

    fn key_facts(&self) -> KeyFacts {
        KeyFacts {
            // SLUUA04B 11.1.32.
            seal_code: 0x0030,
            lock_out: gauge::LOCK_OUT,
            deaf_after_seal: gauge::DEAF_AFTER_SEAL,
            waits_before_closing: false,
            storage: KeyStorage::Commands(&Self),
            key_stays_in_buffer: false,
            has_pf_clear_key: false,
            reserved_words: &[gauge::ROM_MODE],
            address_words: Some(driver::FLASH_ADDRESSES),
            authenticator: Some(&Self),
            identity: None,
            // The documents disagree on which SEC value is full access.
            has_full_access: Some(keys::shows_keys),
        }
    }

    /// The chip tells the two keys apart by their first words (SLUUA04B 11.1.33).
    fn check_keys(&self, chip: &str, _: &Keys, all: &Keys) -> Result<()> {
        match all.unseal.zip(all.full_access) {
            Some((unseal, full_access)) if unseal[0] == full_access[0] => Err(alike_keys(
                "the unseal and full_access keys start with the same word",
                chip,
            )),
            _ => Ok(()),
        }
    }

    fn line_reads_key(&self, profile: &Profile, line: &Exchange, selected: u16) -> bool {
        // Reads step on by themselves, so any address below a key can reach it.
        let first = profile.chip.memory.map_or(u16::MAX, |flash| flash.first.0);
        let keys = profile.secret_spans();
        let reaches_key = keys
            .iter()
            .any(|key| (first..=key.last.0).contains(&selected));
        let mut commands = profile.commands.iter();
        let asks_for_key = commands.any(|it| it.code == selected && it.may_carry_keys());
        [driver::MANUFACTURER_DATA, BLOCK_ACCESS].contains(&line.register)
            && (reaches_key || asks_for_key)
    }

    fn memory_written(&self, profile: &Profile, lines: &[&Exchange]) -> Memory {
        let mut memory = Memory::default();
        for line in lines.iter().filter(|l| l.register == BLOCK_ACCESS) {
            if let Some([low, high, data @ ..]) = smbus::block_written(line) {
                memory.put(Address(u16::from_le_bytes([*low, *high])), data);
            }
        }
        memory.only(profile.chip.memory)
    }
}
