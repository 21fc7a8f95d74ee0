//! The bq28z560: plain registers on I2C or HDQ, with data flash through BlockData().

mod driver;

use super::driver::{BLOCK, Driver};
use super::keys::{Authenticator, KeyFacts, KeyOrder, KeyStorage};
use super::stream::subclass_has_key;
use super::{LinkCheck, Ports, Procedures, Protocol, gauge};
use crate::bus::Wire;
use crate::device::Device;
use crate::device::identify::Probe;
use crate::device::keys::{Message, digest_in};
use crate::error::{Code, Error, Result};
use crate::formats::flashstream::{Action, Exchange};
use crate::keys::{Keys, Sha1Key};
use crate::profile::{Address, Chip, Memory, Profile, Security};

/// The unseal key, the full-access key and the SHA-1 key.
const KEY_BYTES: usize = 24;

static PROBE: Probe = Probe {
    order: 3,
    wires: &[Wire::I2c, Wire::Hdq],
    set_framing: |link, _| {
        link.checked = false;
        Ok(())
    },
    resembles: |link, _| driver::resembles(link),
    identify: |link, _| driver::identify(link),
};

pub struct ControlBlock;

impl Protocol for ControlBlock {
    fn probe(&self) -> &'static Probe {
        &PROBE
    }

    fn driver(&self, _: &Chip) -> Box<dyn Driver> {
        Box::<driver::ControlBlockDriver>::default()
    }

    fn ports(&self) -> Ports {
        const NO_CHECK: &str = "the same value; this chip has no PEC";
        Ports {
            link_check: LinkCheck::Crc,
            checked_reply: NO_CHECK,
            unchecked_reply: Some(NO_CHECK),
            key_registers: &[0x40..=0x60],
            // 0x3E and 0x3F choose a block of flash.
            code_registers: 0x00..=0x3D,
        }
    }

    fn procedures(&self) -> Procedures {
        gauge::PROCEDURES
    }

    fn key_facts(&self) -> KeyFacts {
        KeyFacts {
            // The data sheet's "SEALED: 0x0020".
            seal_code: 0x0020,
            lock_out: gauge::LOCK_OUT,
            deaf_after_seal: gauge::DEAF_AFTER_SEAL,
            waits_before_closing: false,
            // The key that is stored as 36 72 04 14 is sent as 0x0414 and then 0x3672.
            storage: KeyStorage::Rows {
                len: KEY_BYTES,
                order: KeyOrder::Reversed,
            },
            key_stays_in_buffer: false,
            has_pf_clear_key: false,
            reserved_words: &[gauge::ROM_MODE],
            address_words: None,
            authenticator: Some(&Self),
            identity: Some(("Manufacturer Info Block A", read_identity)),
            has_full_access: None,
        }
    }

    /// See the data sheet's "Key Programming (the Secure Memory Key)".
    fn check_keys(&self, chip: &str, new: &Keys, _: &Keys) -> Result<()> {
        if new.authentication == Some([0; 16]) {
            let why = format!(
                "a SHA-1 key of all zeros tells the {chip} to use its secure memory instead"
            );
            return Err(
                Error::new(Code::File, why).hint("choose a random key; nothing was written")
            );
        }
        Ok(())
    }

    fn line_reads_key(&self, profile: &Profile, line: &Exchange, selected: u16) -> bool {
        (0x3E..=0x5F).contains(&line.register) && subclass_has_key(profile, selected)
    }

    /// 0x3E chooses a subclass and 0x3F one of its blocks, whose bytes follow.
    fn memory_written(&self, _: &Profile, lines: &[&Exchange]) -> Memory {
        let mut memory = Memory::default();
        let mut chosen = [0; 2];
        for line in lines {
            let Action::Write(data) = &line.action else {
                continue;
            };
            for (register, &byte) in (line.register..=u8::MAX).zip(data) {
                match (register, chosen) {
                    (0x3E, _) => chosen[0] = byte,
                    (0x3F, _) => chosen[1] = byte,
                    (0x40..=0x5F, [subclass, block @ ..8]) => {
                        let offset = block * BLOCK as u8 + (register - 0x40);
                        memory.put(Address::in_subclass(subclass, offset), &[byte]);
                    }
                    _ => {}
                }
            }
        }
        memory
    }
}

// The block buffer may still hold the keys, so both of these are hidden from the trace.

fn read_identity(device: &mut Device) -> Result<Vec<u8>> {
    let sealed = device.refresh_security()? == Security::Sealed;
    Ok(
        device.secretly("read Manufacturer Info Block A", |driver, link| {
            driver::manufacturer_info(driver, link, sealed)
        })?,
    )
}

impl Authenticator for ControlBlock {
    fn digest(&self, device: &mut Device, challenge: &Message) -> Result<Message> {
        let sealed = device.refresh_security()? == Security::Sealed;
        Ok(device.secretly("authenticate", |_, link| {
            link.retry(|link| digest_in(&driver::authenticate(link, challenge, sealed)?))
        })?)
    }

    fn shown_key(&self, device: &mut Device) -> Result<Option<Sha1Key>> {
        device.read_sha1_key(device.key_rows(KEY_BYTES)?)
    }
}
