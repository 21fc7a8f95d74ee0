//! The chip's security state: reaching the one that a job needs, and leaving it as it was found.

use std::time::Duration;

use super::driver::{Driver, UpdateMode};
use super::keyring::Keyring;
use super::{Device, Fit};
use crate::error::{Code, Error, Result};
use crate::formats::keys::Key;
use crate::link::{Exchanged, Link, unless_glitch};
use crate::profile::{Effect, Family, Security};

/// The waits before each look at the status. A gauge may update it only once a second.
const LOOKS_MS: [u64; 5] = [2, 50, 250, 400, 500];
/// Sendings of a key or a seal, where glitches spoil the earlier ones.
const TRIES: usize = 3;
/// Two steps up, twice over if a reset undoes them.
const STEPS: usize = 4;

/// What has been done to, and learnt of, a chip's security.
#[derive(Default)]
pub(super) struct Access {
    pub keys: Keyring,
    /// The state to return to, once we have moved the chip from it.
    rest: Option<Security>,
    /// It has been seen in a state that only a seal leads to.
    seen_sealed: bool,
    /// Whether SEC is known to run as the bq40z60's manual has it, against its siblings.
    swapped: Option<bool>,
    /// It has been told to power down or to leave this bus.
    silenced: bool,
    /// When it takes a key again after one that failed.
    deaf_until: Duration,
}

impl Device {
    /// The security state when it was last read.
    pub fn security(&self) -> Security {
        self.security
    }

    /// Reads the security state again, after anything that may have changed it.
    pub(crate) fn refresh_security(&mut self) -> Result<Security> {
        self.access.seen_sealed |= self.security == Security::Sealed;
        let shown = self.driver.security(&mut self.link)?;
        self.security = match self.access.swapped {
            Some(true) => opposite(shown),
            _ => shown,
        };
        Ok(self.security)
    }

    /// The same, outlasting a restart.
    fn observe(&mut self) -> Result<Security> {
        self.refresh_security().or_else(|error| match error.code {
            Code::NoAnswer | Code::BadReply => self.await_restart().map(|()| self.security),
            _ => Err(error),
        })
    }

    /// Whether [`Device::require`] can be expected to succeed.
    pub(crate) fn can_reach(&self, needed: Security) -> bool {
        [Security::Unsealed, Security::FullAccess]
            .into_iter()
            .filter(|&step| self.security < step && step <= needed)
            .all(|step| self.access.keys.may_open(step))
    }

    /// Makes sure that the chip is open at least this far. [`Device::close`] undoes it.
    pub(crate) fn require(&mut self, needed: Security) -> Result<()> {
        let walked = self.walk(needed);
        let in_doubt = needed == Security::FullAccess
            && (walked.as_ref().err())
                .is_none_or(|e| matches!(e.code, Code::Sealed | Code::WrongKey));
        if in_doubt && self.correct_security()? {
            return self.walk(needed);
        }
        walked
    }

    /// The documents disagree on which SEC value is full access on a 0x44 gauge, but only full
    /// access shows the keys. Gives whether the state was misread until now.
    pub(crate) fn correct_security(&mut self) -> Result<bool> {
        let believed = self.security;
        if self.answer.family != Family::BlockAccess
            || self.access.swapped.is_some()
            || believed == Security::Sealed
        {
            return Ok(false);
        }
        let contradicts = |device: &mut Self| -> Result<bool> {
            Ok(device.shows_keys()? != (believed == Security::FullAccess))
        };
        // A restart hides the keys too, so a contradiction has to outlast one.
        let swapped = contradicts(self)? && self.observe()? == believed && contradicts(self)?;
        if self.security == believed {
            self.access.swapped = Some(swapped);
        }
        if swapped {
            self.security = opposite(believed);
            self.access.rest = self.access.rest.map(opposite);
        }
        Ok(self.security != believed)
    }

    fn walk(&mut self, needed: Security) -> Result<()> {
        if self.security < needed && self.access.keys.is_given() {
            self.observe()?;
        }
        for _ in 0..STEPS {
            if self.security >= needed {
                return Ok(());
            }
            self.step_up(needed)?;
        }
        match self.security >= needed {
            true => Ok(()),
            false => Err(Error::new(Code::BadReply, "the chip keeps sealing itself")
                .hint("it may be resetting; check its supply")),
        }
    }

