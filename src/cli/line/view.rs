//! What a run shows: a live row for each fixture on a terminal, and a verdict for each unit.

use std::collections::HashSet;
use std::io::{IsTerminal, stdin};
use std::time::{Duration, Instant};

use console::{Alignment, Term, measure_text_width, pad_str, style};
use serde_json::json;

use super::station::Station;
use crate::cli::options::Options;
use crate::cli::output::{self, json_line};
use crate::cli::table::wrap;
use crate::formats::text::printable;
use crate::workflow::line::lock;
use crate::workflow::line::record::Unit;

const FRAME: Duration = Duration::from_millis(100);

/// What a fixture is doing.
#[derive(Debug, Clone)]
pub enum Phase {
    Empty,
    Scan,
    /// For this.
    Waiting(&'static str),
    Step {
        number: usize,
        label: String,
    },
    Done,
    OutOfService,
}

impl Phase {
    pub fn step(&self) -> Option<&str> {
        match self {
            Self::Step { label, .. } => Some(label),
            _ => None,
        }
    }
}

pub struct View {
    json: bool,
    looping: bool,
    /// Where the live rows go, if anybody can see them.
    terminal: Option<Term>,
    rows_drawn: usize,
    drawn_at: Option<Instant>,
    /// Each fixture's last unit that is in the record.
    last: Vec<Option<Unit>>,
    warned: HashSet<String>,
}

impl View {
    pub fn new(options: &Options, looping: bool, fixtures: usize) -> Self {
        let is_dumb = std::env::var_os("TERM").is_some_and(|term| term == "dumb");
        Self {
            json: options.json,
            terminal: Some(Term::buffered_stderr()).filter(|term| term.is_term() && !is_dumb),
            rows_drawn: 0,
            drawn_at: None,
            last: vec![None; fixtures],
            warned: HashSet::new(),
            looping,
        }
    }

    /// Every unit tends to give the same warnings, so each is shown once.
    pub fn warn(&mut self, warning: &str) {
        if self.warned.insert(warning.into()) {
            self.erase();
            output::warn(warning);
        }
    }

    /// The echo of a scanner's Enter has moved the cursor down.
    pub fn typed(&mut self) {
        self.rows_drawn += usize::from(self.rows_drawn > 0 && stdin().is_terminal());
    }

    /// While the live rows have every verdict, the lasting ones wait, to come in order at the end.
    fn holds_back(&self) -> bool {
        self.terminal.is_some() && !self.looping && !self.json && std::io::stdout().is_terminal()
    }

    pub fn show(&mut self, unit: Unit) {
        unit.outcome
            .warnings
            .iter()
            .for_each(|warning| self.warn(warning));
        if !self.holds_back() {
            self.erase();
            self.print(&unit);
        }
        if let Some(last) = self.last.get_mut(unit.origin.fixture.wrapping_sub(1)) {
            *last = Some(unit);
        }
    }

    fn print(&self, unit: &Unit) {
        // The record is what counts, so a closed pipe stops no unit.
        let _ = output::print(&if self.json {
            json_line(&json!(unit))
        } else {
            verdict(unit)
        });
    }

    pub fn finish(&mut self) {
        self.erase();
        if self.holds_back() {
            self.last.iter().flatten().for_each(|unit| self.print(unit));
        }
    }

    fn erase(&mut self) {
        self.rewind();
        self.drawn_at = None;
        let _ = self.terminal.as_ref().map(Term::flush);
    }

    fn rewind(&mut self) {
        if let (Some(terminal), rows @ 1..) = (&self.terminal, std::mem::take(&mut self.rows_drawn))
        {
            let _ = terminal.write_str(&format!("\r\x1b[{rows}A\x1b[J"));
        }
    }

    pub fn draw(&mut self, station: &Station) {
        let is_due = self.drawn_at.is_none_or(|at| at.elapsed() >= FRAME);
        let Some(terminal) = self.terminal.clone().filter(|_| is_due) else {
            return;
        };
        let (height, width) = terminal.size();
        let (room, width) = (
            usize::from(height).saturating_sub(2).max(1),
            usize::from(width).min(100),
        );
        // Rows that scroll off the screen could not be redrawn, so many fixtures go side by side.
        let columns = self.last.len().div_ceil(room);
        let (rows, cell) = (
            self.last.len().div_ceil(columns),
            (width / columns).saturating_sub(1),
        );
        let mut lines = vec![String::new(); rows];
        for index in 0..self.last.len() {
            let row = self.row(station, index, columns == 1);
            lines[index % rows] +=
                &(pad_str(&row, cell, Alignment::Left, Some("..")).into_owned() + " ");
        }
        if station.watch.check().is_err() {
            lines.push("Stopping where that is safe...".into());
        }
        self.rewind();
        (self.rows_drawn, self.drawn_at) = (lines.len(), Some(Instant::now()));
        let _ = lines
            .iter()
            .try_for_each(|line| terminal.write_line(line.trim_end()));
        let _ = terminal.flush();
    }

