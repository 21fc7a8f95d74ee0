//! Reading and writing bytes by number, with the guards that need no knowledge of their meaning.

use std::path::PathBuf;

use crate::bus::{BusError, Fault};
use crate::device::{Device, Plan, Port};
pub use crate::device::{check_port, check_span};
use crate::effects::{Effects, Permit};
use crate::error::{Code, Error, Result};
use crate::profile::{Address, Command, Memory, Security};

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
    check_port(&device.profile, port, len)?;
    let holds_keys = port.may_hold_key(&device.profile, len);
    if holds_keys && !show_secrets {
        return Err(Error::refused(format!("{port} may hold a key"))
            .hint("pass --include secret to show it"));
    }
    let profile = device.profile.clone();
    let reading = (profile.readings.iter()).find(|reading| reading.source == port.source());
    let reading = reading.filter(|_| !holds_keys && port.command(&profile).is_none());
    let bytes = match (port, reading) {
        (Port::Sub(_), Some(reading)) => {
            device.require(reading.needs)?;
            device.fetch(reading.source, len, &reading.name)?
        }
        (Port::Sub(code), None) => {
            let act = format!("reading {port} sends it");
            let Some(permit) = ask_to_send(device, port, &act, effects)? else {
                return Ok(None);
            };
            device.send_and_read(permit, code).map_err(in_doubt)?
        }
        (_, Some(reading)) => {
            device.require(reading.needs)?;
            device.read_port(port, len, false)?
        }
        (_, None) => {
            open(device, port, len)?;
            device.read_port(port, len, true)?
        }
    };
    Ok(Some(bytes.into_iter().map(Some).collect()))
}

/// Writes to a port, once. Nothing can be backed up or read back.
pub fn write(device: &mut Device, port: Port, data: &[u8], effects: &Effects) -> Result<()> {
    check_port(&device.profile, port, data.len())?;
    let act = "a raw write has no backup and no read-back";
    if let Some(permit) = ask_to_send(device, port, act, effects)? {
        // Any word may be half of a key.
        let masked = !data.is_empty() || port.command(&device.profile).is_none();
        device
            .write_port(permit, port, data, masked)
            .map_err(in_doubt)?;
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
    let span = check_span(&device.profile, first, len)?;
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
    check_span(&device.profile, first, data.len())?;
    device.check_writable_part(effects.unconfirmed)?;
    let mut wanted = Memory::default();
    wanted.put(first, data);
    let mut plan = Plan::read(device, wanted)?;
    let differing = plan.wanted.differing_from(&plan.held).iter().count();
    if differing > 0 {
        let place = device.place(first);
        let act =
            format!("raw bytes at {place} are held to no limit, and can disable a protection");
        effects.permit([act])?;
    }
    let backup = plan.commit(device, effects)?.map(|written| written.backup);
    Ok(MemoryWrite { differing, backup })
}

/// Opens the chip as far as the port is known to need, or else as far as the keys at hand allow.
fn open(device: &mut Device, port: Port, len: usize) -> Result<()> {
    let likely = if port.may_hold_key(&device.profile, len) {
        Security::FullAccess
    } else {
        Security::Unsealed
    };
    match port.command(&device.profile).map(|command| command.needs) {
        Some(needed) => device.require(needed),
        None if device.can_reach(likely) => device.require(likely),
        None => Ok(()),
    }
}

/// Makes the checks before bytes of unknown effect are sent. `None` on a dry run.
fn ask_to_send(
    device: &mut Device,
    port: Port,
    act: &str,
    effects: &Effects,
) -> Result<Option<Permit>> {
    device.check_named()?;
    open(device, port, 1)?;

    let effect = match port.command(&device.profile) {
        Some(Command {
            name, consent, doc, ..
        }) => format!("this is {name} ({})", consent.as_ref().unwrap_or(doc)),
        None => "a wrong code can seal the chip, blow its fuse or burn its OTP".to_owned(),
    };
    let permit = effects.permit([format!("{act}, and {effect}")])?;
    device.watch.check()?;
    Ok(permit)
}

fn in_doubt(error: BusError) -> Error {
    if error.fault == Fault::Unsupported {
        return error.into();
    }
    Error::new(
        Code::MayBeChanged,
        format!("{error}; the chip may have acted on the bytes all the same"),
    )
    .because(error)
    .hint("they were not sent again; `gaugectl status` shows the chip's state")
}
