//! The bq20z40 and bq20z45: SMBus, with data flash in the pages of a selected subclass.

mod driver;
mod keys;

pub use driver::{device_type, identify};

use super::driver::{BLOCK, Driver};
use super::gauge::{self, smbus};
use super::keys::{KeyFacts, KeyStorage};
use super::stream::subclass_has_key;
use super::{Ports, Procedures, Protocol};
use crate::device::identify::Probe;
use crate::device::keys::alike_keys;
use crate::error::Result;
use crate::formats::flashstream::{Action, Exchange};
use crate::keys::Keys;
use crate::profile::{Address, Chip, Memory, Profile};

pub struct SubclassPages;

impl Protocol for SubclassPages {
    fn probe(&self) -> &'static Probe {
        &smbus::PROBE
    }

    fn driver(&self, _: &Chip) -> Box<dyn Driver> {
        Box::<driver::SubclassPagesDriver>::default()
    }

    fn ports(&self) -> Ports {
        smbus::ports(&[0x60..=0x66, 0x78..=0x7F])
    }

    fn procedures(&self) -> Procedures {
        gauge::PROCEDURES
    }

    fn key_facts(&self) -> KeyFacts {
        KeyFacts {
            // On this family 0x0030 drives the fuse (SLUU313A A.1.2.3 and A.1.2.5).
            seal_code: 0x0020,
            lock_out: gauge::LOCK_OUT,
            deaf_after_seal: gauge::DEAF_AFTER_SEAL,
            waits_before_closing: true,
            storage: KeyStorage::Commands(&Self),
            key_stays_in_buffer: false,
            has_pf_clear_key: true,
            reserved_words: &[gauge::ROM_MODE],
            address_words: None,
            authenticator: Some(&Self),
            identity: None,
            has_full_access: None,
        }
    }

    fn check_keys(&self, chip: &str, _: &Keys, all: &Keys) -> Result<()> {
        if all.pf_clear.is_some() && [all.unseal, all.full_access].contains(&all.pf_clear) {
            return Err(alike_keys(
                "the pf_clear key is the same as a key that opens the chip",
                chip,
            ));
        }
        Ok(())
    }

    fn line_reads_key(&self, profile: &Profile, line: &Exchange, selected: u16) -> bool {
        match line.register {
            0x60..=0x66 => true,
            0x78..=0x7F => subclass_has_key(profile, selected),
            _ => false,
        }
    }

    fn memory_written(&self, _: &Profile, lines: &[&Exchange]) -> Memory {
        let mut memory = Memory::default();
        let mut subclass = None;
        for line in lines {
            let page = line.register.checked_sub(driver::FIRST_PAGE);
            if let (Action::Write(data), driver::SUBCLASS) = (&line.action, line.register) {
                subclass = data.first().copied();
            } else if let (Some(subclass), Some(page @ ..8)) = (subclass, page)
                && let Some(data) = smbus::block_written(line)
            {
                memory.put(Address::in_subclass(subclass, page * BLOCK as u8), data);
            }
        }
        memory
    }
}
