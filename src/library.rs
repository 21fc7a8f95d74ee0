//! The functions that the library offers to other programs.

use std::path::Path;
use std::sync::Arc;

use embedded_hal::i2c::I2c;
use embedded_hal::spi::SpiDevice;

use crate::bus::{self, Bus, BusAddress};
use crate::device::{Device, Expectation, Watch};
use crate::effects::Consent;
use crate::effects::Effects;
use crate::error::{Error, Result};
use crate::files;
use crate::formats::Settings;
use crate::job::read::{self, Subject};
use crate::job::settings::{Report, apply, compare};
use crate::job::target::Selection;
use crate::profile::{self, Profile, Value};
use crate::session::{connect, seven_bit_address};

impl Profile {
    /// The built-in profile of a chip, by the name that `--chip` takes.
    pub fn builtin(name: &str) -> Result<Arc<Self>> {
        profile::builtin(name)
    }
}

impl Settings {
    /// Reads a settings file, export or image for this chip.
    pub fn from_file(profile: &Profile, path: impl AsRef<Path>) -> Result<Self> {
        files::read_document(path.as_ref())?.settings(profile)
    }
}

impl Device {
    /// Opens a bus by its `--bus` text, and checks that the chip on it is the one described.
    pub fn open(bus: &str, profile: Arc<Profile>) -> Result<Self> {
        Self::expect(connect::open(bus, None, Some(&profile))?, profile, None)
    }

    /// The same on any `embedded-hal` I2C bus, at a 7-bit address or else the chip's usual one.
    /// Work is split to fit `largest_transfer`, the most bytes that the bus moves at once.
    pub fn on_i2c(
        i2c: impl I2c + Send + 'static,
        profile: Arc<Profile>,
        address: Option<u8>,
        largest_transfer: usize,
    ) -> Result<Self> {
        Self::expect(
            bus::from_embedded_hal(i2c, largest_transfer),
            profile,
            address.map(seven_bit_address).transpose()?,
        )
    }

    /// The same for a BQ769x2 on any `embedded-hal` SPI device, which must be in mode 0.
    pub fn on_spi(spi: impl SpiDevice + Send + 'static, profile: Arc<Profile>) -> Result<Self> {
        Self::expect(bus::from_embedded_hal_spi(spi), profile, None)
    }

    pub(crate) fn expect(
        bus: Box<dyn Bus>,
        profile: Arc<Profile>,
        address: Option<BusAddress>,
    ) -> Result<Self> {
        Self::connect(
            bus,
            &Expectation {
                profile: Some(profile),
                address,
                ..Expectation::default()
            },
            Watch::default(),
            Default::default(),
        )
    }

    /// Reads a parameter, a reading or one bit by name, as `gaugectl get` does. Keys are refused.
    pub fn get(&mut self, name: &str) -> Result<Value> {
        let profile = self.profile.clone();
        let subject = Subject::find_on(self, &profile, name)?;
        subject.check_readable(false)?;
        read::values(self, &[subject])?
            .pop()
            .ok_or_else(|| Error::usage(format!("{name} has no value")))
    }

    /// Makes the chip match, as `gaugectl apply` does: backed up, read back, and rolled back on
    /// failure.
    pub fn apply(&mut self, settings: &Settings, consent: Consent) -> Result<Report> {
        let mut effects = Effects::default().with_consent(consent);
        effects.warnings = self.warnings.clone();
        self.forget_running_state();
        apply(self, self.own(settings)?, &Selection::default(), &effects)
    }

    /// How the chip differs from the settings; it matches if the report has no changes. A value that
    /// cannot be checked is an error.
    pub fn compare(&mut self, settings: &Settings) -> Result<Report> {
        let report = compare(self, self.own(settings)?, &Selection::default())?;
        match report.failure() {
            Some(failure) if report.changes.is_empty() => Err(failure),
            _ => Ok(report),
        }
    }

    /// Settings carry the addresses of the profile that they were read with.
    fn own<'a>(&self, settings: &'a Settings) -> Result<&'a Settings> {
        let is_ours = |parameter| {
            self.profile
                .parameters
                .iter()
                .any(|ours| Arc::ptr_eq(ours, parameter))
        };
        if !settings
            .entries
            .iter()
            .all(|entry| is_ours(&entry.item.parameter))
        {
            let message = "these settings were read with another profile than the device's";
            return Err(Error::new(crate::Code::WrongChip, message)
                .hint("read them again with the profile of `Device::profile`"));
        }
        Ok(settings)
    }
}
