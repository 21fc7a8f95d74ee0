//! Control() and BlockData(), a byte at a time over I2C or HDQ: the bq28z560.

use std::ops::RangeInclusive;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Protocol;
use super::chip::Chip;
use super::flash::{BLOCK, ERASED};
use super::keys::Authenticator;
use super::sbs::word_of;
use crate::bus::Wire;
use crate::profile::{Security, Source};
use crate::sim::model::{Answer, NoAnswer};

const CONTROL_LOW: u8 = 0x00;
const CONTROL_HIGH: u8 = 0x01;
const CLASS: u8 = 0x3E;
const PACK_CONFIG_HIGH: u8 = 0x3B;
const BLOCK_NUMBER: u8 = 0x3F;
const DATA: RangeInclusive<u8> = 0x40..=0x5F;
const CHALLENGE_CHECKSUM: u8 = 0x54;
const CHECKSUM: u8 = 0x60;
const DATA_CONTROL: u8 = 0x61;
const LAST_REGISTER: u8 = 0x7F;
/// AtRate and BatAlertConfig.
const WRITABLE: [u8; 2] = [0x02, 0x6A];

const STATUS: u16 = 0x0000;
const DEVICE_TYPE: u16 = 0x0001;
const FIRMWARE_VERSION: u16 = 0x0002;
const PREVIOUS: u16 = 0x0007;
const BOARD_OFFSET: u16 = 0x0009;
const CC_OFFSET: u16 = 0x000A;
const SAVE_OFFSETS: u16 = 0x000B;
const SET_SHUTDOWN: u16 = 0x0013;
const CLEAR_SHUTDOWN: u16 = 0x0014;
const SEAL: u16 = 0x0020;
const IT_ENABLE: u16 = 0x0021;
const CAL_ENABLE: u16 = 0x002D;
const RESET: u16 = 0x0041;
const EXIT_CAL: u16 = 0x0080;
const ENTER_CAL: u16 = 0x0081;
const ROM: u16 = 0x0F00;

/// CalEn in Pack Configuration.
const CAL_EN: u16 = 0x4000;
const SELECT_TIME: Duration = Duration::from_millis(1);
const FLASH_TIME: Duration = Duration::from_millis(80);
const DIGEST_TIME: Duration = Duration::from_millis(40);
const OFFSET_TIME: Duration = Duration::from_secs(4);
const SHUTDOWN_DELAY: Duration = Duration::from_secs(1);

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct ControlBlock {
    /// The low byte of a word whose high byte is still to come.
    low: u8,
    previous: u16,
    /// BlockDataControl() has been given 0.
    flash_access: bool,
    class: u8,
    block: u8,
    window: Window,
    buffer: [u8; BLOCK],
    /// When the selected block reaches the buffer. Until then the buffer holds the previous block.
    loads_at: Option<Duration>,
    digest_at: Option<Duration>,
    /// The block that is being programmed, and until when.
    committing: Option<(u16, Duration)>,
    /// The offset routine that is running, and until when.
    routine: Option<(u16, Duration)>,
    /// CC Offset and Board Offset as measured, until they are saved.
    cc_offset: Option<f64>,
    board_offset: Option<f64>,
}

/// The data that BlockData() shows at present.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
enum Window {
    #[default]
    Nothing,
    Flash(u16),
    ReadOnly(u16),
    Authentication,
}

impl Protocol for ControlBlock {
    const WIRES: &[Wire] = &[Wire::I2c, Wire::Hdq];
    const QUIRKS: &[&str] = &[
        "drop-writes",
        "noisy",
        "single-byte-writes",
        "no-selection-echo",
        "quick-routines",
        "blank-pack-config",
        "deaf-after-seal",
    ];
    const RESTART: Duration = Duration::from_millis(250);

    fn write(&mut self, chip: &mut Chip, first: u8, data: &[u8]) -> Answer<()> {
        if first > LAST_REGISTER || data.len() > BLOCK + 1 {
            return Err(NoAnswer);
        }
        for (register, &byte) in (first..).zip(data) {
            // The first byte has been taken by the time that the second is refused.
            if register != first && chip.world.has_quirk("single-byte-writes") {
                return Err(NoAnswer);
            }
            self.write_byte(chip, register, byte)?;
        }
        Ok(())
    }

