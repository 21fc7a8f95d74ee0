//! Lifetime records, and the signatures that sum up the flash.

use std::time::Duration;

use super::chip::Chip;
use crate::profile::{Kind, Parameter};

/// Lifetime records are kept in RAM, and saved this often to limit flash wear (SLUUA04B 8.5.1).
const SAVE_INTERVAL: Duration = Duration::from_secs(10 * 3600);
/// Set in a signature that differs from the one stored in flash.
const MISMATCH: u16 = 0x8000;

impl Chip<'_> {
    /// A lifetime row, with whatever has not reached the flash yet.
    pub fn recorded(&self, row: &Parameter) -> f64 {
        let pending = self.state.ram.lifetimes.get(&row.name).copied();
        pending.unwrap_or_else(|| self.state.flash.number(row))
    }

    fn record(&mut self, name: &str, update: impl Fn(f64) -> f64) {
        let Some(row) = self
            .lookup
            .rows_named(name)
            .find(|row| row.kind == Kind::History)
        else {
            return;
        };
        let value = update(self.recorded(row));
        if self.keeps_lifetimes() && value != self.recorded(row) {
            self.state.ram.lifetimes.insert(row.name.clone(), value);
        }
    }

    fn keeps_lifetimes(&self) -> bool {
        self.is_on("LF_EN") || self.is_gauging()
    }

    pub fn track_lifetimes(&mut self) {
        if !self.keeps_lifetimes() {
            return;
        }
        let sample = self.sample.clone();
        for (number, &mv) in (1..).zip(&sample.cells) {
            self.record(&format!("Cell {number} Max Voltage"), |old| old.max(mv));
            self.record(&format!("Cell {number} Min Voltage"), |old| old.min(mv));
        }
        self.record("Lifetime Max Cell Voltage", |old| {
            old.max(sample.highest_cell())
        });
        self.record("Lifetime Min Cell Voltage", |old| {
            old.min(sample.lowest_cell())
        });
        self.record("Lifetime Max Pack Voltage", |old| old.max(sample.voltage()));
        self.record("Lifetime Min Pack Voltage", |old| old.min(sample.voltage()));
        for name in ["Max Charge Current", "Lifetime Max Chg Current"] {
            self.record(name, |old| old.max(sample.current));
        }
        for name in ["Max Discharge Current", "Lifetime Max Dsg Current"] {
            self.record(name, |old| old.min(sample.current));
        }
        if self.state.ram.lifetimes_saved + SAVE_INTERVAL <= self.world.now {
            self.save_lifetimes();
        }
    }

    pub fn count_event(&mut self, flag: &str) {
        self.record(&format!("No Of {flag} Events"), |count| count + 1.0);
    }

    pub fn save_lifetimes(&mut self) {
        for (name, value) in std::mem::take(&mut self.state.ram.lifetimes) {
            self.store(&name, value);
        }
        self.state.ram.lifetimes_saved = self.world.now;
    }

    /// Puts the records of a class back to their defaults.
    pub fn restore_class(&mut self, class: &str) {
        for row in &self.lookup.profile.parameters {
            if row.kind == Kind::History && row.segments()[0] == class {
                self.state.ram.lifetimes.remove(&row.name);
                self.state.flash.restore_default(row);
            }
        }
    }

    /// A 15-bit signature of the rows of these kinds. TI's algorithm is not published, so the value
    /// differs from a real chip's. It changes whenever a real one would.
    pub fn signature(&self, kinds: &[Kind]) -> u16 {
        let counts = |row: &&std::sync::Arc<Parameter>| {
            // To the chip these are settings like any other, although they belong to one unit.
            let is_setting =
                self.lookup.profile.is_free_data(row) || row.short_name() == "IATA Flag";
            let kind = if is_setting { Kind::Config } else { row.kind };
            kinds.contains(&kind) && row.segments()[1] != "Integrity"
        };
        let rows = self.lookup.profile.parameters.iter().filter(counts);
        let bytes = rows.flat_map(|row| self.state.flash.bytes(row));
        bytes.fold(0u16, |sum, byte| {
            sum.wrapping_mul(31).wrapping_add(byte.into())
        }) & !MISMATCH
    }

    /// A signature as the chip reports it, compared with the row that should hold it.
    pub fn checked_signature(&self, signature: u16, stored: &str) -> u16 {
        let matches = self
            .setting(stored)
            .is_none_or(|stored| stored == f64::from(signature));
        if matches {
            signature
        } else {
            signature | MISMATCH
        }
    }
}