    fn step_up(&mut self, needed: Security) -> Result<()> {
        let (from, step) = (self.security, above(self.security));
        let name = key_name(step);
        if !self.access.keys.is_given() {
            let goal = match needed {
                Security::FullAccess => "full access",
                _ => "it unsealed",
            };
            let message = format!("the chip is {from}, and this needs {goal}");
            return Err(Error::new(Code::Sealed, message)
                .hint("pass --keys FILE, or --keys default for TI's factory keys"));
        }
        self.resolve_keys()?;
        if !self.access.keys.has(step) {
            let message = format!("the chip is {from}, and the keys file has no {name} key");
            return Err(Error::new(Code::Sealed, message)
                .hint(format!("add {name} = [FIRST, SECOND] to it")));
        }
        // A chip that has sealed itself since it was found is to end sealed.
        self.access.rest = Some(self.access.rest.map_or(from, |rest| rest.min(from)));
        for key in self.access.keys.untried(step) {
            if self.offer_key(key)? {
                return Ok(());
            }
        }
        let barred = match (self.is_volatile(), step) {
            (false, _) => "",
            (true, Security::FullAccess) => "; with LOCK_CFG set, no key gives full access",
            (true, _) => {
                "; a reset brings back the keys in OTP, and with PERM_SEAL set no key opens it"
            }
        };
        let message = format!("the chip did not take the {name} key, and is still {from}");
        Err(Error::new(Code::WrongKey, message).hint(format!(
            "check that the keys are this unit's, with their words in the order sent{barred}"
        )))
    }

    /// Sends the key to the next state, and gives whether the state changed. A key goes out again
    /// only if a transfer failed, or if the chip is known to hold it.
    fn offer_key(&mut self, key: Key) -> Result<bool> {
        let (from, step) = (self.security, above(self.security));
        if !self.access.keys.is_known(step, key) {
            self.check_harmless(key, key_name(step))?;
        }
        let meaning = format!("send the {} key", key_name(step));
        let (mut sent, mut delivered) = (Ok(()), 0);
        for _ in 0..TRIES {
            self.wait_out_lock();
            self.watch.check()?;
            let failures = self.link.failures;
            sent = self.secretly(&meaning, |driver, link| {
                key.iter()
                    .try_for_each(|&word| driver.send(link, word, &[]))
            });
            unless_glitch(sent.clone())?;
            // If its request is lost, the first reply is the key's own last word.
            self.link.secret = true;
            let looked = self.observe();
            self.link.secret = false;
            if looked? == from {
                self.await_change(from)?;
            }
            if self.security > from {
                self.access.keys.accepted(step, key);
                return Ok(true);
            }
            self.access.deaf_until = self.link.now() + lock_out(self.answer.family);
            if self.security < from {
                return Ok(true);
            }
            delivered += usize::from(sent.is_ok());
            let in_doubt = self.link.failures > failures || self.access.keys.is_known(step, key);
            if delivered > usize::from(in_doubt) {
                break;
            }
        }
        if delivered == 0 {
            sent?;
        }
        self.access.keys.rejected(step, key);
        Ok(false)
    }

    /// A word of a key that the chip does not hold runs as the command of that number.
    pub(super) fn check_harmless(&self, key: Key, name: &str) -> Result<()> {
        let runs = (self.profile.commands.iter())
            .any(|command| key.contains(&command.code) && command.needs <= self.security);
        if runs {
            let message = format!(
                "a word of the {name} key is also a command, which the chip would run, so it was not sent"
            );
            return Err(Error::new(Code::WrongKey, message).hint("check the keys file"));
        }
        Ok(())
    }

    fn await_change(&mut self, from: Security) -> Result<()> {
        for pause in LOOKS_MS {
            self.link.wait(Duration::from_millis(pause));
            if self.observe()? != from {
                break;
            }
        }
        Ok(())
    }

