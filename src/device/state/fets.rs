//! Which FETs are on, and why the others are off.

use serde::{Deserialize, Serialize};

use super::registers::Registers;
use crate::device::Device;
use crate::error::Result;
use crate::profile::state::{FetPath, HostFets};
use crate::profile::{Blocks, Flag, Profile};

/// The state of the FETs for one direction of current.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FetState {
    On,
    /// The chip's mode or settings keep them off, or the profile cannot tell.
    Disabled,
    /// These flags of `[faults]` explain why they are off.
    Blocked(Vec<String>),
    /// They are off, and only a host's command explains it.
    Held,
    /// They are off, and either a host's command or a pin explains it.
    HeldOrPin,
}

impl FetPath {
    pub(in crate::device) fn is_on(
        &self,
        device: &mut Device,
        look: &mut Registers,
    ) -> Result<bool> {
        look.any(device, self.fets.iter().map(|(flag, _)| flag))
    }

    /// Whether the manufacturing status lets these FETs turn on.
    pub(in crate::device) fn is_enabled(
        &self,
        device: &mut Device,
        look: &mut Registers,
    ) -> Result<bool> {
        match device.profile.clone().state.fet_control.as_ref() {
            Some(control) => look.any(device, [control].into_iter().chain(&self.tests)),
            None => Ok(true),
        }
    }

    /// Its bits in the argument of the command that holds FETs off by mask.
    pub(in crate::device) fn mask(&self) -> u8 {
        let bit = |(_, at): &(Flag, u8)| 1u8.checked_shl((*at).into()).unwrap_or(0);
        self.fets.iter().map(bit).fold(0, |mask, bit| mask | bit)
    }
}

/// The flags of `[faults]` that may hold the FETs for this direction off now. The registers of
/// the protections are read only if the chip's summary shows a fault.
pub fn blocking_flags(
    device: &mut Device,
    host: &HostFets,
    direction: Blocks,
    look: &mut Registers,
) -> Result<Vec<String>> {
    let profile = device.profile.clone();
    let has_fault = look.any(device, &host.fault_summary)?;
    let control = profile.state.fet_control.as_ref().map(Flag::to_string);
    let mut flags = Vec::new();
    for (flag, rule) in &profile.faults {
        let name = flag.to_string();
        if [direction, Blocks::Both].contains(&rule.blocks)
            && Some(&name) != control.as_ref()
            && (has_fault || look.has(&flag.register))
            && look.flag(device, flag)? != rule.when_clear
        {
            flags.push(name);
        }
    }
    Ok(flags)
}

/// Whether these flags say no more than that the chip sleeps, which it does by itself.
pub fn is_only_sleep(profile: &Profile, flags: &[String]) -> bool {
    let sleep = profile.state.sleep.as_ref();
    sleep.is_some_and(|sleep| flags == [sleep.asleep.to_string()])
}

/// The FET for this direction, in words.
pub fn fet_name(direction: Blocks) -> &'static str {
    match direction {
        Blocks::Charge => "the charge FET",
        Blocks::Discharge => "the discharge FET",
        Blocks::Both => "each FET",
    }
}
