//! `stream`: playing a FlashStream.

use std::path::PathBuf;

use clap::Args;

use super::line::Preview;
use super::output::NOTHING_WRITTEN;
use super::table::{count, paragraph};
use super::{Output, Session};
use crate::error::{Error, Result};
use crate::files;
use crate::link::Link;
use crate::profile;
use crate::workflow::stream::{Review, play, play_unidentified};

/// Play a FlashStream, after checking all of it
#[derive(Debug, Clone, Args)]
#[command(after_help = "Example:\n  gaugectl --bus i2c:1 stream golden.gm.fs")]
pub struct Play {
    /// A .gm.fs, .df.fs or .bq.fs file
    file: PathBuf,
}

impl Play {
    pub fn check(&self, preview: &mut Preview) -> Result<()> {
        let path = preview.file(&self.file)?;
        let stream = files::read_stream(&path)?;
        let review = Review::unasked(&stream, Some(preview.profile.clone()))?;
        if review.rom.is_some_and(|rom| rom.from_start) {
            return Err(Error::usage(
                "a step's chip has been identified, so it is not in ROM mode",
            ));
        }
        preview.needs.irreversible.extend(review.acts());
        Ok(())
    }

    pub fn run(&self, session: &mut Session) -> Result<Output> {
        let path = session.path(&self.file);
        let stream = files::read_stream(&path)?;
        let own = || profile::builtin(stream.chip.as_deref()?).ok();
        let (named, effects) = (session.named_profile(None)?.or_else(own), session.effects());
        let review = Review::of(&stream, named.clone(), &effects)?;
        // The boot ROM would take the questions of an identification for flash commands.
        let is_in_rom = review.rom.is_some_and(|rom| rom.from_start);
        let report = if !is_in_rom && (named.is_some() || review.needs_identification()) {
            play(session.device_as(named)?, &review, &effects)?
        } else {
            let address = session.options.address.filter(|_| !is_in_rom);
            let mut link = Link::new(session.open_bus()?, address.unwrap_or(review.address));
            link.use_pec(review.is_smbus() && !session.options.no_pec);
            let watch = session.watch.clone();
            play_unidentified(&mut link, &review, &effects, watch)?
        };
        let reads = report.reads.iter();
        let mut text: String = reads
            .map(|read| paragraph(&format!("Line {}: {}", read.line, read.bytes)))
            .collect();
        let (steps, compares) = (
            count(stream.steps.len(), "step"),
            count(report.compared, "compare"),
        );
        text += &paragraph(&match (effects.is_dry_run(), &report.backup) {
            (true, _) => format!(
                "Would play {steps}; {compares} before the first change held. {NOTHING_WRITTEN}"
            ),
            (false, None) => format!("Played {steps}; {compares} held."),
            (false, Some(_)) => format!(
                "Played {steps}; {compares} held, and the settings read back. They live in RAM and \
                 are lost on reset."
            ),
        });
        let backup = report
            .backup
            .as_ref()
            .map(|path| path.display().to_string());
        Ok(Output::new(text)
            .with_all(&report)
            .with("backup", backup)
            .with("steps", stream.steps.len())
            .with("rom_mode", review.rom.is_some())
            .with("dry_run", effects.is_dry_run()))
    }
}
