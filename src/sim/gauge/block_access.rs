//! ManufacturerBlockAccess on command 0x44: the bq40z60, bq40z50 and bq78350.

use std::ops::RangeInclusive;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Protocol;
use super::analog::SENSORS;
use super::chip::Chip;
use super::flash::{BLOCK, ERASED};
use super::keys::Authenticator;
use super::lookup::FrontEnd;
use super::number::words;
use super::rom::SHIPPED_BUILD;
use super::sbs::{AUTHENTICATE, MANUFACTURER_ACCESS, Reply, word_of};
use crate::bus::Wire;
use crate::profile::{Security, Source};
use crate::sim::model::{Answer, NoAnswer};

const MANUFACTURER_DATA: u8 = 0x23;
const HOST_FET_CONTROL: u8 = 0x2B;
const BLOCK_ACCESS: u8 = 0x44;
/// The codes that an unsealed chip also serves as SMBus blocks of the same number.
const DIRECT_BLOCKS: RangeInclusive<u8> = 0x50..=0x81;

const DEVICE_TYPE: u16 = 0x0001;
const FIRMWARE_VERSION: u16 = 0x0002;
const CHEMISTRY_SIGNATURE: u16 = 0x0008;
const SIGNATURES: [u16; 4] = [0x0004, 0x0005, CHEMISTRY_SIGNATURE, 0x0009];
const SHUTDOWN: u16 = 0x0010;
const AUTO_OFFSET: u16 = 0x0013;
const OLD_RESET: u16 = 0x0012;
const LIFETIME_RESET: u16 = 0x0028;
const FAILURE_RESET: u16 = 0x0029;
const BLACK_BOX_RESET: u16 = 0x002A;
const CALIBRATION: u16 = 0x002D;
const LIFETIME_FLUSH: u16 = 0x002E;
const SEAL: u16 = 0x0030;
const OLD_ROM: u16 = 0x0033;
const SECURITY_KEYS: u16 = 0x0035;
const AUTHENTICATION_KEY: u16 = 0x0037;
const RESET: u16 = 0x0041;
const OPERATION_STATUS: u16 = 0x0054;
const CELL_VOLTAGES: u16 = 0x0071;
const TEMPERATURES: u16 = 0x0072;
const ROM: u16 = 0x0F00;
const RAW_OUTPUT: u16 = 0xF081;
const SECOND_RAW_OUTPUT: u16 = 0xF082;

const FLASH_TIME: Duration = Duration::from_millis(20);
const SLOW_FLASH_TIME: Duration = Duration::from_millis(180);
/// The time for a conversion, a signature or a digest (SLUUA04B 4.16 and 10.4).
const CYCLE: Duration = Duration::from_millis(250);
/// How long AutoCCOffset runs (SLUUBK0B 14.1.12).
const AUTO_OFFSET_TIME: Duration = Duration::from_secs(16);
/// A sealed chip wants its shutdown command twice within this time.
const SHUTDOWN_WINDOW: Duration = Duration::from_secs(4);
/// HostFETControl takes its data straight after this code, once in each window (SLUUBD3E).
const HOST_FET_CODE: u16 = 0x1197;
const HOST_FET_WINDOW: Duration = Duration::from_secs(4);
/// Words of a bq78350's flash in which the firmware keeps its running state.
const SELF_CHANGING: [u16; 2] = [0x4750, 0x4756];
/// FirmwareVersion after the build number, as a real bq40z50 sends it (TI E2E 441952).
const AFTER_BUILD: [u8; 5] = [0x00, 0x03, 0x85, 0x02, 0x00];

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct BlockAccess {
    selected_at: Duration,
    /// The selected code came with data, so there is nothing to read but its echo.
    was_write: bool,
    /// When the raw output last started from no output.
    output_since: Duration,
    shutdown_armed: bool,
    #[serde(default)]
    host_fets_armed: bool,
    #[serde(default)]
    host_fets_until: Duration,
    authenticator: Authenticator,
}

impl Protocol for BlockAccess {
    const WIRES: &[Wire] = &[Wire::I2c];
    const QUIRKS: &[&str] = &[
        "drop-writes",
        "permanent-fail",
        "noisy",
        "stale-counter",
        "slow-flash",
        "moved-layout",
        "moved-status",
        "offset-adds",
        "key-order",
        "keeps-manufacturing-status",
        "deaf-after-seal",
        "bad-first-row",
        "bad-program-row",
        "bad-data-row",
        "bad-key-row",
        "wrong-checksum",
        "sealed-after-flash",
    ];
    const RESTART: Duration = Duration::from_millis(250);

