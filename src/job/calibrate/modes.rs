//! Putting a chip into a mode by a command whose flag is read first, and taking it out again.

use std::sync::Arc;

use crate::device::Device;
use crate::device::command::{CommandOutcome, ignored, until_flag};
use crate::effects::Permit;
use crate::error::{Cause, Code, Error, Result};
use crate::link::unless_glitch;
use crate::profile::{Command, Flag, Profile};

fn flag_of(command: &Command) -> Result<&Flag> {
    command
        .flag()
        .ok_or_else(|| Error::refused(format!("the profile has no flag for {}", command.name)))
}

/// Whether the flag of this command is set.
pub fn is_on(device: &mut Device, command: &Command) -> Result<bool> {
    device.flag(flag_of(command)?)
}

/// Brings a command's flag to `on`, sending the command only if it is not. Gives the state found.
pub fn switch(device: &mut Device, command: &Command, on: bool) -> Result<bool> {
    let was = is_on(device, command)?;
    if was != on {
        device.require(command.needs)?;
        let flag = flag_of(command)?;
        let outcome = until_flag(device, Permit::TEMPORARY_MODE, command, &[], flag, on);
        // No setting has changed, so the error must not be one of a failed write.
        let outcome = outcome.map_err(|error| Error {
            code: Code::NoAnswer,
            cause: Cause::Glitch,
            ..error
        })?;
        if outcome == CommandOutcome::Ignored {
            return Err(ignored(Code::Refused, command, flag, on));
        }
    }
    Ok(was)
}

/// Sends a command that has no flag, once. What follows has to show whether it took.
pub fn send(device: &mut Device, permit: Permit, command: &Command) -> Result<()> {
    Ok(unless_glitch(device.send(
        permit,
        command.code,
        &[],
        &command.name,
    ))?)
}

/// Runs `work`, and then `leave` whatever happened, Ctrl-C included.
pub fn run_then_leave<T>(
    device: &mut Device,
    mode: &str,
    work: impl FnOnce(&mut Device) -> Result<T>,
    leave: impl Fn(&mut Device) -> Result<()>,
) -> Result<T> {
    let result = work(device);
    let left = device.uninterrupted(|device| {
        leave(device).or_else(|_| device.await_restart().and_then(|()| leave(device)))
    });
    if left.is_err() {
        device.warn(format!("the chip may still be in {mode}"));
    }
    result.and_then(|value| left.map(|()| value))
}

/// Runs `work` in the calibration mode that raw output needs. The manuals want that mode off
/// afterwards, and a killed run leaves it on, so it is left even where it was found on.
pub fn with_output<T>(
    device: &mut Device,
    [mode, stop]: &[Arc<Command>; 2],
    work: impl FnOnce(&mut Device) -> Result<T>,
) -> Result<T> {
    let enter = |device: &mut Device| {
        if switch(device, mode, true)? {
            device.warn("the chip was found in calibration mode, and is taken out of it");
        }
        work(device)
    };
    run_then_leave(device, "calibration mode", enter, |device| {
        send(device, Permit::TEMPORARY_MODE, stop)?;
        switch(device, mode, false).map(drop)
    })
}

/// Whether the chip may sleep; `None` if the profile has no commands for that.
pub fn may_sleep(device: &mut Device, profile: &Profile) -> Result<Option<bool>> {
    let commands = profile.calibration.sleep.as_ref();
    commands.map(|[_, allow]| is_on(device, allow)).transpose()
}

/// Allows or forbids sleep, in which little is measured.
pub fn allow_sleep(device: &mut Device, allowed: bool) -> Result<()> {
    let profile = device.profile.clone();
    let Some([forbid, allow]) = &profile.calibration.sleep else {
        return Ok(());
    };
    if allowed {
        return switch(device, allow, true).map(drop);
    }
    // This command is no toggle, so it is safe to send whatever its flag says. If it fails, the
    // conversion counter stands still, and that is reported.
    for _ in 0..3 {
        send(device, Permit::TEMPORARY_MODE, forbid)?;
        if !is_on(device, forbid)? {
            break;
        }
    }
    Ok(())
}
