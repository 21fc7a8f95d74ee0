//! What a command works with: the options, and the chip once it is needed.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::options::Options;
use super::output::Output;
use super::terminal;
use crate::bus::{Bus, Traced};
use crate::connect;
use crate::device::{Device, Expectation, Watch};
use crate::effects::Backups;
use crate::effects::Effects;
use crate::effects::{Consent, Unconfirmed, Warnings};
use crate::error::{Code, Error, Result};
use crate::files::{self, Readers};
use crate::formats::{Document, Settings};
use crate::keys::{KeyFile, Keys};
use crate::profile::{self, Profile, names};
use crate::workflow::target::{Selection, Target};

/// One unit's worth of work: a command, or the steps of a recipe.
pub struct Session {
    pub options: Options,
    pub watch: Watch,
    pub consent: Consent,
    pub backups: Backups,
    /// What relative paths in commands start from.
    pub folder: PathBuf,
    /// A bus that is already open, to use instead of `--bus`.
    pub bus: Option<Box<dyn Bus>>,
    /// Warnings from work that needs no chip.
    pub warnings: Warnings,
    /// Whether a command may hold a dialogue or print as it goes, which a step of a recipe may not.
    pub at_terminal: bool,
    /// A comment for the head of the trace.
    pub trace_note: Option<String>,
    /// Files that have been read and checked for all the units of a run.
    pub settings: Arc<HashMap<PathBuf, Settings>>,
    own_profile: Option<Arc<Profile>>,
    device: Option<Device>,
    /// The `--keys` that the device has been given.
    keys_in_use: Option<String>,
}

impl Session {
    /// A session with nobody to ask and nobody watching.
    pub fn new(options: Options) -> Self {
        Self {
            watch: Watch::default(),
            consent: if options.yes {
                Consent::Given
            } else {
                Consent::Withheld
            },
            backups: Backups::usual(),
            folder: PathBuf::new(),
            bus: None,
            warnings: Warnings::default(),
            at_terminal: false,
            trace_note: None,
            settings: Arc::default(),
            own_profile: None,
            device: None,
            keys_in_use: None,
            options,
        }
    }

    /// A session that hears Ctrl-C and, where there is a terminal, shows progress and asks.
    pub fn at_terminal(options: Options) -> Self {
        let mut session = Self::new(options);
        session.watch = terminal::watch();
        session.at_terminal = true;
        if !session.options.yes && terminal::is_attended() {
            session.consent = Consent::Ask(terminal::confirm);
        }
        session
    }

    /// Makes a simulated chip that is yet to be opened keep to the wall clock.
    pub fn keep_real_time(&mut self) {
        for spec in &mut self.options.bus {
            if connect::simulated(spec).is_some_and(|(chip, _)| !chip.is_empty()) {
                spec.push_str(",realtime");
            }
        }
    }

    /// A session for another unit, which is to be this chip, with nobody to ask or watch.
    pub fn fork(&self, profile: &Arc<Profile>) -> Self {
        Self {
            backups: self.backups.clone(),
            folder: self.folder.clone(),
            settings: self.settings.clone(),
            own_profile: Some(profile.clone()),
            ..Self::new(self.options.clone())
        }
    }

    /// A path from a command's arguments.
    pub fn path(&self, path: &Path) -> PathBuf {
        self.folder.join(path)
    }

    pub fn effects(&self) -> Effects {
        let unconfirmed = if self.options.allow_unconfirmed {
            Unconfirmed::Allow
        } else {
            Unconfirmed::Refuse
        };
        Effects::new(
            self.options.dry_run,
            self.consent,
            unconfirmed,
            self.backups.clone(),
            self.warnings.clone(),
        )
    }

    /// The profile of `--profile`.
    pub fn own_profile(&mut self) -> Result<Option<Arc<Profile>>> {
        if let (None, Some(path)) = (&self.own_profile, &self.options.profile) {
            let profile = files::read_profile(path)?;
            self.warnings.extend(profile.warnings.clone());
            self.own_profile = Some(profile);
        }
        Ok(self.own_profile.clone())
    }

    /// The chip that is named: by `--profile`, by `--chip`, by a file, or by a `sim:` bus.
    pub fn named_profile(&mut self, file: Option<&Document>) -> Result<Option<Arc<Profile>>> {
        if let Some(device) = &self.device {
            return Ok(Some(device.profile.clone()));
        }
        let chip = self.options.chip.clone().filter(|chip| !chip.is_empty());
        if let Some(own) = self.own_profile()? {
            let is_own = |chip: &str| {
                names::fold(chip) == names::fold(own.name())
                    || profile::builtin(chip).is_ok_and(|other| {
                        other
                            .chip
                            .devices
                            .iter()
                            .any(|d| own.chip.devices.contains(d))
                    })
            };
            return match chip.filter(|chip| !is_own(chip)) {
                Some(chip) => Err(Error::usage(format!(
                    "--chip says {chip}, but --profile describes a {}",
                    own.name()
                ))),
                None => Ok(Some(own)),
            };
        }
        let name = match (chip, file) {
            (None, Some(file)) => file.chip()?,
            (chip, _) => chip,
        };
        let simulated = self
            .options
            .bus
            .first()
            .and_then(|spec| connect::simulated(spec))
            .map(|(chip, _)| chip)
            .filter(|chip| !chip.is_empty());
        name.as_deref()
            .or(simulated)
            .map(profile::builtin)
            .transpose()
    }

