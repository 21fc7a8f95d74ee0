//! Finding out what is on the bus, with transfers that are harmless on every family.

use std::sync::Arc;

use super::driver::Answer;
use super::driver::{block_access, control_block, subclass_pages, subcommand};
use crate::bus::{BusAddress, BusError, Fault, Wire};
use crate::error::{Code, Error, Result};
use crate::link::{Exchanged, Link};
use crate::profile::{self, Chip, Family, Profile};

/// What the user has said about the chip.
#[derive(Clone, Default)]
pub struct Expectation {
    /// The chip that the user or a file names.
    pub profile: Option<Arc<Profile>>,
    pub address: Option<BusAddress>,
    /// Leave PEC off on SMBus.
    pub no_pec: bool,
}

/// The ways to start a conversation. Both SMBus families share one.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Approach {
    Subcommand,
    Smbus,
    Control,
}

impl From<Family> for Approach {
    fn from(family: Family) -> Self {
        match family {
            Family::Subcommand => Self::Subcommand,
            Family::BlockAccess | Family::SubclassPages => Self::Smbus,
            Family::ControlBlock => Self::Control,
        }
    }
}

impl Approach {
    fn fits(self, wire: Wire) -> bool {
        wire == Wire::I2c || self == Self::Subcommand || (self, wire) == (Self::Control, Wire::Hdq)
    }
}

/// Whether a word could be a temperature in 0.1 K.
pub fn is_temperature(word: u16) -> bool {
    (2000..=4500).contains(&word)
}

/// The chip's answer, its profile, and the other built-in chips that answer alike.
pub fn identify(
    link: &mut Link,
    expected: &Expectation,
) -> Result<(Answer, Arc<Profile>, Vec<String>)> {
    let Some(profile) = &expected.profile else {
        let chips = profile::builtin_chips()?;
        let answer = search(link, expected, &chips)?;
        let mut fitting = fitting(&chips, answer);
        if fitting.is_empty() {
            let unknown = format!(
                "{} at {} has no built-in profile",
                describe(&chips, answer),
                link.address
            );
            return Err(Error::new(Code::WrongChip, unknown).hint(super::guard::IMPORT_HINT));
        }
        return Ok((answer, profile::builtin(&fitting.remove(0))?, fitting));
    };
    let chip = &profile.chip;
    let address = expected
        .address
        .or(BusAddress::new(chip.address))
        .unwrap_or(link.address);
    if !Approach::from(chip.family).fits(link.adapter().wire) {
        return Err(Error::usage(format!(
            "{} cannot reach a {}",
            link.adapter().name,
            chip.name
        ))
        .hint("use an I2C or SMBus adapter"));
    }
    link.address = address;
    let answer = match ask(link, chip.family.into(), expected) {
        Err(error) if error.is_transient() => {
            // Say what is there instead, if anything is.
            let chips = profile::builtin_chips()?;
            search(link, expected, &chips).map_err(|_| silence(link, error, &[address]))?
        }
        answer => answer?,
    };
    if answer.family != chip.family || !chip.devices.contains(&answer.device) {
        let found = describe(&profile::builtin_chips()?, answer);
        return Err(Error::new(
            Code::WrongChip,
            format!(
                "the chip at {} is {found}, not a {}",
                link.address, chip.name
            ),
        )
        .hint("check --chip, the file and the fixture; nothing was written"));
    }
    Ok((answer, profile.clone(), Vec::new()))
}

/// The chips that give this answer: those made for its firmware first, then the most particular.
fn fitting(chips: &[Chip], answer: Answer) -> Vec<String> {
    let mut found: Vec<&Chip> = chips
        .iter()
        .filter(|c| c.family == answer.family && c.devices.contains(&answer.device))
        .collect();
    if found
        .iter()
        .any(|chip| chip.firmware.contains(&answer.firmware))
    {
        found.retain(|chip| chip.firmware.contains(&answer.firmware));
    }
    found.sort_by_key(|chip| chip.devices.len());
    found.into_iter().map(|chip| chip.name.clone()).collect()
}

fn describe(chips: &[Chip], answer: Answer) -> String {
    let numbers = format!(
        "device 0x{:04X}, firmware {}",
        answer.device, answer.firmware
    );
    match fitting(chips, answer).as_slice() {
        [] => numbers,
        names => format!("a {} ({numbers})", names.join(" or ")),
    }
}

