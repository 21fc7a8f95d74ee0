//! RAM on its way through a burn: read as stored, kept on disk, loaded with the goal, put back.

use std::path::PathBuf;

use super::job::{DATA_LEN, Job, ManufacturerData};
use super::report::Report;
use crate::device::{Backup, restore_hint};
use crate::device::{Device, bq769x2::UpdateMode};
use crate::device::{Plan, bq769x2::LEAVE_UPDATING, bq769x2::MAY_BE_UPDATING};
use crate::device::{Undo, bq769x2};
use crate::device::{bq769x2::read_stored, bq769x2::trims, differing};
use crate::effects::Permit;
use crate::error::{Code, Error, Result};
use crate::keys::Keys;
use crate::link::unless_glitch;
use crate::profile::{Item, Kind, Memory, Otp, Raw, Security, Source, Span};

/// All that OTP_WRITE burns, as far as the manual describes it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Contents {
    pub settings: Memory,
    pub data: ManufacturerData,
}

impl Contents {
    /// As it reads now; without the keys where the chip is short of full access.
    pub fn read(device: &mut Device, otp: &Otp) -> Result<Self> {
        let (profile, keys_show) = (
            device.profile.clone(),
            device.security() == Security::FullAccess,
        );
        let rows = profile
            .placed()
            .filter(|(row, _)| keys_show || row.kind != Kind::Secret);
        let spans: Vec<Span> = rows.map(|(_, span)| span).collect();
        Ok(Self {
            settings: device.read(spans.clone())?.only(spans),
            data: read_data(device, otp)?,
        })
    }

    /// Enters CONFIG_UPDATE, where the gains show as they are stored, and stays there.
    pub fn read_inside(device: &mut Device, otp: &Otp) -> Result<Self> {
        device.require(Security::FullAccess)?;
        device.enter_config_update()?;
        let data = read_data(device, otp)?;
        let spans = device.profile.placed().map(|(_, span)| span).collect();
        Ok(Self {
            settings: read_stored(device, spans)?,
            data,
        })
    }
}

/// The subcommand of the manufacturer data, and its name.
fn data_subcommand(otp: &Otp) -> Result<(u16, &str)> {
    match otp.data.as_ref().map(|row| (row.source, &row.name)) {
        Some((Source::Sub(code), name)) => Ok((code, name)),
        _ => Err(Error::refused(
            "the profile has no subcommand for manufacturer data",
        )),
    }
}

/// The manufacturer data; zeros for a chip that has none.
pub fn read_data(device: &mut Device, otp: &Otp) -> Result<ManufacturerData> {
    if otp.data.is_none() {
        return Ok(ManufacturerData::default());
    }
    let (code, name) = data_subcommand(otp)?;
    let reply = device.fetch(Source::Sub(code), DATA_LEN, name)?;
    let bytes = reply.first_chunk().copied().map(ManufacturerData);
    bytes.ok_or_else(|| Error::bad_reply("the manufacturer data is too short"))
}

/// Makes RAM hold this manufacturer data. Only inside CONFIG_UPDATE can that be undone.
pub fn write_data(device: &mut Device, otp: &Otp, data: ManufacturerData) -> Result<()> {
    for tries_left in (0..4).rev() {
        if read_data(device, otp)? == data {
            return Ok(());
        }
        if tries_left > 0 && device.update_mode()? == UpdateMode::Inside {
            let (code, name) = data_subcommand(otp)?;
            unless_glitch(device.send(Permit::TEMPORARY_MODE, code, &data.0, name))?;
        }
    }
    Err(Error::bad_reply(
        "the chip does not keep the manufacturer data",
    ))
}

/// Whether the chip's settings bar CONFIG_UPDATE.
pub fn is_locked(device: &mut Device, otp: &Otp) -> Result<bool> {
    Ok(otp
        .lock
        .may_be_set(&device.read(otp.lock.parameter.span())?))
}

/// The keys in these settings.
pub fn keys(otp: &Otp, settings: &Memory) -> Option<Keys> {
    let word = |item: &Item| u16::try_from(item.stored(settings)?).ok();
    let [a, b, c, d] = otp.keys.each_ref().map(word);
    Some(Keys {
        unseal: Some([a?, b?]),
        full_access: Some([c?, d?]),
        pf_clear: None,
        authentication: None,
    })
}

