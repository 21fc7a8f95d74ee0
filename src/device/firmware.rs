//! A chip on both sides of a change of firmware, and so of its profile.

use std::sync::Arc;

use super::Device;
use crate::effects::Permit;
use crate::error::Result;
use crate::keys::Keys;
use crate::link::Link;
use crate::profile::{Memory, Profile, Security, Span};

impl Device {
    /// Goes on with another profile of the same device: the one for the firmware that it runs.
    pub(crate) fn use_profile(&mut self, profile: &Arc<Profile>) {
        self.driver = profile.protocol().driver(&profile.chip);
        self.secrets = profile.secret_spans();
        self.profile = profile.clone();
        self.misnamed = None;
        self.layout_checked = false;
        self.scales = None;
    }

    /// Reads these bytes of data flash, whatever the firmware. A trace hides those around `secrets`.
    pub(crate) fn read_data_flash(&mut self, bytes: &Memory, secrets: Vec<Span>) -> Result<Memory> {
        let spans = bytes.spans();
        let usual = std::mem::replace(&mut self.secrets, secrets);
        let read = self.retry_after_reset(|device| device.read_unchecked(&spans));
        self.secrets = usual;
        Ok(read?.only(spans))
    }

    /// How far the chip was open before any key was sent.
    pub(crate) fn found_security(&self) -> Security {
        self.access.closing_state.unwrap_or(self.security)
    }

    /// Makes [`Device::close`] leave the chip no more open than this.
    pub(crate) fn close_to(&mut self, _: Permit, level: Security) {
        if level < self.found_security() {
            self.access.closing_state = Some(level);
        }
    }

    /// The keys that the user has given, if they can be worked out for this unit.
    pub(crate) fn given_keys(&mut self) -> Option<Keys> {
        self.keys().ok().flatten()
    }

    /// Gives up a chip whose firmware no longer runs, without closing it.
    pub(crate) fn into_link(self) -> Link {
        self.link
    }
}
