//! The SMBus frames of the two SMBus ROMs, and the commands that mean the same in both.

use super::ADDRESS;
use crate::sim::crc::crc8;
use crate::sim::gauge::sbs::{Reply, word_of};
use crate::sim::model::{Answer, NoAnswer};

pub const START_FIRMWARE: u8 = 0x08;
pub const SET_POINTER: u8 = 0x09;
pub const VERSION: u8 = 0x0D;
/// ManufacturerBlockAccess, which a ROM does not acknowledge.
pub const BLOCK_ACCESS: u8 = 0x44;
/// The word that a mass erase must come with.
pub const KEY: u16 = 0x83DE;
/// A real bq40z50 answers an SBS read in ROM mode with this byte, in place of the PEC too.
pub const NO_DATA: u8 = 0x17;

/// The first `len` bytes of a write. If a PEC follows them, it must be right.
pub fn payload(command: u8, data: &[u8], len: usize) -> Answer<&[u8]> {
    let (payload, rest) = data.split_at_checked(len).ok_or(NoAnswer)?;
    let pec = crc8(&[&[ADDRESS.write_byte(), command], payload].concat());
    if rest.is_empty() || rest == [pec] {
        Ok(payload)
    } else {
        Err(NoAnswer)
    }
}

pub fn word(command: u8, data: &[u8]) -> Answer<u16> {
    payload(command, data, 2).map(word_of)
}

/// Takes a word that must be [`KEY`].
pub fn key(command: u8, data: &[u8]) -> Answer<()> {
    (word(command, data)? == KEY).then_some(()).ok_or(NoAnswer)
}

pub fn block(command: u8, data: &[u8]) -> Answer<&[u8]> {
    let count = data.first().ok_or(NoAnswer)?;
    let block = payload(command, data, 1 + usize::from(*count))?;
    block.get(1..).ok_or(NoAnswer)
}

/// The `len` bytes that a master clocks out: the reply, its PEC, and then an idle line.
pub fn reply(command: u8, reply: Reply, len: usize) -> Vec<u8> {
    reply.framed(ADDRESS.write_byte(), command, len)
}
