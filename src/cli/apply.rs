//! `apply` and `set`: the same write, from a file or from the command line.

use std::path::PathBuf;

use clap::Args;

use super::line::Preview;
use super::options::Kinds;
use super::{Output, Session, changes};
use crate::error::Result;
use crate::formats::Settings;
use crate::workflow::apply::apply;
use crate::workflow::target::Target;

/// Make the chip match a settings file, export or image
#[derive(Debug, Clone, Args)]
#[command(after_help = "Example:\n  gaugectl --bus i2c:1 apply golden.toml")]
pub struct Apply {
    /// A .toml, .gg.csv, .gg, .srec or .bin file
    pub file: PathBuf,
    #[command(flatten)]
    pub kinds: Kinds,
}

impl Apply {
    pub fn check(&self, preview: &mut Preview) -> Result<()> {
        let settings = preview.settings(&self.file)?;
        preview.write(&settings, &self.kinds.selection()?)
    }

    pub fn run(&self, session: &mut Session) -> Result<Output> {
        let (selection, effects) = (self.kinds.selection()?, session.effects());
        let (device, settings) = session.device_for(&self.file, &selection)?;
        let report = apply(device, &settings, &selection, &effects)?;
        Ok(changes::render_write(
            &report,
            effects.is_dry_run(),
            device.storage() == crate::device::Storage::Ram,
        ))
    }
}

/// Write parameters by name
#[derive(Debug, Clone, Args)]
#[command(after_help = "Example:\n  \
    gaugectl --bus i2c:1 --chip bq769142 set COV:Threshold=4.25V \\\n    \
    'DA Configuration.TINT_EN=on'")]
pub struct Set {
    /// A value carries its unit; raw:84 is the stored number
    #[arg(required = true, value_name = "NAME=VALUE")]
    pub assignments: Vec<String>,
    #[command(flatten)]
    pub kinds: Kinds,
}

impl Set {
    pub fn check(&self, preview: &mut Preview) -> Result<()> {
        let settings = Settings::from_assignments(&preview.profile, &self.assignments);
        preview.write(&settings, &self.kinds.selection()?)
    }

    pub fn run(&self, session: &mut Session) -> Result<Output> {
        let (selection, effects, profile) = (
            self.kinds.selection()?,
            session.effects(),
            session.profile_on_bus()?,
        );
        let settings = Settings::from_assignments(&profile, &self.assignments);
        Target::new(&profile, &settings, &selection).precheck(&session.warnings)?;
        let device = session.device()?;
        let report = apply(device, &settings, &selection, &effects)?;
        Ok(changes::render_write(
            &report,
            effects.is_dry_run(),
            device.storage() == crate::device::Storage::Ram,
        ))
    }
}