    fn wait_out_lock(&mut self) {
        let left = self.access.deaf_until.saturating_sub(self.link.now());
        self.link.wait(left);
    }

    /// Seals the chip and sees that it is. The caller answers for the consent.
    fn shut(&mut self) -> Result<()> {
        let code = match self.answer.family {
            Family::Subcommand | Family::BlockAccess => 0x0030,
            // On a bq20z45, 0x0030 drives the fuse.
            Family::SubclassPages | Family::ControlBlock => 0x0020,
        };
        for _ in 0..TRIES {
            if self.security == Security::Sealed {
                break;
            }
            unless_glitch(self.send(code, &[], "seal"))?;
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
        self.shut()?;
        self.access.rest = None;
        Ok(())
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

    /// A bit of a BQ769x2's Security Settings; `false` on a chip without it.
    pub(crate) fn security_setting(&mut self, bit: &str) -> Result<bool> {
        let profile = self.profile.clone();
        let Some(item) = profile.item(&format!("Security:Settings:Security Settings.{bit}")) else {
            return Ok(false);
        };
        let memory = self.read(item.parameter.span())?;
        self.flush_keys()?;
        let word = item.parameter.load(&memory).and_then(|raw| raw.int());
        Ok((word.zip(item.field)).is_some_and(|(word, field)| field.extract(word) != 0))
    }

    /// Whether the chip will start up sealed, where that can be told without opening or resetting it.
    pub(crate) fn sealed_at_power_up(&mut self) -> Result<Option<bool>> {
        if !self.is_volatile() {
            return Ok(self.was_ever_sealed().then_some(true));
        }
        // RAM shows what OTP holds only until the first CONFIG_UPDATE.
        let shows_otp = self.security > Security::Sealed
            && self.fit() != Fit::Unknown
            && self.update_mode()? == Some(UpdateMode::AfterReset);
        shows_otp.then(|| self.security_setting("SEAL")).transpose()
    }

    /// Notes a command on its way out: whether it ends the conversation, or is a word of a key.
    pub(super) fn note_command(&mut self, code: u16) {
        self.access.silenced |= (self.profile.commands.iter())
            .any(|command| command.code == code && command.effect == Some(Effect::Silence));
        self.link.secret |= self.access.keys.clears_failure_with(code);
    }

    /// Runs an exchange that holds a key, hidden from the trace.
    pub(super) fn secretly<T>(
        &mut self,
        meaning: &str,
        exchange: impl FnOnce(&mut dyn Driver, &mut Link) -> Exchanged<T>,
    ) -> Exchanged<T> {
        self.link.secret = true;
        let result = exchange(self.driver.as_mut(), self.link.about(meaning));
        self.link.secret = false;
        result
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
        if !self.access.silenced && matches!(self.update_mode(), Ok(Some(UpdateMode::Inside))) {
            self.warn("the chip is in CONFIG_UPDATE, where its FETs are off; `gaugectl restore` undoes an unfinished write, and `gaugectl command EXIT_CFGUPDATE` keeps it");
        }
        match (closed, rest) {
            (Err(_), _) if self.access.silenced => {
                self.warn("the chip fell silent before it could be sealed again; check its state when it is back");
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
        if self.security_setting("PERM_SEAL")? {
            self.warn("the chip stays in full access: with PERM_SEAL set, a seal could not be opened again");
            return Ok(());
        }
        self.seal_and_reopen(rest)
    }
}

fn above(state: Security) -> Security {
    match state {
        Security::Sealed => Security::Unsealed,
        _ => Security::FullAccess,
    }
}

fn opposite(state: Security) -> Security {
    match state {
        Security::Sealed => Security::Sealed,
        Security::Unsealed => Security::FullAccess,
        Security::FullAccess => Security::Unsealed,
    }
}

fn key_name(step: Security) -> &'static str {
    match step {
        Security::FullAccess => "full_access",
        _ => "unseal",
    }
}

/// How long a chip ignores keys after a wrong one, or goes on waiting for a second word.
fn lock_out(family: Family) -> Duration {
    Duration::from_millis(match family {
        // Its manual gives both 4 s and 5 s.
        Family::Subcommand => 5100,
        _ => 4100,
    })
}
