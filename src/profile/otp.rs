//! The `[otp]` table: what a burn needs, and the settings that it must treat with care.

use serde::Deserialize;

use super::{Family, Item, Memory, Profile};

/// The `[otp]` table. Every text is the name of a row.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Otp {
    /// The range of `roles.voltage` in which the chip burns.
    pub millivolts: (f64, f64),
    /// The range of `temperature` in which it burns.
    pub celsius: (f64, f64),
    pub temperature: String,
    /// The flag of a chip that has stopped measuring.
    pub dormant: String,
    /// The flag that a reset sets and leaving CONFIG_UPDATE clears.
    pub was_reset: String,
    pub check: String,
    pub write: String,
    pub reset: String,
    /// The register that names the bits of the answer to `check` and `write`.
    pub result: String,
    /// The reading that sums up the settings even on a sealed chip.
    pub signature: String,
    /// The reading of the manufacturer data, which is written through the same subcommand.
    pub data: Option<String>,
    pub seal: String,
    pub lock: String,
    pub permanent_seal: String,
    /// The unseal key's two words, then those of the full-access key.
    pub keys: [String; 4],
    /// The setting with the 8-bit bus address, where 0 means the chip's usual one.
    pub address: String,
    pub interface: Interfaces,
    /// The bits that together record a permanent fail in OTP.
    pub records_fails: Vec<String>,
    /// The bit that lets a permanent fail blow the fuse.
    pub blows_fuse: String,
    pub trips: Vec<Trip>,
}

/// The setting that picks the interface after a reset, and its codes.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Interfaces {
    pub setting: String,
    pub as_shipped: Vec<i64>,
    pub i2c: Vec<i64>,
    pub spi: Vec<i64>,
    pub hdq: Vec<i64>,
}

/// A voltage limit that a programming fixture may be on the wrong side of.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Trip {
    /// Of 0 V, it is off.
    pub limit: String,
    pub watches: Watched,
    /// The bits that must all be set for it to act.
    #[serde(default)]
    pub enabled: Vec<String>,
    pub effect: TripEffect,
}

/// What a [`Trip`] compares with its limit.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Watched {
    LowStack,
    LowCell,
    HighCell,
    /// Between the highest cell and the lowest.
    Imbalance,
    /// Between the stack and the sum of the cells, for each cell.
    StackGap,
}

/// What a [`Trip`] leads to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum TripEffect {
    Protection,
    Shutdown,
    PermanentFail,
}

impl Profile {
    /// The stored number of the parameter, bit or field with exactly this name.
    pub(crate) fn stored(&self, name: &str, memory: &Memory) -> Option<i64> {
        self.item(name)?.value(memory)?.raw.int()
    }

    /// Whether the bit with exactly this name is set in `memory`.
    pub(crate) fn is_set(&self, name: &str, memory: &Memory) -> bool {
        self.stored(name, memory).is_some_and(|bit| bit != 0)
    }

    /// What is wrong with the `[otp]` table.
    pub(super) fn otp_problems(&self) -> Vec<String> {
        let Some(otp) = &self.otp else {
            return Vec::new();
        };
        let placed = |item: Item| item.parameter.span().is_some();
        let settings = [&otp.seal, &otp.lock, &otp.permanent_seal, &otp.address]
            .into_iter()
            .chain([&otp.interface.setting, &otp.blows_fuse])
            .chain(&otp.keys)
            .chain(&otp.records_fails)
            .chain(otp.trips.iter().flat_map(|trip| &trip.enabled))
            .filter(|name| !self.item(name).is_some_and(placed));
        let readings = [&otp.temperature, &otp.result, &otp.signature]
            .into_iter()
            .chain(&otp.data)
            .filter(|name| self.reading(name).is_none());
        let flags = [&otp.dormant, &otp.was_reset]
            .into_iter()
            .filter(|name| self.register_field(name).is_none());
        let commands = [&otp.check, &otp.write, &otp.reset]
            .into_iter()
            .filter(|name| !self.commands.iter().any(|command| command.name == **name));
        let limits = otp.trips.iter().map(|trip| &trip.limit);
        let mut problems: Vec<String> = settings
            .chain(limits.filter(|name| self.item(name).is_none()))
            .chain(readings)
            .chain(flags)
            .chain(commands)
            .map(|name| format!("[otp]: {name:?} is named, but there is no such row"))
            .collect();
        if self.chip.family != Family::Subcommand || self.roles.voltage.is_none() {
            problems.push("[otp]: it needs the subcommand family and `roles.voltage`".into());
        }
        problems
    }
}