    fn read(&mut self, chip: &mut Chip, first: u8, len: usize) -> Answer<Vec<u8>> {
        if first > LAST_REGISTER || first == CLASS && chip.world.has_quirk("no-selection-echo") {
            return Err(NoAnswer);
        }
        let mut bytes: Vec<u8> = (first..=LAST_REGISTER)
            .take(len)
            .map(|at| self.read_byte(chip, at))
            .collect();
        bytes.resize(len, 0xFF);
        Ok(bytes)
    }

    /// Erases the block if the host reads its checksum too early, as happened on a related gauge.
    fn disturb(&mut self, chip: &mut Chip, register: u8) {
        if let (CHECKSUM, Some((address, _))) = (register, self.committing) {
            chip.program(address, &[ERASED; BLOCK]);
        }
    }

    fn advance(&mut self, chip: &mut Chip) {
        let now = chip.world.now;
        self.committing.take_if(|(_, end)| *end <= now);
        if self.loads_at.take_if(|at| *at <= now).is_some()
            && let Window::Flash(address) | Window::ReadOnly(address) = self.window
        {
            self.buffer
                .copy_from_slice(&chip.state.flash.get(address, BLOCK, 0));
        }
        if self.digest_at.take_if(|at| *at <= now).is_some() {
            let challenge = &mut self.buffer[..Authenticator::LEN];
            let digest = chip.digest(challenge);
            challenge.copy_from_slice(&digest);
        }
        if let Some((routine, _)) = self.routine.take_if(|(_, end)| *end <= now) {
            let shorted = chip.shorted_count();
            let steps = chip.offset_steps();
            self.cc_offset = Some(shorted * steps);
            if routine == BOARD_OFFSET {
                // Whatever current flows is taken for the board's offset.
                self.board_offset = Some((chip.current_count() - shorted) * steps);
            }
            show_routine(chip, None);
        }
    }
}

impl ControlBlock {
    fn write_byte(&mut self, chip: &mut Chip, register: u8, byte: u8) -> Answer<()> {
        if register > CONTROL_HIGH {
            chip.break_key();
        }
        let word = u16::from_le_bytes([self.low, byte]);
        let sealed = !chip.allows(Security::Unsealed);
        match register {
            CONTROL_LOW => self.low = byte,
            CONTROL_HIGH if chip.key_word(word) => chip.state.ram.selected = STATUS,
            CONTROL_HIGH => self.execute(chip, word),
            CLASS | DATA_CONTROL if sealed => return Err(NoAnswer),
            DATA_CONTROL => {
                self.flash_access = byte == 0;
                self.window = if byte == 1 {
                    Window::Authentication
                } else {
                    Window::Nothing
                };
            }
            CLASS => {
                self.class = byte;
                self.select(chip, 0);
            }
            BLOCK_NUMBER => self.select(chip, byte),
            CHALLENGE_CHECKSUM if self.window == Window::Authentication => {
                if byte == checksum(&self.buffer[..Authenticator::LEN]) {
                    self.digest_at = Some(chip.world.now + DIGEST_TIME);
                }
            }
            _ if DATA.contains(&register) => {
                self.buffer[usize::from(register - DATA.start())] = byte
            }
            CHECKSUM => self.commit(chip, byte),
            _ if WRITABLE.contains(&register) => self.low = byte,
            _ if WRITABLE.contains(&(register & !1)) => {
                let reading = chip
                    .lookup
                    .readings(Source::Command(register & !1))
                    .next()
                    .ok_or(NoAnswer)?;
                chip.state.ram.written.insert(reading.name.clone(), word);
            }
            _ => return Err(NoAnswer),
        }
        Ok(())
    }

    fn read_byte(&self, chip: &Chip, register: u8) -> u8 {
        let word = match register {
            CONTROL_LOW | CONTROL_HIGH => self.result(chip),
            PACK_CONFIG_HIGH if chip.world.has_quirk("blank-pack-config") => 0,
            CLASS => return self.class,
            BLOCK_NUMBER => return self.block,
            CHECKSUM => return checksum(&self.buffer),
            _ if DATA.contains(&register) => {
                return self.buffer[usize::from(register - DATA.start())];
            }
            _ => word_of(&chip.compose(Source::Command(register & !1))),
        };
        word.to_le_bytes()[usize::from(register & 1)]
    }

