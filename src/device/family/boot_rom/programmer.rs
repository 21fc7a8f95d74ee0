//! The conversation with a boot ROM: entering it, writing until every check holds, and leaving it.

use std::time::Duration;

use super::super::block_access::BLOCK_ACCESS;
use super::super::gauge::ROM_MODE;
use super::Firmware;
use crate::device::Watch;
use crate::device::rom_mode::{LOOK, Rom, SIGNATURE};
use crate::effects::Permit;
use crate::error::{Error, Result};
use crate::link::{Exchanged, Link, unless_glitch};
use crate::profile::Span;

const START_FIRMWARE: u8 = 0x08;

/// The waits before each look at a chip that was told to enter its ROM. bqStudio waits up to
/// 150 ms, and TI's streams 1 s.
const ENTRY_LOOKS_MS: [u64; 3] = [150, 350, 700];
/// The same after the command that starts the firmware, for which TI's tools wait 1 to 4 s.
const START_LOOKS_MS: [u64; 4] = [1000, 1000, 1000, 2000];
/// How often such a command is sent, if the chip shows that it did not arrive.
const TRIES: usize = 2;
/// The wait after a row in each pass. bqStudio's captures show both the shortest and the longest.
const ROW_TIMES_MS: [u64; 2] = [2, 30];
/// How much longer than in the captures the ROM may stay busy.
const BUSY_DEADLINE: Duration = Duration::from_millis(1000);

/// What runs on a chip.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Firmware,
    /// A boot ROM with this signature.
    Rom(u16),
}

/// Asks with the one read that is harmless in both modes.
pub fn mode(link: &mut Link) -> Exchanged<Mode> {
    link.about(LOOK).agreed(|link| {
        let word = link.smbus_read_word(SIGNATURE)?;
        Ok(Rom::with_signature(word).map_or(Mode::Firmware, |_| Mode::Rom(word)))
    })
}

/// Writes one firmware to one chip. Ctrl-C does not stop it.
pub struct Programmer<'a> {
    pub(super) link: &'a mut Link,
    firmware: &'a Firmware,
    watch: Watch,
    /// The places in data flash that a trace must not show.
    secrets: Vec<Span>,
    row_time: Duration,
}

impl<'a> Programmer<'a> {
    pub fn new(
        link: &'a mut Link,
        firmware: &'a Firmware,
        watch: Watch,
        secrets: Vec<Span>,
    ) -> Self {
        Self {
            link,
            firmware,
            watch,
            secrets,
            row_time: Duration::ZERO,
        }
    }

    /// The device number of the firmware on a chip in ROM mode, if the ROM can tell. It only reads.
    pub fn device(&mut self) -> Result<Option<u16>> {
        self.firmware.rom.device(self)
    }

    /// Tells the firmware to start the ROM, and gives what runs afterwards.
    pub fn enter(&mut self, _: Permit) -> Result<Mode> {
        for _ in 0..TRIES {
            let link = self.link.about("send ROM mode");
            unless_glitch(link.smbus_write_block(BLOCK_ACCESS, &ROM_MODE.to_le_bytes()))?;
            if let rom @ Mode::Rom(_) = self.await_change(&ENTRY_LOOKS_MS, Mode::Firmware)? {
                return Ok(rom);
            }
        }
        Ok(Mode::Firmware)
    }

    /// Writes the firmware to the ROM with this signature, and starts it once every check has
    /// held. Flash bits only fall, so after a failure the whole sequence begins again.
    pub fn write_and_start(&mut self, _: Permit, signature: u16) -> Result<()> {
        let in_rom = Mode::Rom(signature);
        let mut written = Ok(());
        for row_time in ROW_TIMES_MS {
            self.row_time = Duration::from_millis(row_time);
            written = self.firmware.rom.write(self, self.firmware);
            if written.is_ok() {
                return self.start(in_rom);
            }
            // After a power cycle a ROM's commands would reach the firmware, if there is one.
            let now = self.await_change(&START_LOOKS_MS[..1], in_rom);
            if !now.is_ok_and(|now| now == in_rom) {
                return written;
            }
        }
        // The failed check is what the user has to hear of.
        let _ = self.firmware.rom.erase_mark(self);
        written
    }

    fn start(&mut self, in_rom: Mode) -> Result<()> {
        for _ in 0..TRIES {
            let link = self.link.about("start the firmware");
            unless_glitch(link.smbus_send_byte(START_FIRMWARE))?;
            if self.await_change(&START_LOOKS_MS, in_rom)? == Mode::Firmware {
                return Ok(());
            }
        }
        Err(Error::bad_reply("the new firmware does not start"))
    }

    /// Looks after each pause until the mode is another than `from`. Gives the last look.
    fn await_change(&mut self, pauses_ms: &[u64], from: Mode) -> Exchanged<Mode> {
        let mut now = Ok(from);
        for &pause in pauses_ms {
            self.pause(pause);
            now = mode(self.link);
            match &now {
                Ok(mode) if *mode == from => {}
                Err(error) if error.is_transient() => {}
                _ => break,
            }
        }
        now
    }

    pub(super) fn pause(&mut self, milliseconds: u64) {
        self.link.wait(Duration::from_millis(milliseconds));
    }

    pub(super) fn show(&self, activity: &str, done: usize, total: usize) {
        if let Some(progress) = &self.watch.progress {
            progress.step(activity, done, total);
        }
    }

    /// Runs an exchange that erases or writes flash, and gives the ROM this much time for it.
    pub(super) fn change(
        &mut self,
        meaning: impl Into<String>,
        time: Duration,
        mut exchange: impl FnMut(&mut Link) -> Exchanged<()>,
    ) -> Exchanged<()> {
        self.link.about(meaning).retry(|link| {
            // A command that was not acknowledged may be at work all the same.
            exchange(link).inspect_err(|_| link.wait(time))
        })?;
        self.link.wait(time);
        self.link.expect_busy(BUSY_DEADLINE);
        Ok(())
    }

    /// Writes one row with a block that starts with the row's place.
    pub(super) fn write_row(
        &mut self,
        meaning: String,
        command: u8,
        place: &[u8],
        bytes: &[u8],
    ) -> Exchanged<()> {
        let block = [place, bytes].concat();
        self.change(meaning, self.row_time, |link| {
            link.smbus_write_block(command, &block)
        })
    }

    /// Runs exchanges that a trace hides if they carry a key.
    pub(super) fn hiding<T>(&mut self, has_key: bool, work: impl FnOnce(&mut Self) -> T) -> T {
        self.link.secret = has_key;
        let result = work(self);
        self.link.secret = false;
        result
    }

    pub(super) fn holds_key(&self, row: Span) -> bool {
        self.secrets.iter().any(|secret| secret.overlaps(row))
    }

    pub(super) fn read_word(&mut self, meaning: &str, command: u8) -> Exchanged<u16> {
        (self.link.about(meaning)).retry(|link| link.smbus_read_word(command))
    }
}
