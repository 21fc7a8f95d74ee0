//! A recipe, checked as a whole before any unit is touched.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use indexmap::{IndexMap, IndexSet};

use super::exec::check_program;
use super::preview::{Needs, Pinned, Preview};
use super::step::{Action, Parsed, Step, label};
use crate::cli::Session;
use crate::cli::options::Options;
use crate::cli::table::count;
use crate::error::{Code, Error, Result};
use crate::files;
use crate::formats::recipe::{self, Instrument, PER_UNIT, Reach, Recipe};
use crate::formats::template::Values;
use crate::formats::{Problem, Settings};
use crate::profile::{self, Profile, names};
use crate::workflow::line::instrument::Instruments;
use crate::workflow::line::record::Hashes;
use crate::workflow::line::serials::Serial;

/// What every fixture works from.
pub struct Program {
    pub profile: Arc<Profile>,
    pub folder: PathBuf,
    pub steps: Vec<Step>,
    pub finally: Vec<Step>,
    pub instruments: Instruments,
    pub settings: Arc<HashMap<PathBuf, Settings>>,
    pub hashes: Hashes,
    /// The recipe itself, and the files that belong to no one step.
    pub files: Vec<Pinned>,
    pub bus_timeout: Duration,
    pub load_time: Duration,
    /// Whether fixtures ever wait for each other.
    pub shares: bool,
}

/// The placeholders that are the same at every fixture.
pub fn station_values(station: &str) -> Values {
    let date = jiff::ZonedDateTime::now().strftime("%Y-%m-%d").to_string();
    Values::from([("date".into(), date), ("station".into(), station.into())])
}

/// The placeholders of one unit, at the fixture with this index.
pub fn unit_values(station: &str, fixture: usize, bus: &str, serial: Option<&Serial>) -> Values {
    let mut values = station_values(station);
    values.insert("fixture".into(), (fixture + 1).to_string());
    values.insert("bus".into(), bus.into());
    values.extend(serial.map(|serial| ("serial".into(), serial.to_string())));
    values
}

impl Program {
    /// Fails with every mistake at once. `serials` are the first that units will get: none where
    /// they are to be scanned, and `None` where there is no source.
    pub fn check(
        path: &Path,
        session: &mut Session,
        station: &str,
        serials: Option<Vec<Serial>>,
    ) -> Result<Self> {
        let (origin, pinned) = (path.display().to_string(), Pinned::new(path.into(), None)?);
        let mut recipe = Recipe::parse(&files::read_text(path)?, &origin)?;
        let folder = path.parent().unwrap_or(Path::new("")).to_owned();
        let profile = choose_profile(&recipe, &origin, &folder, session)?;
        let mut offline = session.fork(&profile);
        (offline.folder, offline.options.bus) = (folder.clone(), Vec::new());
        let mut checker = Checker {
            trials: trials(&recipe, station, &session.options.bus, serials.as_deref()),
            has_serials: serials.is_some(),
            problems: std::mem::take(&mut recipe.problems),
            options: offline.options.clone(),
            instruments: &recipe.instruments,
            preview: Preview {
                session: offline,
                memory: profile.factory_memory(),
                profile: profile.clone(),
                needs: Needs::default(),
                settings: HashMap::new(),
            },
        };
        recipe
            .instruments
            .iter()
            .for_each(|(name, instrument)| checker.instrument(name, instrument));
        let mut files = std::mem::take(&mut checker.preview.needs.files);
        let steps: Vec<Step> = (recipe.steps.iter())
            .map(|step| checker.step(step, false))
            .collect();
        let finally: Vec<Step> = (recipe.finally.iter())
            .map(|step| checker.step(step, true))
            .collect();
        let Checker {
            problems,
            mut preview,
            ..
        } = checker;
        session.warnings.extend(preview.session.take_warnings());
        if !problems.is_empty() {
            return Err(Problem::into_error(problems, &origin).hint("no unit was touched"));
        }
        let all = || steps.iter().chain(&finally);
        let named = (all().flat_map(|step| &step.needs.files).chain(&files))
            .filter_map(|file| Some((file.name.clone()?, file.hash.clone())));
        let hashes = Hashes {
            recipe: pinned.hash.clone(),
            profile: profile.hash(),
            settings: named.collect(),
        };
        files.push(pinned);
        let shares =
            all().any(|step| step.source.shared) || recipe.instruments.values().any(|i| i.shared);
        Ok(Self {
            instruments: Instruments::new(recipe.instruments, &folder),
            settings: Arc::new(preview.settings),
            bus_timeout: recipe.bus_timeout,
            load_time: recipe.load_time,
            profile,
            folder,
            steps,
            finally,
            hashes,
            files,
            shares,
        })
    }

    /// Each act that needs consent, with its step.
    pub fn irreversible(&self) -> Vec<String> {
        let acts = (1..).zip(&self.steps).flat_map(|(number, step)| {
            let acts = IndexSet::<&String>::from_iter(&step.needs.irreversible).into_iter();
            acts.map(move |act| format!("step {number}, `{}`: {act}", step.label))
        });
        acts.collect()
    }
}

