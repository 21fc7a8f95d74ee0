//! The boot ROM of the bq40z50 and bq40z60, from two captures of bqStudio updating a bq40z50.

use std::ops::Range;
use std::time::Duration;

use super::code::Cells;
use super::frame::{self, SET_POINTER, START_FIRMWARE, VERSION};
use super::work::{Area, DATA_FLASH, ROW_TIME};
use crate::sim::gauge::chip::Chip;
use crate::sim::gauge::flash::{BLOCK, ERASED};
use crate::sim::gauge::sbs::Reply;
use crate::sim::model::{Answer, NoAnswer};

const SELECT: u8 = 0x00;
const READ_ROW: u8 = 0x03;
const WRITE_ROW: u8 = 0x05;
const ERASE_PAGE: u8 = 0x06;
const ERASE_PROGRAM: u8 = 0x07;
const POKE: u8 = 0x0A;
const PEEK: u8 = 0x0B;
const WRITE_DATA: u8 = 0x0F;
const ERASE_DATA: u8 = 0x11;
const PROGRAM_CHECKSUM: u8 = 0x12;
const ROW_CHECKSUM: u8 = 0x13;
const DATA_CHECKSUM: u8 = 0x14;
const INFORMATION_NEXT: u8 = 0x1A;

const ROM_VERSION: u16 = 0x9002;
pub const PROGRAM_LEN: usize = 0xE000;
pub const INFORMATION_LEN: usize = 0x200;
const DATA_END: usize = 0x6000;
const PAGE: usize = 0x80;
/// bqStudio writes 32 bytes at a time, and TI's `prog_srec` script writes 64.
const LONGEST_ROW: usize = 64;
/// bqStudio writes the information block below this address only.
const INFORMATION_IN_USE: usize = 0x100;
/// bqStudio erases this page too, and sets two registers for it.
const GUARDED_PAGE: usize = 0x180;
/// The registers that 0x0A and 0x0B reach. The capture shows the first value.
const REGISTERS: [u8; 3] = [0x02, 0x00, 0x00];
const GUARD_ENABLE: u8 = 0x08;
const GUARD_KEY: u8 = 0xB8;

// Each is the shortest wait that bqStudio makes, rounded down.
const ERASE_TIME: Duration = Duration::from_millis(500);
const DATA_ERASE_TIME: Duration = Duration::from_millis(800);
const INFORMATION_ROW_TIME: Duration = Duration::from_millis(100);

pub fn write(chip: &mut Chip, command: u8, data: &[u8]) -> Answer<()> {
    match command {
        SELECT => chip.state.ram.rom.selected = frame::word(command, data)?,
        SET_POINTER => chip.state.ram.rom.pointer = frame::word(command, data)?,
        POKE => {
            let [value, _] = frame::word(command, data)?.to_le_bytes();
            *pointed_register(chip).ok_or(NoAnswer)? = value;
        }
        INFORMATION_NEXT => {
            frame::key(command, data)?;
            chip.state.ram.rom.information_next = true;
        }
        ERASE_PAGE => erase_page(chip, frame::word(command, data)?.into())?,
        ERASE_PROGRAM => {
            frame::key(command, data)?;
            require_closed_guard(chip)?;
            chip.erase(Area::Program, 0..PROGRAM_LEN, ERASE_TIME);
        }
        ERASE_DATA => {
            frame::key(command, data)?;
            require_closed_guard(chip)?;
            chip.erase_data_flash(DATA_END, DATA_ERASE_TIME);
        }
        WRITE_DATA => {
            let (at, bytes) = row(frame::block(command, data)?, DATA_FLASH..DATA_END)?;
            chip.write_row(Area::Data, at, bytes, ROW_TIME);
        }
        WRITE_ROW => write_row(chip, frame::block(command, data)?)?,
        START_FIRMWARE => {
            frame::payload(command, data, 0)?;
            chip.leave_rom();
        }
        _ => return Err(NoAnswer),
    }
    Ok(())
}

