//! The part of an update that must not stop half-way: from saving the unit's data to its last check.

use std::path::PathBuf;

use super::plan::Plan;
use super::profiles::{Profiles, secrets};
use super::saved::{Update, Waiting};
use super::unit::Unit;
use super::verify::{Verdict, verify};
use crate::device::{Device, Mode, Programmer};
use crate::effects::{Effects, Permit};
use crate::error::{Code, Error, Result};
use crate::keys::Keys;
use crate::profile::{Memory, Security};
use crate::session::Session;

pub struct Written {
    pub is_verified: bool,
    pub backup: Option<PathBuf>,
}

struct Writer<'a> {
    session: &'a mut Session,
    profiles: &'a Profiles,
    plan: &'a Plan<'a>,
    permit: Permit,
    data: Option<Waiting>,
    /// The user's keys, for later jobs.
    given_keys: Option<Keys>,
}

pub fn write(
    session: &mut Session,
    profiles: &Profiles,
    plan: &Plan,
    unit: Unit,
    permit: Permit,
) -> Result<Written> {
    let effects = session.effects();
    let mut writer = Writer {
        given_keys: session.given_keys()?,
        data: unit.data,
        session,
        profiles,
        plan,
        permit,
    };
    writer.save(Memory::default(), &effects)?;
    for outdated in &unit.outdated {
        outdated.finish(&effects);
    }
    if let Some(data) = writer.data.as_ref().filter(|_| unit.is_recovered) {
        effects.warn(format!("this finishes the update of {data}"));
    }
    let signature = match unit.rom {
        Some(signature) => Some(signature),
        None => writer
            .enter_rom()
            .map_err(|error| writer.cut_short(error))?,
    };
    let Some(signature) = signature else {
        if let Some(data) = writer.data.filter(|_| !unit.is_recovered) {
            data.discard(&effects);
        }
        return Err(stays_in_firmware());
    };
    let finished = writer.write_and_verify(signature, &effects);
    Ok(Written {
        is_verified: finished.map_err(|error| writer.cut_short(error))?,
        backup: writer.data.and_then(|data| data.finish(&effects)),
    })
}

impl Writer<'_> {
    fn new_keys(&self) -> Option<Keys> {
        self.plan.firmware.keys(self.plan.profile.as_deref())
    }

    /// Saves the unit's data, with what a later run needs to know the unit again.
    fn save(&mut self, read_back: Memory, effects: &Effects) -> Result<()> {
        let keys = self.new_keys();
        let Some(data) = &mut self.data else {
            return Ok(());
        };
        let link = self.session.link()?;
        data.saved.bus.clone_from(&link.adapter().name);
        data.saved.address = link.address.get();
        // A chip that has failed a verification holds the same until it is erased.
        let earlier = data.saved.update.take().filter(|_| read_back.is_empty());
        data.saved.update = Some(Update {
            firmware: self.plan.firmware.version,
            keep: self.plan.job.keep.clone(),
            keys,
            data_flash: self.plan.firmware.data_flash.clone(),
            read_back: earlier.map_or(read_back, |earlier| earlier.read_back),
        });
        data.save(effects)
    }

    fn programmer(&mut self) -> Result<Programmer<'_>> {
        let firmware = &self.plan.firmware;
        let secrets = secrets(self.plan.profile.as_deref(), &firmware.data_flash);
        let watch = self.session.watch();
        Ok(Programmer::new(
            self.session.link()?,
            firmware,
            watch,
            secrets,
        ))
    }

    /// Gives the ROM's signature. `None` if the firmware still runs.
    fn enter_rom(&mut self) -> Result<Option<u16>> {
        let permit = self.permit;
        let entered = self.programmer()?.enter(permit);
        if matches!(entered, Ok(Mode::Firmware)) {
            return Ok(None);
        }
        self.session.forget_chip();
        let rom = self.plan.firmware.rom();
        match entered? {
            Mode::Rom(word) if !rom.is_signature(word, self.profiles.has_unconfirmed_rom) => {
                Err(Error::bad_reply(format!(
                    "its boot ROM has the unknown signature 0x{word:04X}, so nothing was erased; \
                     a power cycle starts the old firmware"
                )))
            }
            Mode::Rom(signature) => Ok(Some(signature)),
            Mode::Firmware => Ok(None),
        }
    }

    /// Gives whether the settings were read back.
    fn write_and_verify(&mut self, signature: u16, effects: &Effects) -> Result<bool> {
        let mut verdict = self.write_once(signature)?;
        // A row that was lost on its way shows only now, if the ROM has no checksum for it.
        if let Verdict::Differs(held, _) = &verdict
            && !self.plan.firmware.rom().proves_data_flash
        {
            self.save(held.clone(), effects)?;
            let device = self.session.device(None)?;
            device.uninterrupted(|device| device.require(Security::FullAccess))?;
            let signature = self.enter_rom()?.ok_or_else(stays_in_firmware)?;
            verdict = self.write_once(signature)?;
        }
        if let Verdict::Differs(held, error) = verdict {
            self.save(held, effects)?;
            return Err(error);
        }
        let device = self.session.device(None)?;
        warn_of_permanent_fail(device);
        // Until the chip is closed, a second run may need the keys that were saved.
        device.close()?;
        Ok(matches!(verdict, Verdict::Verified))
    }

    fn write_once(&mut self, signature: u16) -> Result<Verdict> {
        let permit = self.permit;
        let written = self.programmer()?.write_and_start(permit, signature);
        self.session.watch().done();
        written?;
        let new_keys = self.new_keys();
        let profile = self
            .plan
            .profile
            .as_ref()
            .unwrap_or(&self.profiles.stand_in);
        let device = self.session.identify_again(profile)?;
        for keys in new_keys.iter().chain(&self.given_keys) {
            device.add_spare_keys(keys);
        }
        if let Some(data) = &self.data {
            device.close_to(permit, data.saved.security);
        }
        device.uninterrupted(|device| verify(device, self.plan))
    }

    fn cut_short(&self, error: Error) -> Error {
        let saved = match &self.data {
            Some(data) => format!(
                "; the data flash of {} is saved in {}",
                data.saved.unit(),
                data.path.display()
            ),
            None => String::new(),
        };
        let message = format!("the update did not finish: {error}{saved}");
        error.leads_to(Code::MayBeChanged, message).hint(
            "do not use the pack; keep it on this bus, and run the same `gaugectl flash` command \
             again",
        )
    }
}

fn stays_in_firmware() -> Error {
    Error::refused("the chip does not enter ROM mode")
        .hint("it may have been reset and sealed meanwhile; nothing was written")
}

/// The update is done whether or not the flag can be read.
fn warn_of_permanent_fail(device: &mut Device) {
    if let Some(flag) = device.profile.roles.permanent_fail.clone()
        && device.flag(&flag).unwrap_or(false)
    {
        device.warn("the new firmware is in permanent fail; `gaugectl diagnose` says why");
    }
}
