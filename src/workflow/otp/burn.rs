//! The burn itself: finding out whether it is needed, sending it once, and proving it.

use super::job::Job;
use super::ram::{self, Contents, Keeper};
use super::report::{Proof, Report};
use super::{Fixture, Reset};
use crate::device::{Device, OtpAnswer, bq769x2::UpdateMode};
use crate::device::{bq769x2::trims, differing};
use crate::error::{Code, Error, Result};
use crate::profile::{Kind, Security};

/// The signature's top bit only says whether it equals a stored one.
const SIGNATURE_BITS: i64 = 0x7FFF;

/// Takes a chip that is inside CONFIG_UPDATE to the end.
pub fn run(
    device: &mut Device,
    job: &Job,
    keeper: Keeper,
    reset: Reset,
    report: &mut Report,
) -> Result<()> {
    let mut burn = Burn {
        job,
        keeper,
        reset,
        before: None,
        signature: None,
    };
    let needed = burn.prepare(device, report);
    if !needed.map_err(|cause| burn.keeper.give_up(device, cause))? {
        burn.keeper.discard_backup();
        report.proof = Some(Proof::ReadBack);
        return Ok(());
    }
    // From here on the chip may be changed for good, and it has to be said whether it is.
    report.burn_sent = true;
    report.backup = Some(burn.keeper.path.clone());
    let outcome = device.uninterrupted(|device| burn.write_and_prove(device, report));
    if outcome.is_ok() {
        burn.keeper.trim_backup();
    }
    report.backup.take_if(|path| !path.exists());
    outcome
}

/// A locked chip takes no burn and no write, so all that is left is to compare it.
pub fn compare_locked(job: &Job, report: &mut Report) -> Result<()> {
    if job.fresh && job.goal(&job.running) == job.running {
        report.proof = Some(Proof::ReadBack);
        return Ok(());
    }
    let hint = match job.fresh {
        true => "it holds other values, and the lock is in its OTP for good",
        false => "if the lock is only in RAM, a reset ends it, and loses the rest of RAM too",
    };
    Err(Error::refused(format!(
        "{} is set, so the chip takes no burn",
        job.otp.lock
    ))
    .hint(hint))
}

struct Burn<'a> {
    job: &'a Job,
    keeper: Keeper<'a>,
    reset: Reset,
    /// What OTP held, where that is known.
    before: Option<Contents>,
    /// The chip's signature of the goal, for a chip that will never be readable again.
    signature: Option<i64>,
}

/// What a reset brought to light.
enum Found {
    /// All that can still be read.
    Contents(Contents),
    /// Whether the signature and manufacturer data of a permanently sealed chip are right.
    Signature(bool),
}

