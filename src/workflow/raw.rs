//! Reading and writing bytes by number, with the guards that need no knowledge of their meaning.

use std::path::PathBuf;

use super::write::Plan;
use crate::bus::{BusError, Fault};
use crate::device::{Device, Port};
use crate::effects::Effects;
use crate::error::{Code, Error, Result};
use crate::profile::{Address, Command, Memory, Security, Span};

/// Bytes that were read; `None` stands for one of a key, which was not asked for.
pub type Bytes = Vec<Option<u8>>;

/// Reads a port. `None` on a dry run that would have had to send a code of unknown effect.
pub fn read(
    device: &mut Device,
    port: Port,
    len: usize,
    show_secrets: bool,
    effects: &Effects,
) -> Result<Option<Bytes>> {
    check_port(device, port, len)?;
    let holds_keys = holds_keys(device, port, len);
    if holds_keys && !show_secrets {
        return Err(Error::refused(format!("{port} may hold a key"))
            .hint("pass --include secret to show it"));
    }
    let profile = device.profile.clone();
    let reading = (profile.readings.iter()).find(|reading| reading.source == port.source());
    let bytes = match (
        port,
        reading.filter(|_| !holds_keys && command(device, port).is_none()),
    ) {
        (Port::Sub(_), Some(reading)) => {
            device.require(reading.needs)?;
            device.fetch(reading.source, len, &reading.name)?
        }
        (Port::Sub(_), None) => {
            if !permit(device, port, &format!("reading {port} sends it"), effects)? {
                return Ok(None);
            }
            device.read_port(port, len, true).map_err(in_doubt)?
        }
        (_, reading) => {
            match reading {
                Some(reading) => device.require(reading.needs)?,
                None => open(device, port, len)?,
            }
            device.read_port(port, len, reading.is_none())?
        }
    };
    Ok(Some(bytes.into_iter().map(Some).collect()))
}

/// Writes to a port, once. Nothing can be backed up or read back.
pub fn write(device: &mut Device, port: Port, data: &[u8], effects: &Effects) -> Result<()> {
    check_port(device, port, data.len())?;
    if permit(
        device,
        port,
        "a raw write has no backup and no read-back",
        effects,
    )? {
        // Any word may be half of a key.
        let masked = !data.is_empty() || command(device, port).is_none();
        device.write_port(port, data, masked).map_err(in_doubt)?;
    }
    Ok(())
}

/// Reads RAM or data flash.
pub fn read_memory(
    device: &mut Device,
    first: Address,
    len: usize,
    show_secrets: bool,
) -> Result<Bytes> {
    let span = span(device, first, len)?;
    // Hiding the keys takes a profile that fits; showing every byte does not.
    if !show_secrets {
        device.check_layout()?;
    }
    let memory = device.read_unchecked(&[span])?;
    let secrets = device.profile.secret_spans();
    let is_shown = |address| show_secrets || !secrets.iter().any(|key| key.contains(address));
    Ok(span
        .addresses()
        .map(|address| memory.byte(address).filter(|_| is_shown(address)))
        .collect())
}

/// What came of a write to memory.
pub struct MemoryWrite {
    /// How many bytes differed.
    pub differing: usize,
    pub backup: Option<PathBuf>,
}

/// Writes RAM or data flash through the write path, so with a backup and a read-back.
pub fn write_memory(
    device: &mut Device,
    first: Address,
    data: &[u8],
    effects: &Effects,
) -> Result<MemoryWrite> {
    span(device, first, data.len())?;
    device.check_writable_part(effects.unconfirmed)?;
    let mut wanted = Memory::default();
    wanted.put(first, data);
    let mut plan = Plan::read(device, wanted)?;
    let differing = plan.wanted.differing_from(&plan.held).iter().count();
    if differing > 0 && !effects.dry_run {
        let place = device.place(first);
        effects.consent.obtain(&format!(
            "raw bytes at {place} are held to no limit, and can disable a protection"
        ))?;
    }
    let backup = plan.commit(device, effects)?.map(|written| written.backup);
    Ok(MemoryWrite { differing, backup })
}