/// Gives a bit in `to` the value that it has in `from`.
pub fn copy_bit(item: &Item, from: &Memory, to: &mut Memory) {
    if let Some((field, bit)) = item.field.as_ref().zip(item.stored(from))
        && let Some(word) = item.parameter.load(to).and_then(|raw| raw.int())
    {
        item.parameter.store(&Raw::Int(field.insert(word, bit)), to);
    }
}

/// Answers for a unit's RAM from the moment that it enters CONFIG_UPDATE.
pub struct Keeper<'a> {
    job: &'a Job,
    /// What RAM held, as stored.
    pub found: Contents,
    /// What is to be burnt.
    pub goal: Contents,
    /// Where `found` is on disk.
    pub path: PathBuf,
    backup: Backup,
}

impl<'a> Keeper<'a> {
    /// Enters CONFIG_UPDATE, reads all of RAM and saves it.
    pub fn enter(device: &mut Device, job: &'a Job) -> Result<Self> {
        // Without the gains for now, so that `restore` has a backup from the first moment.
        let mut backup = Backup::of(device);
        let gains = job.running.settings.only(trims(&job.profile));
        backup.before = job.running.settings.differing_from(&gains);
        let path = backup.save_new(&job.effects.for_rehearsal())?;
        let found = Self::read_found(device, job).and_then(|found| {
            // A row that reads otherwise outside holds 0, and showed this chip's own trim.
            // It tells this unit from others unless the job gives it a value.
            let goal = job.goal(&found).settings;
            let trimmed = differing(&job.profile, &gains, &found.settings).into_iter();
            backup.marks =
                gains.only(trimmed.filter(|&span| goal.get(span) == found.settings.get(span)));
            backup.before = found.settings.clone();
            backup
                .save(&path, &job.effects.for_rehearsal())
                .map(|()| found)
        });
        match found {
            Ok(found) => Ok(Self {
                goal: job.goal(&found),
                job,
                found,
                path,
                backup,
            }),
            Err(error) => Err(Self::withdraw(device, job, error, &path)),
        }
    }

    fn read_found(device: &mut Device, job: &Job) -> Result<Contents> {
        let found = Contents::read_inside(device, &job.otp).or_else(|error| {
            if !job.fresh || error.code == Code::Interrupted {
                return Err(error);
            }
            // A reset takes nothing from RAM that is a copy of OTP.
            device.find_after_reset(&job.addresses)?;
            super::fixture::await_fit(device, &job.otp)?;
            Contents::read_inside(device, &job.otp)
        })?;
        if !job.fresh && device.flag(&job.otp.was_reset)? {
            return Err(Error::bad_reply("the chip reset by itself"));
        }
        Ok(found)
    }

    /// Leaves CONFIG_UPDATE before anything was written.
    fn withdraw(device: &mut Device, job: &Job, mut error: Error, path: &std::path::Path) -> Error {
        let lost = !job.fresh && device.flag(&job.otp.was_reset).unwrap_or(false);
        if device.leave_config_update().is_err() {
            error.message += &format!("; {MAY_BE_UPDATING}");
            error = error.hint(LEAVE_UPDATING);
        }
        if !lost {
            job.effects.for_rehearsal().discard(path);
            return error;
        }
        Error::new(
            Code::MayBeChanged,
            format!(
                "the chip reset by itself and lost what its RAM held; nothing was burnt. The \
                 backup, without the voltage gains, is {}",
                path.display()
            ),
        )
        .hint("check the supply, run `gaugectl restore`, and calibrate again")
    }

    /// Opens the chip after a reset, with each set of keys that it is known to have had.
    pub fn reopen(
        &self,
        device: &mut Device,
        likeliest: &[&Contents],
        needed: Security,
    ) -> Result<()> {
        let known = likeliest.iter().copied().chain([&self.found, &self.goal]);
        let sets = known.filter_map(|known| keys(&self.job.otp, &known.settings));
        device.open_with(&sets.collect::<Vec<_>>(), needed)
    }

    /// Makes RAM hold `settings`, through the write path, and stays in CONFIG_UPDATE.
    fn stage(&self, device: &mut Device, settings: &Memory) -> Result<()> {
        let mut plan = Plan {
            held: Contents::read_inside(device, &self.job.otp)?.settings,
            wanted: settings.clone(),
        };
        // Nothing here takes effect before the burn, which has its own consents, and whatever
        // fails, the backup to name is ours.
        let effects = self.job.effects.for_rehearsal();
        bq769x2::stage(device, &mut plan, &effects, Undo::CoveredBy(&self.path))?
            .into_result()
            .map(drop)
    }