pub fn read(chip: &mut Chip, command: u8) -> Option<Reply> {
    let selected = chip.state.ram.rom.selected.into();
    let sum = match command {
        VERSION => return Some(Reply::Word(ROM_VERSION)),
        PEEK => return pointed_register(chip).map(|value| Reply::Word((*value).into())),
        // No capture shows a read of the program, so this ROM offers none.
        READ_ROW if next_area(chip) == Area::Information => {
            return Some(Reply::Block(chip.code().information.get(selected, BLOCK)));
        }
        ROW_CHECKSUM if next_area(chip) == Area::Information => {
            checksum(&chip.code().information.get(selected, BLOCK))
        }
        PROGRAM_CHECKSUM => program_checksum(&chip.code().program),
        DATA_CHECKSUM => checksum(chip.state.flash.from(DATA_FLASH as u16)),
        _ => return None,
    };
    Some(Reply::Word(chip.reported(sum.into()) as u16))
}

/// Command 0x1A holds for one access. Without it, the same commands reach the program.
fn next_area(chip: &mut Chip) -> Area {
    if std::mem::take(&mut chip.state.ram.rom.information_next) {
        Area::Information
    } else {
        Area::Program
    }
}

fn registers<'a>(chip: &'a mut Chip) -> &'a mut [u8] {
    let registers = &mut chip.state.ram.rom.registers;
    if registers.len() != REGISTERS.len() {
        *registers = REGISTERS.into();
    }
    registers
}

fn pointed_register<'a>(chip: &'a mut Chip) -> Option<&'a mut u8> {
    let pointer = usize::from(chip.state.ram.rom.pointer);
    registers(chip).get_mut(pointer)
}

fn guard_is_open(chip: &mut Chip) -> bool {
    matches!(registers(chip), [enable, _, GUARD_KEY] if *enable & GUARD_ENABLE != 0)
}

/// bqStudio closes the guard before any other erase. What a chip does otherwise is not known.
fn require_closed_guard(chip: &mut Chip) -> Answer<()> {
    (!guard_is_open(chip)).then_some(()).ok_or(NoAnswer)
}

fn erase_page(chip: &mut Chip, address: usize) -> Answer<()> {
    let first = address - address % PAGE;
    let area = next_area(chip);
    match (area, first) {
        (Area::Information, GUARDED_PAGE) if guard_is_open(chip) => {}
        (Area::Information, GUARDED_PAGE..) => return Err(NoAnswer),
        (Area::Information, INFORMATION_IN_USE..) => chip.spoil_reserved_flash(),
        _ => require_closed_guard(chip)?,
    }
    chip.erase(area, first..first + PAGE, ERASE_TIME);
    Ok(())
}

fn write_row(chip: &mut Chip, block: &[u8]) -> Answer<()> {
    let area = next_area(chip);
    let (len, time) = if area == Area::Information {
        (INFORMATION_LEN, INFORMATION_ROW_TIME)
    } else {
        (PROGRAM_LEN, ROW_TIME)
    };
    let (at, bytes) = row(block, 0..len)?;
    if area == Area::Information && at + bytes.len() > INFORMATION_IN_USE {
        chip.spoil_reserved_flash();
    }
    chip.write_row(area, at, bytes, time);
    Ok(())
}

/// The address and the bytes of a block, which must lie within these addresses.
fn row(block: &[u8], within: Range<usize>) -> Answer<(usize, &[u8])> {
    let (address, bytes) = block.split_first_chunk().ok_or(NoAnswer)?;
    let at = usize::from(u16::from_le_bytes(*address));
    let fits = (1..=LONGEST_ROW).contains(&bytes.len())
        && within.start <= at
        && at + bytes.len() <= within.end;
    fits.then_some((at, bytes)).ok_or(NoAnswer)
}

pub fn program_checksum(program: &Cells) -> u16 {
    checksum(&program.get(0, PROGRAM_LEN))
}

/// An invented checksum, because TI's is not known. Only a blank row gives what a real chip gives.
pub fn checksum(bytes: &[u8]) -> u16 {
    const OF_BLANK_ROW: u16 = 0xEB26;
    let hash = |bytes: &[u8]| {
        let step = |sum: u16, &byte: &u8| (sum.rotate_left(5) ^ u16::from(byte)).wrapping_mul(403);
        bytes.iter().fold(1, step)
    };
    hash(bytes) ^ hash(&[ERASED; BLOCK]) ^ OF_BLANK_ROW
}
