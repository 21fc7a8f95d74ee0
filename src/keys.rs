//! A chip's keys in memory: wiped when dropped, and never shown.

use std::fmt;

use serde::{Deserialize, Serialize};
use zeroize::{Zeroize, Zeroizing};

/// The two words of an access key, in the order sent.
pub type Key = [u16; 2];
/// A SHA-1 key, most significant byte first.
pub type Sha1Key = [u8; 16];

/// Some or all of one unit's keys.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Keys {
    pub unseal: Option<Key>,
    pub full_access: Option<Key>,
    /// Clears a bq20z45's permanent fail.
    pub pf_clear: Option<Key>,
    pub authentication: Option<Sha1Key>,
}

impl Keys {
    /// What TI ships every chip with.
    pub fn factory() -> Self {
        Self {
            unseal: Some([0x0414, 0x3672]),
            full_access: Some([0xFFFF, 0xFFFF]),
            pf_clear: Some([0x2673, 0x1712]),
            authentication: Some(0x0123_4567_89AB_CDEF_FEDC_BA98_7654_3210_u128.to_be_bytes()),
        }
    }

    /// The keys of two words, each with its name in a keys file.
    pub fn pairs(&self) -> [(&'static str, Option<Key>); 3] {
        [
            ("unseal", self.unseal),
            ("full_access", self.full_access),
            ("pf_clear", self.pf_clear),
        ]
    }

    /// These keys, with `others` filling the gaps.
    pub fn or(&self, others: &Self) -> Self {
        Self {
            unseal: self.unseal.or(others.unseal),
            full_access: self.full_access.or(others.full_access),
            pf_clear: self.pf_clear.or(others.pf_clear),
            authentication: self.authentication.or(others.authentication),
        }
    }

    /// Those of these keys that `held` does not match.
    pub fn differing_from(&self, held: &Self) -> Self {
        fn unlike<T: PartialEq>(ours: Option<T>, theirs: Option<T>) -> Option<T> {
            if ours == theirs { None } else { ours }
        }
        Self {
            unseal: unlike(self.unseal, held.unseal),
            full_access: unlike(self.full_access, held.full_access),
            pf_clear: unlike(self.pf_clear, held.pf_clear),
            authentication: unlike(self.authentication, held.authentication),
        }
    }

    /// The same keys with another SHA-1 key, or none.
    pub fn with_authentication(&self, authentication: Option<Sha1Key>) -> Self {
        Self {
            authentication,
            ..*self
        }
    }

    /// The names of the keys that are there.
    pub fn names(&self) -> Vec<&'static str> {
        let pairs = self.pairs().into_iter();
        (pairs.filter_map(|(name, key)| key.map(|_| name)))
            .chain(self.authentication.map(|_| "authentication"))
            .collect()
    }
}

impl Drop for Keys {
    fn drop(&mut self) {
        self.unseal.zeroize();
        self.full_access.zeroize();
        self.pf_clear.zeroize();
        self.authentication.zeroize();
    }
}

impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Keys").field(&self.names()).finish()
    }
}

/// What a keys file gives.
#[derive(Clone)]
pub enum KeyFile {
    /// The same keys for every unit.
    Fixed(Keys),
    /// A secret from which each unit's keys derive.
    Master {
        secret: Zeroizing<Vec<u8>>,
        /// Stands in for the unit's own identity, where that has changed since it was keyed.
        identity: Option<Vec<u8>>,
    },
}