    /// Does something inside CONFIG_UPDATE, and once more if a reset threw the chip out of it.
    fn despite_reset<T>(
        &self,
        device: &mut Device,
        mut work: impl FnMut(&mut Device) -> Result<T>,
    ) -> Result<T> {
        work(device).or_else(|error| {
            let inside = device
                .update_mode()
                .is_ok_and(|mode| mode == UpdateMode::Inside);
            if inside || error.code == Code::Interrupted {
                return Err(error);
            }
            device
                .find_after_reset(&self.job.addresses)
                .map_err(|_| error)?;
            self.reopen(device, &[], Security::FullAccess)?;
            // The chip judges a burn by what it measured before it entered.
            super::Fixture::measure(device, &self.job.otp)?;
            work(device)
        })
    }

    /// Loads `settings` and asks the chip whether it could burn them.
    pub fn stage_and_check(
        &self,
        device: &mut Device,
        settings: &Memory,
        report: &mut Report,
    ) -> Result<()> {
        let command = &self.job.otp.check;
        self.despite_reset(device, |device| {
            self.stage(device, settings)?;
            let answer = match device.ask_otp(command)? {
                None => device.ask_otp(command)?,
                answer => answer,
            };
            let answer = answer.ok_or_else(|| {
                Error::bad_reply(format!("the chip does not answer {}", command.name))
            })?;
            let reasons = report.record(self.job, answer);
            if answer.is_ok() {
                return Ok(());
            }
            Err(
                Error::refused(format!("the chip refuses the burn: {reasons}"))
                    .hint("nothing was burnt, and RAM is as it was"),
            )
        })
    }

    /// Makes RAM as it was found, and lets the chip run again.
    pub fn put_back(&self, device: &mut Device) -> Result<()> {
        device.uninterrupted(|device| {
            self.despite_reset(device, |device| {
                self.reopen(device, &[], Security::FullAccess)?;
                self.stage(device, &self.found.settings)?;
                write_data(device, &self.job.otp, self.found.data)?;
                leave(device)
            })
        })?;
        self.discard_backup();
        Ok(())
    }

    /// Ends, with RAM as it was, work that failed before any burn.
    pub fn give_up(&self, device: &mut Device, cause: Error) -> Error {
        match self.put_back(device) {
            Err(failure) => self.stranded(
                &Error {
                    message: format!("{}; nothing was burnt", cause.message),
                    ..cause
                },
                &failure,
            ),
            Ok(()) if matches!(cause.code, Code::MayBeChanged | Code::Mismatch) => Error::new(
                Code::RolledBack,
                "the settings could not be written to RAM; nothing was burnt, and the old values \
                 are back",
            ),
            Ok(()) => cause,
        }
    }

    /// The error for RAM that could not be put back.
    pub fn stranded(&self, cause: &Error, failure: &Error) -> Error {
        let path = self.path.display();
        Error::new(
            Code::MayBeChanged,
            format!(
                "{}. RAM could not be put back ({}), and {MAY_BE_UPDATING}. The backup is {path}",
                cause.message, failure.message
            ),
        )
        .hint(restore_hint(&path))
    }

    pub fn discard_backup(&self) {
        self.job.effects.for_rehearsal().discard(&self.path);
    }

    /// Drops from the backup the keys that did not change, now that no reset can lose them.
    pub fn trim_backup(&self) {
        let mut backup = self.backup.clone();
        let secrets = self.job.profile.secret_spans();
        let idle = self.found.settings.only(secrets.iter().copied());
        if idle == self.goal.settings.only(secrets) {
            backup.before = backup.before.differing_from(&idle);
            let _ = backup.save(&self.path, &self.job.effects);
        }
    }
}

/// Leaves CONFIG_UPDATE. A reset would end it too, and take RAM with it.
pub fn leave(device: &mut Device) -> Result<()> {
    if device.update_mode()? == UpdateMode::Inside {
        device.leave_config_update()?;
    }
    match device.update_mode()? {
        UpdateMode::AfterReset => Err(Error::bad_reply("the chip reset by itself")),
        _ => Ok(()),
    }
}