    /// The profile for work that needs no chip. The bus is used only if nothing names one.
    pub fn profile(&mut self, file: Option<&Document>) -> Result<Arc<Profile>> {
        match self.named_profile(file)? {
            Some(profile) => Ok(profile),
            None if self.options.bus.is_empty() => Err(Error::usage(
                "nothing says which chip this is for",
            )
            .hint(format!(
                "pass --chip with one of {}",
                profile::builtin_names().join(", ")
            ))),
            None => self.profile_on_bus(),
        }
    }

    /// The profile for work on a chip, so that names can be checked before the bus is opened.
    pub fn profile_on_bus(&mut self) -> Result<Arc<Profile>> {
        self.named_profile(None)?
            .map_or_else(|| Ok(self.device()?.profile.clone()), Ok)
    }

    /// Opens the bus, traced if that was asked for, without a word to any chip.
    pub fn open_bus(&mut self) -> Result<Box<dyn Bus>> {
        let own = self.own_profile()?;
        let bus = match (self.bus.take(), self.options.bus.as_slice()) {
            (Some(bus), _) => bus,
            (None, [spec]) if !spec.is_empty() => {
                connect::open(spec, self.options.speed, own.as_ref())?
            }
            (None, [_, _, ..]) => {
                return Err(Error::usage(
                    "this command takes one --bus; `run` takes several",
                ));
            }
            (None, _) => {
                return Err(Error::usage("no bus is given").hint(
                    "pass --bus or set GAUGECTL_BUS; `gaugectl adapters` lists what is attached, \
                     and --bus sim:bq769142 needs no hardware",
                ));
            }
        };
        let Some(path) = &self.options.trace else {
            return Ok(bus);
        };
        let traced = Traced::new(
            bus,
            Box::new(files::create(path, Readers::Anyone)?),
            self.trace_note.as_deref(),
        );
        Ok(Box::new(
            traced.map_err(|cause| Error::io("write", path, cause))?,
        ))
    }

    /// Whether an earlier step has identified the chip.
    pub fn is_connected(&self) -> bool {
        self.device.is_some()
    }

    /// The chip, identified on first use.
    pub fn device(&mut self) -> Result<&mut Device> {
        self.device_as(None)
    }

    /// The chip, which is expected to be `profile` where the user has named no other.
    pub fn device_as(&mut self, profile: Option<Arc<Profile>>) -> Result<&mut Device> {
        let keys = self.new_keys()?;
        let mut device = match self.device.take() {
            Some(device) => device,
            None => {
                let profile =
                    profile.map_or_else(|| self.named_profile(None), |named| Ok(Some(named)))?;
                let expected = Expectation {
                    profile,
                    address: self.options.address,
                    no_pec: self.options.no_pec,
                };
                Device::connect(
                    self.open_bus()?,
                    &expected,
                    self.watch.clone(),
                    self.warnings.clone(),
                )?
            }
        };
        if let Some(keys) = keys {
            device.use_keys(keys);
            self.keys_in_use = self.options.keys.clone();
        }
        Ok(self.device.insert(device))
    }

    /// The keys of `--keys`, unless the device has them already.
    fn new_keys(&mut self) -> Result<Option<KeyFile>> {
        let in_use = self.device.is_some() && self.keys_in_use == self.options.keys;
        let name = (self.options.keys.clone()).filter(|name| !name.is_empty() && !in_use);
        name.map(|name| self.key_file(&name, Path::new(&name)))
            .transpose()
    }

    /// The keys file at `path`, or TI's factory keys if the user's word for it was `default`.
    pub fn key_file(&mut self, word: &str, path: &Path) -> Result<KeyFile> {
        match word {
            "default" => Ok(KeyFile::Fixed(Keys::factory())),
            _ => files::read_keys(path, &self.warnings),
        }
    }

    /// A file's settings, and the chip that they are for. Where the chip is named, a file that
    /// cannot be read is refused before the bus is opened.
    pub fn device_for(
        &mut self,
        path: &Path,
        selection: &Selection,
    ) -> Result<(&mut Device, Settings)> {
        if let Some(settings) = self.settings.get(&self.path(path)).cloned() {
            return Ok((self.device()?, settings));
        }
        let document = files::read_document(&self.path(path))?;
        let Some(profile) = self.named_profile(Some(&document))? else {
            let device = self.device()?;
            let settings = document.settings(&device.profile)?;
            return Ok((device, settings));
        };
        let settings = document.settings(&profile)?;
        Target::new(&profile, &settings, selection).precheck(&self.warnings)?;
        Ok((self.device_as(Some(profile))?, settings))
    }

    /// The warnings since the last call, each once.
    pub fn take_warnings(&mut self) -> Vec<String> {
        self.watch.done();
        self.warnings.take()
    }

    /// Closes the chip as it was found, and completes a command's output.
    pub fn finish(&mut self, mut output: Output) -> Output {
        if let Some(Err(left_open)) = self
            .device
            .as_mut()
            .map(|device| device.uninterrupted(Device::close))
        {
            match output.error {
                Some(_) => self.warnings.add(left_open.message),
                None => {
                    output.error = Some(Error {
                        code: Code::MayBeChanged,
                        ..left_open
                    })
                }
            }
        }
        output.warnings.extend(self.take_warnings());
        output.chip = output.chip.or(self
            .device
            .take()
            .map(|device| device.profile.name().to_owned()));
        output
    }
}
