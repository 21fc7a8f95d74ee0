//! The ChemID and the signature that a gauge works out from the tables in its flash.
//!
//! TI's tables are not open, so a new chip has none, and answers with fixed numbers until it gets
//! some. A bq78350 signs its tables with their sum, as two real packs show. The algorithm of the
//! bq40z gauges is not published. So the model believes the signature that it finds stored when it
//! first sees a set of tables, unless that signature belongs to other tables.

use std::collections::BTreeMap;

use super::chip::Chip;
use super::lookup::FrontEnd;
use super::number;
use crate::profile::{Span, Type};

/// Set in a signature that differs from the one stored in flash.
const MISMATCH: u16 = 0x8000;
const ID_WITHOUT_TABLES: u16 = 0x0100;

/// The signature of each set of tables that the chip has seen, by the checksum of the tables.
pub type Signatures = BTreeMap<u32, u16>;

fn checksum(tables: &[u8]) -> u32 {
    let step = |sum: u32, &byte: &u8| sum.wrapping_mul(31).wrapping_add(byte.into());
    tables.iter().fold(0, step)
}

impl Chip<'_> {
    pub fn chem_id(&self) -> u16 {
        let layout = &self.lookup.profile.image;
        let is_stored = layout.stored_id.is_some() || self.tables().is_some();
        let place = layout.id_span().filter(|_| is_stored);
        place.map_or(ID_WITHOUT_TABLES, |place| self.word(place))
    }

    /// The signature as the chip reports it, compared with the stored one.
    pub fn chemistry_signature(&self) -> u16 {
        let layout = &self.lookup.profile.image;
        let computed = match (self.tables(), &layout.stored_signature) {
            (Some(tables), _) => self.sign(&tables) & !MISMATCH,
            (None, Some(row)) => row.default.int().unwrap_or_default() as u16,
            (None, None) => return 0,
        };
        if self.stored_signature() == Some(computed) {
            computed
        } else {
            computed | MISMATCH
        }
    }

    /// Takes the stored signature for that of the tables, if both are new.
    pub fn learn_signature(&mut self) {
        let Some((tables, stored)) = self.tables().zip(self.stored_signature()) else {
            return;
        };
        let known = self.state.signatures.get_or_insert_default();
        let is_signature = (1..MISMATCH).contains(&stored);
        if is_signature && !known.values().any(|&signature| signature == stored) {
            known.entry(checksum(&tables)).or_insert(stored);
        }
    }

    fn sign(&self, tables: &[u8]) -> u16 {
        if self.lookup.front_end == FrontEnd::Companion {
            let add = |sum: u16, &byte: &u8| sum.wrapping_add(byte.into());
            return tables.iter().fold(0, add);
        }
        let checksum = checksum(tables);
        let known = self.state.signatures.as_ref();
        let known = known.and_then(|signatures| signatures.get(&checksum));
        known.copied().unwrap_or(checksum as u16)
    }

    fn tables(&self) -> Option<Vec<u8>> {
        let block = self.lookup.profile.image.chemistry?;
        let bytes = self.state.flash.get(block.first.0, block.len(), 0);
        let is_erased = bytes.iter().all(|&byte| byte == super::flash::ERASED);
        (!is_erased).then_some(bytes)
    }

    fn stored_signature(&self) -> Option<u16> {
        Some(self.word(self.lookup.profile.image.signature_span()?))
    }

    fn word(&self, place: Span) -> u16 {
        let bytes = self.state.flash.get(place.first.0, 2, 0);
        number::decode(&bytes, Type::Hex(2), self.lookup.profile.chip.encoding()) as u16
    }
}
