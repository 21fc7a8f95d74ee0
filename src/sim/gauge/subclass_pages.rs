//! Data flash in subclass pages: the bq20z40 and bq20z45 (SLUU313A).

use std::ops::RangeInclusive;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::chip::Chip;
use super::flash::BLOCK;
use super::keys::Authenticator;
use super::sbs::{AUTHENTICATE, MANUFACTURER_ACCESS, Reply, word_of};
use super::{Protocol, REFRESH};
use crate::bus::Wire;
use crate::profile::{Security, Source};
use crate::sim::model::{Answer, NoAnswer};

/// From here up a sealed chip acknowledges only a few commands.
const FIRST_EXTENDED: u8 = 0x45;
const FET_CONTROL: u8 = 0x46;
/// Unseal, full access and permanent-fail clear.
const KEYS: RangeInclusive<u8> = 0x60..=0x62;
const AUTHENTICATION_KEY: RangeInclusive<u8> = 0x63..=0x66;
/// This command leaves calibration mode, in which the key registers hold its arguments.
const LEAVE_CALIBRATION: u8 = 0x73;
const SUBCLASS: u8 = 0x77;
const PAGES: RangeInclusive<u8> = 0x78..=0x7F;

const DEVICE_TYPE: u16 = 0x0001;
const FIRMWARE_VERSION: u16 = 0x0002;
const CHECKSUM: u16 = 0x0004;
const SHUTDOWN: u16 = 0x0010;
const SEAL: u16 = 0x0020;
const IT_ENABLE: u16 = 0x0021;
const FUSE: u16 = 0x0030;
const CALIBRATION: u16 = 0x0040;
const RESET: u16 = 0x0041;
const ROM: u16 = 0x0F00;

const FLASH_TIME: Duration = Duration::from_millis(50);
const CHECKSUM_TIME: Duration = Duration::from_millis(45);
const DIGEST_TIME: Duration = Duration::from_millis(20);

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct SubclassPages {
    subclass: Option<u8>,
    /// No page has been read since the subclass was selected.
    may_write: bool,
    authenticator: Authenticator,
    /// What `stale-when-sealed` answers with.
    last_word: u16,
}

impl Protocol for SubclassPages {
    const WIRES: &[Wire] = &[Wire::I2c];
    const QUIRKS: &[&str] = &[
        "drop-writes",
        "permanent-fail",
        "noisy",
        "stale-when-sealed",
        "key-order",
        "deaf-after-seal",
    ];
    const RESTART: Duration = Duration::from_millis(20);

    fn write(&mut self, chip: &mut Chip, command: u8, data: &[u8]) -> Answer<()> {
        if command == MANUFACTURER_ACCESS && !data.is_empty() {
            let word = chip.take_word(command, data)?;
            if !chip.key_word(word) {
                execute(chip, word);
            }
            return Ok(());
        }
        chip.break_key();
        let calibrating = chip.state.ram.calibrating;
        match command {
            _ if is_barred(chip, command) && chip.world.has_quirk("stale-when-sealed") => {}
            _ if is_barred(chip, command) => return Err(NoAnswer),
            LEAVE_CALIBRATION if calibrating => chip.state.ram.calibrating = false,
            _ if data.is_empty() || calibrating && is_key(command) => {}
            AUTHENTICATE => {
                let challenge = chip
                    .take_block(command, data)?
                    .try_into()
                    .map_err(|_| NoAnswer)?;
                self.authenticator
                    .challenge(challenge, chip.world.now + DIGEST_TIME);
            }
            FET_CONTROL => {
                let word = chip.take_word(command, data)?;
                let sources = [Source::Command(command), Source::Sub(command.into())];
                let lookup = chip.lookup;
                for register in sources
                    .into_iter()
                    .flat_map(|source| lookup.readings(source))
                {
                    chip.switch_all(register, word.into());
                }
            }
            SUBCLASS => {
                let id = u8::try_from(chip.take_word(command, data)?).map_err(|_| NoAnswer)?;
                if chip.state.flash.from(u16::from(id) << 8).is_empty() {
                    return Err(NoAnswer);
                }
                (self.subclass, self.may_write) = (Some(id), true);
            }
            _ if PAGES.contains(&command) => self.write_page(chip, command, data)?,
            _ if is_key(command) => write_key(chip, command, data)?,
            _ => chip.write_sbs(command, data, FLASH_TIME)?,
        }
        Ok(())
    }

    fn read(&mut self, chip: &mut Chip, command: u8, len: usize) -> Answer<Vec<u8>> {
        let stale = chip.world.has_quirk("stale-when-sealed");
        let reply = match command {
            _ if is_barred(chip, command) && stale => Reply::Word(self.last_word),
            _ if is_barred(chip, command) => return Err(NoAnswer),
            MANUFACTURER_ACCESS => Reply::Word(result(chip)),
            AUTHENTICATE => Reply::Block(self.authenticator.reply(chip)),
            SUBCLASS => Reply::Word(self.subclass.unwrap_or_default().into()),
            _ if PAGES.contains(&command) => {
                self.may_write = false;
                Reply::Block(self.page(chip, command)?.1)
            }
            _ if is_key(command) => Reply::Block(
                key_blocks(chip)
                    .nth(key_index(command))
                    .ok_or(NoAnswer)?
                    .into(),
            ),
            _ => chip.read_sbs(command).or_else(|_| {
                let word = chip
                    .reply(Source::Sub(command.into()))
                    .filter(|_| chip.is_mirrored(command.into()));
                word.map(|bytes| Reply::Word(word_of(&bytes)))
                    .ok_or(NoAnswer)
            })?,
        };
        if let (true, Reply::Word(word)) = (stale, &reply) {
            self.last_word = *word;
        }
        Ok(chip.frame(command, reply, len))
    }
}

