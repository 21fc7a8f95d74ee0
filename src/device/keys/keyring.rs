//! The keys that may open a chip, and what has come of trying them.

use zeroize::Zeroize;

use crate::device::Device;
use crate::error::Result;
use crate::keys::{Key, KeyFile, Keys, Sha1Key};
use crate::profile::{Command, Security};

#[derive(Default)]
pub(in crate::device) struct Keyring {
    /// A file whose keys have not been needed yet.
    pending: Option<KeyFile>,
    /// The likeliest first.
    sets: Vec<Keys>,
    /// Keys that the chip has taken or shown, by the state that they lead to.
    known: Vec<(Security, Key)>,
    refused: Vec<(Security, Key)>,
    /// The key that last unsealed it.
    pub unsealed_by: Option<Key>,
    /// The identity that the keys in use derive from.
    pub identity: Option<Vec<u8>>,
}

fn key_to(step: Security, keys: &Keys) -> Option<Key> {
    match step {
        Security::FullAccess => keys.full_access,
        _ => keys.unseal,
    }
}

impl Keyring {
    pub fn is_given(&self) -> bool {
        self.pending.is_some() || !self.sets.is_empty()
    }

    pub fn has(&self, step: Security) -> bool {
        self.sets.iter().any(|keys| key_to(step, keys).is_some())
    }

    pub fn may_open(&self, step: Security) -> bool {
        let pending = self.pending.as_ref().is_some_and(|file| match file {
            KeyFile::Fixed(keys) => key_to(step, keys).is_some(),
            KeyFile::Master { .. } => true,
        });
        pending || !self.untried(step).is_empty()
    }

    /// The keys to this state that the chip has not refused, each once.
    pub fn untried(&self, step: Security) -> Vec<Key> {
        let keys = self.sets.iter().filter_map(|keys| key_to(step, keys));
        let fresh = keys.filter(|&key| !self.refused.contains(&(step, key)));
        Vec::from_iter(indexmap::IndexSet::<Key>::from_iter(fresh))
    }

    pub fn is_known(&self, step: Security, key: Key) -> bool {
        self.known.contains(&(step, key))
    }

    pub fn accepted(&mut self, step: Security, key: Key) {
        self.known.push((step, key));
        self.sets
            .sort_by_key(|keys| key_to(step, keys) != Some(key));
        if step == Security::Unsealed {
            self.unsealed_by = Some(key);
        }
    }

    pub fn rejected(&mut self, step: Security, key: Key) {
        self.refused.push((step, key));
    }

    /// Notes the keys that the chip has just shown. This does not allow opening it with them.
    pub fn shown(&mut self, held: &Keys) {
        for step in [Security::Unsealed, Security::FullAccess] {
            self.known.extend(key_to(step, held).map(|key| (step, key)));
        }
        self.refused.clear();
    }

    pub fn clears_failure_with(&self, word: u16) -> bool {
        (self.sets.iter()).any(|keys| keys.pf_clear.is_some_and(|key| key.contains(&word)))
    }
}

impl Drop for Keyring {
    fn drop(&mut self) {
        for (_, key) in self.known.iter_mut().chain(&mut self.refused) {
            key.zeroize();
        }
        self.unsealed_by.zeroize();
    }
}

impl Device {
    /// Lets [`Device::require`] open the chip with these keys, when it has to.
    pub(crate) fn use_keys(&mut self, file: KeyFile) {
        self.access.keys.pending = Some(file);
    }

    /// Whether the user has allowed the chip to be opened.
    pub(crate) fn has_keys(&self) -> bool {
        self.access.keys.is_given()
    }

    /// Turns the file into this unit's keys.
    pub(in crate::device) fn resolve_keys(&mut self) -> Result<()> {
        if let Some(file) = self.access.keys.pending.clone() {
            let keys = self.keys_from(&file)?;
            self.access.keys.pending = None;
            self.access.keys.sets.insert(0, keys);
        }
        Ok(())
    }

    /// Adds keys to try after the others, where a change of keys leaves either possible.
    pub(crate) fn add_spare_keys(&mut self, keys: &Keys) {
        self.access.keys.sets.push(keys.clone());
    }

    /// Makes these the keys to try first, because the chip now holds them.
    pub(crate) fn adopt_keys(&mut self, keys: &Keys) {
        let ring = &mut self.access.keys;
        if let Some(KeyFile::Fixed(given)) = ring.pending.take() {
            ring.sets.insert(0, given);
        }
        ring.sets.insert(0, keys.clone());
        ring.unsealed_by = None;
    }

    /// The keys in use, or `None` if none were given.
    pub(crate) fn keys(&mut self) -> Result<Option<Keys>> {
        self.resolve_keys()?;
        let sets = self.access.keys.sets.iter().cloned();
        Ok(sets.reduce(|likelier, keys| likelier.or(&keys)))
    }

    /// The SHA-1 key in use.
    pub(crate) fn sha1_key(&mut self) -> Result<Option<Sha1Key>> {
        Ok(self.keys()?.and_then(|keys| keys.authentication))
    }

    /// A command as this unit takes it. On some chips, clearing a permanent fail takes a key.
    pub(crate) fn with_unit_key(&mut self, command: &Command) -> Result<Command> {
        let mut command = command.clone();
        if self.key_facts().has_pf_clear_key
            && command.then.map(|then| [command.code, then]) == Keys::factory().pf_clear
            && let Some(key) = self.keys()?.and_then(|keys| keys.pf_clear)
        {
            if Some(key) != Keys::factory().pf_clear {
                self.check_harmless(key, "pf_clear")?;
            }
            (command.code, command.then) = (key[0], Some(key[1]));
        }
        Ok(command)
    }
}