    fn select(&mut self, chip: &Chip, block: u8) {
        self.block = block;
        let address_of = |row| Some(chip.lookup.row(row)?.address()?.0);
        let window = match block {
            _ if !chip.allows(Security::Unsealed) => match block {
                0 => Some(Window::Authentication),
                1 => address_of("Block A 0").map(Window::ReadOnly),
                2 => address_of("Block B 0").map(Window::Flash),
                _ => None,
            },
            _ if self.flash_access => {
                let offset = block.checked_mul(BLOCK as u8);
                offset.map(|offset| Window::Flash(u16::from_be_bytes([self.class, offset])))
            }
            _ => Some(self.window),
        };
        self.window = window.unwrap_or_default();
        self.loads_at = Some(chip.world.now + SELECT_TIME);
    }

    /// Stores the block. With a wrong checksum, the write is acknowledged and nothing is stored.
    fn commit(&mut self, chip: &mut Chip, sum: u8) {
        let Window::Flash(address) = self.window else {
            return;
        };
        let keys = chip
            .lookup
            .row("Sealed to Unsealed")
            .and_then(|row| row.address());
        let holds_keys = keys.is_some_and(|at| usize::from(at.0.wrapping_sub(address)) < BLOCK);
        if sum == checksum(&self.buffer) && (!holds_keys || chip.allows(Security::FullAccess)) {
            chip.program(address, &self.buffer);
            chip.stall(FLASH_TIME);
            self.committing = Some((address, chip.world.now + FLASH_TIME));
        }
    }

    fn execute(&mut self, chip: &mut Chip, code: u16) {
        self.previous = std::mem::replace(&mut chip.state.ram.selected, code);
        let now = chip.world.now;
        let configuration = chip.setting("Pack Configuration").unwrap_or_default() as u16;
        match code {
            SET_SHUTDOWN | CLEAR_SHUTDOWN => {
                chip.state.ram.shutdown_at = (code == SET_SHUTDOWN).then_some(now + SHUTDOWN_DELAY);
                chip.apply_command(code);
            }
            ROM if chip.allows(Security::FullAccess) => chip.enter_rom(),
            _ if !chip.allows(Security::Unsealed) => chip.apply_command(code),
            BOARD_OFFSET | CC_OFFSET => {
                let quick = chip.world.has_quirk("quick-routines");
                self.routine = Some((code, now + if quick { DIGEST_TIME } else { OFFSET_TIME }));
                show_routine(chip, Some(code));
            }
            SAVE_OFFSETS => {
                let measured = [
                    ("CC Offset", self.cc_offset.take()),
                    ("Board Offset", self.board_offset.take()),
                ];
                for (row, offset) in measured {
                    if let Some(offset) = offset.filter(|_| chip.takes_writes()) {
                        chip.store(row, offset);
                    }
                }
                chip.stall(FLASH_TIME);
            }
            SEAL => {
                chip.seal();
                (self.window, self.flash_access) = (Window::Nothing, false);
            }
            IT_ENABLE => chip.enable_gauging(),
            CAL_ENABLE => chip.store("Pack Configuration", (configuration ^ CAL_EN).into()),
            ENTER_CAL => chip.state.ram.calibrating = configuration & CAL_EN != 0,
            EXIT_CAL => chip.state.ram.calibrating = false,
            RESET => chip.reset(),
            _ => chip.apply_command(code),
        }
    }

    /// What Control() reads as. After a code without a result, that is the status.
    fn result(&self, chip: &Chip) -> u16 {
        match chip.state.ram.selected {
            DEVICE_TYPE => chip.state.device,
            FIRMWARE_VERSION => chip.state.firmware,
            PREVIOUS if chip.allows(Security::Unsealed) => self.previous,
            code => word_of(
                &chip
                    .reply(Source::Sub(code))
                    .unwrap_or_else(|| chip.compose(Source::Sub(STATUS))),
            ),
        }
    }
}

fn show_routine(chip: &mut Chip, routine: Option<u16>) {
    chip.switch("CONTROL_STATUS.CCA", routine.is_some());
    chip.switch("CONTROL_STATUS.BCA", routine == Some(BOARD_OFFSET));
}

fn checksum(bytes: &[u8]) -> u8 {
    bytes
        .iter()
        .fold(0xFF, |sum: u8, byte| sum.wrapping_sub(*byte))
}
