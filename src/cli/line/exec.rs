//! `exec` and `wait`: the steps that only a recipe has.

use std::path::Path;
use std::time::Duration;

use clap::Args;

use super::Preview;
use crate::cli::Session;
use crate::device::Watch;
use crate::error::Result;
use crate::formats::template::Values;
use crate::formats::time::duration;
use crate::workflow::line::program::{self, Call};

/// Run a program, with no shell; the unit fails if it does
#[derive(Debug, Clone, Args)]
pub struct Exec {
    /// How long it may take before it is killed
    #[arg(long, default_value = "30s", value_parser = duration)]
    timeout: Duration,
    #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM")]
    words: Vec<String>,
}

impl Exec {
    pub fn check(&self, preview: &mut Preview) -> Result<()> {
        self.words
            .first()
            .map_or(Ok(()), |name| check_program(name, preview))
    }

    /// Gives the last line that the program printed.
    pub fn run(&self, folder: &Path, values: &Values, watch: &Watch) -> Result<String> {
        let (words, timeout) = (&self.words, self.timeout);
        Call {
            words,
            folder,
            values,
            timeout,
        }
        .run(watch)
    }
}

/// Makes sure that a program is there. One that is kept with the recipe is one of its files.
pub fn check_program(name: &str, preview: &mut Preview) -> Result<()> {
    let path = program::find(name, &preview.session.folder)?;
    let is_small = path.metadata().is_ok_and(|about| about.len() < 1 << 20);
    if is_small && name.contains(std::path::is_separator) && Path::new(name).is_relative() {
        preview.file(Path::new(name))?;
    }
    Ok(())
}

/// Let time pass, as for a supply to settle
#[derive(Debug, Clone, Args)]
pub struct Wait {
    #[arg(value_parser = duration)]
    time: Duration,
}

impl Wait {
    /// Waits by the chip's clock, so that a simulated one sees the time pass.
    pub fn run(&self, session: &mut Session) -> Result<()> {
        let device = session.device()?;
        let watch = device.watch.clone();
        self.in_slices(&watch, |slice| device.link.wait(slice))
    }

    /// Waits where there is no chip any more.
    pub fn run_alone(&self, watch: &Watch) -> Result<()> {
        self.in_slices(watch, std::thread::sleep)
    }

    fn in_slices(&self, watch: &Watch, mut wait: impl FnMut(Duration)) -> Result<()> {
        let mut left = self.time;
        while !left.is_zero() {
            watch.check()?;
            let slice = left.min(Duration::from_millis(100));
            wait(slice);
            left -= slice;
        }
        Ok(())
    }
}
