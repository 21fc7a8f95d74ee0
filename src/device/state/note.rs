//! Noting a chip's running state before a mode for writes ends it.

use std::time::Duration;

use super::fets::{FetState, blocking_flags, is_only_sleep};
use super::registers::Registers;
use super::switches::send;
use super::{Note, NoteState, RunningState};
use crate::device::Device;
use crate::error::Result;
use crate::profile::state::{HostFets, Sleep};
use crate::profile::{Item, Memory, Security};

/// How long a chip is given to wake before its FETs are read.
const WAKING_TIME: Duration = Duration::from_millis(5);
/// The firmware turns a FET on within 250 ms, or a second in sleep (SLUUCF2C table 6-9).
const LASTING_TIME: Duration = Duration::from_millis(1100);

impl Device {
    /// Whether this job has yet to note the state.
    pub(in crate::device) fn needs_note(&self) -> bool {
        matches!(self.state.note, NoteState::NotTaken)
    }

    /// Notes the state of a chip that is running, unless this job has done so. `settings` are
    /// those that have just been read, and `look` has the registers that have.
    pub(in crate::device) fn note_running_state(
        &mut self,
        settings: &Memory,
        look: Registers,
    ) -> Result<()> {
        if self.needs_note() {
            let mut settings = settings.clone();
            let found = read_state(self, &mut settings, look)?;
            self.adopt_running_state(found);
            self.note_settings_before(&settings);
        }
        self.note_settings_before(settings);
        Ok(())
    }

    /// Takes the state from before a write that was cut short, which the chip no longer shows.
    pub(crate) fn adopt_running_state(&mut self, found: RunningState) {
        self.state.note = NoteState::Taken(Box::new(Note {
            found,
            before: Memory::default(),
            written: Memory::default(),
            commanded: Vec::new(),
        }));
    }

    /// Adds to the note the settings that it does not know yet.
    pub(in crate::device) fn note_settings_before(&mut self, settings: &Memory) {
        if let NoteState::Taken(note) = &mut self.state.note {
            let earlier = std::mem::replace(&mut note.before, settings.clone());
            note.before.overlay(&earlier);
        }
    }

    /// Notes the codes that a stream sends. What they change is not put back.
    pub(in crate::device) fn note_commanded(&mut self, codes: Vec<u16>) {
        let profile = self.profile.clone();
        let mut sent = (profile.commands.iter()).filter(|command| codes.contains(&command.code));
        if sent.any(|command| command.effect.is_some()) {
            self.state.note = NoteState::Void;
        } else if let NoteState::Taken(note) = &mut self.state.note {
            note.commanded = codes;
        }
    }
}

fn read_state(
    device: &mut Device,
    settings: &mut Memory,
    mut look: Registers,
) -> Result<RunningState> {
    let profile = device.profile.clone();
    let table = &profile.state;
    let mut state = RunningState {
        manufacturing_status: None,
        may_sleep: None,
        deep_sleep: false,
        fets: [FetState::Disabled, FetState::Disabled],
    };
    if let Some(register) = &profile.roles.manufacturing_status {
        state.manufacturing_status = Some(look.word(device, register)?);
    }
    if let Some(sleep) = &table.sleep {
        state.may_sleep = Some(look.flag(device, &sleep.allowed)?);
    }
    let mut enabled = [false; 2];
    let mut is_any_on = false;
    for (path, is_enabled) in (table.host_fets.iter().flat_map(HostFets::paths)).zip(&mut enabled) {
        *is_enabled = path.1.is_enabled(device, &mut look)?;
        is_any_on |= *is_enabled && path.1.is_on(device, &mut look)?;
    }
    // No FET is on in deep sleep (SLUUCF2C 7.4), so one that is on saves this read.
    if let Some(flag) = table.deep_sleep.as_ref().and_then(|enter| enter.flag()) {
        state.deep_sleep = !is_any_on && look.flag(device, flag)?;
    }
    if let Some(host) = table.host_fets.as_ref().filter(|_| !state.deep_sleep) {
        state.fets = read_fets(device, host, enabled, settings, look)?;
    }
    Ok(state)
}

