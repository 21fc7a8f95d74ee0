//! Where a FlashStream enters a gauge's boot ROM, needs it, and leaves it.
//!
//! An SMBus gauge has the ROM's address in both modes, so the address alone does not tell.

use super::{Action, Exchange, Framing, ROM_ADDRESS, Stream};

/// The codes that start the boot ROM: that of every gauge, and an older one of the SMBus gauges.
pub const ROM_CODES: [u16; 2] = [0x0F00, 0x0033];
/// The command with which an SMBus ROM starts the firmware.
pub(super) const START_FIRMWARE: u8 = 0x08;
/// A ROM with registers runs a command when its sum is written to this register and the next.
const SUM: u8 = 0x64;

/// Where a stream uses ROM mode. A stream that stops half-way there can leave a pack dead.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct RomUse {
    /// The first line that enters it or needs it.
    pub line: usize,
    /// The stream expects the chip to be there already.
    pub from_start: bool,
    /// A later line starts the firmware again.
    pub leaves: bool,
}

impl Exchange {
    fn written(&self, register: u8) -> Option<&[u8]> {
        match &self.action {
            Action::Write(data) if self.register == register => Some(data),
            _ => None,
        }
    }

    fn enters_rom(&self) -> bool {
        let [usual, older] = ROM_CODES;
        let is_smbus = self.framing != Framing::I2c || self.address == ROM_ADDRESS;
        self.code == Some(usual) || self.code == Some(older) && is_smbus
    }

    /// Whether it writes the sum of a command, for a ROM with registers.
    pub(crate) fn is_rom_sum(&self) -> bool {
        // A bq20z45 has a part of a key under this code, which is longer.
        self.framing == Framing::I2c && self.written(SUM).is_some_and(|sum| sum.len() <= 2)
    }

    /// Whether it goes to the ROM's address, and has no meaning for an SMBus gauge's firmware.
    pub(crate) fn needs_rom(&self) -> bool {
        let is_for_rom = match (self.register, &self.action) {
            // These SBS words can only be read.
            (0x05..=0x14, Action::Write(_)) => true,
            (0x1A, Action::Write(data)) => data.starts_with(&[0xDE, 0x83]),
            // ManufacturerAccess takes a whole word.
            (0x00, Action::Write(data)) => self.framing == Framing::Block || data.len() == 1,
            // This is a ROM's signature, and no state of charge.
            (0x0D, Action::Compare(data)) => data.get(1).is_some_and(|&high| high != 0),
            _ => self.is_rom_sum(),
        };
        is_for_rom && self.address == ROM_ADDRESS
    }

    /// Whether it starts the firmware, with the line after it if the stream has one byte a line.
    fn leaves_rom(&self, next: Option<&Self>) -> bool {
        // A PEC may follow the command.
        let is_command = self.address == ROM_ADDRESS
            && (self.written(START_FIRMWARE)).is_some_and(|pec| pec.len() <= 1);
        let high = next.and_then(|next| next.written(SUM + 1));
        let sum = [self.written(SUM), high].map(Option::unwrap_or_default);
        is_command || self.is_rom_sum() && sum.concat() == [0x0F, 0x00]
    }
}

impl Stream {
    /// Where the stream enters or needs ROM mode, if it does.
    pub(crate) fn rom_mode(&self) -> Option<RomUse> {
        let first = self.exchanges().next()?;
        let is_to_rom = |line: &&Exchange| self.is_hdq || line.address == ROM_ADDRESS;
        let needs = |line: &&Exchange| {
            // An I2C gauge moves to the ROM's address, and has another one in its firmware.
            let has_moved = line.framing == Framing::I2c && line.address != first.address;
            line.needs_rom() || is_to_rom(line) && (has_moved || line.is_rom_sum())
        };
        let entry = self.exchanges().find(|line| line.enters_rom());
        let need = self.exchanges().find(needs);
        let from_start = need.is_some_and(|need| entry.is_none_or(|entry| need.line < entry.line));
        let line = if from_start {
            self.exchanges().find(is_to_rom)?.line
        } else {
            entry?.line
        };
        let in_rom = Vec::from_iter(self.exchanges().filter(|exchange| exchange.line >= line));
        let mut lines = in_rom.iter().enumerate();
        Some(RomUse {
            line,
            from_start,
            leaves: lines.any(|(at, exchange)| exchange.leaves_rom(in_rom.get(at + 1).copied())),
        })
    }
}