    fn row(&self, station: &Station, index: usize, is_wide: bool) -> String {
        let Some((slot, last)) = station.slots.get(index).zip(self.last.get(index)) else {
            return String::new();
        };
        let progress = lock(&slot.progress);
        let last = last
            .as_ref()
            .filter(|_| matches!(progress.phase, Phase::Done | Phase::OutOfService));
        let (mark, what) = match (&progress.phase, last) {
            (Phase::OutOfService, _) => (mark(false), "out of service".into()),
            (_, Some(unit)) => {
                let next = if self.looping { "take it out" } else { "" };
                (
                    mark(unit.ok),
                    unit.outcome.failed_step.as_deref().unwrap_or(next).into(),
                )
            }
            (Phase::Step { number, label }, _) => (
                style(format!("{number}/{}", station.program.steps.len())),
                label.clone(),
            ),
            (Phase::Scan, _) => (
                style("SCAN".into()).yellow().bold(),
                "scan this unit's label".into(),
            ),
            (Phase::Waiting(what), _) => (style(String::new()), format!("waiting for {what}")),
            (Phase::Empty, _) => (style(String::new()), "waiting for a unit".into()),
            (Phase::Done, _) => (style(String::new()), String::new()),
        };
        let unit = progress.unit.as_ref().or(last);
        let serial = unit
            .and_then(|unit| unit.serial.as_ref())
            .map(ToString::to_string);
        let serial = station
            .serials
            .as_ref()
            .map(|_| format!("{:7} ", serial.unwrap_or_default()));
        let seconds = unit.map(|unit| {
            unit.outcome
                .seconds
                .unwrap_or_else(|| progress.began.elapsed().as_secs_f64())
        });
        let time = seconds.map_or(String::new(), |seconds| format!("{seconds:.1} s"));
        let detail = if is_wide {
            format!("{:18} {time:>7}  ", tail(&slot.bus, 18))
        } else {
            String::new()
        };
        let (mark, serial) = (mark.for_stderr(), serial.unwrap_or_default());
        format!(
            "{:2} {mark:>5}  {serial}{detail}{}",
            index + 1,
            printable(&what)
        )
    }
}

fn mark(passed: bool) -> console::StyledObject<String> {
    match passed {
        true => style("PASS".into()).green().bold(),
        false => style("FAIL".into()).red().bold(),
    }
}

/// The end of a text, which is where buses differ.
fn tail(text: &str, width: usize) -> String {
    let letters: Vec<char> = printable(text).chars().collect();
    match letters.len().checked_sub(width) {
        Some(excess @ 1..) => ".."
            .chars()
            .chain(letters.into_iter().skip(excess + 2))
            .collect(),
        _ => letters.into_iter().collect(),
    }
}

/// One line that starts with PASS or FAIL, and under a FAIL its reason.
fn verdict(unit: &Unit) -> String {
    let (origin, outcome) = (&unit.origin, &unit.outcome);
    let serial = unit
        .serial
        .as_ref()
        .map_or(String::new(), |serial| format!("  serial {serial}"));
    let seconds = outcome.seconds.unwrap_or_default();
    let start = format!(
        "{}  fixture {}{serial}  {seconds:.1} s  ",
        mark(unit.ok),
        origin.fixture
    );
    // A log gets the whole bus, and a screen as much as fits the line.
    let room = Term::stdout()
        .size_checked()
        .map_or(usize::MAX, |(_, width)| {
            usize::from(width).saturating_sub(measure_text_width(&start))
        });
    let mut lines = vec![start + &tail(&origin.bus, room)];
    lines.extend(
        outcome
            .failed_step
            .iter()
            .map(|step| wrap("      at: ", step)),
    );
    if let Some(error) = &outcome.error {
        lines.extend(error.message.lines().map(|line| wrap("     why: ", line)));
        lines.extend(error.hint.iter().map(|hint| wrap("    hint: ", hint)));
    }
    lines.join("\n") + "\n"
}
