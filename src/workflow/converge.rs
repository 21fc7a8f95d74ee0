//! Bringing a chip's memory to a goal and proving it, for a write and for its rollback alike.

use std::time::Duration;

use crate::device::{Device, UpdateMode};
use crate::error::{Code, Error, Result};
use crate::profile::{Kind, Memory, Profile, Security, Span};

/// Passes over the goal. A glitch costs one, and a reset in the middle another.
const PASSES: usize = 3;
/// TI's own software gives a flash write up to 240 ms before it reads back.
const SETTLE: Duration = Duration::from_millis(250);

/// The spans of `goal` that `known` does not match, lowest first. A parameter is written whole.
pub fn differing(profile: &Profile, goal: &Memory, known: &Memory) -> Vec<Span> {
    let bytes = goal.differing_from(known);
    let touches = |span: &Span| {
        span.addresses()
            .any(|address| bytes.byte(address).is_some())
    };
    let mut spans: Vec<Span> = profile
        .placed()
        .map(|(_, span)| span)
        .filter(|span| touches(span) && goal.get(*span).is_some())
        .collect();
    spans.extend(bytes.differing_from(&goal.only(spans.clone())).spans());
    spans.sort();
    spans
}

/// The rows whose 0 stands for a factory trim.
pub fn trims(profile: &Profile) -> Vec<Span> {
    profile
        .placed()
        .filter(|(parameter, _)| parameter.trim)
        .map(|(_, span)| span)
        .collect()
}

/// Reads trim rows as they are stored. The chip must be in CONFIG_UPDATE, and is checked to be
/// there still: after a reset they would read as the trims again.
pub fn read_stored(device: &mut Device, spans: Vec<Span>) -> Result<Memory> {
    let memory = device.read(spans.clone())?.only(spans);
    match device.update_mode()? {
        None | Some(UpdateMode::Inside) => Ok(memory),
        Some(_) => Err(Error::bad_reply(
            "the chip left CONFIG_UPDATE by itself; it may have reset",
        )),
    }
}

/// How a BQ769x2 is left once it holds the goal.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum End {
    Running,
    /// In CONFIG_UPDATE, for a burn to follow.
    Updating,
}

/// Work towards one goal.
pub struct Convergence<'a> {
    pub goal: &'a Memory,
    /// Bytes that a write may carry between changed ones.
    pub filler: &'a Memory,
    /// Whether any write has gone out.
    pub wrote: bool,
    /// Whether the chip's reset flag was clear at the end, so that it will show a later reset.
    pub shows_resets: bool,
    pub end: End,
}

impl<'a> Convergence<'a> {
    pub fn new(goal: &'a Memory, filler: &'a Memory, end: End) -> Self {
        Self {
            goal,
            filler,
            wrote: false,
            shows_resets: false,
            end,
        }
    }

    /// Writes what differs and reads it back. `known` is what the chip holds, where that is fresh
    /// and the chip is ready for writes. On failure a BQ769x2 stays in CONFIG_UPDATE.
    pub fn run(&mut self, device: &mut Device, known: Option<Memory>) -> Result<()> {
        let mut result = self.pass(device, known);
        for _ in 1..PASSES {
            match &result {
                Err(error) if error.allows_retry() => result = self.pass(device, None),
                _ => break,
            }
        }
        device.watch.done();
        result
    }

    fn pass(&mut self, device: &mut Device, known: Option<Memory>) -> Result<()> {
        let known = known.map_or_else(|| self.survey(device), Ok)?;
        let profile = device.profile.clone();
        let mut groups = device.group(
            &differing(&profile, self.goal, &known),
            self.goal,
            self.filler,
        );
        // Raising this limit can end all further writes, so it goes last; lowering it does no harm
        // late. The same goes for LOCK_CFG, by one of the manual's two accounts of it.
        let lock = profile.otp.as_ref().map(|otp| &otp.lock.parameter);
        let limit = profile
            .roles
            .flash_voltage
            .as_ref()
            .or(lock)
            .and_then(|limit| limit.address());
        groups.sort_by_key(|group| limit.is_some_and(|address| group.byte(address).is_some()));
        for (done, group) in groups.iter().enumerate() {
            device.watch.step("writing", done, groups.len())?;
            self.wrote = true;
            device.write_group(group)?;
            if !device.is_volatile() {
                // A block sent before the last is finished has landed in the wrong place on real
                // packs.
                device.uninterrupted(|device| confirm_flash(device, group))?;
            }
        }
        if device.is_volatile() {
            device.uninterrupted(|device| self.confirm_ram(device, &groups))
        } else {
            Ok(())
        }
    }

    /// Starts again from whatever state the chip is in now.
    fn survey(&self, device: &mut Device) -> Result<Memory> {
        device.await_restart()?;
        if device.is_volatile() {
            device.require(Security::FullAccess)?;
            device.set_updating(true)?;
        }
        read_stored(device, self.goal.spans())
    }

    fn confirm_ram(&mut self, device: &mut Device, groups: &[Memory]) -> Result<()> {
        let stored = read_stored(device, self.goal.spans())?;
        matches(device, self.goal, &stored)?;
        if self.end == End::Updating {
            return Ok(());
        }
        device.set_updating(false)?;
        // A reset on the way out would also leave CONFIG_UPDATE, and take every setting with it.
        let was_reset = device.update_mode()? == Some(UpdateMode::AfterReset);
        self.shows_resets = !was_reset;
        if !was_reset && device.security() < Security::FullAccess {
            return Ok(());
        }
        let unseen = trims(&device.profile)
            .into_iter()
            .filter(|&span| self.goal.is_zero(span));
        let sample = if was_reset {
            Some(self.goal)
        } else {
            groups.last()
        };
        let visible = sample.map_or(Memory::default(), |bytes| {
            bytes.differing_from(&self.goal.only(unseen))
        });
        let outside = device.read(visible.spans())?;
        matches(device, &visible, &outside)
    }
}

fn confirm_flash(device: &mut Device, group: &Memory) -> Result<()> {
    let mut back = device.read(group.spans())?;
    if !group.differing_from(&back).is_empty() {
        device.link.wait(SETTLE);
        back = device.read(group.spans())?;
    }
    matches(device, group, &back)
}

fn matches(device: &Device, goal: &Memory, back: &Memory) -> Result<()> {
    let Some((address, _)) = goal.differing_from(back).iter().next() else {
        return Ok(());
    };
    let what = match device
        .profile
        .placed()
        .find(|(_, span)| span.contains(address))
    {
        Some((parameter, _)) => match parameter
            .value(back)
            .filter(|_| parameter.kind != Kind::Secret)
        {
            Some(value) => format!("{} reads back as {value}", parameter.name),
            None => format!("{} reads back differently", parameter.name),
        },
        None => format!("{} reads back differently", device.place(address)),
    };
    let hint = match device.is_volatile() {
        true => "a chip with Security Settings.LOCK_CFG set ignores writes",
        false => {
            "a gauge drops writes without a word when its voltage sags or it is in permanent fail; \
             `gaugectl status` shows both"
        }
    };
    Err(Error::new(
        Code::Mismatch,
        format!("the chip did not keep a write: {what}"),
    )
    .hint(hint))
}
