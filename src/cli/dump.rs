//! `dump`: the chip's settings, to a file or the screen.

use std::path::PathBuf;

use clap::Args;

use super::line::Preview;
use super::options::Kinds;
use super::table::{count, paragraph};
use super::{Output, Session};
use crate::error::{Error, Result};
use crate::files::{self, Readers};
use crate::formats::{self, FileFormat, Snapshot};
use crate::profile::Kind;
use crate::workflow::read;

/// Save the chip's settings
#[derive(Debug, Clone, Args)]
#[command(after_help = "Example:\n  gaugectl --bus i2c:1 dump -o pack.gg.csv")]
pub struct Dump {
    /// The format follows the extension: .toml, .gg.csv, .gg, .srec or .bin
    /// [default: TOML on standard output]
    #[arg(short, long, value_name = "FILE")]
    pub output: Option<PathBuf>,
    #[command(flatten)]
    pub kinds: Kinds,
}

impl Dump {
    pub fn check(&self, preview: &mut Preview) -> Result<()> {
        self.kinds.selection()?;
        (self.output.iter()).try_for_each(|path| FileFormat::of(path).and(preview.output(path)))
    }

    pub fn run(&self, session: &mut Session) -> Result<Output> {
        let path = self.output.as_deref().map(|path| session.path(path));
        let format = path
            .as_deref()
            .map_or(Ok(FileFormat::Toml), FileFormat::of)?;
        let (mut selection, secrets) = (self.kinds.selection()?, self.kinds.shows_secrets());
        // An export records the whole unit, as TI's does; applying it picks the kinds. A TOML file
        // writes all that it names, so it holds only what carries over.
        if format.is_export() {
            selection
                .include
                .extend([Kind::Calibration, Kind::Identity, Kind::History]);
        }
        let device = session.device()?;
        let (profile, answer) = (device.profile.clone(), device.answer);
        let (parameters, memory) = match format.is_image() {
            true if device.storage() == crate::device::Storage::Ram
                || profile.chip.memory.is_none() =>
            {
                return Err(Error::usage(format!(
                    "a {} has no flat data flash to make an image of",
                    profile.name()
                ))
                .hint("dump to .toml, .gg.csv or .gg"));
            }
            true => (Vec::new(), read::image(device, &selection)?),
            false => read::parameters(device, &selection)?,
        };
        let snapshot = Snapshot {
            profile: &profile,
            memory: &memory,
            parameters: &parameters,
            device: Some(answer.device),
            firmware: Some(answer.firmware),
            build: answer.build,
            secrets,
            created: jiff::ZonedDateTime::now(),
        };
        let bytes = formats::write(format, &snapshot)?;
        let rows = parameters.iter().map(|p| {
            Output::default()
                .with("name", &p.name)
                .with_all(p.value(&memory))
                .fields
        });
        let output = Output::default().with("parameters", rows.collect::<Vec<_>>());
        let Some(path) = path else {
            return Ok(Output {
                text: String::from_utf8_lossy(&bytes).into_owned(),
                ..output
            });
        };
        files::write(
            &path,
            &bytes,
            if secrets {
                Readers::Owner
            } else {
                Readers::Anyone
            },
        )?;
        let blanked = if secrets || profile.secret_spans().is_empty() {
            ""
        } else {
            ", with its keys blanked"
        };
        let what = if format.is_image() {
            format!("the data flash{blanked}")
        } else {
            count(parameters.len(), "parameter")
        };
        let text = paragraph(&format!("Saved {what} to {}", path.display()));
        Ok(Output { text, ..output }.with("file", path.display().to_string()))
    }
}
