//! An identified chip, with one driver for each protocol family behind it.

mod conversions;
mod driver;
mod guard;
mod identify;
mod keys;
mod memory;
mod otp;
mod raw;
mod readings;
mod seal;
mod security;
mod watch;

use std::sync::Arc;
use std::time::Duration;

#[cfg(test)]
pub use conversions::Conversion;
pub use driver::{Answer, UpdateMode};
pub use guard::{Fit, Unconfirmed};
pub use identify::Expectation;
pub use keys::{Response, Route};
pub use otp::OtpAnswer;
pub use raw::Port;
pub use seal::RAM_LOST;
pub use watch::{Progress, Watch};

use crate::bus::{Bus, BusAddress};
use crate::effects::Warnings;
use crate::error::Result;
use crate::link::{Exchanged, Link};
use crate::profile::{Family, Memory, Profile, Security, Span};
use driver::{Driver, subcommand};

/// A chip that has said what it is, and the profile that describes it.
pub struct Device {
    pub(crate) profile: Arc<Profile>,
    pub(crate) answer: Answer,
    pub(crate) link: Link,
    pub(crate) watch: Watch,
    /// Other built-in chips that give the same answer, where nobody named this one.
    pub(crate) look_alikes: Vec<String>,
    /// What the user should know; it is shown whether the work succeeds or fails.
    pub(crate) warnings: Warnings,
    /// The backup of a finished write that lives in RAM, where a reset would undo it.
    pub(crate) unburnt: Option<std::path::PathBuf>,
    named: bool,
    driver: Box<dyn Driver>,
    security: Security,
    access: security::Access,
    layout_checked: bool,
    secrets: Vec<Span>,
    /// The settings that scale the readings, once read.
    scales: Option<Memory>,
}

impl Device {
    /// Identifies the chip on a bus, and checks it against what was expected.
    pub(crate) fn connect(
        bus: Box<dyn Bus>,
        expected: &Expectation,
        watch: Watch,
        warnings: Warnings,
    ) -> Result<Self> {
        let mut link = Link::new(bus, BusAddress::from_write_byte(0));
        let (answer, profile, look_alikes) = identify::identify(&mut link, expected)?;
        let mut driver = driver::for_chip(&profile.chip);
        let mut device = Self {
            security: driver.security(&mut link)?,
            access: security::Access::default(),
            secrets: profile.secret_spans(),
            named: expected.profile.is_some(),
            layout_checked: false,
            unburnt: None,
            scales: None,
            warnings,
            profile,
            answer,
            link,
            watch,
            look_alikes,
            driver,
        };
        if !device.look_alikes.is_empty() {
            let (name, others) = (device.profile.name(), device.look_alikes.join(" or "));
            device.warn(format!(
                "taken for a {name}, but a {others} may give the same answer; --chip says which"
            ));
        }
        Ok(device)
    }

    /// The profile in use.
    pub fn profile(&self) -> &Arc<Profile> {
        &self.profile
    }

    /// Sends a subcommand, ManufacturerAccess or Control code exactly once. After a glitch it may
    /// have taken effect or not: read the state before sending it again.
    pub(crate) fn send(&mut self, code: u16, data: &[u8], what: &str) -> Exchanged<()> {
        let was_secret = self.link.secret;
        self.note_command(code);
        let link = self.link.about(format!("send {what}"));
        let sent = self.driver.send(link, code, data);
        self.link.secret = was_secret;
        sent
    }

    /// Waits until the chip is back from a reset, and learns its state again.
    pub(crate) fn await_restart(&mut self) -> Result<()> {
        self.link.wait(Duration::from_millis(300));
        self.link.expect_busy(Duration::from_secs(3));
        self.rejoin()
    }

    /// Learns the state of a chip that may have been reset meanwhile.
    pub(crate) fn rejoin(&mut self) -> Result<()> {
        if self.answer.family == Family::Subcommand {
            // CRC mode follows OTP.
            self.link.retry(subcommand::attune)?;
        }
        self.scales = None;
        self.refresh_security()?;
        self.link.expect_busy(Duration::ZERO);
        Ok(())
    }

    /// The shortest time between two rounds of readings that this chip bears.
    pub(crate) fn poll_interval(&self) -> Duration {
        Duration::from_millis(self.profile.chip.poll_ms.into())
    }

    /// Runs a clean-up that Ctrl-C must not cut short.
    pub(crate) fn uninterrupted<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let was = std::mem::replace(&mut self.watch.deaf, true);
        let result = work(self);
        self.watch.deaf = was;
        result
    }

    /// Keeps something that the user should know, once.
    pub(crate) fn warn(&mut self, warning: impl Into<String>) {
        self.warnings.add(warning);
    }

    /// The warnings since the last call.
    pub fn take_warnings(&mut self) -> Vec<String> {
        self.warnings.take()
    }
}
