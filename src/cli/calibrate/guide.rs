//! Plain `calibrate`: each step in turn, with a question for each meter reading.

use std::io::Write;

use serde::Serialize;

use super::cell_list;
use crate::cli::table::{count, paragraph};
use crate::cli::{Output, Render, output, terminal};
use crate::device::change::Change;
use crate::error::{Code, Error, Result};
use crate::job::calibrate::request::{celsius, milliamps, millivolts};
use crate::job::calibrate::{CalibratedReading, Point, Request, Voltages, check_offered};
use crate::job::outcome::conclude;
use crate::job::{Calibrate, CalibrateReport};
use crate::profile::Profile;
use crate::session::Session;

/// Makes a request of what was typed, or says why not.
type Reader = fn(&str) -> std::result::Result<Request, String>;

/// One step: what to set up, what to ask, and what the answer means.
struct Step {
    title: &'static str,
    setup: &'static str,
    question: &'static str,
    read: Reader,
}

fn cells(text: &str, point: Option<Point>) -> std::result::Result<Request, String> {
    Ok(Request::Voltage(Voltages {
        cells: cell_list(text)?.0,
        point,
        ..Voltages::default()
    }))
}

fn one_voltage(
    text: &str,
    place: fn(&mut Voltages) -> &mut Option<f64>,
) -> std::result::Result<Request, String> {
    let mut voltages = Voltages::default();
    *place(&mut voltages) = Some(millivolts(text)?);
    Ok(Request::Voltage(voltages))
}

/// The steps that this chip offers, in the order in which they build on each other.
fn steps(profile: &Profile, two_points: bool) -> Vec<Step> {
    let table = &profile.calibration;
    let mut steps = Vec::new();
    let mut offer = |offered: bool, [title, setup, question]: [&'static str; 3], read: Reader| {
        steps.extend(offered.then_some(Step {
            title,
            setup,
            question,
            read,
        }))
    };
    let each = "Cell voltage, or each from the lowest (3.7V,3.71V):";
    let setup = "Hold the cells at a steady voltage, with no current flowing.";
    let one_point = table.cells.is_some() && !two_points;
    offer(one_point, ["Cells", setup, each], |text| cells(text, None));
    let setup = "Hold the cells at the low end of their range, such as 2.5 V.";
    offer(two_points, ["Cells, first point", setup, each], |text| {
        cells(text, Some(Point::First))
    });
    let setup = "Hold the cells at the high end of their range, such as 4.2 V.";
    offer(two_points, ["Cells, second point", setup, each], |text| {
        cells(text, Some(Point::Second))
    });
    let setup = "Measure the whole stack, where the board's divider is connected.";
    offer(
        table.stack.as_ref().is_some_and(|stack| stack.per_cell),
        ["External divider", setup, "Stack voltage:"],
        |text| one_voltage(text, |all| &mut all.stack),
    );
    let setup = "Turn the FETs on, or apply a voltage to the pin, and measure it there.";
    offer(
        table.pack.is_some(),
        ["PACK pin", setup, "PACK voltage:"],
        |text| one_voltage(text, |all| &mut all.pack),
    );
    offer(
        table.load.is_some(),
        ["LD pin", setup, "LD voltage:"],
        |text| one_voltage(text, |all| &mut all.load),
    );
    let setup = "If the board uses VAUX or an ADCIN pin, apply a steady voltage to it.";
    offer(
        !table.aux.is_empty(),
        ["Auxiliary input", setup, "Its voltage:"],
        |text| one_voltage(text, |all| &mut all.aux),
    );
    let setup = "Take away the load and the charger.";
    offer(
        check_offered(profile, &Request::Offset).is_ok(),
        ["Current offset", setup, "Type yes once no current flows:"],
        |text| match text.to_lowercase().as_str() {
            "y" | "yes" => Ok(Request::Offset),
            _ => Err("type yes, or nothing to skip".into()),
        },
    );
    let setup = "Drive a steady current through the sense resistor, 1 A or more if you can.";
    offer(
        table.current.is_some(),
        ["Current gain", setup, "Current (-2A is a discharge):"],
        |text| milliamps(text).map(Request::Current),
    );
    let setup = "Take the load away, and let the board and its sensors come to one temperature.";
    offer(
        !table.sensors.is_empty(),
        ["Temperature", setup, "Temperature (25C):"],
        |text| celsius(text).map(|celsius| Request::Temperature(celsius, Vec::new())),
    );
    let setup = "Only for a threshold between the 50.6 mV steps: apply it to the top cell input.";
    offer(
        table.cov.is_some(),
        ["Over-voltage comparator", setup, "Top cell voltage:"],
        |text| millivolts(text).map(Request::OverVoltage),
    );
    offer(
        table.cuv.is_some(),
        ["Under-voltage comparator", setup, "Top cell voltage:"],
        |text| millivolts(text).map(Request::UnderVoltage),
    );
    steps
}