fn span(device: &Device, first: Address, len: usize) -> Result<Span> {
    let (span, chip) = (Span::new(first, len), &device.profile.chip);
    let (fits, room) = match chip.memory {
        Some(all) => (
            all.contains(span.first) && all.contains(span.last),
            format!("memory, which is {} to {}", all.first, all.last),
        ),
        None => (
            first.subclass() == span.last.subclass(),
            "subclass".to_owned(),
        ),
    };
    if !fits || span.len() != len {
        let (place, name) = (chip.place(first), &chip.name);
        return Err(Error::usage(format!(
            "{len} bytes from {place} do not lie within the {name}'s {room}"
        )));
    }
    Ok(span)
}

fn check_port(device: &Device, port: Port, len: usize) -> Result<()> {
    let (name, memory) = (device.profile.name(), device.profile.chip.memory);
    let wrong = |message: String, hint: &str| Err(Error::usage(message).hint(hint));
    match port {
        Port::Register(_) if device.is_smbus() => wrong(
            format!("a {name} speaks SMBus, and has no plain registers"),
            "use `word` or `block`",
        ),
        Port::Register(first) if usize::from(first) + len > 0x100 => wrong(
            format!("{len} bytes from {port} run past the last register"),
            "the last is 0xFF",
        ),
        Port::Block(_) if !device.is_smbus() => wrong(
            format!("a {name} has no SMBus blocks"),
            "use `register` or `word`",
        ),
        Port::Sub(code) if memory.is_some_and(|memory| memory.contains(Address(code))) => wrong(
            format!("0x{code:04X} is an address in the {name}'s memory"),
            "use `memory`",
        ),
        _ => Ok(()),
    }
}

/// The profile's command with this port's code.
fn command(device: &Device, port: Port) -> Option<&Command> {
    (device.profile.commands.iter())
        .find(|command| command.register.is_none() && port == Port::Sub(command.code))
        .map(AsRef::as_ref)
}

fn holds_keys(device: &Device, port: Port, len: usize) -> bool {
    let (first, len) = match port {
        Port::Sub(_) => return command(device, port).is_some_and(Command::may_carry_keys),
        Port::Register(first) => (first, len),
        Port::Word(first) if !device.is_smbus() => (first, 2),
        Port::Word(command) | Port::Block(command) => (command, 1),
    };
    let mut registers = (first..=u8::MAX).take(len);
    registers.any(|register| {
        device
            .key_registers()
            .iter()
            .any(|keys| keys.contains(&register))
    })
}

/// Opens the chip as far as the port is known to need, or else as far as the keys at hand allow.
fn open(device: &mut Device, port: Port, len: usize) -> Result<()> {
    let likely = if holds_keys(device, port, len) {
        Security::FullAccess
    } else {
        Security::Unsealed
    };
    match command(device, port).map(|command| command.needs) {
        Some(needed) => device.require(needed),
        None if device.can_reach(likely) => device.require(likely),
        None => Ok(()),
    }
}

/// Makes the checks before bytes of unknown effect are sent. `false` on a dry run.
fn permit(device: &mut Device, port: Port, act: &str, effects: &Effects) -> Result<bool> {
    device.check_named()?;
    open(device, port, 1)?;
    if effects.dry_run {
        return Ok(false);
    }
    let effect = match command(device, port) {
        Some(Command {
            name, consent, doc, ..
        }) => format!("this is {name} ({})", consent.as_ref().unwrap_or(doc)),
        None => "a wrong code can seal the chip, blow its fuse or burn its OTP".to_owned(),
    };
    effects.consent.obtain(&format!("{act}, and {effect}"))?;
    device.watch.check()?;
    Ok(true)
}

fn in_doubt(error: BusError) -> Error {
    if error.fault == Fault::Unsupported {
        return error.into();
    }
    Error::new(
        Code::MayBeChanged,
        format!("{error}; the chip may have acted on the bytes all the same"),
    )
    .hint("they were not sent again; `gaugectl status` shows the chip's state")
}
