//! Bringing the bits of the manufacturing status back, by the commands that toggle them.

use std::sync::Arc;

use super::on_or_off;
use super::registers::read_word;
use crate::device::Device;
use crate::device::command::{CommandOutcome, until_flag};
use crate::effects::Permit;
use crate::error::{Cause, Code, Error, Result};
use crate::link::unless_glitch;
use crate::profile::{Command, Field, Flag, Profile, Reading};

/// The toggles whose bit is the opposite of `on` in `now`, and `on` in `wanted`.
///
/// Nothing that needs consent is turned on again. A FET test is left alone while the firmware
/// is to control the FETs, since the chip ignores it then (SLUUCF2C table 5-7).
pub fn toggles(
    profile: &Profile,
    now: i64,
    wanted: i64,
    on: bool,
) -> impl Iterator<Item = (&Arc<Command>, &Flag)> {
    let differing = (now ^ wanted) & !idle_tests(profile, wanted);
    let switches = profile.state.switches.iter();
    let flags = switches.filter_map(|command| Some((command, command.toggles.as_ref()?)));
    flags.filter(move |(command, flag)| {
        flag.field.extract(differing) != 0
            && (flag.field.extract(wanted) != 0) == on
            && !(on && command.consent.is_some())
    })
}

/// The bits of the FET tests, if they have no effect in this status.
fn idle_tests(profile: &Profile, status: i64) -> i64 {
    let control = profile.state.fet_control.as_ref();
    if control.is_none_or(|flag| flag.field.extract(status) == 0) {
        return 0;
    }
    let paths = profile.state.host_fets.iter().flat_map(|host| host.paths());
    let tests = paths.flat_map(|(_, path)| &path.tests);
    tests.fold(0, |mask, flag| mask | flag.field.mask())
}

/// Turns on, or off, each bit that is to be so. It updates `now`, and opens a chip that has
/// sealed itself if there are keys for it.
pub fn switch(device: &mut Device, now: &mut i64, wanted: i64, on: bool) -> Result<()> {
    let profile = device.profile.clone();
    for (command, flag) in toggles(&profile, *now, wanted, on) {
        if !device.can_reach(command.needs) {
            continue;
        }
        device.require(command.needs)?;
        if confirm(device, command, flag, on)? == CommandOutcome::Confirmed {
            *now = flag.field.insert(*now, on.into());
        }
    }
    Ok(())
}

/// Sends a command until its flag shows it. A failure is one of the bus, as no setting changes.
pub fn confirm(
    device: &mut Device,
    command: &Command,
    flag: &Flag,
    on: bool,
) -> Result<CommandOutcome> {
    until_flag(device, Permit::TEMPORARY_MODE, command, &[], flag, on).map_err(|error| Error {
        code: Code::NoAnswer,
        cause: Cause::Glitch,
        ..error
    })
}

/// Sends a command once. What is read afterwards has to show whether it took effect.
pub fn send(device: &mut Device, command: &Command, data: &[u8]) -> Result<()> {
    let sent = device.send(Permit::TEMPORARY_MODE, command.code, data, &command.name);
    Ok(unless_glitch(sent)?)
}

/// Reads the manufacturing status, where the profile has one.
pub fn read_status(device: &mut Device) -> Result<Option<i64>> {
    let register = device.profile.roles.manufacturing_status.clone();
    register.map(|it| read_word(device, &it)).transpose()
}

/// The bits of `now` that are not as `wanted` has them, such as "FET_EN off, PF_EN on".
pub fn differences(profile: &Profile, register: &Reading, now: i64, wanted: i64) -> Option<String> {
    let differing = (now ^ wanted) & !(idle_tests(profile, wanted) & idle_tests(profile, now));
    describe(register.format.fields(), differing, now)
}

/// Each of these fields that has a bit in `mask`, with its state in `word`.
pub fn describe(fields: &[Field], mask: i64, word: i64) -> Option<String> {
    let bits: Vec<String> = (fields.iter())
        .filter(|field| field.extract(mask) != 0)
        .map(|field| format!("{} {}", field.name, on_or_off(field.extract(word) != 0)))
        .collect();
    (!bits.is_empty()).then(|| bits.join(", "))
}
