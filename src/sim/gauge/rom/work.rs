//! Erasing and writing flash. Both take time, and a write can only turn ones into zeros.

use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Rom;
use super::bq78350::PROGRAM_ROW;
use crate::sim::gauge::chip::Chip;
use crate::sim::gauge::flash::{BLOCK, ERASED};

/// Data flash starts at this address on both SMBus ROMs.
pub const DATA_FLASH: usize = 0x4000;
/// In the captures, one row follows another within 2 ms.
pub const ROW_TIME: Duration = Duration::from_micros(1500);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Area {
    Program,
    Information,
    Data,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub enum Work {
    Erase(Area, Range<usize>),
    Write(Area, usize, Vec<u8>),
}

impl Chip<'_> {
    /// Erases the lower half at once and the rest after `time`, so that a power cut leaves half.
    pub(super) fn erase(&mut self, area: Area, range: Range<usize>, time: Duration) {
        let middle = range.start.midpoint(range.end);
        self.carry_out(Work::Erase(area, range.start..middle));
        self.finish_after(Work::Erase(area, middle..range.end), time);
    }

    /// Writes the upper half at once and the rest after `time`.
    pub(super) fn write_row(&mut self, area: Area, at: usize, bytes: &[u8], time: Duration) {
        let mut bytes = bytes.to_vec();
        if self.is_bad_row(area, at)
            && let Some(byte) = bytes.iter_mut().find(|byte| **byte != ERASED)
        {
            // The lowest bit that should fall stays at one.
            *byte |= *byte + 1;
        }
        let upper = bytes.split_off(bytes.len() / 2);
        self.carry_out(Work::Write(area, at + bytes.len(), upper));
        self.finish_after(Work::Write(area, at, bytes), time);
    }

    fn is_bad_row(&self, area: Area, at: usize) -> bool {
        let row = if self.rom() == Rom::Bq40z {
            BLOCK
        } else {
            PROGRAM_ROW
        };
        let quirk = match (area, at) {
            (Area::Program, 0) => "bad-first-row",
            (Area::Program, _) if at == 2 * row => "bad-program-row",
            (Area::Information, super::code::KEYS) => "bad-key-row",
            (Area::Data, DATA_FLASH) => "bad-data-row",
            _ => return false,
        };
        self.world.has_quirk(quirk)
    }

    fn finish_after(&mut self, work: Work, time: Duration) {
        self.state.ram.rom.unfinished = Some(work);
        self.stall(time);
    }

    /// Finishes an erase or a write whose time is up.
    pub fn finish_flash_work(&mut self) {
        if !self.is_busy()
            && let Some(work) = self.state.ram.rom.unfinished.take()
        {
            self.carry_out(work);
        }
    }

    fn carry_out(&mut self, work: Work) {
        self.state.rom_history.flash_changed = true;
        self.code().rewritten = true;
        match work {
            Work::Erase(Area::Program, range) => self.code().program.erase(range),
            Work::Erase(Area::Information, range) => self.code().information.erase(range),
            Work::Write(Area::Program, at, bytes) => self.code().program.write(at, &bytes),
            Work::Write(Area::Information, at, bytes) => self.code().information.write(at, &bytes),
            // Where a subclass lies in the flash is not known, so any change spoils them all.
            _ if self.lookup.profile.chip.memory.is_none() => self.code().spoiled = true,
            Work::Erase(Area::Data, range) => {
                let blank = vec![ERASED; range.len()];
                self.state.flash.put(range.start as u16, &blank);
            }
            Work::Write(Area::Data, at, mut bytes) => {
                for (byte, old) in bytes.iter_mut().zip(self.state.flash.from(at as u16)) {
                    *byte &= old;
                }
                self.state.flash.put(at as u16, &bytes);
            }
        }
    }

    /// Erases data flash up to `end`, and with it all that the firmware remembers there.
    pub(super) fn erase_data_flash(&mut self, end: usize, time: Duration) {
        self.erase(Area::Data, DATA_FLASH..end, time);
        self.state.flash.forget_unplaced();
        self.state.failures.clear();
        self.state.was_sealed = self.world.has_quirk("sealed-after-flash");
    }

    /// Notes a change to flash that belongs to TI. No host can repair that.
    pub(super) fn spoil_reserved_flash(&mut self) {
        self.state.rom_history.reserved_written = true;
        self.code().spoiled = true;
    }
}
