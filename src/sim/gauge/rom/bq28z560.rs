//! The boot ROM of the bq28z560, as TI's streams for the related bq27520 and bq34z100 show it.
//!
//! The host writes a command and its arguments to registers, and then their sum, which runs it.

use super::bq78350::{PROGRAM_ROW, erase_program_rows, write_program};
use crate::sim::gauge::chip::Chip;
use crate::sim::gauge::sbs::word_of;
use crate::sim::model::{Answer, NoAnswer};

const COMMAND: usize = 0x00;
const ROW: usize = 0x01;
const DATA: usize = 0x04;
const SUM: usize = 0x64;
/// This register reads 0 after a command whose sum was right.
const STATUS: usize = 0x66;

const WRITE_ROW: u8 = 0x02;
const ERASE_TWO_ROWS: u8 = 0x03;
const PROGRAM_CHECKSUM: u8 = 0x05;
const START_FIRMWARE: u8 = 0x0F;

pub fn write(chip: &mut Chip, first: u8, data: &[u8]) -> Answer<()> {
    let registers = &mut chip.state.ram.rom.registers;
    registers.resize(STATUS + 1, 0);
    let written = usize::from(first)..usize::from(first) + data.len();
    (registers.get_mut(written.clone()).ok_or(NoAnswer)?).copy_from_slice(data);
    let command = registers[COMMAND];
    if written.contains(&(SUM + 1)) {
        run(chip)?;
    } else if command == START_FIRMWARE && !chip.world.full_physics {
        chip.leave_rom();
    }
    Ok(())
}

pub fn read(chip: &Chip, first: u8, len: usize) -> Vec<u8> {
    let registers = chip.state.ram.rom.registers.iter().skip(first.into());
    (registers.copied().chain(std::iter::repeat(0)).take(len)).collect()
}

fn run(chip: &mut Chip) -> Answer<()> {
    let registers = std::mem::replace(&mut chip.state.ram.rom.registers, vec![0; STATUS + 1]);
    let sum: u16 = registers[..SUM].iter().copied().map(u16::from).sum();
    if sum != word_of(&registers[SUM..]) {
        chip.state.ram.rom.registers[STATUS] = 1;
        return Ok(());
    }
    let row = word_of(&registers[ROW..]);
    match registers[COMMAND] {
        START_FIRMWARE => chip.leave_rom(),
        ERASE_TWO_ROWS => erase_program_rows(chip, row, 2)?,
        WRITE_ROW => write_program(chip, row, &registers[DATA..DATA + PROGRAM_ROW])?,
        PROGRAM_CHECKSUM => {}
        // The other commands change data flash, whose layout is not known. They are only noted.
        _ => chip.state.rom_history.flash_changed = true,
    }
    Ok(())
}
