//! Sending one of a chip's named commands, and seeing that it took.

use std::time::Duration;

use serde::Serialize;

use crate::device::{Device, FirmwareSupport};
use crate::effects::{Effects, Permit};
use crate::error::{Code, Error, Result};
use crate::link::unless_glitch;
use crate::profile::{ByteOrder, Command, Effect, Encoding, Flag, Number, Raw, Security, names};

/// How long a flag may take to follow its command. The slowest takes a second.
const FLAG_DEADLINE: Duration = Duration::from_millis(1500);

/// A register that wants an access code ignores a second try until this much later.
const ACCESS_CODE_PAUSE: Duration = Duration::from_millis(4100);

/// What came of a command.
#[derive(Debug, Clone, Serialize)]
pub struct CommandReport {
    pub command: String,
    /// Whether it was sent, or on a dry run would be. A toggle that is already right is not.
    pub changed: bool,
    /// The flag that shows its effect; without one, nothing confirms it.
    pub flag: Option<String>,
    /// That flag afterwards.
    pub on: Option<bool>,
}

/// Sends a command. `argument` is `on` or `off` for a toggle, or the command's data.
pub fn send(
    device: &mut Device,
    command: &Command,
    argument: Option<&str>,
    effects: &Effects,
) -> Result<CommandReport> {
    let name = &command.name;
    let (asked, data) = read_argument(command, argument)?;
    device.check_named()?;
    check_firmware(device)?;
    device.require(command.needs)?;
    let command = &device.with_unit_key(command)?;
    let expected = match (&command.toggles, &command.sets, &command.clears) {
        (Some(flag), ..) => {
            let now = device.flag(flag)?;
            if asked == Some(now) {
                return Ok(CommandReport {
                    command: name.clone(),
                    changed: false,
                    flag: Some(flag.to_string()),
                    on: Some(now),
                });
            }
            Some((flag, !now))
        }
        (_, Some(flag), _) => Some((flag, true)),
        (.., flag) => flag.as_ref().map(|flag| (flag, false)),
    };
    let mut report = CommandReport {
        command: name.clone(),
        changed: true,
        flag: expected.map(|(flag, _)| flag.to_string()),
        on: expected.map(|(_, on)| on),
    };
    if let Some((flag, _)) = expected
        && flag
            .register
            .is_among(&device.profile.roles.manufacturing_status)
        && device.will_reseal()
    {
        device.warn(format!(
            "sealing the chip again reloads {flag} from Mfg Status Init; set it there to make it \
             last"
        ));
    }
    let irreversible = command.consent.as_ref().map(|why| format!("{name}: {why}"));
    let Some(permit) = effects.permit(irreversible)? else {
        return Ok(report);
    };
    device.watch.check()?;
    // After a reset or a shutdown, no flag can be read.
    let expected = expected.filter(|_| command.effect.is_none());
    match (command.register, expected) {
        (Some(register), _) => until_held(device, permit, command, register, expected)?,
        (None, Some((flag, on))) => {
            if until_flag(device, permit, command, &data, flag, on)? == CommandOutcome::Ignored {
                return Err(ignored(Code::RolledBack, command, flag, on));
            }
        }
        (None, None) => send_unconfirmed(device, permit, command, &data)?,
    }
    if expected.is_none() {
        report.flag = None;
        report.on = None;
    }
    Ok(report)
}

fn check_firmware(device: &Device) -> Result<()> {
    if device.firmware_support() == FirmwareSupport::Unknown {
        return Err(Error::wrong_firmware(format!(
            "firmware {} is not one that the {} profile knows, and its commands may differ",
            device.answer.firmware,
            device.profile.name()
        )));
    }
    Ok(())
}

/// The state that a toggle is to take, and the data to send. Refuses what is unsafe to send alone.
pub fn read_argument(command: &Command, argument: Option<&str>) -> Result<(Option<bool>, Vec<u8>)> {
    let name = &command.name;
    if let Some(instead) = &command.instead {
        let instead = instead.trim_start_matches("gaugectl ");
        return Err(Error::refused(format!("{name} is not safe to send alone"))
            .hint(format!("`gaugectl {instead}` does it with its checks")));
    }
    match (argument, command.data, &command.toggles) {
        (None, None, _) => Ok((None, Vec::new())),
        (None, Some(ty), _) => Err(Error::usage(format!(
            "{name} takes a number ({ty}) after it"
        ))),
        (Some(text), Some(ty), _) => {
            let number = Number::parse(text)
                .ok()
                .filter(|n| n.value.fract() == 0.0)
                .map(|n| Raw::Int(n.value as i64));
            let encoding = Encoding {
                byte_order: ByteOrder::Little,
                float: crate::profile::FloatFormat::Ieee,
            };
            let data = number.and_then(|raw| encoding.encode(ty, &raw));
            Ok((
                None,
                data.ok_or_else(|| {
                    Error::usage(format!(
                        "{name} takes a number that fits {ty}, not {text:?}"
                    ))
                })?,
            ))
        }
        (Some(text), None, Some(_)) => match names::fold(text).as_str() {
            state @ ("on" | "off") => Ok((Some(state == "on"), Vec::new())),
            _ => Err(Error::usage(format!(
                "{name} takes on or off, not {text:?}"
            ))),
        },
        (Some(_), None, None) => Err(Error::usage(format!(
            "{name} is no switch and takes nothing after it"
        ))),
    }
}