/// Finds out why each FET is off. `enabled` says which the manufacturing status lets turn on.
fn read_fets(
    device: &mut Device,
    host: &HostFets,
    enabled: [bool; 2],
    settings: &mut Memory,
    mut look: Registers,
) -> Result<[FetState; 2]> {
    let profile = device.profile.clone();
    // Sleep may turn the charge FET off (SLUUCF2C 7.3), and would hide a host's hold on it.
    if let Some(sleep) = &profile.state.sleep
        && enabled[0]
        && look.flag(device, &sleep.asleep)?
        && !host.charge.is_on(device, &mut look)?
    {
        let states = wake(device, host, sleep)
            .and_then(|look| lasting_states(device, host, enabled, settings, look));
        // The flag that shows this is checked after the write.
        send(device, &sleep.allow, &[])?;
        return states;
    }
    lasting_states(device, host, enabled, settings, look)
}

/// Forbids sleep, and gives a look at the chip once it is awake.
fn wake(device: &mut Device, host: &HostFets, sleep: &Sleep) -> Result<Registers> {
    let mut look = Registers::default();
    for pause in [WAKING_TIME, LASTING_TIME] {
        send(device, &sleep.forbid, &[])?;
        device.link.wait(pause);
        look = Registers::default();
        if host.charge.is_on(device, &mut look)? || !look.flag(device, &sleep.asleep)? {
            break;
        }
    }
    Ok(look)
}

/// A FET that has just been enabled may still be on its way, so only a lasting hold counts.
fn lasting_states(
    device: &mut Device,
    host: &HostFets,
    enabled: [bool; 2],
    settings: &mut Memory,
    look: Registers,
) -> Result<[FetState; 2]> {
    let mut states = present_states(device, host, enabled, settings, look)?;
    let seems_held = |state: &FetState| matches!(state, FetState::Held | FetState::HeldOrPin);
    if !states.iter().any(seems_held) {
        return Ok(states);
    }
    device.link.wait(LASTING_TIME);
    let later = present_states(device, host, enabled, settings, Registers::default())?;
    for (state, later) in states.iter_mut().zip(later) {
        // A chip that has fallen asleep meanwhile shows nothing new.
        if !matches!(&later, FetState::Blocked(flags) if is_only_sleep(&device.profile, flags)) {
            *state = later;
        }
    }
    Ok(states)
}

fn present_states(
    device: &mut Device,
    host: &HostFets,
    enabled: [bool; 2],
    settings: &mut Memory,
    mut look: Registers,
) -> Result<[FetState; 2]> {
    let mut states = [FetState::Disabled, FetState::Disabled];
    let paths = host.paths().into_iter().zip(&mut states).zip(enabled);
    for (((direction, path), state), _) in paths.filter(|(_, is_enabled)| *is_enabled) {
        *state = if path.is_on(device, &mut look)? {
            FetState::On
        } else {
            match blocking_flags(device, host, direction, &mut look)? {
                flags if flags.is_empty() => unexplained(device, host, settings)?,
                flags => FetState::Blocked(flags),
            }
        };
    }
    Ok(states)
}

/// The state of a FET that is off while no flag says why.
fn unexplained(device: &mut Device, host: &HostFets, settings: &mut Memory) -> Result<FetState> {
    let pins = host.pins.iter().map(|(setting, _)| setting);
    let needed = || host.driven.iter().chain([&host.obeyed]);
    let items = needed().chain(pins);
    if device.security() > Security::Sealed {
        device.read_missing(settings, items.filter_map(|item| item.parameter.span()))?;
    }
    let may_be =
        |(setting, code): &(Item, i64)| setting.stored(settings).is_none_or(|is| is == *code);
    Ok(if !needed().all(|bit| bit.may_be_set(settings)) {
        FetState::Disabled
    } else if host.pins.iter().any(may_be) {
        FetState::HeldOrPin
    } else {
        FetState::Held
    })
}
