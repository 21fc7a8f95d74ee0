//! The `[otp]` table: what a burn needs, and the settings that it must treat with care.

use std::sync::Arc;

use serde::Deserialize;

use super::resolve::table;
use super::{Command, Flag, Item, Reading};

table! {
    /// The `[otp]` table.
    pub struct Otp {
        /// The range of `roles.voltage` in which the chip burns.
        pub millivolts: (f64, f64),
        /// The range of `temperature` in which it burns.
        pub celsius: (f64, f64),
        pub temperature: Arc<Reading>,
        /// The flag of a chip that has stopped measuring.
        pub dormant: Flag,
        /// The flag that a reset sets and leaving CONFIG_UPDATE clears.
        pub was_reset: Flag,
        pub check: Arc<Command>,
        pub write: Arc<Command>,
        pub reset: Arc<Command>,
        /// The register that names the bits of the answer to `check` and `write`.
        pub result: Arc<Reading>,
        /// The reading that sums up the settings even on a sealed chip.
        pub signature: Arc<Reading>,
        /// The reading of the manufacturer data, which is written through the same subcommand.
        pub data: Option<Arc<Reading>>,
        pub seal: Item,
        pub lock: Item,
        pub permanent_seal: Item,
        /// The unseal key's two words, then those of the full-access key.
        pub keys: [Item; 4],
        /// The setting with the 8-bit bus address, where 0 means the chip's usual one.
        pub address: Item,
        pub interface: Interfaces,
        /// How long the chip runs below its shutdown voltage.
        pub shutdown_delay: Option<Item>,
        pub trips: Vec<Trip>,
    }
}

impl Otp {
    /// The settings that a burn has to read, and that therefore need an address.
    pub(super) fn settings(&self) -> impl Iterator<Item = &Item> {
        [&self.seal, &self.lock, &self.permanent_seal, &self.address]
            .into_iter()
            .chain([&self.interface.setting])
            .chain(&self.keys)
            .chain(self.trips.iter().flat_map(|trip| &trip.enabled))
    }
}

table! {
    /// The setting that picks the interface after a reset, and its codes.
    pub struct Interfaces {
        pub setting: Item,
        pub as_shipped: Vec<i64>,
        pub i2c: Vec<i64>,
        pub spi: Vec<i64>,
        pub hdq: Vec<i64>,
    }
}

table! {
    /// A voltage limit that a programming fixture may be on the wrong side of.
    pub struct Trip {
        /// A limit of 0 V is switched off.
        pub limit: Item,
        pub watches: Watched,
        /// The bits that must all be set for it to act.
        pub enabled: Vec<Item> = Vec::new(),
        pub effect: TripEffect,
    }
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
