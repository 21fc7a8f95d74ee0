//! Registers 0x3E to 0x61: the subcommand, its buffer, checksum and length (SLUUCF2C 3.1).

use std::time::Duration;

use super::Monitor;
use crate::sim::model::World;

pub const BLOCK: usize = 32;
/// The length register also counts the subcommand, the checksum and itself.
const OVERHEAD: usize = 4;
/// How far apart the two words of a key or of a repeated command may be (SLUUCF2C 7.4).
const PAIR_WINDOW: Duration = Duration::from_secs(4);

#[derive(Default)]
pub struct Mailbox {
    low_byte: u8,
    code: u16,
    /// For PREV_MACWRITE.
    pub previous_code: u16,
    /// When `code` arrived. This is `None` once it can no longer be the first word of a pair.
    first_of_pair: Option<Duration>,
    /// When the firmware will be done with everything that it was sent.
    ready: Duration,
    /// The reply that is being fetched. Until then the buffer keeps the last one.
    fetching: Option<Vec<u8>>,
    /// Only a subcommand that has answered is echoed.
    echoes: bool,
    pub buffer: [u8; BLOCK],
    checksum: u8,
    length: u8,
    checksum_just_written: bool,
    /// Control Status reads 0xFFA5 once after it was written (SLUUCF2C 6.1).
    pub legacy_probe: bool,
}

impl Mailbox {
    pub fn is_busy(&self, now: Duration) -> bool {
        now < self.ready
    }

    /// Checksum and length count only when they are written together.
    pub fn end_word(&mut self) {
        self.checksum_just_written = false;
    }

    pub fn read(&mut self, now: Duration, register: u8) -> u8 {
        if !self.is_busy(now) {
            self.deliver();
        }
        match register {
            0x3E | 0x3F if !self.echoes => 0xFF,
            0x3E => self.code as u8,
            0x3F => (self.code >> 8) as u8,
            0x40..=0x5F => self.buffer[usize::from(register - 0x40)],
            0x60 => self.checksum,
            _ => self.length,
        }
    }

    fn deliver(&mut self) {
        if let Some(reply) = self.fetching.take() {
            for (byte, new) in self.buffer.iter_mut().zip(&reply) {
                *byte = *new;
            }
            self.checksum = checksum(self.code, &reply);
            self.length = (reply.len() + OVERHEAD) as u8;
            self.echoes = true;
        }
    }

    /// Gives the firmware more work, and tells when it will be done.
    pub fn occupy(&mut self, now: Duration, time: Duration) -> Duration {
        self.ready = self.ready.max(now) + time;
        self.ready
    }

    /// The data that the host has written, if checksum and length agree with it.
    fn committed(&self) -> Option<Vec<u8>> {
        let data = self
            .buffer
            .get(..usize::from(self.length).checked_sub(OVERHEAD)?)?;
        (checksum(self.code, data) == self.checksum).then(|| data.to_vec())
    }
}

impl Monitor {
    pub(super) fn write_register(&mut self, world: &World, register: u8, byte: u8) {
        let mailbox = &mut self.mailbox;
        let follows_checksum = std::mem::take(&mut mailbox.checksum_just_written);
        if !matches!(register, 0x00 | 0x01 | 0x3E | 0x3F) {
            mailbox.first_of_pair = None;
        }
        if (0x40..=0x61).contains(&register) {
            mailbox.deliver();
        }
        match register {
            0x00 | 0x3E => mailbox.low_byte = byte,
            0x01 | 0x3F => {
                mailbox.legacy_probe = register == 0x01;
                let code = u16::from_le_bytes([mailbox.low_byte, byte]);
                self.take_subcommand(world, code);
            }
            0x40..=0x5F => mailbox.buffer[usize::from(register - 0x40)] = byte,
            0x60 => (mailbox.checksum, mailbox.checksum_just_written) = (byte, true),
            0x61 => {
                mailbox.length = byte;
                if let Some(data) = mailbox.committed().filter(|_| follows_checksum) {
                    let code = mailbox.code;
                    self.take_data(world, code, &data);
                }
            }
            _ => self.write_direct(register, byte),
        }
    }

    fn take_subcommand(&mut self, world: &World, code: u16) {
        let mailbox = &mut self.mailbox;
        let first = (mailbox.first_of_pair.replace(world.now))
            .filter(|&then| world.now.saturating_sub(then) <= PAIR_WINDOW)
            .map(|_| mailbox.code);
        self.select(world, code);
        if self.is_initialised(world.now) && self.take_command(world, first, code) {
            self.mailbox.first_of_pair = None;
        }
    }

    fn select(&mut self, world: &World, code: u16) {
        let mailbox = &mut self.mailbox;
        if !mailbox.is_busy(world.now) {
            mailbox.deliver();
        }
        mailbox.previous_code = std::mem::replace(&mut mailbox.code, code);
        (mailbox.echoes, mailbox.fetching) = (false, None);
        if self.is_initialised(world.now)
            && let Some((time, reply)) = self.reply(world, code)
        {
            self.mailbox.occupy(world.now, time);
            self.mailbox.fetching = Some(reply);
        }
    }

    /// Moves to the next block, as a read of both checksum and length can do (SLUUCF2C 3.1).
    pub(super) fn select_next_block(&mut self, world: &World) {
        let code = self.mailbox.code;
        if self.mailbox.echoes && self.layout.offset(code).is_some() {
            self.select(world, code.wrapping_add(BLOCK as u16));
        }
    }
}

fn checksum(code: u16, data: &[u8]) -> u8 {
    !code
        .to_le_bytes()
        .iter()
        .chain(data)
        .fold(0u8, |sum, &byte| sum.wrapping_add(byte))
}