    fn write(&mut self, chip: &mut Chip, command: u8, data: &[u8]) -> Answer<()> {
        let armed = std::mem::take(&mut self.host_fets_armed);
        if command == MANUFACTURER_ACCESS && !data.is_empty() {
            let word = chip.take_word(command, data)?;
            if !chip.key_word(word) {
                self.select(chip, word);
            }
            return Ok(());
        }
        chip.break_key();
        match command {
            _ if data.is_empty() => {}
            BLOCK_ACCESS => match chip.take_block(command, data)? {
                [low, high] => self.select(chip, u16::from_le_bytes([*low, *high])),
                [low, high, data @ ..] if data.len() <= BLOCK => {
                    self.write_data(chip, u16::from_le_bytes([*low, *high]), data);
                }
                _ => return Err(NoAnswer),
            },
            AUTHENTICATE => {
                let block = chip.take_block(command, data)?;
                match block.try_into() {
                    Ok(challenge) => self
                        .authenticator
                        .challenge(challenge, chip.world.now + CYCLE),
                    Err(_) if chip.state.ram.selected == AUTHENTICATION_KEY => {
                        self.write_data(chip, AUTHENTICATION_KEY, block)
                    }
                    Err(_) => return Err(NoAnswer),
                }
            }
            HOST_FET_CONTROL => self.host_fets(chip, chip.take_word(command, data)?, armed)?,
            _ => chip.write_sbs(command, data, FLASH_TIME)?,
        }
        Ok(())
    }

    fn read(&mut self, chip: &mut Chip, command: u8, len: usize) -> Answer<Vec<u8>> {
        self.host_fets_armed = false;
        let reply = match command {
            MANUFACTURER_ACCESS => Reply::Word(word_of(&status(chip, OPERATION_STATUS))),
            MANUFACTURER_DATA => Reply::Block(self.result(chip)?),
            BLOCK_ACCESS => {
                let echo = chip.state.ram.selected.to_le_bytes();
                Reply::Block([echo.into(), self.result(chip)?].concat())
            }
            AUTHENTICATE => Reply::Block(self.authenticator.reply(chip)),
            _ => chip.read_sbs(command).or_else(|_| {
                let open = DIRECT_BLOCKS.contains(&command) && chip.allows(Security::Unsealed);
                let block =
                    Some(status(chip, command.into())).filter(|block| open && !block.is_empty());
                block.map(Reply::Block).ok_or(NoAnswer)
            })?,
        };
        Ok(chip.frame(command, reply, len))
    }
}

impl BlockAccess {
    /// Takes a code without data. A forbidden code is acknowledged and ignored.
    fn select(&mut self, chip: &mut Chip, code: u16) {
        let listed = chip
            .lookup
            .commands(code)
            .map(|command| command.needs)
            .min();
        let needs = match code {
            SECURITY_KEYS | AUTHENTICATION_KEY | ROM | OLD_ROM => Security::FullAccess,
            SEAL | RESET | OLD_RESET | CALIBRATION => Security::Unsealed,
            _ if is_flash(chip, code) => Security::Unsealed,
            _ => listed.unwrap_or(Security::Sealed),
        };
        let armed = std::mem::take(&mut self.shutdown_armed);
        if !chip.allows(needs) {
            return;
        }
        let now = chip.world.now;
        let previous = std::mem::replace(&mut chip.state.ram.selected, code);
        let repeated = armed && now <= self.selected_at + SHUTDOWN_WINDOW;
        (self.selected_at, self.was_write) = (now, false);
        match code {
            SHUTDOWN if repeated || chip.allows(Security::Unsealed) => chip.begin_shutdown(),
            SHUTDOWN => self.shutdown_armed = true,
            RESET | OLD_RESET => chip.reset(),
            ROM | OLD_ROM => chip.enter_rom(),
            SEAL => {
                chip.seal();
                if !chip.world.has_quirk("keeps-manufacturing-status") {
                    chip.load_features();
                }
            }
            CHEMISTRY_SIGNATURE => chip.learn_signature(),
            CALIBRATION => chip.state.ram.calibrating ^= true,
            RAW_OUTPUT | SECOND_RAW_OUTPUT if previous != code => self.output_since = now,
            AUTO_OFFSET => chip.state.ram.auto_offset_until = now + AUTO_OFFSET_TIME,
            LIFETIME_FLUSH => chip.save_lifetimes(),
            LIFETIME_RESET => chip.restore_class("Lifetimes"),
            BLACK_BOX_RESET => chip.restore_class("Black Box"),
            FAILURE_RESET => chip.clear_failures(),
            _ => {
                chip.apply_command(code);
                follow_second_word(chip, previous, code);
            }
        }
    }