/// The chip that the recipe names, or failing that the options or the first file that names one.
fn choose_profile(
    recipe: &Recipe,
    origin: &str,
    folder: &Path,
    session: &mut Session,
) -> Result<Arc<Profile>> {
    let Some((chip, line)) = &recipe.chip else {
        let words = recipe.steps.iter().filter_map(|step| step.words.get(1));
        let document = (words.flat_map(|word| files::read_document(&folder.join(word.text()))))
            .find(|document| document.chip().is_ok_and(|chip| chip.is_some()));
        return session.named_profile(document.as_ref())?.ok_or_else(|| {
            Error::new(
                Code::File,
                format!("{origin} does not say which chip it is for"),
            )
            .hint(format!(
                "add `chip = \"NAME\"`, with one of {}",
                profile::builtin_names().join(", ")
            ))
        });
    };
    let at_line =
        |error| Problem::into_error(vec![Problem::from_error(Some(*line), error)], origin);
    let given = session.options.chip.replace(chip.clone());
    if let Some(given) =
        given.filter(|given| !given.is_empty() && names::fold(given) != names::fold(chip))
    {
        return Err(at_line(Error::usage(format!(
            "the recipe is for a {chip}, but --chip says {given}"
        ))));
    }
    (session.profile(None)).map_err(at_line)
}

/// What the placeholders may be at each fixture.
fn trials(
    recipe: &Recipe,
    station: &str,
    buses: &[String],
    serials: Option<&[Serial]>,
) -> Vec<Values> {
    let serials = serials.unwrap_or_default();
    let trial = |(fixture, bus): (usize, &String)| {
        let mut values = unit_values(
            station,
            fixture,
            bus,
            serials.get(fixture).or(serials.last()),
        );
        values
            .entry("serial".into())
            .or_insert_with(|| recipe.trial_serial.clone());
        values.extend((recipe.instruments.iter()).map(|(name, i)| (name.clone(), i.trial.clone())));
        values
    };
    buses.iter().enumerate().map(trial).collect()
}

struct Checker<'a> {
    preview: Preview,
    options: Options,
    instruments: &'a IndexMap<String, Instrument>,
    trials: Vec<Values>,
    has_serials: bool,
    problems: Vec<Problem>,
}

impl Checker<'_> {
    /// A mistake may be a whole file's, one a line.
    fn report(&mut self, line: usize, error: Error) {
        let all = Problem::from_error(Some(line), error).message;
        self.problems
            .extend(all.lines().map(|message| Problem::new(Some(line), message)));
    }

    fn check_serial<'n>(&self, mut names: impl Iterator<Item = &'n str>) -> Result<()> {
        match !self.has_serials && names.any(|name| name == "serial") {
            true => Err(Error::usage("{serial} has no source")
                .hint("pass --serial-from N, --serial-list FILE or --serial-scan")),
            false => Ok(()),
        }
    }

    fn instrument(&mut self, name: &str, instrument: &Instrument) {
        let (channels, fixtures) = (instrument.channels.len(), self.trials.len());
        let checked = match &instrument.reach {
            _ if (1..fixtures).contains(&channels) => Err(Error::usage(format!(
                "instrument {name} has {} for {fixtures} fixtures",
                count(channels, "channel")
            ))),
            Reach::Program(words) => {
                let program = words.first().zip(self.trials.first());
                let program = program.map(|(word, values)| word.fill(values));
                check_program(&program.unwrap_or_default(), &mut self.preview)
            }
            Reach::Scpi { .. } => Ok(()),
        };
        if let Err(error) = checked.and(self.check_serial(instrument.names())) {
            self.report(instrument.line, error);
        }
    }

    fn step(&mut self, source: &recipe::Step, is_final: bool) -> Step {
        let parsed = self.try_step(source, is_final);
        let parsed = parsed
            .map_err(|error| self.report(source.line, error))
            .ok()
            .flatten();
        Step {
            label: label(source, &self.preview.profile),
            needs: std::mem::take(&mut self.preview.needs),
            fixed: parsed.filter(|_| source.names().next().is_none()),
            source: source.clone(),
        }
    }

    fn try_step(&mut self, source: &recipe::Step, is_final: bool) -> Result<Option<Parsed>> {
        self.check_serial(source.names())?;
        let instruments = self.instruments;
        let is_per_unit = |name: &&str| {
            PER_UNIT.contains(name) || instruments.get(*name).is_some_and(Instrument::is_per_unit)
        };
        if let Some(name) = source.names().find(is_per_unit).filter(|_| source.shared) {
            return Err(Error::usage(format!(
                "a shared step runs once for all, so it cannot use {{{name}}}"
            )));
        }
        if is_final && source.names().any(|name| instruments.contains_key(name)) {
            return Err(Error::usage("`finally` cannot read an instrument"));
        }
        let differs = source.names().any(|name| PER_UNIT.contains(&name));
        let (mut parsed, mut files) = (None, Vec::new());
        for values in self
            .trials
            .iter()
            .take(if differs { usize::MAX } else { 1 })
        {
            let step = Parsed::new(&source.words, values)?;
            if matches!(step.action, Action::Chip(_)) && (source.shared || is_final) {
                let what = if is_final { "in `finally`" } else { "shared" };
                return Err(Error::usage(format!(
                    "only `exec` and `wait` can be {what}"
                )));
            }
            step.check(&self.options, &mut self.preview)?;
            files.append(&mut self.preview.needs.files);
            parsed = Some(step);
        }
        let mut seen = IndexSet::new();
        files.retain(|file| seen.insert((file.name.clone(), file.hash.clone())));
        self.preview.needs.files = files;
        Ok(parsed)
    }
}
