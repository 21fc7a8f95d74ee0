//! Noting a chip's running state before a mode for writes ends it.

use std::time::Duration;

use super::fets::{FetState, blocking_flags};
use super::registers::{LOOKS, Registers};
use super::{Note, NoteState, RunningState};
use crate::device::Device;
use crate::effects::Permit;
use crate::error::Result;
use crate::link::unless_glitch;
use crate::profile::state::{HostFets, Sleep};
use crate::profile::{Item, Memory, Security};

/// How long a chip is given to wake before its FETs are read.
const WAKING_TIME: Duration = Duration::from_millis(5);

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
    let mut woken = None;
    let mut states = [FetState::Disabled, FetState::Disabled];
    // Sleep may turn the charge FET off (SLUUCF2C 7.3), and would hide a host's hold on it.
    if let Some(sleep) = &profile.state.sleep
        && enabled[0]
        && look.flag(device, &sleep.asleep)?
        && !host.charge.is_on(device, &mut look)?
    {
        woken = Some(sleep);
    }
    // A FET that has just been enabled may still be on its way, so only a lasting state counts.
    let mut read = || -> Result<()> {
        for pause in LOOKS {
            if let Some(sleep) = woken {
                wake(device, sleep)?;
            }
            if woken.is_some() || !pause.is_zero() {
                device.link.wait(pause);
                look = Registers::default();
            }
            let mut is_settled = true;
            for (((direction, path), state), is_enabled) in
                host.paths().into_iter().zip(&mut states).zip(enabled)
            {
                if !is_enabled {
                    continue;
                }
                if path.is_on(device, &mut look)? {
                    *state = FetState::On;
                    continue;
                }
                let flags = blocking_flags(device, host, direction, &mut look)?;
                let is_asleep = woken.is_some_and(|it| flags.contains(&it.asleep.to_string()));
                *state = if flags.is_empty() {
                    unexplained(device, host, settings)?
                } else {
                    FetState::Blocked(flags)
                };
                is_settled &= !is_asleep && !matches!(state, FetState::Held | FetState::HeldOrPin);
            }
            if is_settled {
                break;
            }
            if let Some(sleep) = woken
                && !look.flag(device, &sleep.asleep)?
            {
                allow_sleep(device, sleep)?;
                woken = None;
            }
        }
        Ok(())
    };
    let result = read();
    woken.map_or(Ok(()), |sleep| allow_sleep(device, sleep))?;
    result.map(|()| states)
}

fn wake(device: &mut Device, sleep: &Sleep) -> Result<()> {
    let Sleep { forbid, .. } = sleep;
    unless_glitch(device.send(Permit::TEMPORARY_MODE, forbid.code, &[], &forbid.name))?;
    device.link.wait(WAKING_TIME);
    Ok(())
}

/// The chip stays awake for Sleep Hysteresis Time. The flag is checked after the write.
fn allow_sleep(device: &mut Device, sleep: &Sleep) -> Result<()> {
    let Sleep { allow, .. } = sleep;
    let sent = device.send(Permit::TEMPORARY_MODE, allow.code, &[], &allow.name);
    Ok(unless_glitch(sent)?)
}

/// The state of a FET that is off while no flag says why.
fn unexplained(device: &mut Device, host: &HostFets, settings: &mut Memory) -> Result<FetState> {
    let pins = host.pins.iter().map(|(setting, _)| setting);
    let items = [&host.obeyed, &host.driven].into_iter().chain(pins);
    if device.security() > Security::Sealed {
        device.read_missing(settings, items.filter_map(|item| item.parameter.span()))?;
    }
    let may_be =
        |(setting, code): &(Item, i64)| setting.stored(settings).is_none_or(|is| is == *code);
    Ok(
        if !host.obeyed.may_be_set(settings) || !host.driven.may_be_set(settings) {
            FetState::Disabled
        } else if host.pins.iter().any(may_be) {
            FetState::HeldOrPin
        } else {
            FetState::Held
        },
    )
}
