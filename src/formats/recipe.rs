//! A recipe: the steps for each unit on a line, and the instruments that they read.

use std::ops::Range;
use std::time::Duration;

use indexmap::IndexMap;
use serde::Deserialize;
use toml::Spanned;

use super::template::Template;
use super::text::{Lines, blame_quotes, printable};
use super::time::duration;
use super::{FORMAT, Problem};
use crate::error::Result;
use crate::profile::Unit;

/// The limit is low because each step is checked before a run, which takes time.
const MOST_PARTS: usize = 1000;
const LONGEST: usize = 256 << 10;
/// The default of `bus_timeout` and of `load_time`.
const USUAL_PATIENCE: Duration = Duration::from_secs(10);

/// The placeholders that stand for one unit or its fixture.
pub const PER_UNIT: [&str; 3] = ["serial", "fixture", "bus"];
/// The placeholders that are the same at every fixture.
pub const PER_STATION: [&str; 2] = ["date", "station"];
/// The placeholder that only an instrument's own texts have.
pub const CHANNEL: &str = "channel";

/// A parsed recipe. Its steps are still lists of words, and not yet parsed as commands.
#[derive(Debug)]
pub struct Recipe {
    /// The chip's name, and the line that gives it.
    pub chip: Option<(String, usize)>,
    pub steps: Vec<Step>,
    /// What runs after a unit, however it ended.
    pub finally: Vec<Step>,
    pub instruments: IndexMap<String, Instrument>,
    /// How long one transfer may hang before its fixture is given up.
    pub bus_timeout: Duration,
    /// How long a looping run with shared steps waits for one more fixture to be loaded.
    pub load_time: Duration,
    /// What a scanned serial looks like, for the check before the run.
    pub trial_serial: String,
    /// Any of these stops the run.
    pub problems: Vec<Problem>,
}

impl Default for Recipe {
    fn default() -> Self {
        Self {
            chip: None,
            steps: Vec::new(),
            finally: Vec::new(),
            instruments: IndexMap::new(),
            bus_timeout: USUAL_PATIENCE,
            load_time: USUAL_PATIENCE,
            trial_serial: "1".into(),
            problems: Vec::new(),
        }
    }
}

/// One command line.
#[derive(Debug, Clone)]
pub struct Step {
    pub line: usize,
    /// It waits for every fixture and runs once.
    pub shared: bool,
    pub words: Vec<Template>,
}

/// A source of reference values.
#[derive(Debug, Clone)]
pub struct Instrument {
    pub line: usize,
    pub reach: Reach,
    pub unit: Unit,
    /// What a reply is multiplied by: -1 for a meter wired the other way, or a shunt's A/V.
    pub scale: f64,
    pub timeout: Duration,
    /// What `{channel}` is at each fixture.
    pub channels: Vec<String>,
    /// One reading serves every fixture.
    pub shared: bool,
    /// What stands for a reading in the check before the run.
    pub trial: String,
}

