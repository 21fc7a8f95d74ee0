//! Sending one of a chip's named commands, and seeing that it took.

use std::time::Duration;

use serde::Serialize;

use crate::device::{Device, Fit};
use crate::effects::Effects;
use crate::error::{Code, Error, Result};
use crate::link::unless_glitch;
use crate::profile::{ByteOrder, Command, Effect, Encoding, Flag, Number, Raw, Security, names};

/// Flags follow a command at the chip's own pace, the slowest after a second.
const FOLLOW: Duration = Duration::from_millis(1500);

/// A register that wants an access code ignores a second try until this much later.
const REARM: Duration = Duration::from_millis(4100);

/// What came of a command.
#[derive(Debug, Clone, Serialize)]
pub struct Report {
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
) -> Result<Report> {
    let name = &command.name;
    let (asked, data) = read_argument(command, argument)?;
    device.check_named()?;
    check_firmware(device)?;
    device.require(command.needs)?;
    let command = &device.keyed(command)?;
    let expected = match (&command.toggles, &command.sets, &command.clears) {
        (Some(flag), ..) => {
            let now = device.flag(flag)?;
            if asked == Some(now) {
                return Ok(Report {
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
    let report = Report {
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
    if effects.dry_run {
        return Ok(report);
    }
    if let Some(why) = &command.consent {
        effects.consent.obtain(&format!("{name}: {why}"))?;
    }
    device.watch.check()?;
    match (
        command.register,
        expected.filter(|_| command.effect.is_none()),
    ) {
        (Some(register), flag) => until_held(device, command, register, flag)?,
        (None, Some((flag, on))) => until_flag(device, command, &data, flag, on)?,
        (None, None) => unconfirmed(device, command, &data)?,
    }
    Ok(if command.effect.is_some() {
        Report {
            flag: None,
            on: None,
            ..report
        }
    } else {
        report
    })
}

fn check_firmware(device: &Device) -> Result<()> {
    if device.fit() == Fit::Unknown {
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

fn transmit(device: &mut Device, command: &Command, data: &[u8]) -> crate::link::Exchanged<()> {
    device.send(command.code, data, &command.name)?;
    let Some(word) = command.then else {
        return Ok(());
    };
    let sent = device.send(word, &[], &command.name);
    // Only a sealed chip needs its shutdown twice; another may be gone after the first.
    let spare = command.effect == Some(Effect::Silence)
        && word == command.code
        && device.security() != Security::Sealed;
    if spare { unless_glitch(sent) } else { sent }
}

fn in_doubt(name: &str, cause: &str) -> Error {
    Error::new(
        Code::MayBeChanged,
        format!("{name} may or may not have taken effect: {cause}"),
    )
    .hint("`gaugectl status` shows the chip's state")
}

/// Sends a command until its flag shows it, reading the flag before each further try.
pub fn until_flag(
    device: &mut Device,
    command: &Command,
    data: &[u8],
    flag: &Flag,
    on: bool,
) -> Result<()> {
    let name = &command.name;
    for _ in 0..if command.consent.is_some() { 1 } else { 2 } {
        unless_glitch(transmit(device, command, data))
            .map_err(|error| in_doubt(name, &error.message))?;
        let start = device.link.now();
        while device.link.now().saturating_sub(start) < FOLLOW {
            if device
                .flag(flag)
                .map_err(|error| in_doubt(name, &error.message))?
                == on
            {
                return Ok(());
            }
            let pause = device.poll_interval().max(Duration::from_millis(50));
            device.link.wait(pause);
        }
    }
    Err(Error::new(
        Code::RolledBack,
        format!(
            "the chip ignored {name}: {flag} is still {}",
            if on { "off" } else { "on" }
        ),
    )
    .hint("another setting, mode or fault may hold it; `gaugectl diagnose` lists those"))
}

/// Writes a command's words to its own register, until that holds the last and the flag agrees.
fn until_held(
    device: &mut Device,
    command: &Command,
    register: u8,
    flag: Option<(&Flag, bool)>,
) -> Result<()> {
    let name = &command.name;
    let wanted = command.then.unwrap_or(command.code);
    let mut attempt = |again: bool| -> Result<bool> {
        if again && command.then.is_some() {
            device.link.wait(REARM);
        }
        let link = device.link.about(format!("send {name}"));
        let mut words = [command.code].into_iter().chain(command.then);
        unless_glitch(words.try_for_each(|word| link.smbus_write_word(register, word)))?;
        let start = device.link.now();
        while device.link.now().saturating_sub(start) < FOLLOW {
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
        if attempt(again).map_err(|error| in_doubt(name, &error.message))? {
            return Ok(());
        }
    }
    Err(in_doubt(
        name,
        &format!(
            "register {register:#04X} does not show {wanted:#06X}; a protection or a current may \
             hold a FET"
        ),
    ))
}

/// Sends a command that nothing confirms, once.
fn unconfirmed(device: &mut Device, command: &Command, data: &[u8]) -> Result<()> {
    transmit(device, command, data).map_err(|error| in_doubt(&command.name, &error.message))?;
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
