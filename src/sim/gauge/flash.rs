//! Data flash: its bytes, the settings in it, and when it takes a write.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::chip::Chip;
use super::lookup::FrontEnd;
use super::number;
use crate::profile::{Address, Memory, Parameter, Profile, Raw, Type};

/// What a block or page holds at most.
pub const BLOCK: usize = 32;
pub const ERASED: u8 = 0xFF;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Flash {
    /// The whole array, or each subclass, by its first address.
    regions: BTreeMap<u16, Region>,
    /// Rows without a known address that the firmware has changed, by name.
    unplaced: BTreeMap<String, f64>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Region(#[serde(with = "hex")] Vec<u8>);

impl Flash {
    /// Every row at its default, and the fingerprint.
    pub fn as_shipped(profile: &Profile) -> Self {
        let regions = match profile.chip.memory {
            Some(span) => [(span.first.0, Region(vec![ERASED; span.len()]))].into(),
            None => subclasses(profile),
        };
        let mut flash = Self {
            regions,
            unplaced: BTreeMap::new(),
        };
        for (row, _) in profile.placed() {
            flash.restore_default(row);
        }
        for (address, word) in &profile.chip.fingerprint {
            flash.put(address.0, &word.to_le_bytes());
        }
        flash
    }

    /// From this address to the end of the array or subclass; empty outside the flash.
    pub fn from(&self, address: u16) -> &[u8] {
        let region = self.regions.range(..=address).next_back();
        let rest = region.and_then(|(first, bytes)| bytes.0.get(usize::from(address - first)..));
        rest.unwrap_or_default()
    }

    /// `len` bytes, with `padding` for those beyond the end.
    pub fn get(&self, address: u16, len: usize, padding: u8) -> Vec<u8> {
        let bytes = self.from(address).iter().copied();
        bytes.chain(std::iter::repeat(padding)).take(len).collect()
    }

    /// Bytes beyond the end are lost.
    pub fn put(&mut self, address: u16, bytes: &[u8]) {
        if let Some((first, region)) = self.regions.range_mut(..=address).next_back() {
            let cells = region.0.iter_mut().skip(usize::from(address - first));
            for (cell, byte) in cells.zip(bytes) {
                *cell = *byte;
            }
        }
    }

    /// Puts the rows without a known address back to their defaults.
    pub fn forget_unplaced(&mut self) {
        self.unplaced.clear();
    }

    pub fn load(&mut self, image: &Memory) -> Result<(), String> {
        for (address, bytes) in image.runs() {
            if self.from(address.0).len() < bytes.len() {
                return Err(format!(
                    "the image's bytes from {address} do not fit this chip's flash"
                ));
            }
            self.put(address.0, &bytes);
        }
        Ok(())
    }

    /// Completes a flash of the first release with the rows that were placed since then.
    pub fn add_newer_rows(&mut self, profile: &Profile) {
        for (first, region) in Self::as_shipped(profile).regions {
            self.regions.entry(first).or_insert(region);
        }
        self.fill_erased_rows(profile);
        for (row, _) in profile.placed() {
            if let Some(value) = self.unplaced.remove(&row.name) {
                self.set(row, value);
            } else if row.since.is_some() {
                self.restore_default(row);
            }
        }
    }

    /// Gives its default to each row that an image of the first release has left erased.
    pub fn fill_erased_rows(&mut self, profile: &Profile) {
        let memory = self.memory();
        for (row, _) in profile.placed() {
            if profile.is_unfilled(row, &memory) {
                self.restore_default(row);
            }
        }
    }

    pub fn memory(&self) -> Memory {
        let mut memory = Memory::default();
        for (&first, region) in &self.regions {
            memory.put(Address(first), &region.0);
        }
        memory
    }

    /// A row's bytes; none where it has no address.
    pub fn bytes(&self, row: &Parameter) -> Vec<u8> {
        let bytes = row
            .address()
            .map(|at| self.get(at.0, row.format.ty.size(), 0));
        bytes.unwrap_or_default()
    }

    pub fn number(&self, row: &Parameter) -> f64 {
        if row.address().is_none() {
            let changed = self.unplaced.get(&row.name).copied();
            return changed.or(row.default.number()).unwrap_or_default();
        }
        number::decode(&self.bytes(row), row.format.ty, row.format.encoding)
    }

    /// The characters of a text row, without its length byte.
    pub fn text(&self, row: &Parameter) -> Vec<u8> {
        match self.bytes(row).split_first() {
            Some((&len, text)) => text.iter().copied().take(len.into()).collect(),
            None => Vec::new(),
        }
    }

    pub fn set(&mut self, row: &Parameter, value: f64) {
        match row.address() {
            Some(at) => self.put(
                at.0,
                &number::encode(value, row.format.ty, row.format.encoding),
            ),
            None => drop(self.unplaced.insert(row.name.clone(), value)),
        }
    }

    pub fn restore_default(&mut self, row: &Parameter) {
        let Raw::Text(text) = &row.default else {
            return self.set(row, row.default.number().unwrap_or_default());
        };
        let mut bytes = match row.format.ty {
            Type::Bytes(_) => hex::decode(text).unwrap_or_default(),
            _ => std::iter::once(text.chars().count() as u8)
                .chain(text.chars().map(|c| c as u8))
                .collect(),
        };
        bytes.resize(row.format.ty.size(), 0);
        if let Some(at) = row.address() {
            self.put(at.0, &bytes);
        }
    }
}

/// Creates the subclasses, each as long as its rows or as the profile says. The bytes between the
/// rows are not zero, so that a test notices a host which clears them.
fn subclasses(profile: &Profile) -> BTreeMap<u16, Region> {
    let mapped =
        (profile.placed()).map(|(_, s)| (s.last.subclass(), u16::from(s.last.offset()) + 1));
    let stated = (profile.chip.subclass_lengths.iter())
        .filter_map(|(id, &len)| Some((id.parse().ok()?, len)));
    let mut lengths = BTreeMap::new();
    for (id, len) in mapped.chain(stated) {
        let longest = lengths.entry(id).or_insert(0);
        *longest = len.max(*longest);
    }
    let region = |(id, len): (u8, u16)| {
        let filler = (0..=u8::MAX).map(|offset| (offset.wrapping_mul(37) ^ id) | 1);
        (
            u16::from(id) << 8,
            Region(filler.take(len.into()).collect()),
        )
    };
    lengths.into_iter().map(region).collect()
}

impl Chip<'_> {
    /// The stored number of a row, named as for [`super::lookup::ProfileIndex::row`].
    pub fn setting(&self, names: &str) -> Option<f64> {
        Some(self.state.flash.number(self.lookup.row(names)?))
    }

    /// A named bit or field of a row.
    pub fn setting_field(&self, names: &str, field: &str) -> Option<u32> {
        let row = self.lookup.row(names)?;
        let fields = &row.format.bits.as_ref()?.fields;
        let field = fields.iter().find(|f| f.name.eq_ignore_ascii_case(field))?;
        Some(
            self.state.flash.number(row) as u32 >> field.low
                & u32::MAX >> (31 - (field.high - field.low)),
        )
    }

    /// A change that the firmware makes to a row.
    pub fn store(&mut self, names: &str, value: f64) {
        if let Some(row) = self.lookup.row(names).filter(|_| self.flash_is_powered()) {
            self.state.flash.set(row, value);
        }
    }

    /// A host's write. The chip does not say when it drops one.
    pub fn program(&mut self, address: u16, bytes: &[u8]) {
        if !self.takes_writes() {
            return;
        }
        let profile = &self.lookup.profile;
        let old = self.state.flash.from(address);
        let changed = (address..=u16::MAX)
            .zip(old.iter().zip(bytes))
            .filter(|(_, (old, new))| old != new);
        let documented = |at: u16| {
            let rows = profile.placed().map(|(_, span)| span);
            (rows.chain(profile.chip.secret_ranges.iter().copied()))
                .chain(profile.image.chemistry_spans())
                .any(|span| span.contains(Address(at)))
        };
        let stray: Vec<u16> = changed
            .map(|(at, _)| at)
            .filter(|&at| !documented(at))
            .collect();
        self.state.stray_writes.extend(stray);
        self.state.flash.put(address, bytes);
    }

    pub fn takes_writes(&self) -> bool {
        self.state.failures.is_empty()
            && self.flash_is_powered()
            && !self.world.has_quirk("drop-writes")
    }

    fn flash_is_powered(&self) -> bool {
        let profile = &self.lookup.profile;
        let Some(limit) = &profile.roles.flash_voltage else {
            return true;
        };
        let supply = match self.lookup.front_end {
            FrontEnd::Reference if self.has_charger() => return true,
            // Only the cells between VC0 and VC5 count (SLUUBD3E 18.1.1).
            FrontEnd::Companion => {
                let lowest = (self.cell_map() & 0x1F).count_ones() as usize;
                self.sample.cells.iter().take(lowest).sum()
            }
            _ => self.sample.voltage(),
        };
        supply >= self.state.flash.number(limit)
    }
}