impl SubclassPages {
    /// A page's address and bytes. The last page of a subclass is short.
    fn page(&self, chip: &Chip, command: u8) -> Answer<(u16, Vec<u8>)> {
        let offset = (command - PAGES.start()) * BLOCK as u8;
        let address = u16::from_be_bytes([self.subclass.ok_or(NoAnswer)?, offset]);
        let bytes: Vec<u8> = chip
            .state
            .flash
            .from(address)
            .iter()
            .copied()
            .take(BLOCK)
            .collect();
        if bytes.is_empty() {
            Err(NoAnswer)
        } else {
            Ok((address, bytes))
        }
    }

    fn write_page(&self, chip: &mut Chip, command: u8, data: &[u8]) -> Answer<()> {
        let new = chip.take_block(command, data)?;
        let (address, old) = self.page(chip, command)?;
        if new.len() != old.len() {
            return Err(NoAnswer);
        }
        if self.may_write {
            chip.program(address, new);
        }
        chip.stall(FLASH_TIME);
        Ok(())
    }
}

fn is_key(command: u8) -> bool {
    KEYS.contains(&command) || AUTHENTICATION_KEY.contains(&command)
}

fn is_barred(chip: &Chip, command: u8) -> bool {
    let needs = match command {
        _ if is_key(command) => Security::FullAccess,
        // The thermistors and the manufacturer's texts.
        0x5E | 0x5F | 0x6C..=0x70 => Security::Sealed,
        FIRST_EXTENDED.. => Security::Unsealed,
        _ => Security::Sealed,
    };
    !chip.allows(needs)
}

fn execute(chip: &mut Chip, code: u16) {
    let previous = std::mem::replace(&mut chip.state.ram.selected, code);
    let now = chip.world.now;
    match code {
        SHUTDOWN if chip.allows(Security::Unsealed) => {
            chip.state.ram.shutdown_at = Some(now + REFRESH)
        }
        SHUTDOWN if previous == SHUTDOWN => {
            chip.state.ram.shutdown_at = Some(now + chip.seconds("Sealed Ship Delay"));
        }
        ROM if chip.allows(Security::FullAccess) => chip.enter_rom(),
        _ if !chip.allows(Security::Unsealed) => {}
        CHECKSUM => chip.stall(CHECKSUM_TIME),
        SEAL => chip.seal(),
        IT_ENABLE => chip.enable_gauging(),
        FUSE => chip.state.fuse_blown = true,
        CALIBRATION => chip.state.ram.calibrating = true,
        RESET => chip.reset(),
        _ => chip.apply_command(code),
    }
}

/// What ManufacturerAccess reads as. A code without a result reads back as itself.
fn result(chip: &Chip) -> u16 {
    match chip.state.ram.selected {
        DEVICE_TYPE => chip.state.device,
        FIRMWARE_VERSION => chip.state.firmware,
        code => match chip.reply(Source::Sub(code)) {
            Some(bytes) => word_of(&bytes),
            None if chip.is_mirrored(code) => word_of(&chip.compose(Source::Command(code as u8))),
            None => code,
        },
    }
}

fn key_index(command: u8) -> usize {
    usize::from(command - KEYS.start())
}

/// Commands 0x60 to 0x66 as on the wire. The SHA-1 key runs across the last four, least significant
/// byte first. We infer that from the defaults in SLUU313A B.17 to B.20.
fn key_blocks(chip: &Chip) -> impl Iterator<Item = [u8; 4]> {
    let secrets = chip.secrets();
    let access = secrets
        .keys
        .map(|[first, second]| (u32::from(second) << 16 | u32::from(first)).to_le_bytes());
    let mut authentication = [[0; 4]; 4];
    for (byte, stored) in authentication
        .as_flattened_mut()
        .iter_mut()
        .zip(key_order(chip))
    {
        *byte = secrets.authentication[stored];
    }
    access.into_iter().chain(authentication)
}

/// For each byte of the SHA-1 key on the wire, its place from the most significant.
fn key_order(chip: &Chip) -> [usize; 16] {
    let within_block = if chip.world.has_quirk("key-order") {
        3
    } else {
        0
    };
    std::array::from_fn(|at| (15 - at) ^ within_block)
}

fn write_key(chip: &mut Chip, command: u8, data: &[u8]) -> Answer<()> {
    let block: [u8; 4] = chip
        .take_block(command, data)?
        .try_into()
        .map_err(|_| NoAnswer)?;
    let index = key_index(command);
    let order = key_order(chip);
    chip.change_secrets(|secrets| match secrets.keys.get_mut(index) {
        Some(key) => *key = [word_of(&block[..2]), word_of(&block[2..])],
        None => {
            for (stored, byte) in order.into_iter().skip((index - KEYS.len()) * 4).zip(block) {
                secrets.authentication[stored] = byte;
            }
        }
    });
    chip.stall(FLASH_TIME);
    Ok(())
}
