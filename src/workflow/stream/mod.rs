//! Playing a FlashStream, with as many of the write path's guards as its bytes allow.

mod player;
mod review;

use std::path::PathBuf;

use serde::Serialize;

pub use review::Review;

use crate::bus::BusAddress;
use crate::device::{Device, UNKNOWN_CHIP, Watch};
use crate::effects::Effects;
use crate::error::{Code, Error, Result};
use crate::link::Link;
use player::Player;

/// What came of a stream.
#[derive(Debug, Clone, Default, Serialize)]
pub struct StreamReport {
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
pub fn play(device: &mut Device, review: &Review, effects: &Effects) -> Result<StreamReport> {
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
    let permit = review.permit(effects)?;
    let rules = device.profile.stream_rules();
    let mut player = Player::new(review, &device.link, rules.facts(), device.watch.clone())?;
    player.play_checks(&mut device.link)?;
    if let Some(write) = &review.settings {
        let mut script = |link: &mut Link, permit| player.play_rest(link, permit);
        player.report.backup = write.commit(device, effects, &mut script)?;
    } else if let Some(permit) = permit {
        if let Err(error) = player.play_rest(&mut device.link, permit) {
            if !player.has_changed() {
                // The stream may have entered the mode for writes, and done no more.
                device.uninterrupted(Device::leave_write_mode)?;
            }
            return Err(player.explain(error));
        }
        effects.warnings.extend(review.unproven());
    }
    if permit.is_some() {
        rules.check_after(device, player.report.backup.as_deref());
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
) -> Result<StreamReport> {
    let permit = review.permit(effects)?;
    let mut player = Player::new(review, link, UNKNOWN_CHIP.facts(), watch)?;
    player.play_checks(link)?;
    if let Some(permit) = permit {
        player
            .play_rest(link, permit)
            .map_err(|error| player.explain(error))?;
        effects.warnings.extend(review.unproven());
    }
    Ok(player.finish())
}
