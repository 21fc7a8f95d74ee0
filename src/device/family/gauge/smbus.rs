//! What the two SMBus families share: their address, SBS commands, and SHA-1 challenges.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::bus::Wire;
use crate::device::family::driver::{Answer, BLOCK};
use crate::device::family::{LinkCheck, Ports, block_access, subclass_pages};
use crate::device::identify::{Probe, is_temperature};
use crate::device::keys::{Message, digest_in};
use crate::device::rom_mode::{self, Rom};
use crate::device::{Device, Expectation};
use crate::error::Result;
use crate::formats::flashstream::{Action, Exchange, Framing};
use crate::link::{Exchanged, Link};
use crate::profile::{self, Chip, Family};

const TEMPERATURE: u8 = 0x08;
const VOLTAGE: u8 = 0x09;
const CURRENT: u8 = 0x0A;
const RELATIVE_STATE_OF_CHARGE: u8 = rom_mode::SIGNATURE;
pub const AUTHENTICATE: u8 = 0x2F;
/// No gauge runs on less, even if it counts in steps of 10 mV.
const LEAST_VOLTAGE: u16 = 200;
/// The time for a digest (SLUUA04B 10.4).
pub const DIGEST_TIME: Duration = Duration::from_millis(250);
/// A key goes to flash, for which no time is documented.
const FLASH_TIME: Duration = Duration::from_millis(100);
const FLASH_DEADLINE: Duration = Duration::from_millis(500);

pub static PROBE: Probe = Probe {
    order: 1,
    wires: &[Wire::I2c],
    set_framing: |link, expected| {
        link.use_pec(!expected.no_pec);
        Ok(())
    },
    resembles,
    identify,
};

/// Whether the device reads like a Smart Battery.
fn resembles(link: &mut Link, expected: &Expectation) -> Exchanged<bool> {
    link.use_pec(!expected.no_pec);
    let mut charge = None;
    // A trace from before this read came first can still be played.
    if !link.is_unrecorded(rom_mode::LOOK) {
        let word = (link.about(rom_mode::LOOK)).smbus_read_word(RELATIVE_STATE_OF_CHARGE)?;
        // A boot ROM would take the reads below for commands.
        if Rom::with_signature(word).is_some() {
            return Ok(false);
        }
        if link.checked && word <= 100 {
            return Ok(true);
        }
        charge = Some(word);
    }
    let temperature = link.smbus_read_word(TEMPERATURE)?;
    if link.checked && is_temperature(temperature) {
        return Ok(true);
    }
    // Without PEC, or with a missing thermistor, it takes more.
    let voltage = link.smbus_read_word(VOLTAGE)?;
    let current = link.smbus_read_word(CURRENT)?;
    let charge = charge.map_or_else(|| link.smbus_read_word(RELATIVE_STATE_OF_CHARGE), Ok)?;
    // In a memory, each word starts with the second byte of the word before it.
    let overlaps = |first: u16, next: u16| first >> 8 == next & 0xFF;
    let is_memory = overlaps(temperature, voltage) && overlaps(voltage, current);
    let is_battery = is_temperature(temperature) || voltage >= LEAST_VOLTAGE;
    Ok(charge <= 100 && (link.checked || is_battery && !is_memory))
}

/// Tells the two families apart by the plain read of the device type. A block-access chip answers
/// that with status bits, and only then is it sent its own command 0x44.
fn identify(link: &mut Link, expected: &Expectation) -> Exchanged<Answer> {
    let named = expected.profile.as_ref().map(|profile| &profile.chip);
    let has_pages = |device: u16| {
        let lists =
            |chip: &Chip| chip.family == Family::SubclassPages && chip.devices.contains(&device);
        named.is_some_and(lists) || profile::builtin_chips().is_ok_and(|all| all.iter().any(lists))
    };
    // It asks twice, so that one glitch does not send 0x44 to a chip with pages.
    let expects_blocks = named.is_some_and(|chip| chip.family == Family::BlockAccess);
    for _ in 0..if expects_blocks { 1 } else { 2 } {
        if subclass_pages::device_type(link).is_ok_and(has_pages) {
            return subclass_pages::identify(link);
        }
    }
    match block_access::identify(link) {
        Err(error) if error.is_transient() => subclass_pages::identify(link).map_err(|_| error),
        answer => answer,
    }
}

pub(in crate::device) fn ports(key_registers: &'static [RangeInclusive<u8>]) -> Ports {
    Ports {
        link_check: LinkCheck::Pec,
        checked_reply: "its PEC right",
        unchecked_reply: None,
        key_registers,
        code_registers: 0x00..=0xFF,
    }
}

/// The two bytes of a word, in one try.
pub fn fetch_word(link: &mut Link, command: u8) -> Exchanged<Vec<u8>> {
    Ok(link.smbus_read_word(command)?.to_le_bytes().to_vec())
}

/// An SBS word or block.
pub fn fetch_sbs(link: &mut Link, command: u8, is_block: bool) -> Exchanged<Vec<u8>> {
    if is_block {
        return link.retry(|link| link.smbus_read_block(command, BLOCK + 2));
    }
    link.retry(|link| fetch_word(link, command))
}

/// Writes a block that may be written twice, and gives the flash its time.
pub fn write_key_block(link: &mut Link, command: u8, block: &[u8]) -> Exchanged<()> {
    link.retry(|link| {
        let sent = link.smbus_write_block(command, block);
        link.wait(FLASH_TIME);
        sent
    })?;
    link.expect_busy(FLASH_DEADLINE);
    Ok(())
}

pub fn digest(device: &mut Device, challenge: &Message) -> Result<Message> {
    Ok(device.link.about("authenticate").retry(|link| {
        link.smbus_write_block(AUTHENTICATE, challenge)?;
        let mut reply = challenge.to_vec();
        for _ in 0..4 {
            // A chip that has not finished still holds the challenge.
            if reply == challenge {
                link.wait(DIGEST_TIME);
                reply = link.smbus_read_block(AUTHENTICATE, BLOCK)?;
            }
        }
        digest_in(&reply)
    })?)
}

/// The data of a stream's line that writes an SMBus block. A plain I2C line has the count first.
pub fn block_written(line: &Exchange) -> Option<&[u8]> {
    match (&line.action, line.framing) {
        (Action::Write(data), Framing::Block) => Some(data),
        (Action::Write(data), Framing::I2c) => data.get(1..=usize::from(*data.first()?)),
        _ => None,
    }
}
