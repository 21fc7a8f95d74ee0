//! `raw`: bytes by number, for experts.

use clap::{Args, Subcommand, ValueEnum};
use serde_json::json;

use super::line::Preview;
use super::options::Kinds;
use super::output::{NOTHING_SENT, NOTHING_WRITTEN};
use super::table::{count, paragraph};
use super::{Output, Session};
use crate::device::Port;
use crate::error::{Error, Result};
use crate::profile::{Address, Number, Profile, unhex};
use crate::workflow::raw::{self, Bytes};

const WARNING: &str = "raw goes around the profile's names and limits; a wrong byte can disable a \
                       protection or ruin the pack";
const BYTES_A_LINE: usize = 16;

/// Read and write bytes by number, for experts
#[derive(Debug, Clone, Args)]
#[command(after_help = "Example:\n  gaugectl --bus i2c:1 raw read word 0x09")]
pub struct Raw {
    #[command(subcommand)]
    action: Action,
}

#[derive(Debug, Clone, Subcommand)]
enum Action {
    /// Read bytes; PEC and CRC are checked and taken off
    #[command(after_help = "Example:\n  \
        gaugectl --bus i2c:1 raw read sub 0x0002\n  \
        gaugectl --bus i2c:1 raw read memory 0x9275 8")]
    Read {
        #[command(flatten)]
        place: Place,
        /// How many bytes, for register and memory [default: 1]
        #[arg(value_parser = number)]
        length: Option<u16>,
        #[command(flatten)]
        kinds: Kinds,
    },
    /// Write bytes, once and with consent; PEC, CRC and checksums are added
    #[command(after_help = "Example:\n  \
        gaugectl --bus i2c:1 --chip bq769142 raw write memory 0x9278 54 --yes\n  \
        gaugectl --bus i2c:1 --chip bq40z60 raw write word 0x01 0x012C --dry-run")]
    Write {
        #[command(flatten)]
        place: Place,
        /// Bytes in hex, in the order sent; for a word, one number such as 0x012C
        data: Vec<String>,
    },
}

#[derive(Debug, Clone, Args)]
struct Place {
    space: Space,
    /// The register, command, code or address, such as 0x14;
    /// SUBCLASS/OFFSET where flash has subclasses
    #[arg(value_name = "NUMBER")]
    at: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Space {
    /// Consecutive registers of a chip that is not on SMBus
    Register,
    /// An SMBus word, or two registers
    Word,
    /// An SMBus block
    Block,
    /// A subcommand, ManufacturerAccess or Control code
    #[value(alias = "subcommand")]
    Sub,
    /// RAM or data flash
    Memory,
}

fn number(text: &str) -> std::result::Result<u16, String> {
    let value = Number::parse(text)?.value;
    let word = Some(value as u16).filter(|&word| f64::from(word) == value);
    word.ok_or_else(|| format!("{text} is not a whole number from 0 to 0xFFFF"))
}

fn byte(text: &str) -> Result<u8> {
    let word = number(text).map_err(Error::usage)?;
    u8::try_from(word).map_err(|_| Error::usage(format!("{text} is more than 0xFF")))
}

enum Target {
    Port(Port),
    Memory(Address),
}

impl Place {
    fn target(&self, profile: &Profile) -> Result<Target> {
        let (at, name) = (self.at.as_str(), profile.name());
        let word = || number(at).map_err(Error::usage);
        Ok(
            match (self.space, at.split_once('/'), profile.chip.memory) {
                (Space::Register, ..) => Target::Port(Port::Register(byte(at)?)),
                (Space::Word, ..) => Target::Port(Port::Word(byte(at)?)),
                (Space::Block, ..) => Target::Port(Port::Block(byte(at)?)),
                (Space::Sub, ..) => Target::Port(Port::Sub(word()?)),
                (Space::Memory, _, Some(_)) => Target::Memory(Address(word()?)),
                (Space::Memory, Some((subclass, offset)), None) => {
                    Target::Memory(Address::in_subclass(byte(subclass)?, byte(offset)?))
                }
                (Space::Memory, None, None) => {
                    return Err(Error::usage(format!("a {name}'s flash has subclasses"))
                        .hint("write the place as SUBCLASS/OFFSET, such as 48/0"));
                }
            },
        )
    }

    /// The bytes that these words stand for here.
    fn data(&self, words: &[String]) -> Result<Vec<u8>> {
        let bytes = |word: &str| {
            let digits = word
                .strip_prefix("0x")
                .or(word.strip_prefix("0X"))
                .unwrap_or(word);
            unhex(digits)
                .filter(|bytes| !bytes.is_empty() && (bytes.len() == 1 || digits == word))
                .ok_or_else(|| {
                    Error::usage(format!("{word:?} is not bytes in hex"))
                        .hint("write two digits a byte, in the order sent: 2C 01")
                })
        };
        match (self.space, words) {
            (Space::Word, [word]) => Ok(number(word).map_err(Error::usage)?.to_le_bytes().to_vec()),
            (Space::Word, _) => Err(Error::usage("a word is one number, such as 0x012C")),
            (Space::Register | Space::Block | Space::Memory, []) => {
                Err(Error::usage("there are no bytes to write"))
            }
            _ => Ok(words
                .iter()
                .flat_map(|word| word.split_whitespace())
                .map(bytes)
                .collect::<Result<Vec<_>>>()?
                .concat()),
        }
    }
}

impl Raw {
    pub fn check(&self, preview: &mut Preview) -> Result<()> {
        let (Action::Read { place, .. } | Action::Write { place, .. }) = &self.action;
        place.target(&preview.profile)?;
        if let Action::Write { data, .. } = &self.action {
            place.data(data)?;
            preview.needs.irreversible.push(WARNING.into());
        }
        Ok(())
    }