    fn host_fets(&mut self, chip: &mut Chip, word: u16, armed: bool) -> Answer<()> {
        let lookup = chip.lookup;
        let now = chip.world.now;
        let register = lookup
            .readings(Source::Command(HOST_FET_CONTROL))
            .next()
            .ok_or(NoAnswer)?;
        if armed && now < self.host_fets_until {
            chip.switch_all(register, word.into());
            chip.switch("OperationStatus.HCFET", true);
        } else if word == HOST_FET_CODE && now >= self.host_fets_until {
            (self.host_fets_armed, self.host_fets_until) = (true, now + HOST_FET_WINDOW);
        }
        Ok(())
    }

    fn write_data(&mut self, chip: &mut Chip, code: u16, data: &[u8]) {
        let full_access = chip.allows(Security::FullAccess);
        match code {
            SECURITY_KEYS if full_access && data.get(8..) == Some(further_keys(chip)) => chip
                .change_secrets(|secrets| {
                    for (word, pair) in secrets
                        .keys
                        .as_flattened_mut()
                        .iter_mut()
                        .zip(data.chunks(2).take(4))
                    {
                        *word = word_of(pair);
                    }
                }),
            AUTHENTICATION_KEY if full_access => {
                let Ok(mut key) = <[u8; 16]>::try_from(data) else {
                    return;
                };
                if !chip.world.has_quirk("key-order") {
                    key.reverse();
                }
                chip.change_secrets(|secrets| secrets.authentication = key);
                self.authenticator
                    .challenge(Default::default(), chip.world.now + CYCLE);
            }
            _ if is_flash(chip, code) && chip.allows(Security::Unsealed) => {
                chip.program(code, data)
            }
            _ => return,
        }
        (chip.state.ram.selected, self.was_write) = (code, true);
        chip.stall(if chip.world.has_quirk("slow-flash") {
            SLOW_FLASH_TIME
        } else {
            FLASH_TIME
        });
    }

    /// What the selected code gives to a read, without its echo.
    fn result(&self, chip: &mut Chip) -> Answer<Vec<u8>> {
        let code = chip.state.ram.selected;
        let state = &chip.state;
        Ok(match code {
            AUTHENTICATION_KEY if self.was_write => self.authenticator.reply(chip),
            _ if self.was_write => Vec::new(),
            DEVICE_TYPE => state.device.to_le_bytes().into(),
            // The manuals say little-endian, but a real pack sends big-endian (TI E2E 441952).
            FIRMWARE_VERSION => [
                &state.device.to_be_bytes()[..],
                &state.firmware.to_be_bytes(),
                &(state.installed().map_or(SHIPPED_BUILD, |new| new.build)).to_be_bytes(),
                &AFTER_BUILD,
            ]
            .concat(),
            SECURITY_KEYS if chip.allows(Security::FullAccess) => {
                let keys = chip.secrets().keys;
                keys.as_flattened()
                    .iter()
                    .take(4)
                    .flat_map(|word| word.to_le_bytes())
                    .chain(further_keys(chip).iter().copied())
                    .collect()
            }
            RAW_OUTPUT | SECOND_RAW_OUTPUT if state.ram.calibrating => self.raw_output(chip, code),
            _ if SIGNATURES.contains(&code) && chip.world.now < self.selected_at + CYCLE => {
                return Err(NoAnswer);
            }
            _ if is_flash(chip, code) && chip.allows(Security::Unsealed) => {
                chip.state.ram.selected = code.wrapping_add(BLOCK as u16);
                flash_block(chip, code)
            }
            _ => status(chip, code),
        })
    }

