//! The boot ROMs, through which a host replaces a gauge's firmware.
//!
//! TI publishes no manual for them. The sources are bus captures of bqStudio, and TI's streams.

mod bq28z560;
mod bq40z;
mod bq78350;
mod code;
mod frame;
#[cfg(feature = "cli")]
mod made_up;
mod work;

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::chip::{Chip, Mode};
use super::lookup::FrontEnd;
use crate::bus::BusAddress;
use crate::sim::model::{Answer, NoAnswer, RomInspection};
pub use code::{Code, Identity, SHIPPED_BUILD};
#[cfg(feature = "cli")]
pub use made_up::MadeUpFirmware;
use work::Work;

/// Every boot ROM listens here, whatever address the firmware had.
pub const ADDRESS: BusAddress = BusAddress::from_write_byte(0x16);
/// After it leaves the ROM, a bq40z50 answers within 1 to 4 s.
pub const FIRMWARE_START: Duration = Duration::from_secs(1);

/// Which boot ROM a chip has. The same command means different things in each.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Rom {
    Bq40z,
    /// The bq20z45 has this one too.
    Bq78350,
    Bq28z560,
}

impl Rom {
    fn of(front_end: FrontEnd) -> Self {
        match front_end {
            FrontEnd::CellGain => Self::Bq40z,
            FrontEnd::Companion | FrontEnd::Reference => Self::Bq78350,
            FrontEnd::SingleCell => Self::Bq28z560,
        }
    }

    /// How long the chip is silent after the firmware has handed over.
    fn entry_time(self) -> Duration {
        match self {
            Self::Bq40z => Duration::from_millis(100),
            Self::Bq78350 | Self::Bq28z560 => Duration::from_millis(25),
        }
    }
}

/// The ROM's own variables, which a reset clears.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct RomRam {
    /// The address or row that command 0x00 has selected.
    selected: u16,
    /// The address that command 0x09 has selected.
    pointer: u16,
    /// The next access goes to a bq40z's information block.
    information_next: bool,
    /// The registers that the host has written, from address 0.
    registers: Vec<u8>,
    /// The part of an erase or a write that is not done yet.
    unfinished: Option<Work>,
    /// The host has asked for the firmware.
    pub leaving: bool,
}

/// What the ROM has been sent in the chip's whole life, for tests.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct RomHistory {
    commands: BTreeSet<u8>,
    misused: BTreeSet<u8>,
    flash_changed: bool,
    reserved_written: bool,
}

impl Chip<'_> {
    fn rom(&self) -> Rom {
        Rom::of(self.lookup.front_end)
    }

    pub fn enter_rom(&mut self) {
        self.state.entered_rom = true;
        self.state.ram.mode = Mode::Rom;
        self.state.ram.rom = RomRam::default();
        self.store_keys_in_code();
        self.stall(self.rom().entry_time());
    }

    pub fn write_rom(&mut self, command: u8, data: &[u8]) -> Answer<()> {
        self.take_command(command)?;
        let answer = match self.rom() {
            Rom::Bq40z => bq40z::write(self, command, data),
            Rom::Bq78350 => bq78350::write(self, command, data),
            Rom::Bq28z560 => bq28z560::write(self, command, data),
        };
        answer.inspect_err(|_| self.note_misuse(command))
    }

    pub fn read_rom(&mut self, command: u8, len: usize) -> Answer<Vec<u8>> {
        self.take_command(command)?;
        let reply = match self.rom() {
            Rom::Bq40z => bq40z::read(self, command),
            Rom::Bq78350 => bq78350::read(self, command),
            Rom::Bq28z560 => return Ok(bq28z560::read(self, command, len)),
        };
        if let Some(reply) = reply {
            return Ok(frame::reply(command, reply, len));
        }
        self.note_misuse(command);
        match command {
            // A read begins by writing its command, and this command needs no data.
            frame::START_FIRMWARE => self.leave_rom(),
            frame::BLOCK_ACCESS => return Err(NoAnswer),
            _ => {}
        }
        Ok(vec![frame::NO_DATA; len])
    }

    /// The ROM does not acknowledge a transfer that begins while it works on the flash.
    fn take_command(&mut self, command: u8) -> Answer<()> {
        if self.world.transfer_start < self.state.ram.busy_until {
            return Err(NoAnswer);
        }
        self.state.rom_history.commands.insert(command);
        Ok(())
    }

    fn note_misuse(&mut self, command: u8) {
        self.state.rom_history.misused.insert(command);
    }

    fn leave_rom(&mut self) {
        self.state.ram.rom.leaving = true;
        self.reset();
    }

    /// A checksum as the ROM reports it.
    fn reported(&self, checksum: u32) -> u32 {
        checksum ^ u32::from(self.world.has_quirk("wrong-checksum"))
    }

    pub fn rom_inspection(&self) -> RomInspection {
        let history = &self.state.rom_history;
        let code = self.state.code.as_ref();
        let rom = self.rom();
        RomInspection {
            active: self.state.ram.mode == Mode::Rom,
            dead: self.state.ram.mode == Mode::Dead,
            has_mark: code.is_none_or(|code| code.has_mark(rom)),
            program_is_whole: code.is_none_or(|code| code.is_whole(rom)),
            program: code.map(|code| code.program.used()).unwrap_or_default(),
            information: (code.map(|code| code.information.used())).unwrap_or_default(),
            commands: history.commands.iter().copied().collect(),
            misused: history.misused.iter().copied().collect(),
            flash_changed: history.flash_changed,
            reserved_written: history.reserved_written,
        }
    }
}
