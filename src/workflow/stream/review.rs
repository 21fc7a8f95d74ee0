//! What a stream would do to a chip, worked out before its first byte is sent.

use std::sync::Arc;

use crate::bus::BusAddress;
use crate::effects::Effects;
use crate::error::{Code, Error, Result};
use crate::formats::flashstream::{Action, Exchange, Framing, RomMode, Stream};
use crate::profile::{self, Address, Command, Family, Memory, Profile, Source, Span};

/// Status, device type, firmware and hardware version, on every family.
const IDENTITY: std::ops::RangeInclusive<u16> = 0x0000..=0x0003;
const CONFIG_UPDATE: [u16; 2] = [0x0090, 0x0092];

/// What a line does to the chip, least first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Impact {
    /// It reads, or selects something to read.
    None,
    /// It enters or leaves a monitor's CONFIG_UPDATE.
    Mode,
    /// It fills or commits a monitor's transfer buffer.
    Buffer,
    Other,
}

/// A stream that has been given every consent that it needs.
pub struct Review<'a> {
    pub(super) stream: &'a Stream,
    /// Of its first transfer.
    pub address: BusAddress,
    pub rom: Option<RomMode>,
    /// The chips that it may meet: the one named, or all that ship at its address.
    suspects: Vec<Arc<Profile>>,
    /// What it writes, where that is named settings of a monitor and nothing else.
    pub(super) settings: Option<Memory>,
}

impl<'a> Review<'a> {
    /// Asks for each consent; on a dry run, warns of it instead.
    pub fn of(stream: &'a Stream, named: Option<Arc<Profile>>, effects: &Effects) -> Result<Self> {
        let review = Self::unasked(stream, named)?;
        effects.permit(review.acts())?;
        Ok(review)
    }

    /// Only for listing its [`Review::acts`], which have had no consent.
    pub fn unasked(stream: &'a Stream, named: Option<Arc<Profile>>) -> Result<Self> {
        let first = stream.exchanges().next().map_or(0, |first| first.address);
        let address = BusAddress::from_write_byte(first);
        let suspects = match named {
            Some(profile) => vec![profile],
            None => (profile::builtin_chips()?.iter())
                .filter(|chip| chip.address == address.get())
                .map(|chip| profile::builtin(&chip.name))
                .collect::<Result<_>>()?,
        };
        let mut review = Self {
            stream,
            address,
            rom: stream.rom_mode(),
            suspects,
            settings: None,
        };
        review.check_chip()?;
        review.check_subcommands_are_plain()?;
        review.settings = review.only_settings();
        Ok(review)
    }

    /// Whether the chip has to be identified, if only to learn its CRC mode.
    pub fn is_for_monitor(&self) -> bool {
        self.monitor().is_some()
    }

    fn monitor(&self) -> Option<&Profile> {
        let first = self.suspects.first().map(AsRef::as_ref);
        first.filter(|profile: &&Profile| profile.chip.family == Family::Subcommand)
    }

    /// Monitors answer alike, so only the name in a stream of ours tells them apart.
    fn check_chip(&self) -> Result<()> {
        let (Some(made_for), [profile]) = (&self.stream.chip, &self.suspects[..]) else {
            return Ok(());
        };
        let is_own = profile::builtin(profile.name()).is_err();
        if made_for == profile.name() || is_own && profile.chip.extends.as_ref() == Some(made_for) {
            return Ok(());
        }
        let (origin, name) = (&self.stream.origin, profile.name());
        let message = format!("{origin} was made for a {made_for}, not a {name}");
        Err(Error::new(Code::WrongChip, message).hint("convert this chip's own settings file"))
    }

    /// A write that runs into 0x3E from below would carry a subcommand past the consents.
    fn check_subcommands_are_plain(&self) -> Result<()> {
        let runs_in = |exchange: &&Exchange| match &exchange.action {
            Action::Write(data) => {
                exchange.register < 0x3E && usize::from(exchange.register) + data.len() > 0x3E
            }
            _ => false,
        };
        match self
            .stream
            .exchanges()
            .find(runs_in)
            .filter(|_| self.is_for_monitor())
        {
            Some(exchange) => {
                let message = format!(
                    "{}:{}: this write runs on into the subcommand at 0x3E",
                    self.stream.origin, exchange.line
                );
                Err(Error::new(Code::File, message).hint("give the subcommand a line of its own"))
            }
            None => Ok(()),
        }
    }

    fn only_settings(&self) -> Option<Memory> {
        let (profile, written) = (self.monitor()?, self.stream.buffer_writes());
        let rows = profile.placed().map(|(_, span)| span);
        let whole_rows = written.only(rows.filter(|&span| written.get(span).is_some()));
        let is_tame = |exchange: &Exchange| self.impact(exchange) < Impact::Other;
        (!written.is_empty() && written == whole_rows && self.stream.exchanges().all(is_tame))
            .then_some(written)
    }

    pub(super) fn is_in_rom(&self, exchange: &Exchange) -> bool {
        self.rom.is_some_and(|rom| exchange.line >= rom.line)
    }

