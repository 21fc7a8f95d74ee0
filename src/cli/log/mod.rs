//! `log`: readings over time, as CSV and as a plot.

mod columns;
mod plot;

use std::fs::File;
use std::io::Write;
use std::num::NonZeroU64;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;

use super::line::Preview;
use super::table::{count, paragraph};
use super::{Output, Session, output, watch};
use crate::error::{Error, Result};
use crate::files::{self, Readers};
use crate::formats::time;
use crate::profile::{Profile, Value};
use crate::workflow::monitor::{self, Monitor, Schedule};
use columns::{Column, header, row};
use plot::Plot;

/// Record readings as CSV at a steady rate, until Ctrl-C
#[derive(Debug, Clone, Args)]
#[command(after_help = "Example:\n  \
    gaugectl --bus i2c:1 log -o discharge.csv --duration 2h --plot discharge.svg\n  \
    gaugectl --bus i2c:1 log --interval 250ms Voltage Current SafetyStatus.CUV")]
pub struct Log {
    /// Readings, registers or REGISTER.BIT; by default those of `status`, with every sensor
    #[arg(value_name = "READING")]
    pub readings: Vec<String>,
    /// The CSV file; without it, standard output
    #[arg(long, short, value_name = "FILE")]
    pub output: Option<PathBuf>,
    /// The time between rows, such as 500ms [default: 1s]
    #[arg(long, value_name = "TIME", value_parser = time::period)]
    pub interval: Option<Duration>,
    /// Stop after so many rows
    #[arg(long, value_name = "N", conflicts_with = "duration")]
    pub count: Option<NonZeroU64>,
    /// Stop after this long, such as 90s, 30min or 2h
    #[arg(long, value_name = "TIME", value_parser = time::period)]
    pub duration: Option<Duration>,
    /// Also draw the readings, when the log ends
    #[arg(long, value_name = "FILE.svg", value_parser = svg_path)]
    pub plot: Option<PathBuf>,
}

fn svg_path(text: &str) -> std::result::Result<PathBuf, &'static str> {
    let is_svg = text.to_lowercase().ends_with(".svg");
    is_svg
        .then(|| text.into())
        .ok_or("the plot is SVG, so its name must end in .svg")
}

impl Log {
    pub fn check(&self, preview: &mut Preview) -> Result<()> {
        if self.output.is_none() || self.count.is_none() && self.duration.is_none() {
            return Err(Error::usage(
                "as a step of a recipe, log needs -o, and --count or --duration",
            ));
        }
        (self.readings.iter()).try_for_each(|name| preview.profile.find_reading(name).map(drop))?;
        (self.output.iter().chain(&self.plot)).try_for_each(|path| preview.output(path))
    }

    pub fn run(&self, session: &mut Session) -> Result<Output> {
        let schedule = Schedule::new(self.interval, self.count, self.duration);
        let streams = session.at_terminal;
        let as_json = streams && session.options.json;
        if self.output.is_some() && self.output == self.plot {
            return Err(Error::usage("-o and --plot name the same file"));
        }
        if schedule.is_endless() {
            session.keep_real_time();
        }
        let [csv_path, plot_path] =
            [&self.output, &self.plot].map(|path| Some(session.path(path.as_ref()?)));
        let profile = session.profile_on_bus()?;
        let columns = self.columns(session, &profile)?;
        let device = session.device()?;
        let readings = columns.iter().map(|column| column.reading).collect();
        // An earlier log is emptied only once there is a chip to replace it with.
        let mut plot_file = plot_path.map(Sink::create).transpose()?;
        let mut csv_file = csv_path.map(Sink::create).transpose()?;
        let mut monitor = Monitor::new(device, readings, schedule)?;
        let series = columns
            .iter()
            .map(|column| column.series(&profile, self.readings.is_empty()));
        let mut plot = Plot::new(series.collect());
        if streams {
            output::warn_early(device);
        }
        let mut record = || {
            let (mut header, mut was_silent) = (Some(header(&columns)), false);
            while let Some(round) = monitor.next(device) {
                let values: Vec<Option<Value>> =
                    columns.iter().map(|column| column.value(&round)).collect();
                plot.add(
                    &round,
                    columns
                        .iter()
                        .zip(&values)
                        .map(|(c, value)| c.number(value.as_ref()?)),
                );
                let text = header.take().unwrap_or_default() + &row(&round, &columns, &values);
                if let Some(file) = &mut csv_file {
                    file.write(&text)?;
                }
                if let (Err(error), true) = (&round.values, streams && !was_silent) {
                    output::warn(&format!(
                        "{error}; the rows are empty until the chip answers"
                    ));
                }
                was_silent = round.values.is_err();
                let is_read = match (as_json, &csv_file) {
                    (true, _) => watch::stream(&watch::json_round(&round, profile.name()))?,
                    (false, None) => watch::stream(&text)?,
                    (false, Some(_)) => true,
                };
                if !is_read {
                    break;
                }
            }
            Ok(())
        };
        let recorded: Result<()> = record();
        if let Some(file) = &mut plot_file {
            file.write(&plot.svg(profile.name()))?;
        }
        recorded?;
        if !streams {
            device.watch.check()?;
        }
        let mut output = Output::new(self.summary(monitor.rounds))
            .with("rows", monitor.rounds)
            .with("gaps", monitor.gaps);
        if monitor.gaps > 0 {
            let (gaps, rounds) = (monitor.gaps, monitor.rounds);
            output.warnings.push(format!(
                "the chip gave no readings for {gaps} of {rounds} rows"
            ));
        }
        Ok(Output {
            streamed: true,
            error: monitor.outcome().err(),
            ..output
        })
    }

    /// The readings that were named, or else the chip's usual ones.
    fn columns<'a>(&self, session: &mut Session, profile: &'a Profile) -> Result<Vec<Column<'a>>> {
        if self.readings.is_empty() {
            let (usual, _) = monitor::usual(session.device()?, profile)?;
            return Ok(usual.into_iter().map(|row| (row, None).into()).collect());
        }
        (self.readings.iter())
            .map(|name| profile.find_reading(name).map(Column::from))
            .collect()
    }

    /// Nothing where the rows themselves went to standard output.
    fn summary(&self, rows: u64) -> String {
        let plot = (self.plot.as_deref()).map_or(String::new(), |path| {
            format!(", and drew {}", path.display())
        });
        let wrote = |path: &Path| {
            paragraph(&format!(
                "Wrote {} to {}{plot}.",
                count(rows as usize, "row"),
                path.display()
            ))
        };
        self.output.as_deref().map(wrote).unwrap_or_default()
    }
}

/// A file with no buffer, so that a row is out of the process as soon as it is written.
struct Sink(File, PathBuf);

impl Sink {
    fn create(path: PathBuf) -> Result<Self> {
        Ok(Self(files::create(&path, Readers::Anyone)?, path))
    }

    fn write(&mut self, text: &str) -> Result<()> {
        (self.0.write_all(text.as_bytes())).map_err(|cause| Error::io("write", &self.1, cause))
    }
}
