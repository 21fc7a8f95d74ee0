//! The flash that holds a gauge's firmware, and what the ROM makes of it when the chip starts.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::bq78350::{PROGRAM_ROW, WORD, WORD_MASK};
use super::{Rom, bq40z};
use crate::sim::gauge::chip::{Chip, Mode};
use crate::sim::gauge::flash::{BLOCK, ERASED};
use crate::sim::gauge::keys::Secrets;
use crate::sim::gauge::sbs::word_of;

// Places in a bq40z's information block, as in the files of firmware 2.11 to 5.05.
const MARK: [u8; 2] = [0x54, 0x54];
const CHECKSUM: usize = 2;
const IDENTITY: usize = 9;
pub const KEYS: usize = 0x80;
/// The bytes of row 0 around the identity, as firmware 3.09 has them.
const BEFORE_IDENTITY: [u8; 5] = [0xFF, 0xFF, 0x19, 0x10, 0x00];
const AFTER_IDENTITY: [u8; 7] = [0x00, 0x04, 0x75, 0x02, 0x0A, 0x00, 0x00];

// Words of a bq78350's program.
const MARK_WORD: usize = 5;
const MARK_VALUE: u32 = 0x15_5454;
const IDENTITY_WORDS: [usize; 3] = [17, 18, 19];
/// Each word of the identity is this plus its number.
const IDENTITY_BASE: u32 = 0x3D_0000;
/// A made-up program has this value in this word, and its own checksum in the next.
const TAG_WORD: usize = 20;
const TAG_VALUE: u32 = 0x2A_5A5A;

/// The length of the made-up program with which a chip is shipped.
const SHIPPED_ROWS: usize = 8;
/// The build number of a chip as shipped.
pub const SHIPPED_BUILD: u16 = 0x0018;
/// Firmware rewrites a few bytes of data flash as it starts (TI E2E 640015). The place is invented.
const START_COUNTER: u16 = 0x5FC4;

/// What a firmware says that it is.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Identity {
    pub device: u16,
    pub version: u16,
    pub build: u16,
}

/// An array of flash. It is blank beyond the stored bytes, which keeps the state file small.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Cells(#[serde(with = "hex")] Vec<u8>);

impl Cells {
    pub fn get(&self, at: usize, len: usize) -> Vec<u8> {
        let mut bytes: Vec<u8> = self.0.iter().skip(at).take(len).copied().collect();
        bytes.resize(len, ERASED);
        bytes
    }

    /// The bytes up to the last one that is not blank.
    pub fn used(&self) -> Vec<u8> {
        self.0.clone()
    }

    pub fn write(&mut self, at: usize, bytes: &[u8]) {
        for (at, &byte) in (at..).zip(bytes).filter(|(_, byte)| **byte != ERASED) {
            if self.0.len() <= at {
                self.0.resize(at + 1, ERASED);
            }
            self.0[at] &= byte;
        }
    }

    pub fn erase(&mut self, range: Range<usize>) {
        for cell in self.0.iter_mut().take(range.end).skip(range.start) {
            *cell = ERASED;
        }
        let last = self.0.iter().rposition(|&cell| cell != ERASED);
        self.0.truncate(last.map_or(0, |last| last + 1));
    }

    fn replace(&mut self, at: usize, bytes: &[u8]) {
        self.erase(at..at + bytes.len());
        self.write(at, bytes);
    }

    /// One of the 22-bit words of a bq78350's program.
    pub fn word(&self, index: usize) -> u32 {
        let byte = |at| self.0.get(index * WORD + at).copied().unwrap_or(ERASED);
        u32::from_le_bytes([byte(0), byte(1), byte(2), 0]) & WORD_MASK
    }

    fn set_word(&mut self, index: usize, word: u32) {
        self.replace(index * WORD, &(word | !WORD_MASK).to_le_bytes()[..WORD]);
    }
}

/// A chip's firmware.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Code {
    pub program: Cells,
    /// Only a bq40z has an information block.
    pub information: Cells,
    /// The flash has been changed since the firmware last started.
    pub rewritten: bool,
    /// Something that the firmware needs is lost for ever.
    pub spoiled: bool,
    /// The firmware that a host has installed, once it has started.
    pub installed: Option<Identity>,
}

impl Code {
    /// A program of `rows` rows of noise, which is whole and has its start mark.
    pub(super) fn made_up(rom: Rom, identity: Identity, rows: usize, secrets: &Secrets) -> Self {
        let numbers = [identity.device, identity.version, identity.build];
        let mut seed = u32::from(identity.version) << 16 | u32::from(identity.build);
        let mut noise = || {
            seed = seed.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
            seed >> 10
        };
        let mut code = Self::default();
        if rom == Rom::Bq40z {
            let bytes: Vec<u8> = (0..rows * BLOCK).map(|_| noise() as u8).collect();
            code.program.write(0, &bytes);
            let first_row = [
                &MARK[..],
                &bq40z::program_checksum(&code.program).to_le_bytes(),
                &BEFORE_IDENTITY,
                &numbers.map(u16::to_be_bytes).concat(),
                &AFTER_IDENTITY,
            ];
            code.information.write(0, &first_row.concat());
            code.store_keys(secrets);
            return code;
        }
        for index in 0..rows * PROGRAM_ROW / WORD {
            let word = noise() | !WORD_MASK;
            code.program
                .write(index * WORD, &word.to_le_bytes()[..WORD]);
        }
        code.program.set_word(MARK_WORD, MARK_VALUE);
        for (index, number) in IDENTITY_WORDS.into_iter().zip(numbers) {
            code.program
                .set_word(index, IDENTITY_BASE + u32::from(number));
        }
        code.program.set_word(TAG_WORD, TAG_VALUE);
        code.program.set_word(TAG_WORD + 1, code.own_checksum());
        code
    }

