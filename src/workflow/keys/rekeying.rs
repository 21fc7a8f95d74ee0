//! Bringing a chip's keys to a goal and proving them, for a change and for its rollback alike.

use super::Proof;
use crate::device::{Device, RAM_LOST, Response, Route, UpdateMode};
use crate::effects::Effects;
use crate::error::{Code, Error, Result};
use crate::keys::{Keys, Sha1Key};
use crate::profile::{Memory, Security};
use crate::workflow::auth::which_key;
use crate::workflow::backup::KeyChange;
use crate::workflow::write::{Plan, verdict};

/// One for each route and byte order of the SHA-1 key, and one for a glitch.
const PASSES: usize = 5;

/// The byte orders in which a chip might take a SHA-1 key, as masks on a byte's place: as written,
/// reversed, each four bytes reversed, and the fours in reverse.
const ORDERS: [usize; 4] = [0, 15, 3, 12];

fn reordered(key: &Sha1Key, order: usize) -> Sha1Key {
    std::array::from_fn(|at| key[(at ^ order) % 16])
}

/// A key in each of those orders.
pub fn orders(key: &Sha1Key) -> [Sha1Key; 4] {
    ORDERS.map(|order| reordered(key, order))
}

/// A change of keys that has its backup.
pub struct Rekeying {
    pub change: KeyChange,
    /// Where keys are settings, what the chip is to hold beneath them.
    pub base: Memory,
    /// How the chip answered before, where its SHA-1 key is not known.
    pub unknown_sha1: Option<Response>,
    pub effects: Effects,
}

/// What the passes have learnt about handing this chip a SHA-1 key.
struct Sha1Way {
    order: usize,
    route: Route,
}

impl Rekeying {
    /// Makes the change and proves it, or else takes it back.
    pub fn run(&self, device: &mut Device, proof: Proof) -> Result<()> {
        let KeyChange { before, after } = &self.change;
        let mut way = Sha1Way {
            order: 0,
            route: Route::ManufacturerInput,
        };
        let Err(cause) = self.converge(device, after, proof, &mut way) else {
            return Ok(());
        };
        let rollback = device.uninterrupted(|device| {
            (self.converge(device, before, Proof::ReadBack, &mut way))
                .inspect_err(|_| self.keep_open_if_lost(device))?;
            match self.unknown_sha1 {
                Some(old) if device.respond(old.challenge)? != old => Err(Error::new(
                    Code::Mismatch,
                    "the old SHA-1 key is not known, so it cannot be put back",
                )),
                _ => Ok(()),
            }
        });
        let backup = self.effects.restoring.clone().unwrap_or_default();
        if rollback.is_err() && matches!(device.update_mode(), Ok(Some(UpdateMode::AfterReset))) {
            let message = format!("{RAM_LOST}; the backup is {}", backup.display());
            return Err(Error::new(Code::MayBeChanged, message)
                .hint("check its supply, then write its settings and keys again"));
        }
        Err(verdict(device, cause, rollback, &backup))
    }

    fn converge(
        &self,
        device: &mut Device,
        goal: &Keys,
        proof: Proof,
        way: &mut Sha1Way,
    ) -> Result<()> {
        let mut result = self.pass(device, goal, proof, way);
        for _ in 1..PASSES {
            match &result {
                Err(error) if error.allows_retry() => {
                    device.await_restart()?;
                    result = self.pass(device, goal, proof, way);
                }
                _ => break,
            }
        }
        result
    }

    /// The SHA-1 key comes last: where the old one is not known, it is the step with no way back.
    fn pass(
        &self,
        device: &mut Device,
        goal: &Keys,
        proof: Proof,
        way: &mut Sha1Way,
    ) -> Result<()> {
        device.watch.check()?;
        let KeyChange { before, after } = &self.change;
        let sha1 = goal
            .authentication
            .filter(|_| after.authentication != before.authentication);
        let stored = goal.with_authentication(sha1.map(|key| reordered(&key, way.order)));
        self.store(device, goal, &stored)?;
        read_back(device, goal)?;
        if proof == Proof::Unseal {
            device.seal_and_reopen(Security::FullAccess)?;
        }
        if device.update_mode()? == Some(UpdateMode::AfterReset) {
            self.store(device, goal, &stored)?;
            read_back(device, goal)?;
        }
        let Some((key, sent)) = sha1.zip(stored.authentication) else {
            return Ok(());
        };
        if !device.keys_are_settings() {
            // A chip may refuse a route that it lacks.
            (device.write_sha1_key(&sent, way.route))
                .inspect_err(|_| way.route = way.route.other())?;
        }
        match which_key(device, &orders(&key))?
            .0
            .and_then(|at| ORDERS.get(at))
        {
            Some(0) => return Ok(()),
            Some(order) => way.order ^= order,
            None => way.route = way.route.other(),
        }
        let message = "the chip does not answer a challenge with the SHA-1 key that it was given";
        Err(Error::new(Code::Mismatch, message))
    }

    /// Writes what differs. `stored` is `goal` with its SHA-1 key in the chip's order.
    fn store(&self, device: &mut Device, goal: &Keys, stored: &Keys) -> Result<()> {
        if device.keys_are_settings() {
            let mut wanted = self.base.clone();
            wanted.overlay(&device.keys_as_memory(stored)?);
            Plan::read(device, wanted)?.commit(device, &self.effects)?;
        } else {
            let held = device.held_keys()?;
            device.write_keys(goal, &held)?;
        }
        device.adopt_keys(goal);
        Ok(())
    }

    /// Sealing a chip whose keys are in neither file would lock its owner out.
    fn keep_open_if_lost(&self, device: &mut Device) {
        let KeyChange { before, after } = &self.change;
        let is_known = |held: Keys| {
            held.differing_from(before)
                .differing_from(after)
                .names()
                .is_empty()
        };
        if !device.held_keys().is_ok_and(is_known) && device.security() > Security::Sealed {
            device.keep_open(Security::FullAccess);
            device.warn(
                "the chip is left open, because its keys are in doubt; do not seal or reset it \
                 before `gaugectl restore` has succeeded",
            );
        }
    }
}

fn read_back(device: &mut Device, goal: &Keys) -> Result<()> {
    let held = device.held_keys()?;
    match goal
        .with_authentication(None)
        .differing_from(&held)
        .names()
        .first()
    {
        None => Ok(()),
        Some(name) => Err(Error::new(
            Code::Mismatch,
            format!("the chip did not keep a write: the {name} key reads back differently"),
        )
        .hint(
            "a gauge drops writes without a word when its voltage sags or it is in permanent fail; \
             `gaugectl status` shows both",
        )),
    }
}
