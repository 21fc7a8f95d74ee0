//! The BQ769x2 monitors: subcommands through 0x3E, and settings in RAM that a reset loads from OTP.

mod config_update;
mod driver;
mod otp;
mod ram;
mod seal;
mod stream;

use std::time::Duration;

use super::driver::Driver;
use super::keys::{KeyFacts, KeyOrder, KeyStorage};
use super::{LinkCheck, Ports, Procedures, Protocol};
use crate::bus::Wire;
use crate::device::identify::Probe;
use crate::device::keys::{alike_keys, forbidden_keys};
use crate::error::Result;
use crate::formats::flashstream::{Exchange, buffer_writes};
use crate::keys::Keys;
use crate::profile::{Chip, Memory, Profile};

static PROBE: Probe = Probe {
    order: 2,
    wires: &[Wire::I2c, Wire::Spi, Wire::Hdq],
    set_framing: |link, _| driver::detect_framing(link),
    resembles: |link, _| driver::resembles(link),
    identify: |link, _| driver::identify(link),
};

pub(super) struct Bq769x2;

impl Protocol for Bq769x2 {
    fn probe(&self) -> &'static Probe {
        &PROBE
    }

    fn driver(&self, _: &Chip) -> Box<dyn Driver> {
        Box::<driver::SubcommandDriver>::default()
    }

    fn ports(&self) -> Ports {
        Ports {
            link_check: LinkCheck::Crc,
            checked_reply: "its CRCs and checksum right",
            unchecked_reply: Some("its checksum right; CRC is off"),
            key_registers: &[0x40..=0x60],
            code_registers: 0x00..=0xFF,
        }
    }

    fn procedures(&self) -> Procedures {
        Procedures {
            store: &ram::Ram,
            seal: &seal::SecuritySettings,
            streams: &stream::BufferWrites,
            otp: Some(&otp::RamToOtp),
        }
    }

    fn key_facts(&self) -> KeyFacts {
        KeyFacts {
            seal_code: 0x0030,
            // The manual gives both 4 s (SLUUCF2C 8.1) and 5 s for the second word.
            lock_out: Duration::from_millis(5100),
            deaf_after_seal: Duration::ZERO,
            waits_before_closing: false,
            storage: KeyStorage::Rows {
                len: 8,
                order: KeyOrder::AsSent,
            },
            key_stays_in_buffer: true,
            has_pf_clear_key: false,
            reserved_words: &[],
            address_words: None,
            authenticator: None,
            identity: None,
            has_full_access: None,
        }
    }

    /// SLUUCF2C 8.1 forbids "identical values", which may mean the two words or the two keys.
    fn check_keys(&self, chip: &str, new: &Keys, all: &Keys) -> Result<()> {
        for (name, key) in new.differing_from(&Keys::factory()).pairs() {
            if key.is_some_and(|[first, second]| first == second) {
                let why =
                    format!("the {name} key has the same word twice, which the {chip} forbids");
                return Err(forbidden_keys(why));
            }
        }
        if all.unseal.is_some() && all.unseal == all.full_access {
            return Err(alike_keys(
                "the unseal and full_access keys are the same",
                chip,
            ));
        }
        Ok(())
    }

    /// A key shows only after a line that is secret itself, which hides the replies to it.
    fn line_reads_key(&self, _: &Profile, _: &Exchange, _: u16) -> bool {
        false
    }

    fn memory_written(&self, _: &Profile, lines: &[&Exchange]) -> Memory {
        buffer_writes(lines.iter().copied())
    }
}