    pub(super) fn impact(&self, exchange: &Exchange) -> Impact {
        let Action::Write(data) = &exchange.action else {
            return Impact::None;
        };
        let bare = data.len() <= 2 - usize::from(exchange.register % 2);
        let is_half = data.len() == 1 && [0x00, 0x3E].contains(&exchange.register);
        if self.is_in_rom(exchange) || exchange.address != self.address.write_byte() {
            return Impact::Other;
        }
        let Some(profile) = self.monitor() else {
            let asks = bare && exchange.code.is_some_and(|code| IDENTITY.contains(&code));
            return if asks || is_half {
                Impact::None
            } else {
                Impact::Other
            };
        };
        let is_reply = |code: u16| {
            let in_ram = |ram: Span| ram.contains(Address(code));
            IDENTITY.contains(&code)
                || profile.chip.memory.is_some_and(in_ram)
                || profile
                    .readings
                    .iter()
                    .any(|r| r.source == Source::Sub(code))
        };
        match exchange.code {
            _ if exchange.register < 0x3E || usize::from(exchange.register) + data.len() > 0x62 => {
                Impact::Other
            }
            Some(code) if CONFIG_UPDATE.contains(&code) => Impact::Mode,
            Some(code) if !is_reply(code) => Impact::Other,
            _ if is_half || bare && exchange.code.is_some() => Impact::None,
            _ => Impact::Buffer,
        }
    }

    /// Whether what travels after this code may hold a key. A key itself is sent as a code.
    pub(super) fn may_be_secret(&self, exchange: &Exchange) -> bool {
        let (Some(profile), Some(code)) = (self.monitor(), exchange.code) else {
            return self.impact(exchange) == Impact::Other;
        };
        let block = Span::new(Address(code), 32);
        let is_plain = |command: &Arc<Command>| command.code == code && !command.may_carry_keys();
        profile
            .secret_spans()
            .iter()
            .any(|keys| keys.overlaps(block))
            || self.impact(exchange) == Impact::Other && !profile.commands.iter().any(is_plain)
    }

    /// Whether a gauge may answer this line with a key. `selected` is the code, address or
    /// subclass that was chosen last.
    pub(super) fn reads_key(&self, exchange: &Exchange, selected: u16) -> bool {
        let is_key = |profile: &Arc<Profile>| {
            let keys = profile.secret_spans();
            let in_subclass = |keys: &Span| keys.first.subclass() == selected as u8;
            match (profile.chip.family, exchange.register) {
                (Family::SubclassPages, 0x60..=0x66) => true,
                (Family::SubclassPages, 0x78..=0x7F) | (Family::ControlBlock, 0x3E..=0x5F) => {
                    keys.iter().any(in_subclass)
                }
                (Family::BlockAccess, 0x23 | 0x44) => {
                    // Reads step on by themselves, so any address below a key can reach it.
                    let first = profile.chip.memory.map_or(u16::MAX, |flash| flash.first.0);
                    let gives_keys = |command: &Arc<Command>| {
                        command.code == selected && command.may_carry_keys()
                    };
                    keys.iter()
                        .any(|key| (first..=key.last.0).contains(&selected))
                        || profile.commands.iter().any(gives_keys)
                }
                _ => false,
            }
        };
        !self.is_in_rom(exchange) && self.suspects.iter().any(is_key)
    }

    /// Everything in it that cannot be undone.
    pub fn acts(&self) -> indexmap::IndexSet<String> {
        let origin = &self.stream.origin;
        let mut acts = indexmap::IndexSet::new();
        if let Some(rom) = self.rom {
            let how = if rom.from_start {
                "starts in"
            } else {
                "enters"
            };
            let end = match rom.leaves {
                true => "",
                false => "; it never leaves ROM mode, so it may be cut off",
            };
            acts.insert(format!(
                "{origin} {how} ROM mode on line {}, where a stream that stops half-way, or is \
                 for another chip, leaves the pack dead{end}",
                rom.line
            ));
        }
        for profile in &self.suspects {
            // On this family, 0x3E and 0x3F choose a block of flash.
            let has_blocks = profile.chip.family == Family::ControlBlock;
            let sends = |e: &&Exchange| !(self.is_in_rom(e) || has_blocks && e.register >= 0x3E);
            let codes = self.stream.exchanges().filter(sends).filter_map(|e| e.code);
            let codes: std::collections::HashSet<u16> = codes.collect();
            for command in profile
                .commands
                .iter()
                .filter(|c| c.register.is_none() && codes.contains(&c.code))
            {
                let why = command.why_irreversible();
                acts.extend(why.map(|why| format!("{origin} sends {}: {why}", command.name)));
            }
        }
        // The write path asks about these itself, where the stream can take it.
        if let (Some(profile), None) = (self.monitor(), &self.settings) {
            let written = self.stream.buffer_writes();
            for parameter in &profile.parameters {
                let word = parameter.load(&written).and_then(|raw| raw.int());
                let fields = parameter.format.fields().iter();
                for field in fields.filter(|field| field.extract(word.unwrap_or(0)) != 0) {
                    let act =
                        |why| format!("{origin} sets {}.{}: {why}", parameter.name, field.name);
                    acts.extend(field.consent.as_ref().map(act));
                }
            }
        }
        acts
    }

    /// The warning for a stream that checks nothing of what it changes.
    pub(super) fn unproven(&self) -> Option<String> {
        let mut lines = self.stream.exchanges();
        lines.find(|exchange| self.impact(exchange) > Impact::Mode)?;
        let confirms = lines.any(|exchange| matches!(exchange.action, Action::Compare(_)));
        (!confirms)
            .then(|| "no compare line follows the stream's writes, so nothing confirms them".into())
    }

    /// Whether its lines are SMBus transactions.
    pub fn is_smbus(&self) -> bool {
        self.stream
            .exchanges()
            .any(|exchange| exchange.framing != Framing::I2c)
    }
}