/// Looks, by reads alone, at each address that a known chip ships with, or at the one given.
fn search(link: &mut Link, expected: &Expectation, chips: &[Chip]) -> Result<Answer> {
    let wire = link.adapter().wire;
    let mut places: Vec<(BusAddress, Approach)> = Vec::new();
    for chip in chips
        .iter()
        .filter(|chip| Approach::from(chip.family).fits(wire))
    {
        let place = BusAddress::new(chip.address).map(|address| (address, chip.family.into()));
        places.extend(place.filter(|place| !places.contains(place)));
    }
    // At a chip's own address on I2C, an answer is enough; elsewhere it has to look right too.
    let mut usual = wire != Wire::Hdq;
    if let Some(given) = expected.address.filter(|_| wire == Wire::I2c) {
        places.retain(|&(address, _)| address == given);
        if places.is_empty() {
            places = [Approach::Smbus, Approach::Subcommand, Approach::Control]
                .map(|a| (given, a))
                .to_vec();
            usual = false;
        }
    }
    let addresses: Vec<BusAddress> = places.iter().map(|&(address, _)| address).collect();
    let found = link
        .retry(|link| look(link, &places, usual, expected))
        .map_err(|error| silence(link, error, &addresses))?;
    let (address, approach) = found[0];
    if usual && found.len() > 1 {
        let all: Vec<String> = found
            .iter()
            .map(|(address, _)| address.to_string())
            .collect();
        return Err(
            Error::usage(format!("chips answer at {}", all.join(" and ")))
                .hint("choose one with --chip or --address"),
        );
    }
    link.address = address;
    Ok(ask(link, approach, expected)?)
}

/// The places that answer; at least one.
fn look(
    link: &mut Link,
    places: &[(BusAddress, Approach)],
    usual: bool,
    expected: &Expectation,
) -> Exchanged<Vec<(BusAddress, Approach)>> {
    const SBS_TEMPERATURE: u8 = 0x08;
    let (mut found, mut failure) = (
        Vec::new(),
        BusError::new(Fault::Nack, "no known chip answers"),
    );
    for &(address, approach) in places {
        link.address = address;
        link.about("look for a chip");
        let resembles = match approach {
            Approach::Subcommand => subcommand::resembles(link).map(|alike| alike || usual),
            Approach::Control => control_block::resembles(link),
            Approach::Smbus => {
                link.use_pec(!expected.no_pec);
                link.smbus_read_word(SBS_TEMPERATURE)
                    .map(|word| usual || is_temperature(word))
            }
        };
        match resembles {
            Ok(true) => found.push((address, approach)),
            Ok(false) => {}
            // One address that is taken or out of the adapter's reach does not end the search.
            Err(error) if error.fault != Fault::Nack && failure.is_transient() => failure = error,
            Err(_) => {}
        }
    }
    if found.is_empty() {
        Err(failure)
    } else {
        Ok(found)
    }
}

fn ask(link: &mut Link, approach: Approach, expected: &Expectation) -> Exchanged<Answer> {
    // The block-access family answers the plain device-type read with status bits instead.
    let is_paged = |word: u16| {
        let lists =
            |chip: &Chip| chip.family == Family::SubclassPages && chip.devices.contains(&word);
        expected
            .profile
            .as_ref()
            .is_some_and(|profile| lists(&profile.chip))
            || profile::builtin_chips().is_ok_and(|chips| chips.iter().any(lists))
    };
    match approach {
        Approach::Subcommand => subcommand::identify(link),
        Approach::Control => control_block::identify(link),
        Approach::Smbus => {
            link.use_pec(!expected.no_pec);
            // Twice, so that one glitch does not send the other family's 0x44 to a paged chip.
            let family = expected.profile.as_ref().map(|profile| profile.chip.family);
            let tries = if family == Some(Family::BlockAccess) {
                1
            } else {
                2
            };
            if (0..tries).any(|_| subclass_pages::device_type(link).is_ok_and(is_paged)) {
                return subclass_pages::identify(link);
            }
            block_access::identify(link).or_else(|error| match error.is_transient() {
                true => subclass_pages::identify(link).map_err(|_| error),
                false => Err(error),
            })
        }
    }
}

/// Says where nothing answered, and what to try.
fn silence(link: &Link, error: BusError, addresses: &[BusAddress]) -> Error {
    let adapter = link.adapter();
    if error.fault != Fault::Nack || adapter.wire != Wire::I2c {
        return error.into();
    }
    let mut names: Vec<String> = addresses.iter().map(BusAddress::to_string).collect();
    names.dedup();
    let shipped = |half: u8| {
        profile::builtin_chips().is_ok_and(|chips| chips.iter().any(|chip| chip.address == half))
    };
    let hint = match addresses.first().map(|address| address.get() >> 1) {
        Some(half) if names.len() == 1 && shipped(half) => {
            format!(
                "{} looks like the 8-bit form that TI's documents use; --address takes 7 bits, so \
                 try 0x{half:02X}",
                names[0]
            )
        }
        _ => "check power, wiring and pull-ups; a chip in shutdown needs a charger or its wake \
              button; --address sets another address"
            .into(),
    };
    Error::no_answer(format!(
        "nothing answers at address {} on {}",
        names.join(" or "),
        adapter.name
    ))
    .hint(hint)
}
