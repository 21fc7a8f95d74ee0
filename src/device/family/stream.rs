//! What a family has to say about the lines of a FlashStream.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use crate::device::write::{Transaction, WriteOutcome};
use crate::device::{Device, Plan, Undo};
use crate::effects::{Effects, Permit};
use crate::error::Result;
use crate::formats::flashstream::{Action, Exchange, Framing, ROM_ADDRESS, Stream};
use crate::link::Link;
use crate::profile::{Memory, Profile};

/// The codes for status, device type, firmware version and hardware version, on every family.
pub const IDENTITY_CODES: RangeInclusive<u16> = 0x0000..=0x0003;

/// What a line does to the chip, least first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Impact {
    /// It reads, or selects something to read.
    None,
    /// It enters or leaves the mode that writes need.
    Mode,
    /// It writes settings whose addresses the stream shows.
    Settings,
    Other,
}

pub struct StreamFacts {
    /// The chip must be identified before a stream, because only that tells its framing.
    pub needs_identification: bool,
    /// The lines that carry the link's check byte.
    pub checked_lines: &'static [Framing],
    /// The replies that follow a secret line may hold a key too.
    pub echoes_secrets: bool,
    /// What to do when a stream has stopped half-way.
    pub half_way_hint: &'static str,
}

/// `profile` is `None` for a chip of which nothing is known.
pub trait StreamRules {
    fn facts(&self) -> StreamFacts;

    /// Refuses a stream that these rules would misjudge.
    fn check(&self, stream: &Stream) -> Result<()>;

    /// What a line does that writes `data` to the chip's firmware.
    fn impact(&self, profile: Option<&Profile>, line: &Exchange, data: &[u8]) -> Impact;

    /// Whether this line, and those after it up to the next code, may hold a key.
    fn may_be_secret(&self, profile: Option<&Profile>, line: &Exchange, impact: Impact) -> bool;

    /// The settings that the stream writes, if its lines show them.
    fn settings_write(&self, stream: &Stream) -> Option<SettingsWrite>;

    /// Notes the running state before the lines that act are played.
    fn before_playing(&self, device: &mut Device, stream: &Stream) -> Result<()>;

    /// Plays a line that changes the mode, and puts that state back if the chip runs again.
    /// `earlier` is the stream up to that line.
    fn play_mode_line(
        &self,
        device: &mut Device,
        earlier: &Stream,
        line: &Exchange,
        play: &mut dyn FnMut(&mut Link) -> Result<()>,
    ) -> Result<()>;

    /// Looks at the state that a stream has left. `backup` is that of its [`SettingsWrite`].
    fn check_after(&self, device: &mut Device, backup: Option<&Path>);
}

/// The rules for a chip that has no profile.
pub const UNKNOWN_CHIP: &dyn StreamRules = super::gauge::PROCEDURES.streams;

/// Plays the lines that make the writes.
pub type Script<'a> = &'a mut dyn FnMut(&mut Device, Permit) -> Result<()>;

/// The settings that a stream writes, and the family's transaction for them.
pub struct SettingsWrite {
    pub wanted: Memory,
    pub(super) run: fn(&mut Device, Transaction, Script) -> Result<WriteOutcome>,
}

impl SettingsWrite {
    /// As [`Plan::commit`], but `script` makes the writes. Gives the backup, except on a dry run.
    pub fn commit(
        &self,
        device: &mut Device,
        effects: &Effects,
        script: Script,
    ) -> Result<Option<PathBuf>> {
        let mut plan = Plan::read(device, self.wanted.clone())?;
        let Some(clearance) = plan.check(device, effects)? else {
            return Ok(None);
        };
        let transaction =
            Transaction::begin(device, &mut plan, effects, clearance, Undo::NewBackup)?;
        let written = (self.run)(device, transaction, script)?.into_result()?;
        Ok(written.map(|written| written.backup))
    }
}

/// Whether a write holds nothing after its code.
pub fn is_code_alone(line: &Exchange, data: &[u8]) -> bool {
    let count = usize::from((line.framing, line.register) == (Framing::I2c, 0x44));
    line.code.is_some() && data.len() <= count + 2 - usize::from(line.register % 2)
}

/// Whether a write is the low byte of a code, which does nothing until the high byte follows.
pub fn is_half_a_code(line: &Exchange, data: &[u8]) -> bool {
    data.len() == 1 && [0x00, 0x3E].contains(&line.register)
}

/// Whether a line is half a code. Only the next line shows whether that is part of a key.
pub fn may_start_a_key(line: &Exchange) -> bool {
    matches!(&line.action, Action::Write(data) if is_half_a_code(line, data))
}

/// The code, address or subclass that a line chooses, on any family that it may be meant for.
pub fn selection(line: &Exchange) -> Option<u16> {
    match (&line.action, line.register) {
        (Action::Write(data), 0x3E | 0x77) => Some(data.first().map_or(0, |&id| id.into())),
        // A block number or a Control() code leaves the subclass as it is.
        _ => (line.code).filter(|_| line.framing != Framing::I2c || line.address == ROM_ADDRESS),
    }
}

/// Whether a subclass holds a key.
pub fn subclass_has_key(profile: &Profile, subclass: u16) -> bool {
    let keys = profile.secret_spans();
    keys.iter()
        .any(|key| key.first.subclass() == subclass as u8)
}

impl Profile {
    pub(crate) fn stream_rules(&self) -> &'static dyn StreamRules {
        self.protocol().procedures().streams
    }

    /// The code that this line of a stream sends as a command.
    pub(crate) fn command_code_in(&self, line: &Exchange) -> Option<u16> {
        let registers = self.protocol().ports().code_registers;
        line.code.filter(|_| registers.contains(&line.register))
    }

    /// The bytes that these lines of a stream write to the chip's memory.
    pub(crate) fn memory_written(&self, lines: &[&Exchange]) -> Memory {
        self.protocol().memory_written(self, lines)
    }

    /// Whether the chip may answer this line with a key, after this [`selection`].
    pub(crate) fn line_reads_key(&self, line: &Exchange, selected: u16) -> bool {
        self.protocol().line_reads_key(self, line, selected)
    }
}