    /// The checksum by which a made-up bq78350 program shows that it is whole.
    fn own_checksum(&self) -> u32 {
        let mut program = self.program.clone();
        program.erase((TAG_WORD + 1) * WORD..(TAG_WORD + 2) * WORD);
        bq40z::checksum(&program.0).into()
    }

    pub(super) fn has_mark(&self, rom: Rom) -> bool {
        match rom {
            Rom::Bq40z => self.information.get(0, MARK.len()) == MARK,
            Rom::Bq78350 | Rom::Bq28z560 => self.program.word(MARK_WORD) == MARK_VALUE,
        }
    }

    pub(super) fn is_whole(&self, rom: Rom) -> bool {
        let is_written = |row| {
            let bytes = self.program.get(row * PROGRAM_ROW, PROGRAM_ROW);
            bytes.iter().any(|&byte| byte != ERASED)
        };
        let fits = match rom {
            Rom::Bq40z => {
                word_of(&self.information.get(CHECKSUM, 2))
                    == bq40z::program_checksum(&self.program)
            }
            _ if self.program.word(TAG_WORD) == TAG_VALUE => {
                self.program.word(TAG_WORD + 1) == self.own_checksum()
            }
            // TI's programs carry no checksum that we know, so only their start can be judged.
            Rom::Bq78350 => (0..3).all(is_written),
            Rom::Bq28z560 => is_written(1),
        };
        fits && !self.spoiled
    }

    fn identity(&self, rom: Rom) -> Identity {
        let [device, version, build] = if rom == Rom::Bq40z {
            [0, 2, 4].map(|at| word_of(&self.information.get(IDENTITY + at, 2)).swap_bytes())
        } else {
            IDENTITY_WORDS.map(|index| self.program.word(index) as u16)
        };
        Identity {
            device,
            version,
            build,
        }
    }

    /// Stores the SHA-1 key, and after it the unseal and full-access keys, low byte first.
    fn store_keys(&mut self, secrets: &Secrets) {
        let words = secrets.keys.as_flattened().iter().take(4);
        let bytes: Vec<u8> = (secrets.authentication.into_iter())
            .chain(words.flat_map(|word| word.to_le_bytes()))
            .collect();
        self.information.replace(KEYS, &bytes);
    }

    fn load_keys(&self, secrets: &mut Secrets) {
        let len = secrets.authentication.len();
        (secrets.authentication).copy_from_slice(&self.information.get(KEYS, len));
        let words = secrets.keys.as_flattened_mut().iter_mut().take(4);
        for (word, at) in words.zip((KEYS + len..).step_by(2)) {
            *word = word_of(&self.information.get(at, 2));
        }
    }
}

impl Chip<'_> {
    /// The chip's firmware. It is made up when it is first needed, so most state files have none.
    pub(super) fn code(&mut self) -> &mut Code {
        let rom = self.rom();
        let state = &mut *self.state;
        let identity = Identity {
            device: state.device,
            version: state.firmware,
            build: SHIPPED_BUILD,
        };
        (state.code)
            .get_or_insert_with(|| Code::made_up(rom, identity, SHIPPED_ROWS, &state.secrets))
    }

    /// A bq40z keeps its keys in the information block, so the ROM sees those that a host has set.
    pub(super) fn store_keys_in_code(&mut self) {
        let is_current = self.rom() == Rom::Bq40z && !self.code().rewritten;
        let secrets = self.state.secrets.clone();
        if is_current {
            self.code().store_keys(&secrets);
        }
    }

    /// Erases the start mark, as an update does first.
    pub fn erase_mark(&mut self) {
        let rom = self.rom();
        let code = self.code();
        code.rewritten = true;
        if rom == Rom::Bq40z {
            code.information.erase(0..MARK.len());
        } else {
            code.program.set_word(MARK_WORD, WORD_MASK);
        }
    }

    /// What the ROM does at every start: it runs whatever lies under a mark, whole or not.
    pub fn load_firmware(&mut self) -> Mode {
        let rom = self.rom();
        let state = &mut *self.state;
        let Some(code) = state.code.as_mut().filter(|code| code.rewritten) else {
            return Mode::Running;
        };
        if !code.has_mark(rom) {
            return Mode::Rom;
        }
        if !code.is_whole(rom) {
            return Mode::Dead;
        }
        code.rewritten = false;
        // Where a bq28z560's program has its identity is not known.
        if rom != Rom::Bq28z560 {
            let identity = code.identity(rom);
            code.installed = Some(identity);
            state.device = identity.device;
            state.firmware = identity.version;
        }
        if rom == Rom::Bq40z {
            code.load_keys(&mut state.secrets);
            let count = word_of(state.flash.from(START_COUNTER)).wrapping_add(1);
            state.flash.put(START_COUNTER, &count.to_le_bytes());
        }
        Mode::Running
    }
}
