//! What a burn is asked to do, and all that can be known of it before CONFIG_UPDATE.

use std::str::FromStr;
use std::sync::Arc;

use super::Shutting;
use super::fixture::Fixture;
use super::ram::{self, Contents};
use crate::bus::{BusAddress, Wire};
use crate::device::bq769x2::trims;
use crate::device::{Device, bq769x2::UpdateMode};
use crate::effects::Consent;
use crate::effects::Effects;
use crate::error::{Error, Result};
use crate::formats::Settings;
use crate::profile::{Item, Memory, Otp, Profile, unhex};
use crate::workflow::apply::{Prepared, prepare};
use crate::workflow::target::{Selection, Skipped};

/// The bytes of a chip's manufacturer data.
pub const DATA_LEN: usize = 32;

/// What to burn, beside all that RAM holds already.
pub struct Request<'a> {
    pub settings: &'a Settings,
    pub selection: &'a Selection,
    pub data: Option<ManufacturerData>,
}

/// The chip's scratchpad: ASCII text or `0x` and hex digits, filled up with zeros.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct ManufacturerData(pub [u8; DATA_LEN]);

impl FromStr for ManufacturerData {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        let bytes = match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
            Some(digits) => unhex(digits).ok_or("after 0x come two hex digits for each byte")?,
            None if text.bytes().all(|byte| (b' '..=b'~').contains(&byte)) => text.into(),
            None => return Err("text must be plain ASCII; give other bytes as 0x...".into()),
        };
        let mut data = Self::default();
        let room = data
            .0
            .get_mut(..bytes.len())
            .filter(|room| !room.is_empty());
        room.ok_or_else(|| format!("it takes 1 to {DATA_LEN} bytes, not {}", bytes.len()))?
            .copy_from_slice(&bytes);
        Ok(data)
    }
}

/// A request, resolved against a chip.
pub struct Job {
    pub profile: Arc<Profile>,
    pub otp: Otp,
    pub effects: Effects,
    /// RAM as it reads outside CONFIG_UPDATE, where a gain of 0 shows the factory trim.
    pub running: Contents,
    /// The bytes that the file names.
    pub named: Memory,
    pub data: Option<ManufacturerData>,
    pub skipped: Vec<Skipped>,
    pub fixture: Fixture,
    /// Whether RAM is untouched since the last reset, and so a copy of OTP.
    pub fresh: bool,
    /// What the settings will do at the fixture's voltage.
    pub hazards: Vec<String>,
    /// Where the chip may answer after a reset.
    pub addresses: Vec<BusAddress>,
    /// The interface that the settings move the chip to, if this adapter cannot follow.
    pub leaves_for: Option<&'static str>,
}

impl Job {
    /// Reads the chip and the fixture, and refuses what can never work. It changes nothing.
    pub fn prepare(device: &mut Device, request: &Request, effects: &Effects) -> Result<Self> {
        let profile = device.profile.clone();
        let mut otp = profile.otp.clone().ok_or_else(|| {
            Error::refused(format!("a {} has no OTP to program", profile.name()))
                .hint("`gaugectl apply` writes its flash, which lasts")
        })?;
        device.check_writable_part(effects.unconfirmed)?;
        let mode = device.update_mode()?;
        if mode == UpdateMode::Inside {
            return Err(Error::refused(
                "the chip is in CONFIG_UPDATE, so its voltage and temperature readings are stale, \
                 and a write may have been cut short",
            )
            .hint(
                "run `gaugectl restore`, or `gaugectl command EXIT_CFGUPDATE` to keep what it \
                 holds; nothing was burnt",
            ));
        }
        let Prepared {
            plan,
            skipped,
            other_resistor,
        } = prepare(device, request.settings, request.selection)?;
        other_resistor.map_or(Ok(()), Err)?;
        if !ram::is_locked(device, &otp)? {
            device.check_writable(effects.unconfirmed)?;
        }
        // Data that nobody asked for need not stop a burn.
        // A second try tells a restart from a lack.
        let mut shows_data = || ram::read_data(device, &otp).is_ok();
        if request.data.is_none() && !shows_data() && !shows_data() {
            device.warn("the chip does not show its manufacturer data, so that is not compared");
            otp.data = None;
        }
        let mut job = Self {
            running: Contents::read(device, &otp)?,
            fixture: Fixture::measure(device, &otp)?,
            named: plan.wanted,
            data: request.data,
            fresh: mode == UpdateMode::AfterReset,
            effects: effects.clone(),
            hazards: Vec::new(),
            addresses: Vec::new(),
            leaves_for: None,
            skipped,
            profile,
            otp,
        };
        let goal = job.goal(&job.running).settings;
        job.check_data()?;
        job.check_keys(&goal)?;
        job.leaves_for = job.interface(device, &goal)?;
        job.addresses = job.addresses(device, &goal)?;
        job.hazards = job.fixture.hazards(&job.profile, &job.otp, &goal);
        device.warnings.extend(job.hazards.clone());
        Ok(job)
    }

