//! The boot ROM of the bq78350 and bq20z45, from a capture of bqStudio updating a bq78350-R1.
//! The commands that read rows back, or erase one row, are those of the related bq8030.

use std::time::Duration;

use super::frame::{self, SET_POINTER, START_FIRMWARE, VERSION};
use super::work::{Area, DATA_FLASH, ROW_TIME};
use crate::sim::gauge::chip::Chip;
use crate::sim::gauge::flash::{BLOCK, ERASED};
use crate::sim::gauge::sbs::Reply;
use crate::sim::model::{Answer, NoAnswer};

const SELECT: u8 = 0x00;
const READ_ROW: u8 = 0x02;
const ROW_CHECKSUM: u8 = 0x03;
const WRITE_ROW: u8 = 0x05;
const ERASE_ROW: u8 = 0x06;
const ERASE_PROGRAM: u8 = 0x07;
const READ_DATA: u8 = 0x0C;
const DATA_CHECKSUM: u8 = 0x0E;
const WRITE_DATA: u8 = 0x10;
const ERASE_DATA_ROW: u8 = 0x11;
const ERASE_DATA: u8 = 0x12;

const ROM_VERSION: u16 = 0x0303;
/// A word of the program has 22 bits, and takes three bytes on the wire.
pub const WORD: usize = 3;
pub const WORD_MASK: u32 = 0x3F_FFFF;
const WORDS_IN_ROW: usize = 32;
pub const PROGRAM_ROW: usize = WORDS_IN_ROW * WORD;
pub const PROGRAM_ROWS: usize = 768;
const DATA_ROWS: usize = 0x40;
/// The two rows from here on are TI's. A mass erase spares them, and the checksum leaves them out.
pub const RESERVED: usize = 0x47C0;

const ERASE_TIME: Duration = Duration::from_millis(500);
/// In the capture the chip refuses a row after 514 ms, and takes it 83 ms later.
const DATA_ERASE_TIME: Duration = Duration::from_millis(550);
const ROW_ERASE_TIME: Duration = Duration::from_millis(20);

pub fn write(chip: &mut Chip, command: u8, data: &[u8]) -> Answer<()> {
    match command {
        SELECT => {
            let &[low, high, _column] = frame::block(command, data)? else {
                return Err(NoAnswer);
            };
            chip.state.ram.rom.selected = u16::from_le_bytes([low, high]);
        }
        SET_POINTER => chip.state.ram.rom.pointer = frame::word(command, data)?,
        WRITE_ROW => {
            let block = frame::block(command, data)?;
            let (row, bytes) = block.split_first_chunk().ok_or(NoAnswer)?;
            if bytes.len() != PROGRAM_ROW {
                return Err(NoAnswer);
            }
            write_program(chip, u16::from_le_bytes(*row), bytes)?;
        }
        ERASE_ROW => erase_program_rows(chip, frame::word(command, data)?, 1)?,
        ERASE_PROGRAM => {
            frame::key(command, data)?;
            chip.erase(Area::Program, 0..PROGRAM_ROWS * PROGRAM_ROW, ERASE_TIME);
        }
        WRITE_DATA => {
            let (&row, bytes) = frame::block(command, data)?.split_first().ok_or(NoAnswer)?;
            if bytes.len() != BLOCK {
                return Err(NoAnswer);
            }
            let at = reach_data_row(chip, row.into());
            chip.write_row(Area::Data, at, bytes, ROW_TIME);
        }
        ERASE_DATA_ROW => {
            let at = reach_data_row(chip, frame::word(command, data)?.into());
            chip.erase(Area::Data, at..at + BLOCK, ROW_ERASE_TIME);
        }
        ERASE_DATA => {
            frame::key(command, data)?;
            chip.erase_data_flash(RESERVED, DATA_ERASE_TIME);
        }
        START_FIRMWARE => {
            frame::payload(command, data, 0)?;
            chip.leave_rom();
        }
        _ => return Err(NoAnswer),
    }
    Ok(())
}

pub fn read(chip: &mut Chip, command: u8) -> Option<Reply> {
    Some(match command {
        VERSION => Reply::Word(ROM_VERSION),
        READ_ROW => {
            let words = selected_row(chip).into_iter();
            Reply::Block(
                (words.flat_map(|word| word.to_le_bytes().into_iter().take(WORD))).collect(),
            )
        }
        ROW_CHECKSUM => {
            let sum = selected_row(chip).iter().sum();
            Reply::Block(chip.reported(sum).to_le_bytes().into())
        }
        // Where a bq20z45's subclasses lie in its flash is not known.
        READ_DATA | DATA_CHECKSUM if chip.lookup.profile.chip.memory.is_none() => return None,
        READ_DATA => {
            Reply::Block((chip.state.flash).get(chip.state.ram.rom.pointer, BLOCK, ERASED))
        }
        DATA_CHECKSUM => {
            let bytes = (chip.state.flash).get(DATA_FLASH as u16, RESERVED - DATA_FLASH, ERASED);
            Reply::Word(chip.reported(bytes.into_iter().map(u32::from).sum()) as u16)
        }
        _ => return None,
    })
}

fn selected_row(chip: &mut Chip) -> [u32; WORDS_IN_ROW] {
    let first = usize::from(chip.state.ram.rom.selected) * WORDS_IN_ROW;
    let program = &chip.code().program;
    std::array::from_fn(|index| program.word(first + index))
}

fn program_address(row: u16) -> Answer<usize> {
    let row = usize::from(row);
    ((row < PROGRAM_ROWS).then_some(row * PROGRAM_ROW)).ok_or(NoAnswer)
}

/// Writes words from the start of a row. The top two bits of each third byte do not exist.
pub fn write_program(chip: &mut Chip, row: u16, bytes: &[u8]) -> Answer<()> {
    let unused = (!WORD_MASK).to_le_bytes().into_iter().take(WORD).cycle();
    let bytes: Vec<u8> = bytes.iter().zip(unused).map(|(a, b)| a | b).collect();
    chip.write_row(Area::Program, program_address(row)?, &bytes, ROW_TIME);
    Ok(())
}

pub fn erase_program_rows(chip: &mut Chip, first: u16, count: usize) -> Answer<()> {
    let at = program_address(first)?;
    chip.erase(Area::Program, at..at + count * PROGRAM_ROW, ROW_ERASE_TIME);
    Ok(())
}

/// The address of a data row that is about to be changed. The ROM does not protect TI's rows.
fn reach_data_row(chip: &mut Chip, row: usize) -> usize {
    let at = DATA_FLASH + row % DATA_ROWS * BLOCK;
    if at >= RESERVED {
        chip.spoil_reserved_flash();
    }
    at
}
