//! Plain `calibrate`: each step in turn, with a question for each meter reading.

use std::io::Write;

use serde_json::{Value, json};

use super::{cell_list, celsius, milliamps, millivolts, perform};
use crate::cli::table::{count, paragraph};
use crate::cli::{Output, Session, output, terminal};
use crate::error::{Code, Error, Result};
use crate::profile::Profile;
use crate::workflow::calibrate::{Effort, Point, Request, Voltages, check_offered};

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
        |text| match ["y", "yes"].contains(&text.to_lowercase().as_str()) {
            true => Ok(Request::Offset),
            false => Err("type yes, or nothing to skip".into()),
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

/// The line typed; `None` once the engineer wants to stop.
fn ask(session: &Session, question: &str) -> Option<String> {
    session.watch.check().ok()?;
    let answer = terminal::ask(question).filter(|_| session.watch.check().is_ok());
    answer.filter(|answer| !["q", "quit"].contains(&answer.to_lowercase().as_str()))
}

/// Guides an engineer through every calibration that the chip offers.
pub fn guide(session: &mut Session, samples: Option<u16>) -> Result<Output> {
    if !terminal::is_attended() || !session.at_terminal {
        return Err(Error::usage(
            "plain `calibrate` asks questions, and there is no terminal to ask on",
        )
        .hint("name a calibration: voltage, offset, current, temperature, cov or cuv"));
    }
    let unconfirmed = session.effects().unconfirmed;
    let device = session.device()?;
    device.check_writable(unconfirmed)?;
    let profile = device.profile.clone();
    say(&paragraph(&format!(
        "Calibrating a {}. Type each meter reading with its unit. Enter alone skips a step, and q \
         stops.",
        profile.name()
    )));
    let mut two_points = false;
    if cells("1V", Some(Point::First)).is_ok_and(|two| check_offered(&profile, &two).is_ok()) {
        let Some(answer) = ask(session, "Can you set the cells to two voltages? [y/N]") else {
            return Ok(Tally::default().output());
        };
        two_points = answer.to_lowercase().starts_with('y');
    }
    let effort = Effort {
        tolerance: None,
        samples,
    };
    let (steps, mut tally) = (steps(&profile, two_points), Tally::default());
    'steps: for (index, step) in steps.iter().enumerate() {
        let (title, setup) = (step.title, paragraph(step.setup));
        say(&format!("\n{}/{} {title}\n{setup}", index + 1, steps.len()));
        loop {
            let request = match ask(session, step.question) {
                None => break 'steps,
                Some(answer) if answer.is_empty() => break,
                Some(answer) => (step.read)(&answer),
            };
            let mut result = match request {
                Ok(request) => perform(session, &request, effort).unwrap_or_else(Output::from),
                Err(why) => {
                    output::warn(&why);
                    continue;
                }
            };
            result.warnings = session.take_warnings();
            if session.options.json {
                say(&std::mem::take(&mut result.text));
            }
            if result.exit_status() == Code::MayBeChanged.exit_status() {
                return Ok(result);
            }
            result.print(false);
            if tally.add(title, &result) {
                break;
            }
            say("Try again, or press Enter to skip.\n");
        }
    }
    Ok(tally.output())
}

/// The steps so far.
#[derive(Default)]
struct Tally {
    done: usize,
    failed: Vec<&'static str>,
    changes: Vec<Value>,
    lines: Vec<Value>,
    backups: Vec<Value>,
}

impl Tally {
    /// Counts a try at a step; `true` if it succeeded.
    fn add(&mut self, title: &'static str, result: &Output) -> bool {
        self.failed.retain(|&failed| failed != title);
        if result.error.is_some() {
            self.failed.push(title);
            return false;
        }
        let list = |name: &str| {
            let list = result.fields.get(name).and_then(Value::as_array);
            list.cloned().unwrap_or_default()
        };
        self.done += 1;
        self.changes.extend(list("changes"));
        self.lines.extend(list("calibration"));
        let backup = result.fields.get("backup").filter(|path| !path.is_null());
        self.backups.extend(backup.cloned());
        true
    }

    fn output(self) -> Output {
        let mut output = Output::new(format!("\n{} done.\n", count(self.done, "step")))
            .with("changed", !self.changes.is_empty())
            .with("changes", &self.changes)
            .with("backup", self.backups.last().unwrap_or(&json!(null)))
            .with("backups", &self.backups)
            .with("calibration", &self.lines);
        if !self.failed.is_empty() {
            let message = format!("not calibrated: {}", self.failed.join("; "));
            output.error = Some(Error::new(Code::OutOfTolerance, message));
        }
        output
    }
}