    /// `found` with the request laid over it. A gain that the file gives as it reads now is left
    /// as it is stored, so that a dump of this chip does not pin its trims.
    pub fn goal(&self, found: &Contents) -> Contents {
        let mut goal = found.clone();
        goal.settings.overlay(&self.named);
        let restated = trims(&self.profile)
            .into_iter()
            .filter(|&span| self.named.get(span) == self.running.settings.get(span));
        goal.settings.overlay(&found.settings.only(restated));
        goal.data = self.data.unwrap_or(found.data);
        goal
    }

    pub fn is_locked(&self) -> bool {
        self.otp.lock.may_be_set(&self.running.settings)
    }

    /// Whether the settings to be burnt have this bit set.
    pub fn burns(&self, bit: &Item) -> bool {
        bit.may_be_set(&self.goal(&self.running).settings)
    }

    /// The permanent seal and the lock in words, each if it is to be burnt.
    pub fn shutting_acts(&self) -> [Option<String>; 2] {
        [
            (
                &self.otp.permanent_seal,
                "once the chip is sealed, no key will ever open it",
            ),
            (
                &self.otp.lock,
                "no setting can ever be changed again, not even in RAM",
            ),
        ]
        .map(|(bit, why)| self.burns(bit).then(|| format!("burning {bit}: {why}")))
    }

    /// Asks for the burn, and then apart for each bit that shuts the chip for good.
    pub fn obtain_consent(&self, burn: Consent, shutting: Shutting) -> Result<()> {
        let mut act = format!(
            "burning all of this {}'s RAM into OTP, where a bit can change only twice: the file's \
             values, this unit's calibration and every earlier change (`gaugectl otp check` lists \
             them)",
            self.profile.name()
        );
        if self.burns(&self.otp.seal) {
            act += "; the chip will start sealed, and only its keys open it";
        }
        if let Consent::Ask(_) = burn {
            act.extend(self.hazards.iter().map(|hazard| format!("; {hazard}")));
        }
        burn.obtain(&act)?;
        let consents = [
            (shutting.permanent_seal, "--allow-permanent-seal"),
            (shutting.lock, "--allow-lock"),
        ];
        for (act, (consent, flag)) in self.shutting_acts().iter().zip(consents) {
            act.iter()
                .try_for_each(|act| consent.obtain(act))
                .map_err(|error| match consent {
                    Consent::Withheld => error.hint(format!(
                        "--yes does not cover this: pass {flag} too; nothing was changed"
                    )),
                    _ => error,
                })?;
        }
        Ok(())
    }