    pub fn run(&self, session: &mut Session) -> Result<Output> {
        session.warnings.add(WARNING.to_owned());
        match &self.action {
            Action::Read {
                place,
                length,
                kinds,
            } => read(session, place, *length, kinds.shows_secrets()),
            Action::Write { place, data } => write(session, place, &place.data(data)?),
        }
    }
}

fn read(
    session: &mut Session,
    place: &Place,
    length: Option<u16>,
    show_secrets: bool,
) -> Result<Output> {
    let len = match (place.space, length) {
        (_, None) => 1,
        (Space::Register | Space::Memory, Some(len @ 1..)) => usize::from(len),
        (Space::Register | Space::Memory, Some(0)) => {
            return Err(Error::usage("a read is at least one byte"));
        }
        _ => {
            return Err(Error::usage(
                "only register and memory take a length; here the chip decides",
            ));
        }
    };
    let (profile, effects) = (session.profile_on_bus()?, session.effects());
    let target = place.target(&profile)?;
    let device = session.device()?;
    let bytes = match target {
        Target::Memory(first) => raw::read_memory(device, first, len, show_secrets)?,
        Target::Port(port) => match raw::read(device, port, len, show_secrets, &effects)? {
            Some(bytes) => bytes,
            None => {
                let text = format!("Would send {port}. {NOTHING_SENT}");
                return Ok(Output::new(paragraph(&text)).with("dry_run", true));
            }
        },
    };
    if bytes.contains(&None) {
        device.warn("keys are shown as **; --include secret shows them");
    }
    let label = |offset: usize| match target {
        Target::Memory(first) => profile
            .chip
            .place(Address(first.0.saturating_add(offset as u16))),
        Target::Port(Port::Register(first)) => format!("0x{:02X}", usize::from(first) + offset),
        Target::Port(_) => format!("+{offset:02}"),
    };
    let output = match (place.space, bytes.as_slice()) {
        (Space::Word, &[Some(low), Some(high)]) => {
            let word = u16::from_le_bytes([low, high]);
            Output::new(format!("0x{word:04X}  {word}\n")).with("word", word)
        }
        _ => Output::new(hex_dump(&bytes, label)),
    };
    Ok(output.with("bytes", json!(bytes)))
}

fn hex_dump(bytes: &Bytes, label: impl Fn(usize) -> String) -> String {
    let line = |(index, row): (usize, &[Option<u8>])| {
        let digits: Vec<String> = (row.iter())
            .map(|byte| byte.map_or("**".to_owned(), |byte| format!("{byte:02X}")))
            .collect();
        let letters: String = (row.iter())
            .map(|byte| {
                byte.filter(|&b| b == b' ' || b.is_ascii_graphic())
                    .map_or('.', char::from)
            })
            .collect();
        format!(
            "{:8}{:49}|{letters}|\n",
            label(index * BYTES_A_LINE),
            digits.join(" ")
        )
    };
    bytes.chunks(BYTES_A_LINE).enumerate().map(line).collect()
}

/// The report never repeats the bytes or the code, since either may be a key.
fn write(session: &mut Session, place: &Place, data: &[u8]) -> Result<Output> {
    let (profile, effects) = (session.profile_on_bus()?, session.effects());
    let target = place.target(&profile)?;
    let device = session.device()?;
    let (text, changed, backup) = match target {
        Target::Port(port) => {
            raw::write(device, port, data, &effects)?;
            let what = match port {
                Port::Sub(_) => {
                    format!("the subcommand with {} of data", count(data.len(), "byte"))
                }
                _ => format!("{} to {port}", count(data.len(), "byte")),
            };
            let text = match effects.is_dry_run() {
                true => format!("Would send {what}. {NOTHING_SENT}"),
                false => format!("Sent {what}. The chip acknowledged it; nothing was read back."),
            };
            (text, true, None)
        }
        Target::Memory(first) => {
            let report = raw::write_memory(device, first, data, &effects)?;
            let bytes = count(report.differing, "byte");
            let changed = if effects.is_dry_run() {
                report.differing > 0
            } else {
                report.backup.is_some()
            };
            let text = match (changed, effects.is_dry_run()) {
                (false, _) => "Nothing to change: the chip already holds these bytes.".to_owned(),
                (true, true) => {
                    format!("Would change {bytes}. {NOTHING_WRITTEN}")
                }
                (true, false) => {
                    format!("Changed {bytes}, and read back. `gaugectl restore` undoes it.")
                }
            };
            (text, changed, report.backup)
        }
    };
    Ok(Output::new(paragraph(&text))
        .with("changed", changed)
        .with("dry_run", effects.is_dry_run())
        .with("backup", backup.map(|path| path.display().to_string())))
}
