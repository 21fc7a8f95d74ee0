//! A chip that may be in ROM mode, where it cannot be identified.

use std::sync::Arc;

use super::Session;
use crate::bus::{BusAddress, Wire};
use crate::device::{Device, Expectation, Mode, mode};
use crate::effects::Warnings;
use crate::error::Result;
use crate::keys::{KeyFile, Keys};
use crate::link::Link;
use crate::profile::Profile;

impl Session {
    /// The signature of the boot ROM, if one answers where a chip of this profile should.
    pub(crate) fn rom_signature(&mut self, profile: &Profile) -> Result<Option<u16>> {
        if self.is_connected() {
            return Ok(None);
        }
        let usual = BusAddress::new(profile.chip.address);
        let address = self.options.address.or(usual);
        let wants_pec = !self.options.no_pec;
        let link = self.link()?;
        link.address = address.unwrap_or(link.address);
        if link.adapter().wire != Wire::I2c {
            return Ok(None);
        }
        link.use_pec(wants_pec);
        // If nothing answers, the identification will say why.
        Ok(match mode(link) {
            Ok(Mode::Rom(signature)) => Some(signature),
            Ok(Mode::Firmware) | Err(_) => None,
        })
    }

    /// The link to the chip, whether it has been identified or not.
    pub(crate) fn link(&mut self) -> Result<&mut Link> {
        if self.device.is_some() {
            return Ok(&mut self.device(None)?.link);
        }
        let link = self.take_link()?;
        Ok(self.unidentified.insert(link))
    }

    pub(super) fn take_link(&mut self) -> Result<Link> {
        match self.unidentified.take() {
            Some(link) => Ok(link),
            None => Ok(Link::new(self.open_bus()?, BusAddress::from_write_byte(0))),
        }
    }

    /// The user's keys, as far as they can be worked out for this unit.
    pub(crate) fn given_keys(&mut self) -> Result<Option<Keys>> {
        if let Some(device) = &mut self.device {
            return Ok(device.given_keys());
        }
        let source = self.options.keys.as_ref();
        Ok(
            match source.map(|it| it.read(&self.warnings)).transpose()? {
                Some(KeyFile::Fixed(keys)) => Some(keys),
                _ => None,
            },
        )
    }

    /// Forgets all that is known of the chip, because its firmware no longer runs.
    pub(crate) fn forget_chip(&mut self) {
        if let Some(device) = self.device.take() {
            self.unidentified = Some(device.into_link());
        }
    }

    /// The chip, which has to be the device of this profile and may run any firmware.
    pub(crate) fn device_like(&mut self, profile: &Arc<Profile>) -> Result<&mut Device> {
        if !self.is_connected() {
            let expected = Expectation {
                profile: Some(profile.clone()),
                address: self.options.address,
                no_pec: self.options.no_pec,
            };
            // Here another revision than the profile's is no reason for a warning.
            let mut device = Device::on_link(
                self.take_link()?,
                &expected,
                self.watch(),
                Warnings::default(),
            )?;
            device.warnings = self.warnings.clone();
            self.device = Some(device);
        }
        self.device(None)
    }

    /// The same for a chip whose new firmware has just started. It gets none of the session's
    /// keys, because it has those of its firmware now.
    pub(crate) fn identify_again(&mut self, profile: &Arc<Profile>) -> Result<&mut Device> {
        let keys = self.options.keys.take();
        self.keys_in_use = None;
        let identified = self.device_like(profile).map(drop);
        self.options.keys = keys;
        identified?;
        self.keys_in_use.clone_from(&self.options.keys);
        self.device(None)
    }

    /// Checks the later steps of a recipe against this profile.
    pub(crate) fn assume_profile(&mut self, profile: &Arc<Profile>) {
        self.own_profile = Some(profile.clone());
    }
}