impl Burn<'_> {
    /// Readies the chip for the burn; `false` if OTP holds the goal already.
    fn prepare(&mut self, device: &mut Device, report: &mut Report) -> Result<bool> {
        let (job, otp) = (self.job, &self.job.otp);
        self.before = self.look_at_otp(device)?;
        if self.before.as_ref() == Some(&self.keeper.goal) {
            // RAM is a copy of OTP, so a reset on the way out would lose nothing.
            return device.leave_config_update().map(|()| false);
        }
        self.keeper
            .stage_and_check(device, &self.keeper.goal.settings, report)?;
        // Last, since a chip with OTPW_EN would burn it by itself on leaving CONFIG_UPDATE.
        ram::write_data(device, otp, self.keeper.goal.data)?;
        if job.burns(&otp.permanent_seal) {
            self.signature = self.read_signature(device)?;
        }
        if device.update_mode()? != UpdateMode::Inside {
            return Err(Error::new(
                Code::RolledBack,
                "the chip reset by itself; nothing was burnt",
            ));
        }
        device.watch.check().map(|()| true)
    }

    /// What OTP holds. RAM says nothing of that once it has been written, so it takes a reset.
    fn look_at_otp(&self, device: &mut Device) -> Result<Option<Contents>> {
        let (job, keeper) = (self.job, &self.keeper);
        // The flag alone may lead to a burn, but where it can be helped never to skipping one:
        // keys and manufacturer data can change in RAM without clearing it.
        if job.fresh && keeper.found != keeper.goal {
            return Ok(Some(keeper.found.clone()));
        }
        if self.reset == Reset::Never {
            device.warn("without a reset, nothing shows whether OTP held these values already");
            return Ok(None);
        }
        device.watch.check()?;
        device.uninterrupted(|device| {
            device.reset_from_update(&job.otp.reset, &job.addresses)?;
            self.twice(device, |device| {
                keeper.reopen(device, &[], Security::FullAccess)?;
                // The chip judges the burn by what it measures now.
                // The gains may be gone, so we do not.
                Fixture::measure(device, &job.otp)?;
                Contents::read_inside(device, &job.otp).map(Some)
            })
        })
    }

    /// Reads a chip whose RAM is a copy of OTP, which a further reset does not spoil.
    fn twice<T>(&self, device: &mut Device, read: impl Fn(&mut Device) -> Result<T>) -> Result<T> {
        read(device).or_else(|error| match error.code {
            Code::WrongKey => Err(error),
            _ => device
                .find_after_reset(&self.job.addresses)
                .map_err(|_| error)
                .and_then(|()| read(device)),
        })
    }

    fn read_signature(&self, device: &mut Device) -> Result<Option<i64>> {
        let value = device.value(&self.job.otp.signature)?;
        Ok(value.raw.int().map(|word| word & SIGNATURE_BITS))
    }

    fn write_and_prove(&self, device: &mut Device, report: &mut Report) -> Result<()> {
        let (job, otp) = (self.job, &self.job.otp);
        report.result = None;
        let answer = device.ask_otp(&otp.write).unwrap_or(None);
        let said = match answer {
            Some(answer) if answer.is_ok() => "the chip reported a successful burn".to_owned(),
            Some(answer) => format!(
                "the chip answered the burn with {}",
                report.record(job, answer)
            ),
            None => "the chip's answer to the burn was lost".to_owned(),
        };
        let claimed = answer.is_some_and(OtpAnswer::is_ok);
        if let Some(answer) = answer.filter(|_| claimed) {
            report.record(job, answer);
        }
        if self.reset == Reset::Never {
            return self.end_without_reset(device, claimed, &said);
        }
        match device.reset_from_update(&otp.reset, &job.addresses) {
            Ok(()) => {}
            Err(error) => {
                return match job
                    .leaves_for
                    .filter(|_| claimed && error.code == Code::NoAnswer)
                {
                    Some(wire) => {
                        device.note_gone();
                        device.warn(format!(
                            "not verified: the chip has moved to {wire}, where this adapter cannot \
                             follow; run `gaugectl verify` over {wire}"
                        ));
                        Ok(())
                    }
                    None => Err(self.unproven(device, &said, &error)),
                };
            }
        }
        let found = self.twice(device, |device| self.read_back(device));
        let proof = match found.map_err(|error| self.unproven(device, &said, &error))? {
            Found::Signature(true) => {
                device.warn(
                    "the chip is sealed for good, so it was verified by its signature, which \
                     leaves the calibration out",
                );
                Proof::Signature
            }
            Found::Signature(false) => {
                return Err(self.in_doubt(&format!(
                    "{said}, but it is now sealed for good with another signature or other \
                     manufacturer data"
                )));
            }
            Found::Contents(contents) => match self.first_difference(&contents) {
                None => Proof::ReadBack,
                Some(what) => return Err(self.failed(device, &said, &what, &contents)),
            },
        };
        if answer.is_some() && !claimed {
            return Err(self.in_doubt(&format!(
                "{said}; the values read back after a reset, but such a burn may not last"
            )));
        }
        if answer.is_none() {
            device.warn(format!("{said}, so only the read-back speaks for it"));
        }
        if let Some(flag) = &job.profile.roles.permanent_fail
            && device.flag(flag).unwrap_or(false)
        {
            device.warn(
                "the chip is in permanent fail on this fixture; `gaugectl diagnose` says why",
            );
        }
        report.proof = Some(proof);
        Ok(())
    }

    fn end_without_reset(&self, device: &mut Device, claimed: bool, said: &str) -> Result<()> {
        if !claimed {
            let cause = Error::refused(format!(
                "{said}, so OTP may hold all, part or none of the values"
            ));
            return Err(match self.keeper.put_back(device) {
                Ok(()) => Error::new(
                    Code::MayBeChanged,
                    format!("{}; RAM is as it was", cause.message),
                )
                .hint("run it again without --no-reset, which looks at OTP before it burns"),
                Err(failure) => self.keeper.stranded(&cause, &failure),
            });
        }
        device.warn(
            "not verified: chips have reported a burn and been blank afterwards; cycle the power, \
             then run `gaugectl verify`",
        );
        device.leave_config_update().map_err(|error| {
            self.in_doubt(&format!(
                "{said}, which is not verified; then {}",
                error.message
            ))
        })
    }

    /// Reads as much of a chip that has just been reset as its new settings allow.
    fn read_back(&self, device: &mut Device) -> Result<Found> {
        let (job, keeper) = (self.job, &self.keeper);
        if device.security() == Security::Sealed && self.signature.is_some() {
            let same = self.read_signature(device)? == self.signature;
            if same || self.before.is_none() {
                let data = ram::read_data(device, &job.otp)?;
                return Ok(Found::Signature(same && data == keeper.goal.data));
            }
        }
        let likeliest: Vec<&Contents> = [&keeper.goal].into_iter().chain(&self.before).collect();
        keeper.reopen(device, &likeliest, Security::Unsealed)?;
        if !ram::is_locked(device, &job.otp)? {
            keeper.reopen(device, &likeliest, Security::FullAccess)?;
            let contents = Contents::read_inside(device, &job.otp)?;
            return device
                .leave_config_update()
                .map(|()| Found::Contents(contents));
        }
        // Only the outside can be read, where a gain of 0 shows the factory trim.
        let mut contents = Contents::read(device, &job.otp)?;
        let (goal, running) = (&keeper.goal.settings, &job.running.settings);
        for span in trims(&job.profile) {
            let unset = goal.is_zero(span);
            let as_before = contents.settings.get(span) == running.get(span);
            if unset && as_before == (keeper.found.settings.get(span) == goal.get(span)) {
                contents.settings.overlay(&goal.only([span]));
            }
        }
        Ok(Found::Contents(contents))
    }

    /// The first thing that was read and is not as it was burnt.
    fn first_difference(&self, contents: &Contents) -> Option<String> {
        let (profile, goal) = (&self.job.profile, &self.keeper.goal);
        let wrong = differing(profile, &contents.settings, &goal.settings);
        let Some((row, _)) = profile.placed().find(|(_, span)| wrong.contains(span)) else {
            return (contents.data != goal.data).then(|| "the manufacturer data differs".into());
        };
        let name = &row.name;
        Some(
            match row.value(&contents.settings).zip(row.value(&goal.settings)) {
                Some((is, wanted)) if row.kind != Kind::Secret => {
                    format!("{name} is {is}, not {wanted}")
                }
                _ => format!("{name} differs"),
            },
        )
    }

    /// The reset showed other values. It has also wiped RAM, so this unit's calibration goes back.
    fn failed(&self, device: &mut Device, said: &str, what: &str, contents: &Contents) -> Error {
        let blank = self
            .before
            .as_ref()
            .is_some_and(|before| before.settings == contents.settings);
        let state = match blank {
            true => "the settings in OTP are as they were",
            false => "OTP holds only part of the values, or none",
        };
        let message = format!("{said}, but after a reset {what}: {state}");
        match self.keeper.put_back(device) {
            Ok(()) => Error::new(
                if blank {
                    Code::Mismatch
                } else {
                    Code::MayBeChanged
                },
                format!("{message}. RAM is as it was, calibration included"),
            )
            .hint(
                "check that BAT holds 10 to 12 V under the load of a burn; another run compares \
                 OTP first",
            ),
            Err(failure) => self.keeper.stranded(&Error::refused(message), &failure),
        }
    }

    fn unproven(&self, device: &mut Device, said: &str, cause: &Error) -> Error {
        let _ = device.leave_config_update();
        self.in_doubt(&format!(
            "{said}, but it is not verified: {}",
            cause.message
        ))
    }

    fn in_doubt(&self, message: &str) -> Error {
        let path = self.keeper.path.display();
        Error::new(
            Code::MayBeChanged,
            format!("{message}. What RAM held before is in {path}"),
        )
        .hint(format!(
            "cycle the power and run `gaugectl verify`; if OTP is blank, `gaugectl restore {path}` \
             brings this unit's calibration back"
        ))
    }
}