    /// The raw output: a counter, the output's number, and the converter's values. Real chips send
    /// the low byte first. The first values after a change of output belong to the old output.
    fn raw_output(&self, chip: &Chip, code: u16) -> Vec<u8> {
        let conversion = |time: Duration| (time.as_millis() / CYCLE.as_millis()) as u64;
        let frozen = chip.world.has_quirk("stale-counter");
        let n = conversion(if frozen {
            self.output_since
        } else {
            chip.world.now
        });
        let second = code == SECOND_RAW_OUTPUT;
        let mut values = Vec::new();
        if chip.lookup.front_end == FrontEnd::Companion {
            values.push(chip.cell_map().into());
            if second {
                let aux = chip.aux_mv(n).round() as i32;
                let sensor = |index| {
                    if chip.sensor_is_on(index) {
                        chip.sensor_reading(index, n)
                    } else {
                        0.0
                    }
                };
                values.extend([chip.cell_input(14, n), 0.0, chip.divided_mv(n)]);
                values.extend([aux as i16, (aux >> 16) as i16].map(f64::from));
                values.push(chip.current_count() + chip.count_noise(n));
                values.extend((1..SENSORS - 1).chain([0]).map(sensor));
            } else {
                values.extend((0..14).map(|index| chip.cell_input(index, n)));
            }
        } else {
            let shorted = second && n > conversion(self.output_since) + 1;
            let current = chip.count_noise(n)
                + if shorted {
                    chip.shorted_count()
                } else {
                    chip.current_count()
                };
            values.push(current);
            values.extend((0..4).map(|index| chip.counts(chip.cell_input(index, n), "Cell Gain")));
            values.push(chip.counts(chip.pack_input(n), "Pack Gain"));
            values.push(chip.counts(chip.bat_input(n), "BAT Gain"));
            values.extend([current; 4]);
        }
        [n as u8, 1 + u8::from(second)]
            .into_iter()
            .chain(words(values))
            .collect()
    }
}

/// The keys after the first two, with the defaults of SLUUCH2, "Security Keys". They do nothing
/// here, and a block that lacks or changes them is dropped.
fn further_keys(chip: &Chip) -> &'static [u8] {
    if chip.lookup.profile.chip.further_keys {
        &[0x57, 0x28, 0x98, 0x2A, 0x14, 0x2B, 0x8A, 0x2C]
    } else {
        &[]
    }
}

fn is_flash(chip: &Chip, code: u16) -> bool {
    !chip.state.flash.from(code).is_empty()
}

fn flash_block(chip: &Chip, first: u16) -> Vec<u8> {
    let mut block = chip.state.flash.get(first, BLOCK, ERASED);
    let pointers = &chip.lookup.profile.chip.fingerprint;
    let moved = chip.world.has_quirk("moved-layout");
    for (address, byte) in (first..=u16::MAX).zip(&mut block) {
        if chip.lookup.front_end == FrontEnd::Companion
            && SELF_CHANGING.contains(&address.wrapping_sub(1))
        {
            *byte = byte.wrapping_add((chip.world.now.as_secs() / 4) as u8);
        }
        if moved && pointers.iter().any(|(at, _)| at.0 == address) {
            *byte = byte.wrapping_add(2);
        }
    }
    block
}

/// A reply that the profile lists under this code, or as the SMBus block of the same number.
fn status(chip: &Chip, code: u16) -> Vec<u8> {
    let sample = &*chip.sample;
    match (chip.lookup.front_end, code) {
        (FrontEnd::Companion, CELL_VOLTAGES) => {
            return words((1..=16).map(|cell| sample.cell(cell))).collect();
        }
        (FrontEnd::Companion, TEMPERATURES) => {
            let temperatures = chip.compose(Source::Sub(code)).into_iter().skip(4);
            return words([sample.divided, sample.aux])
                .chain(temperatures)
                .collect();
        }
        _ => {}
    }
    let direct = u8::try_from(code)
        .ok()
        .filter(|command| DIRECT_BLOCKS.contains(command));
    let block = || direct.map(|command| chip.compose(Source::Block(command)));
    chip.reply(Source::Sub(code))
        .or_else(block)
        .unwrap_or_default()
}

/// ManualFETControl, a command of two words, holds the FETs off until the host releases them.
fn follow_second_word(chip: &mut Chip, first: u16, second: u16) {
    if chip
        .lookup
        .commands(first)
        .any(|command| command.then == Some(second))
    {
        chip.switch("OperationStatus.EMSHUT", true);
    }
}
