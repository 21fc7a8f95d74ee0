//! Sending one of a chip's named commands, and seeing that it took.

use std::time::Duration;

use super::Device;
use crate::effects::Permit;
use crate::error::{Code, Error, Result};
use crate::link::unless_glitch;
use crate::profile::{Command, Effect, Flag, Security};

/// How long a flag may take to follow its command. The slowest takes a second.
const FLAG_DEADLINE: Duration = Duration::from_millis(1500);

/// A register that wants an access code ignores a second try until this much later.
const ACCESS_CODE_PAUSE: Duration = Duration::from_millis(4100);

/// Sends a command, and where there is an `expected` state of a flag, waits for it.
pub fn send(
    device: &mut Device,
    permit: Permit,
    command: &Command,
    data: &[u8],
    expected: Option<(&Flag, bool)>,
) -> Result<()> {
    match (command.register, expected) {
        (Some(register), _) => until_held(device, permit, command, register, expected),
        (None, Some((flag, on))) => match until_flag(device, permit, command, data, flag, on)? {
            CommandOutcome::Confirmed => Ok(()),
            CommandOutcome::Ignored => Err(ignored(Code::RolledBack, command, flag, on)),
        },
        (None, None) => send_unconfirmed(device, permit, command, data),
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
