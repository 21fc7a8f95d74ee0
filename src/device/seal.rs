//! Sealing a chip, and leaving it as closed as it was found.

use super::security::{TRIES, above, key_name};
use super::{Device, Fit, UpdateMode};
use crate::error::{Code, Error, Result};
use crate::link::unless_glitch;
use crate::profile::{Family, Item, Security};

/// What a reset does to a BQ769x2.
pub const RAM_LOST: &str =
    "the chip has reset, so its settings and keys are those of its OTP again";

impl Device {
    /// Seals the chip and sees that it is. The caller answers for the consent.
    fn shut(&mut self) -> Result<()> {
        let code = match self.answer.family {
            Family::Subcommand | Family::BlockAccess => 0x0030,
            // On a bq20z45, 0x0030 drives the fuse.
            Family::SubclassPages | Family::ControlBlock => 0x0020,
        };
        for tries in 0..TRIES {
            if self.security == Security::Sealed {
                break;
            }
            if tries > 0 && !self.link.checked {
                self.warn(
                    "a seal command went astray, and this link has no checksum: it may have \
                     arrived as another command, so check `gaugectl status`",
                );
            }
            unless_glitch(self.driver.send(self.link.about("send seal"), code, &[]))?;
            self.await_change(self.security)?;
        }
        match self.security {
            Security::Sealed => Ok(()),
            state => Err(Error::new(
                Code::RolledBack,
                format!("the chip ignores the seal command: it shows {state}"),
            )),
        }
    }

    /// Seals the chip for good: [`Device::close`] leaves it so.
    pub(crate) fn seal(&mut self) -> Result<()> {
        self.warn_of_new_identity();
        self.shut()?;
        self.access.rest = None;
        Ok(())
    }

    /// Whether keys have opened the chip from sealed, for this command only.
    pub(crate) fn was_found_sealed(&self) -> bool {
        self.access.rest == Some(Security::Sealed)
    }

    /// Makes [`Device::close`] seal a chip that an earlier command failed to seal again.
    pub(crate) fn seal_on_close(&mut self) {
        self.access.rest = Some(Security::Sealed);
    }

    /// Makes [`Device::close`] leave the chip open this far.
    pub(crate) fn keep_open(&mut self, level: Security) {
        self.access.rest = self.access.rest.map(|rest| rest.max(level));
    }

    /// Seals the chip and opens it again to `level` with the keys that it shows, and no others.
    pub(crate) fn seal_and_reopen(&mut self, level: Security) -> Result<()> {
        let held = self.held_keys()?;
        self.access.rest.get_or_insert(self.security);
        self.shut()?;
        for key in [held.unseal, held.full_access].into_iter().flatten() {
            let step = above(self.security);
            if self.security < level && !(self.offer_key(key)? && self.security >= step) {
                let name = key_name(step);
                let message = format!("the chip does not open with the {name} key that it shows");
                return Err(Error::new(Code::Mismatch, message));
            }
        }
        Ok(())
    }

    /// Whether this gauge is known to have had its first seal.
    pub(crate) fn was_ever_sealed(&self) -> bool {
        self.access.seen_sealed || self.security < Security::FullAccess
    }

    /// Whether the bit of a role is set; `None` if the profile does not say where it is.
    fn security_setting(&mut self, role: Option<Item>) -> Result<Option<bool>> {
        let Some(bit) = role else {
            return Ok(None);
        };
        let memory = self.read(bit.parameter.span())?;
        Ok(bit.stored(&memory).map(|bit| bit != 0))
    }

    /// Whether no key would open the chip after a seal; `None` if the profile cannot tell.
    pub(crate) fn seal_is_permanent(&mut self) -> Result<Option<bool>> {
        if !self.is_volatile() {
            return Ok(Some(false));
        }
        self.security_setting(self.profile.roles.permanent_seal.clone())
    }

    /// Whether the chip will start up sealed, where that can be told without opening or resetting
    /// it.
    pub(crate) fn sealed_at_power_up(&mut self) -> Result<Option<bool>> {
        if !self.is_volatile() {
            return Ok(self.was_ever_sealed().then_some(true));
        }
        // RAM shows what OTP holds only until the first CONFIG_UPDATE.
        let shows_otp = self.security > Security::Sealed
            && self.fit() != Fit::Unknown
            && self.update_mode()? == Some(UpdateMode::AfterReset);
        self.security_setting(self.profile.roles.seal.clone().filter(|_| shows_otp))
    }

    /// Leaves the chip as closed as it was found.
    pub fn close(&mut self) -> Result<()> {
        let rest = self.access.rest.take();
        let closed = rest.map_or(Ok(()), |rest| {
            self.uninterrupted(|device| device.return_to(rest))
        });
        self.access.rest = None;
        if self.answer.family == Family::SubclassPages {
            // Otherwise the next command's key would fail too, however right it is.
            self.wait_out_lock();
        }
        let mode = if self.access.silenced {
            None
        } else {
            self.last_look()?
        };
        if mode == Some(UpdateMode::Inside) {
            self.warn(
                "the chip is in CONFIG_UPDATE, where its FETs are off; `gaugectl restore` undoes \
                 an unfinished write, and `gaugectl command EXIT_CFGUPDATE` keeps it",
            );
        }
        match (closed, rest) {
            (Err(_), _) if self.access.silenced => {
                self.warn(
                    "the chip fell silent before it could be sealed again; check its state when it \
                     is back",
                );
                Ok(())
            }
            (Err(error), Some(rest)) => Err(Error::new(
                error.code,
                format!("the chip may not be {rest} again, as it was found: {error}"),
            )
            .hint("once it answers, `gaugectl info` shows its state and `gaugectl seal` seals it")),
            (closed, _) => closed,
        }
    }

    /// Where the chip stands with CONFIG_UPDATE. The only failure that counts is a reset that has
    /// undone a write.
    fn last_look(&mut self) -> Result<Option<UpdateMode>> {
        let look = self.update_mode().or_else(|error| match error.code {
            Code::NoAnswer | Code::BadReply if self.unburnt.is_some() => {
                self.await_restart().and_then(|()| self.update_mode())
            }
            _ => Err(error),
        });
        look.or_else(|error| {
            if error.code == Code::MayBeChanged {
                Err(error)
            } else {
                Ok(None)
            }
        })
    }

    /// Whether [`Device::close`] will seal the chip.
    pub(crate) fn will_reseal(&self) -> bool {
        self.access.rest.is_some_and(|rest| rest < self.security)
    }

    fn return_to(&mut self, rest: Security) -> Result<()> {
        let now = match self.access.silenced {
            true => self.refresh_security()?,
            false => self.observe()?,
        };
        if now <= rest {
            return Ok(());
        }
        if rest == Security::Sealed {
            self.warn_of_new_identity();
            return self.shut();
        }
        // The only way down from full access is through a seal.
        if self.seal_is_permanent()? != Some(false) {
            self.warn(
                "the chip stays in full access: with PERM_SEAL set, a seal could not be opened \
                 again",
            );
            return Ok(());
        }
        self.seal_and_reopen(rest)
    }
}