fn say(text: &str) {
    let _ = write!(std::io::stderr(), "{text}");
}

/// The line typed. `None` once the engineer wants to stop.
fn ask(question: &str) -> Option<String> {
    terminal::ask(question)
        .filter(|answer| !["q", "quit"].contains(&answer.to_lowercase().as_str()))
}

/// Guides an engineer through every calibration that the chip offers.
pub fn guide(session: &mut Session, samples: Option<u16>, json: bool) -> Result<Output> {
    if !terminal::is_attended() {
        return Err(Error::usage(
            "plain `calibrate` asks questions, and there is no terminal to ask on",
        )
        .hint("name a calibration: voltage, offset, current, temperature, cov or cuv"));
    }
    session.check_files(&Default::default())?;
    let unconfirmed = session.effects().unconfirmed;
    let device = session.device(None)?;
    device.check_writable(unconfirmed)?;
    let profile = device.profile.clone();
    say(&paragraph(&format!(
        "Calibrating a {}. Type each meter reading with its unit. Enter alone skips a step, and q \
         stops.",
        profile.name()
    )));
    let mut two_points = Some(false);
    if cells("1V", Some(Point::First)).is_ok_and(|two| check_offered(&profile, &two).is_ok()) {
        let answer = ask("Can you set the cells to two voltages? [y/N]");
        two_points = answer.map(|answer| answer.to_lowercase().starts_with('y'));
    }
    let steps = two_points
        .map(|two| steps(&profile, two))
        .unwrap_or_default();
    let mut tally = Tally::default();
    'steps: for (number, step) in (1..).zip(&steps) {
        say(&format!(
            "\n{number}/{} {}\n{}",
            steps.len(),
            step.title,
            paragraph(step.setup)
        ));
        loop {
            let request =
                match ask(step.question).map(|answer| (answer.is_empty(), (step.read)(&answer))) {
                    None => break 'steps,
                    Some((true, _)) => break,
                    Some((_, Ok(request))) => request,
                    Some((_, Err(why))) => {
                        output::warn(&why);
                        continue;
                    }
                };
            let outcome = session.run(&Calibrate {
                samples,
                ..Calibrate::new(request)
            });
            tally.add(step.title, outcome.as_ref().ok());
            let mut result = Output::of(outcome);
            if json {
                say(&std::mem::take(&mut result.text));
            }
            if result.exit_status() == Code::MayBeChanged.exit_status() {
                return Ok(result);
            }
            result.warnings = session.take_warnings();
            result.print(false);
            if result.error.is_none() {
                break;
            }
            say("Try again, or press Enter to skip.\n");
        }
    }
    let failure = match session.watch().check() {
        Err(interrupted) => {
            Some(interrupted.hint("the steps that were done stay; the others are not calibrated"))
        }
        Ok(()) if tally.failed.is_empty() => None,
        Ok(()) => Some(Error::new(
            Code::OutOfTolerance,
            format!("not calibrated: {}", tally.failed.join("; ")),
        )),
    };
    Ok(Output::of(conclude(tally, failure)))
}

/// The steps so far.
#[derive(Default, Serialize)]
struct Tally {
    #[serde(skip)]
    done: usize,
    #[serde(skip)]
    failed: Vec<&'static str>,
    changed: bool,
    changes: Vec<Change>,
    /// The last of `backups`.
    backup: Option<String>,
    backups: Vec<String>,
    calibration: Vec<CalibratedReading>,
}

impl Tally {
    /// Counts a try at a step. One that failed has no report.
    fn add(&mut self, title: &'static str, report: Option<&CalibrateReport>) {
        self.failed.retain(|&failed| failed != title);
        let Some(report) = report else {
            return self.failed.push(title);
        };
        self.done += 1;
        self.changes.extend_from_slice(&report.changes);
        self.changed = !self.changes.is_empty();
        self.calibration.extend_from_slice(&report.calibration);
        self.backups.extend(
            report
                .backup
                .as_ref()
                .map(|path| path.display().to_string()),
        );
        self.backup = self.backups.last().cloned();
    }
}

impl Render for Tally {
    fn text(&self, _: bool) -> String {
        format!("\n{} done.\n", count(self.done, "step"))
    }

    fn has_changed(&self) -> bool {
        self.changed
    }
}