#[derive(Debug, Clone)]
pub enum Reach {
    Scpi {
        port: Port,
        /// Commands with no reply, sent before each query.
        setup: Vec<Template>,
        query: Template,
    },
    /// A program that prints the reading.
    Program(Vec<Template>),
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Port {
    Tcp(String),
    Serial { path: String, baud: u32 },
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    format: Option<Spanned<u32>>,
    chip: Option<Spanned<String>>,
    steps: Spanned<Vec<Spanned<String>>>,
    #[serde(default)]
    finally: Vec<Spanned<String>>,
    #[serde(default)]
    instruments: IndexMap<String, Spanned<InstrumentTable>>,
    bus_timeout: Option<Spanned<String>>,
    load_time: Option<Spanned<String>>,
    trial_serial: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct InstrumentTable {
    tcp: Option<String>,
    serial: Option<String>,
    baud: Option<u32>,
    program: Option<String>,
    #[serde(default)]
    setup: Vec<String>,
    query: Option<String>,
    unit: String,
    scale: Option<f64>,
    timeout: Option<String>,
    #[serde(default)]
    channels: Vec<toml::Value>,
    #[serde(default)]
    shared: bool,
    trial: Option<String>,
}

impl Recipe {
    /// Fails only if the file is not a recipe at all. Smaller mistakes are listed in `problems`.
    pub fn parse(text: &str, origin: &str) -> Result<Self> {
        let lines = Lines::new(text);
        let line = |span: Range<usize>| lines.of(span.start);
        let file: File = toml::from_str(text).map_err(|error| {
            let message = printable(error.message().trim());
            let error =
                Problem::into_error(vec![Problem::new(error.span().map(line), message)], origin)
                    .hint(
                        "a recipe has `chip = \"NAME\"` and `steps = [\"apply golden.toml\", ...]`",
                    );
            blame_quotes(error, text)
        })?;
        let parts = file.steps.get_ref().len() + file.finally.len() + file.instruments.len();
        if parts > MOST_PARTS || text.len() > LONGEST {
            let why = format!(
                "a recipe may have {MOST_PARTS} steps and instruments, in {} KiB",
                LONGEST >> 10
            );
            return Err(Problem::into_error(vec![Problem::new(None, why)], origin));
        }
        let mut problems = Vec::new();
        let mut report = |line: usize, why: String| problems.push(Problem::new(Some(line), why));
        if let Some(format) = file.format.filter(|format| *format.get_ref() > FORMAT) {
            let why = format!("format {format} is newer than this gaugectl reads; upgrade it");
            report(line(format.span()), why);
        }
        if file.steps.get_ref().is_empty() {
            report(line(file.steps.span()), "there are no steps".into());
        }
        let [bus_timeout, load_time] = [&file.bus_timeout, &file.load_time].map(|time| {
            let given = time.as_ref().and_then(|time| {
                let parsed = duration(time.get_ref());
                parsed.map_err(|why| report(line(time.span()), why)).ok()
            });
            given.unwrap_or(USUAL_PATIENCE)
        });
        let known: Vec<&str> = (PER_UNIT.into_iter().chain(PER_STATION))
            .chain(file.instruments.keys().map(String::as_str))
            .collect();
        let [steps, finally] = [file.steps.get_ref(), &file.finally].map(|texts| {
            let step = |text: &Spanned<String>| {
                let line = line(text.span());
                let parsed = Step::parse(text.get_ref(), line, &known);
                parsed.map_err(|why| report(line, why)).ok()
            };
            texts.iter().filter_map(step).collect()
        });
        let mut instruments = IndexMap::new();
        for (name, table) in &file.instruments {
            let line = line(table.span());
            match Instrument::parse(name, table.get_ref(), line) {
                Ok(instrument) => drop(instruments.insert(name.clone(), instrument)),
                Err(why) => report(line, format!("instrument {}: {why}", printable(name))),
            }
        }
        Ok(Self {
            chip: (file.chip).map(|chip| (chip.get_ref().clone(), line(chip.span()))),
            steps,
            finally,
            instruments,
            bus_timeout,
            load_time,
            trial_serial: file.trial_serial.unwrap_or_else(|| "1".into()),
            problems,
        })
    }
}

impl Step {
    fn parse(text: &str, line: usize, known: &[&str]) -> std::result::Result<Self, String> {
        let mut words = Template::words(text, known)?;
        let mut strip = |prefix: &str| {
            let found = words.first().is_some_and(|word| word.text() == prefix);
            words.drain(..usize::from(found));
            found
        };
        let shared = strip("shared");
        // A step that was pasted from a shell may start with the program's name.
        strip("gaugectl");
        if words.is_empty() {
            return Err("the step is empty".into());
        }
        Ok(Self {
            line,
            shared,
            words,
        })
    }

    /// The names of its placeholders.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.words.iter().flat_map(Template::names)
    }
}

impl Instrument {
    fn parse(
        name: &str,
        table: &InstrumentTable,
        line: usize,
    ) -> std::result::Result<Self, String> {
        let known: Vec<&str> = [&PER_UNIT[..], &PER_STATION, &[CHANNEL]].concat();
        if known.contains(&name) {
            return Err("a placeholder already has this name".into());
        }
        let unit = Unit::new(if table.unit == "C" {
            "°C"
        } else {
            &table.unit
        });
        if !unit.converts() {
            return Err(format!("{:?} is no unit such as V, mA or C", table.unit));
        }
        let scale = table.scale.unwrap_or(1.0);
        if !scale.is_normal() {
            return Err("its scale must be a number other than 0".into());
        }
        let channel = |value: &toml::Value| match value {
            toml::Value::String(text) => Ok(text.clone()),
            toml::Value::Integer(number) => Ok(number.to_string()),
            _ => Err("a channel is a whole number or a text"),
        };
        let typical = [("V", "3.7V"), ("A", "-1A"), ("°C", "25C")]
            .into_iter()
            .find(|(base, _)| unit.convert(1.0, &Unit::new(base)).is_some())
            .map_or_else(|| format!("1{unit}"), |(_, value)| value.into());
        let instrument = Self {
            line,
            reach: Reach::parse(table, &known)?,
            unit,
            scale,
            timeout: duration(table.timeout.as_deref().unwrap_or("5 s"))?,
            channels: (table.channels.iter().map(channel))
                .collect::<std::result::Result<_, _>>()?,
            shared: table.shared,
            trial: table.trial.clone().unwrap_or(typical),
        };
        let has_channel = instrument.names().any(|name| name == CHANNEL);
        if has_channel == instrument.channels.is_empty() {
            return Err("`channels` and {channel} go together; give both or neither".into());
        }
        if instrument.shared && instrument.is_per_unit() {
            return Err("it is read once for all, so it cannot name a channel or a unit".into());
        }
        Ok(instrument)
    }

