//! Playing a FlashStream, with as many of the write path's guards as its bytes allow.

mod player;
mod review;

use std::path::PathBuf;

use serde::Serialize;

pub use review::Review;

use super::write::Plan;
use crate::bus::BusAddress;
use crate::device::{Device, UpdateMode, Watch};
use crate::effects::Effects;
use crate::error::{Code, Error, Result};
use crate::link::Link;
use player::Player;

/// What came of a stream.
#[derive(Debug, Clone, Default, Serialize)]
pub struct Report {
    /// Whether a line that changes the chip was sent, or on a dry run would be.
    pub changed: bool,
    /// How many lines were played, and how many of them were compares.
    pub played: usize,
    pub compared: usize,
    /// What each `R:` line gave.
    pub reads: Vec<Read>,
    /// Set where the settings were also saved before and read back after.
    #[serde(skip)]
    pub backup: Option<PathBuf>,
}

/// The reply to an `R:` line.
#[derive(Debug, Clone, Serialize)]
pub struct Read {
    pub line: usize,
    pub bytes: String,
}

/// Plays a stream on a chip that has been identified.
pub fn play(device: &mut Device, review: &Review, effects: &Effects) -> Result<Report> {
    let usual = BusAddress::new(device.profile.chip.address);
    if ![usual, Some(device.link.address)].contains(&Some(review.address)) {
        let message = format!(
            "{} is for a chip at {}, and this {} is at {}",
            review.stream.origin,
            review.address,
            device.profile.name(),
            device.link.address
        );
        return Err(Error::new(Code::WrongChip, message).hint("nothing was written"));
    }
    let (watch, is_monitor) = (device.watch.clone(), device.is_volatile());
    let mut player = Player::new(review, &device.link, is_monitor, watch)?;
    player.checks(&mut device.link)?;
    if let Some(wanted) = &review.settings {
        let mut plan = Plan::read(device, wanted.clone())?;
        player.report.backup = plan.commit_by(device, effects, |d| player.rest(&mut d.link))?;
    } else if !effects.dry_run {
        let played = player.rest(&mut device.link);
        if let Err(error) = played {
            if is_monitor && !player.has_changed() {
                // The stream may have entered CONFIG_UPDATE, and no more.
                device.uninterrupted(|device| device.set_updating(false))?;
            }
            return Err(player.verdict(error));
        }
        device.warnings.extend(review.unproven());
    }
    if !effects.dry_run && device.update_mode().ok().flatten() == Some(UpdateMode::Inside) {
        device.warn(
            "the stream leaves the chip in CONFIG_UPDATE, where its FETs are off, and may be cut \
             off; `gaugectl command EXIT_CFGUPDATE` leaves that mode",
        );
    }
    Ok(player.finish())
}

/// Plays a stream on a chip that has no profile or is in ROM mode, so that only the stream's own
/// compare lines tell what it is.
pub fn play_unidentified(
    link: &mut Link,
    review: &Review,
    effects: &Effects,
    watch: Watch,
) -> Result<Report> {
    let mut player = Player::new(review, link, false, watch)?;
    player.checks(link)?;
    if !effects.dry_run {
        player.rest(link).map_err(|error| player.verdict(error))?;
        effects.warnings.extend(review.unproven());
    }
    Ok(player.finish())
}
