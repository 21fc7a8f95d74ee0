//! The BQ769x2's OTP commands, and finding the chip again after a reset has loaded its OTP.

use std::time::Duration;

use super::Device;
use super::bq769x2::{UpdateMode, driver as subcommand};
use crate::bus::{BusAddress, Wire};
use crate::effects::Permit;
use crate::error::{Error, Result};
use crate::keys::Keys;
use crate::link::{Exchanged, unless_glitch};
use crate::profile::{Command, Security};

/// Production code gives a burn 100 to 150 ms, and a check that is read too early fails.
const OTP_TIME: Duration = Duration::from_millis(100);
/// Ten times what all of OTP takes at 200 µs a byte.
const OTP_DEADLINE: Duration = Duration::from_secs(1);
const RESTART_TIME: Duration = Duration::from_millis(300);
const RESTART_DEADLINE: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(20);

/// What the chip says to OTP_WR_CHECK or OTP_WRITE.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct OtpAnswer {
    pub bits: u8,
    /// The first address that cannot be burnt, where the bits say that there is one.
    pub address: u16,
}

impl OtpAnswer {
    /// Not merely bit 7, which the 0xFF of a chip that is not ready has too.
    pub fn is_ok(self) -> bool {
        self.bits == 0x80
    }

    pub fn is_ready(self) -> bool {
        self.bits != 0xFF
    }
}

impl Device {
    /// Sends an OTP command exactly once and waits for its answer, by reads alone. `None` where
    /// the chip never showed that it had taken the command.
    pub(crate) fn ask_otp(&mut self, command: &Command) -> Result<Option<OtpAnswer>> {
        unless_glitch(self.send(Permit::TEMPORARY_MODE, command.code, &[], &command.name))?;
        self.link.wait(OTP_TIME);
        let (start, mut answer) = (self.link.now(), None);
        while !answer.is_some_and(OtpAnswer::is_ready)
            && self.link.now().saturating_sub(start) < OTP_DEADLINE
        {
            // Reading the checksum can step the buffer on, and this answer cannot be asked for
            // again, so two reads that agree stand in for it.
            let reply = self
                .link
                .about(format!("read the answer to {}", command.name))
                .agreed(|link| link.read(subcommand::SUBCOMMAND, 5));
            match reply.as_deref() {
                Ok(&[low, high, bits, first, second])
                    if u16::from_le_bytes([low, high]) == command.code =>
                {
                    let address = u16::from_le_bytes([first, second]);
                    answer = Some(OtpAnswer { bits, address });
                }
                Err(error) if !error.is_transient() => return Err(error.clone().into()),
                _ => {}
            }
            self.link.wait(POLL);
        }
        Ok(answer)
    }

    /// Whether something other than this chip answers at `address`.
    pub(crate) fn has_neighbour(&mut self, address: BusAddress) -> bool {
        if address == self.link.address || self.link.adapter().wire != Wire::I2c {
            return false;
        }
        let here = (self.link.address, self.link.checked);
        let answers = (0..2).any(|_| self.attune_at(address).is_ok());
        (self.link.address, self.link.checked) = here;
        answers
    }

    /// Resets the chip from inside CONFIG_UPDATE, proves that it did, and follows it to whichever
    /// of `addresses` it takes. Leaving that mode first would let new settings seal the chip.
    pub(crate) fn reset_from_update(
        &mut self,
        reset: &Command,
        addresses: &[BusAddress],
    ) -> Result<()> {
        // Without CRC, one flipped bit makes EXIT_CFGUPDATE of RESET, so it takes a second.
        let mut witnesses_needed = if self.link.checked { 1 } else { 2 };
        let mut has_left = false;
        for attempt in 0..3 {
            if attempt == 2 {
                // The manual does not promise that a reset is heard inside CONFIG_UPDATE.
                self.leave_config_update()?;
            }
            let was_inside = self.update_mode().ok() == Some(UpdateMode::Inside);
            self.require(Security::Unsealed)?;
            unless_glitch(self.send(Permit::TEMPORARY_MODE, reset.code, &[], &reset.name))?;
            self.find_after_reset(addresses)?;
            match self.update_mode()? {
                UpdateMode::AfterReset => return Ok(()),
                // Where POR stays clear, the end of CONFIG_UPDATE shows the reset.
                UpdateMode::Outside if was_inside || has_left => {
                    (has_left, witnesses_needed) = (true, witnesses_needed - 1);
                    if witnesses_needed == 0 {
                        return Ok(());
                    }
                }
                _ => {}
            }
        }
        Err(Error::bad_reply("the chip does not reset"))
    }

    /// Waits for a restarting chip at any of these addresses, in either CRC mode.
    pub(crate) fn find_after_reset(&mut self, addresses: &[BusAddress]) -> Result<()> {
        self.link.wait(RESTART_TIME);
        let (start, here) = (self.link.now(), self.link.address);
        self.scales = None;
        while self.link.now().saturating_sub(start) < RESTART_DEADLINE {
            for &address in addresses {
                match self.attune_at(address) {
                    Ok(()) if self.refresh_security().is_ok() => return Ok(()),
                    Err(error) if !error.is_transient() => return Err(error.into()),
                    _ => {}
                }
            }
            self.link.wait(POLL);
        }
        self.link.address = here;
        Err(Error::no_answer("the chip does not answer after the reset"))
    }

    /// Notes that the chip has moved to an interface where this adapter cannot follow.
    pub(crate) fn note_gone(&mut self) {
        self.access.silenced = true;
    }

    /// Opens the chip with keys that were read from its RAM, of which a reset has left it one set.
    pub(crate) fn open_with(&mut self, likeliest_first: &[Keys], needed: Security) -> Result<()> {
        if self.security < needed {
            likeliest_first
                .iter()
                .rev()
                .for_each(|keys| self.adopt_keys(keys));
            likeliest_first
                .iter()
                .take(1)
                .for_each(|keys| self.access.keys.shown(keys));
        }
        self.require(needed)
    }

    fn attune_at(&mut self, address: BusAddress) -> Exchanged<()> {
        self.link.address = address;
        subcommand::detect_framing(&mut self.link)
    }
}