fn transmit(
    device: &mut Device,
    permit: Permit,
    command: &Command,
    data: &[u8],
) -> crate::link::Exchanged<()> {
    device.send(permit, command.code, data, &command.name)?;
    let Some(word) = command.then else {
        return Ok(());
    };
    let sent = device.send(permit, word, &[], &command.name);
    // Only a sealed chip needs its shutdown twice (SLUUA04B 11.1.10). An open one may be off already.
    let may_be_off = command.effect == Some(Effect::Silence)
        && word == command.code
        && device.security() != Security::Sealed;
    if may_be_off {
        unless_glitch(sent)
    } else {
        sent
    }
}

/// The error for a command that may have been sent before `cause`.
fn in_doubt(command: &Command, cause: impl Into<Error>) -> Error {
    let cause = cause.into();
    let message = format!("{} may or may not have taken effect: {cause}", command.name);
    cause
        .leads_to(Code::MayBeChanged, message)
        .hint("`gaugectl status` shows the chip's state")
}

/// What a command's flag showed after it was sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[must_use]
pub enum CommandOutcome {
    Confirmed,
    Ignored,
}

/// Sends a command until its flag shows it, reading the flag before each further try. After an
/// `Err`, the command may or may not have taken effect.
pub fn until_flag(
    device: &mut Device,
    permit: Permit,
    command: &Command,
    data: &[u8],
    flag: &Flag,
    on: bool,
) -> Result<CommandOutcome> {
    let tries = if command.consent.is_some() { 1 } else { 2 };
    for _ in 0..tries {
        unless_glitch(transmit(device, permit, command, data))
            .map_err(|error| in_doubt(command, error))?;
        let start = device.link.now();
        while device.link.now().saturating_sub(start) < FLAG_DEADLINE {
            if device
                .flag(flag)
                .map_err(|error| in_doubt(command, error))?
                == on
            {
                return Ok(CommandOutcome::Confirmed);
            }
            let pause = device.poll_interval().max(Duration::from_millis(50));
            device.link.wait(pause);
        }
    }
    Ok(CommandOutcome::Ignored)
}

/// The error for [`CommandOutcome::Ignored`].
pub fn ignored(code: Code, command: &Command, flag: &Flag, on: bool) -> Error {
    let state = if on { "off" } else { "on" };
    let message = format!("the chip ignored {}: {flag} is still {state}", command.name);
    Error::new(code, message)
        .hint("another setting, mode or fault may hold it; `gaugectl diagnose` lists those")
}

/// Writes a command's words to its own register, until that holds the last and the flag agrees.
fn until_held(
    device: &mut Device,
    permit: Permit,
    command: &Command,
    register: u8,
    flag: Option<(&Flag, bool)>,
) -> Result<()> {
    let name = &command.name;
    let wanted = command.then.unwrap_or(command.code);
    let mut attempt = |again: bool| -> Result<bool> {
        if again && command.then.is_some() {
            device.link.wait(ACCESS_CODE_PAUSE);
        }
        let words: Vec<u16> = [command.code].into_iter().chain(command.then).collect();
        unless_glitch(device.send_words(permit, register, &words, name))?;
        let start = device.link.now();
        while device.link.now().saturating_sub(start) < FLAG_DEADLINE {
            let link = device.link.about(format!("read {name} back"));
            if link.agreed(|link| link.smbus_read_word(register))? == wanted
                && flag.map_or(Ok(true), |(flag, on)| {
                    device.flag(flag).map(|now| now == on)
                })?
            {
                return Ok(true);
            }
            device.link.wait(Duration::from_millis(100));
        }
        Ok(false)
    };
    for again in [false, true] {
        if attempt(again).map_err(|error| in_doubt(command, error))? {
            return Ok(());
        }
    }
    let why = format!(
        "register {register:#04X} does not show {wanted:#06X}; a protection or a current may hold a \
         FET"
    );
    Err(in_doubt(command, Error::new(Code::Mismatch, why)))
}

/// Sends a command that nothing confirms, once.
fn send_unconfirmed(
    device: &mut Device,
    permit: Permit,
    command: &Command,
    data: &[u8],
) -> Result<()> {
    transmit(device, permit, command, data).map_err(|error| in_doubt(command, error))?;
    match command.effect {
        Some(Effect::Reset) => device.await_restart().map_err(|error| {
            error.hint(
                "the reset was sent; a BQ769x2 comes back with the address and interface in its \
                 OTP",
            )
        }),
        Some(Effect::Silence) | None => Ok(()),
    }
}