    /// The names of the placeholders in what it is sent.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        let (many, one) = match &self.reach {
            Reach::Scpi { setup, query, .. } => (setup, Some(query)),
            Reach::Program(words) => (words, None),
        };
        many.iter().chain(one).flat_map(Template::names)
    }

    /// Whether it is asked something else for each unit.
    pub fn is_per_unit(&self) -> bool {
        self.names().any(|name| !PER_STATION.contains(&name))
    }
}

impl Reach {
    fn parse(table: &InstrumentTable, known: &[&str]) -> std::result::Result<Self, String> {
        let port = match (&table.tcp, &table.serial, &table.program) {
            (Some(_), None, None) | (None, None, Some(_)) if table.baud.is_some() => {
                return Err("`baud` is for a serial port".into());
            }
            (Some(host), None, None) if host.contains(':') => Port::Tcp(host.clone()),
            (Some(host), None, None) => Port::Tcp(format!("{host}:5025")),
            (None, Some(path), None) => Port::Serial {
                path: path.clone(),
                baud: table.baud.unwrap_or(9600),
            },
            (None, None, Some(_)) if table.query.is_some() || !table.setup.is_empty() => {
                return Err("a program takes arguments, not `query` or `setup`".into());
            }
            (None, None, Some(line)) => return Template::words(line, known).map(Self::Program),
            _ => return Err("it needs one of `tcp`, `serial` and `program`".into()),
        };
        if table.setup.iter().any(|command| command.contains('?')) {
            return Err("`setup` cannot ask anything: its reply would pass for the reading".into());
        }
        let query =
            (table.query.as_ref()).ok_or("it needs a `query`, such as \"MEAS:VOLT:DC?\"")?;
        Ok(Self::Scpi {
            port,
            setup: (table.setup.iter().map(|text| Template::parse(text, known)))
                .collect::<std::result::Result<_, _>>()?,
            query: Template::parse(query, known)?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_mistake_has_its_line() {
        let text = "steps = [\n'set \"a',\n'',\n'get {x}',\n'shared wait 1s',\n]\n\
            [instruments.dmm]\ntcp = 'meter'\nunit = 'V'";
        let recipe = Recipe::parse(text, "r.toml").unwrap();
        let lines: Vec<_> = recipe.problems.iter().filter_map(|p| p.line).collect();
        assert_eq!(lines, [2, 3, 4, 7]);
        assert!(matches!(&recipe.steps[..], [step] if step.shared && step.line == 5));
    }

    #[test]
    fn a_time_needs_a_unit_and_an_end() {
        assert_eq!(duration("500ms"), Ok(Duration::from_millis(500)));
        for bad in ["5", "-1s", "0s", "1e300s", "3V", ""] {
            assert!(duration(bad).is_err(), "{bad}");
        }
    }
}
