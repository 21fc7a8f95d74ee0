//! Playing a FlashStream.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::Serialize;

use super::forecast::Forecast;
use super::outcome::Summary;
use super::{Job, Outcome, path_text};
use crate::effects::Files;
use crate::error::{Error, Result};
use crate::files;
use crate::formats::flashstream::Stream;
use crate::link::Link;
use crate::profile::{self, Profile};
use crate::session::Session;
use crate::workflow::stream::{Read, Review, play, play_unidentified};

/// It is no [`ChipJob`](super::ChipJob), because the chip may have no profile, or be in ROM mode.
pub struct PlayStream {
    path: PathBuf,
    stream: Stream,
}

/// What came of a stream.
#[derive(Debug, Serialize)]
pub struct StreamReport {
    /// Whether a line that changes the chip was sent, or on a dry run would be.
    pub changed: bool,
    /// How many lines were played, and how many of them were compares.
    played: usize,
    pub compared: usize,
    /// What each `R:` line gave.
    pub reads: Vec<Read>,
    /// Set where the settings were also saved before and read back after.
    #[serde(serialize_with = "path_text")]
    pub backup: Option<PathBuf>,
    pub steps: usize,
    rom_mode: bool,
    pub dry_run: bool,
}

impl PlayStream {
    pub fn file(path: &Path) -> Result<Self> {
        Ok(Self {
            path: path.into(),
            stream: files::read_stream(path)?,
        })
    }

    /// The chip that the user names, or else the one that the stream was made for.
    fn named(&self, session: &mut Session) -> Result<Option<Arc<Profile>>> {
        let own = || profile::builtin(self.stream.chip.as_deref()?).ok();
        Ok(session.named_profile(None)?.or_else(own))
    }
}

impl Job for PlayStream {
    type Report = StreamReport;

    fn files(&self) -> Files {
        Files::reading([&self.path])
    }

    fn check_step(&self, session: &mut Session, forecast: &mut Forecast) -> Result<()> {
        let review = Review::unasked(&self.stream, self.named(session)?)?;
        if review.rom.is_some_and(|rom| rom.from_start) {
            return Err(Error::usage(
                "a step's chip has been identified, so it is not in ROM mode",
            ));
        }
        forecast.step.irreversible.extend(review.acts());
        Ok(())
    }

    fn execute(&self, session: &mut Session) -> Outcome<StreamReport> {
        let named = self.named(session)?;
        let effects = session.effects();
        let review = Review::of(&self.stream, named.clone(), &effects)?;
        // The boot ROM would take the questions of an identification for flash commands.
        let is_in_rom = review.rom.is_some_and(|rom| rom.from_start);
        let played = if !is_in_rom && (named.is_some() || review.needs_identification()) {
            play(session.device(named)?, &review, &effects)?
        } else {
            let address = session.options.address.filter(|_| !is_in_rom);
            let mut link = Link::new(session.open_bus()?, address.unwrap_or(review.address));
            link.use_pec(review.is_smbus() && !session.options.no_pec);
            play_unidentified(&mut link, &review, &effects, session.watch())?
        };
        Ok(StreamReport {
            changed: played.changed,
            played: played.played,
            compared: played.compared,
            reads: played.reads,
            backup: played.backup,
            steps: self.stream.steps.len(),
            rom_mode: review.rom.is_some(),
            dry_run: effects.is_dry_run(),
        })
    }

    fn summarize(report: &StreamReport) -> Summary {
        Summary::changed(report.changed)
    }
}