    fn check_data(&self) -> Result<()> {
        let wanted = self.data.unwrap_or(self.running.data);
        let mut bytes = self.running.data.0.iter().zip(wanted.0);
        bytes
            .position(|(held, new)| held & !new != 0)
            .map_or(Ok(()), |index| {
                Err(Error::refused(format!(
                    "this chip has other manufacturer data already: byte {index} would lose a bit, \
                     and in OTP they can only be set"
                ))
                .hint("`gaugectl get 'Manufacturer Data'` shows it; nothing was burnt"))
            })
    }

    /// The manual forbids an unseal key of two equal words, and it cannot be tried before the burn.
    fn check_keys(&self, goal: &Memory) -> Result<()> {
        match ram::keys(&self.otp, goal).and_then(|keys| keys.unseal) {
            Some([first, second]) if first == second => Err(Error::refused(
                "the two words of the unseal key are equal, so it might never open the chip",
            )
            .hint("choose two different words; nothing was burnt")),
            _ => Ok(()),
        }
    }

    fn interface(&self, device: &Device, goal: &Memory) -> Result<Option<&'static str>> {
        let codes = &self.otp.interface;
        let code = codes.setting.stored(goal);
        let Some(code) = code.filter(|code| !codes.as_shipped.contains(code)) else {
            return Ok(None);
        };
        let wires = [
            (Wire::I2c, "I2C", &codes.i2c),
            (Wire::Spi, "SPI", &codes.spi),
            (Wire::Hdq, "HDQ", &codes.hdq),
        ];
        let (wire, name, _) = wires
            .into_iter()
            .find(|(.., codes)| codes.contains(&code))
            .ok_or_else(|| {
                Error::refused(format!(
                    "{} = 0x{code:02X} is a reserved code, with which the chip might never answer \
                     again",
                    codes.setting
                ))
                .hint("`gaugectl params 'Comm Type'` lists the codes; nothing was burnt")
            })?;
        Ok((wire != device.link.adapter().wire).then_some(name))
    }

    /// The address in the settings, the present one, the one in RAM now, and the usual one.
    fn addresses(&self, device: &mut Device, goal: &Memory) -> Result<Vec<BusAddress>> {
        let here = device.link.address;
        if device.link.adapter().wire != Wire::I2c {
            return Ok(vec![here]);
        }
        let usual = BusAddress::new(self.profile.chip.address).unwrap_or(here);
        let set_in = |memory: &Memory| match self.otp.address.stored(memory) {
            Some(byte @ 1..=0xFF) => BusAddress::from_write_byte(byte as u8),
            _ => usual,
        };
        let (new, name) = (set_in(goal), &self.otp.address);
        if new != here && !(0x08..=0x77).contains(&new.get()) {
            return Err(Error::refused(format!(
                "{name} stands for the 7-bit address {new}, which I2C reserves and many adapters \
                 cannot reach"
            ))
            .hint("the setting is the 8-bit form, twice the 7-bit address; nothing was burnt"));
        }
        if device.has_neighbour(new) {
            return Err(Error::refused(format!(
                "{name} moves the chip to {new}, where something else answers"
            ))
            .hint(
                "choose another address, or program this chip on a bus of its own; nothing was \
                 burnt",
            ));
        }
        let mut addresses = vec![new];
        for address in [here, set_in(&self.running.settings), usual] {
            if !addresses.contains(&address) && !device.has_neighbour(address) {
                addresses.push(address);
            }
        }
        Ok(addresses)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn manufacturer_data_is_text_or_hex_of_at_most_32_bytes() {
        let parse = |text: &str| text.parse::<ManufacturerData>().map(|data| data.0);
        assert_eq!(parse("SN7").unwrap()[..4], *b"SN7\0");
        assert_eq!(parse("0x00fF").unwrap()[..3], [0x00, 0xFF, 0x00]);
        assert_eq!(parse(&"a".repeat(32)).unwrap(), [b'a'; 32]);
        for bad in ["", "0x", "0x123", "0xgg", "Ω", "a\nb", &"a".repeat(33)] {
            assert!(parse(bad).is_err(), "{bad:?}");
        }
    }
}
