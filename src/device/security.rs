//! The chip's security state, and reaching the one that a job needs.

use std::time::Duration;

use super::Device;
use super::driver::Driver;
use super::keys::Keyring;
use crate::error::{Cause, Error, Result};
use crate::keys::Key;
use crate::link::{Exchanged, Link, unless_glitch};
use crate::profile::{Effect, Family, Security};

/// The waits before each look at the status. A gauge may update it only once a second.
const LOOKS_MS: [u64; 5] = [2, 50, 250, 400, 500];
/// Sendings of a key or a seal, where glitches spoil the earlier ones.
pub(super) const TRIES: usize = 3;
/// Two steps up, twice over if a reset undoes them.
const STEPS: usize = 4;

/// What has been done to, and learnt of, a chip's security.
#[derive(Default)]
pub(super) struct Access {
    pub keys: Keyring,
    /// The state to return to, once we have moved the chip from it.
    pub rest: Option<Security>,
    /// It has been seen in a state that only a seal leads to.
    pub seen_sealed: bool,
    /// Whether SEC is known to run as the bq40z60's manual has it, against its siblings.
    swapped: Option<bool>,
    /// It has been told to power down or to leave this bus.
    pub silenced: bool,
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
    pub(super) fn observe(&mut self) -> Result<Security> {
        self.refresh_security().or_else(|error| {
            if !error.is_transient() {
                return Err(error);
            }
            self.await_restart().map(|()| self.security)
        })
    }

    /// Runs work that changes nothing, and once more if it failed because a reset closed the chip.
    pub(crate) fn despite_reset<T>(&mut self, work: impl Fn(&mut Self) -> Result<T>) -> Result<T> {
        let before = self.security;
        work(self).or_else(|error| {
            let may_have_reset =
                error.is_transient() && before > Security::Sealed && self.has_keys();
            match may_have_reset && self.observe().is_ok_and(|now| now < before) {
                true => work(self),
                false => Err(error),
            }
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
                .is_none_or(|e| matches!(e.cause, Cause::KeyMissing | Cause::KeyRejected));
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
            false => Err(Error::bad_reply("the chip keeps sealing itself")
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
            return Err(Error::sealed(message)
                .hint("pass --keys FILE, or --keys default for TI's factory keys"));
        }
        self.resolve_keys()?;
        if !self.access.keys.has(step) {
            let message = format!("the chip is {from}, and the keys file has no {name} key");
            return Err(Error::sealed(message).hint(format!("add {name} = [FIRST, SECOND] to it")));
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
        Err(Error::wrong_key(message).hint(format!(
            "check that the keys are this unit's, with their words in the order sent{barred}"
        )))
    }

    /// Sends the key to the next state, and gives whether the state changed. A key goes out again
    /// only if a transfer failed, or if the chip is known to hold it.
    pub(super) fn offer_key(&mut self, key: Key) -> Result<bool> {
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
                self.access.seen_sealed = true;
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
        let runs = (self.profile.commands.iter()).any(|command| {
            key.iter().any(|&word| command.runs_on(word)) && command.needs <= self.security
        });
        if runs {
            let message = format!(
                "a word of the {name} key is also a command, which the chip would run, so it was \
                 not sent"
            );
            return Err(Error::wrong_key(message).hint("check the keys file"));
        }
        Ok(())
    }

    pub(super) fn await_change(&mut self, from: Security) -> Result<()> {
        for pause in LOOKS_MS {
            self.link.wait(Duration::from_millis(pause));
            if self.observe()? != from {
                break;
            }
        }
        Ok(())
    }

    pub(super) fn wait_out_lock(&mut self) {
        let left = self.access.deaf_until.saturating_sub(self.link.now());
        self.link.wait(left);
    }

    /// Notes a command on its way out: whether it ends the conversation, or is a word of a key.
    pub(super) fn note_command(&mut self, code: u16) {
        let command = self
            .profile
            .commands
            .iter()
            .find(|command| command.code == code);
        let effect = command.and_then(|command| command.effect);
        self.access.silenced |= effect == Some(Effect::Silence);
        self.unburnt.take_if(|_| effect.is_some());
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
}

pub(super) fn above(state: Security) -> Security {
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

pub(super) fn key_name(step: Security) -> &'static str {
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
