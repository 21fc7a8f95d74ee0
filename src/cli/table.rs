//! Tables and paragraphs that fit 80 columns.

use std::fmt;

use console::{measure_text_width, style};

use crate::formats::text::printable;

const WIDTH: usize = 80;
const GAP: usize = 2;
/// The least room that the last column is left to wrap in.
const LAST_COLUMN: usize = 30;

/// Columns of text. The last wraps; a cell too long for an earlier column pushes the rest of its
/// row onto the next line, so that a name is never cut and can be copied.
#[derive(Default)]
pub struct Table {
    header: Vec<String>,
    rows: Vec<Row>,
}

enum Row {
    Cells(Vec<String>),
    Note(String),
}

impl Table {
    pub fn new(header: &[&str]) -> Self {
        Self {
            header: header.iter().map(|&title| title.to_owned()).collect(),
            rows: Vec::new(),
        }
    }

    /// Adds a row. Its text may come from a chip or a file, so control codes are escaped.
    pub fn row<T: fmt::Display>(&mut self, cells: impl IntoIterator<Item = T>) {
        self.rows.push(Row::Cells(
            cells
                .into_iter()
                .map(|cell| printable(&cell.to_string()).into_owned())
                .collect(),
        ));
    }

    /// Adds an indented line across all columns, about the row above.
    pub fn note(&mut self, text: &str) {
        self.rows.push(Row::Note(text.to_owned()));
    }

    /// The width of each column but the last.
    fn widths(&self) -> Vec<usize> {
        let rows = || {
            self.rows
                .iter()
                .filter_map(|row| {
                    if let Row::Cells(cells) = row {
                        Some(cells)
                    } else {
                        None
                    }
                })
                .chain([&self.header])
        };
        let column = |index: usize| {
            rows()
                .filter_map(|row| row.get(index))
                .map(|cell| measure_text_width(cell))
                .max()
        };
        let mut widths: Vec<usize> = (0..).map_while(column).collect();
        let room = WIDTH - widths.pop().unwrap_or(0).min(LAST_COLUMN);
        while widths.iter().map(|width| width + GAP).sum::<usize>() > room {
            match widths.iter_mut().max() {
                Some(widest @ 1..) => *widest -= 1,
                _ => break,
            }
        }
        widths
    }
}

fn lay_out(row: &[String], widths: &[usize]) -> String {
    let (mut lines, mut start) = (vec![String::new()], 0);
    for (index, cell) in row.iter().enumerate().filter(|(_, cell)| !cell.is_empty()) {
        start = start.max(widths.iter().take(index).map(|width| width + GAP).sum());
        let pieces = textwrap::wrap(
            cell,
            words(WIDTH.saturating_sub(start).max(10)).break_words(true),
        );
        for (count, piece) in pieces.iter().enumerate() {
            let used = lines.last().map_or(0, |line| measure_text_width(line));
            match lines.last_mut() {
                Some(line) if count == 0 && (used == 0 || used + GAP <= start) => {
                    *line += &format!("{:1$}{piece}", "", start - used)
                }
                _ => lines.push(format!("{:start$}{piece}", "")),
            }
        }
    }
    lines.join("\n")
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let widths = self.widths();
        if !self.header.is_empty() && !self.rows.is_empty() {
            writeln!(f, "{}", style(lay_out(&self.header, &widths)).bold())?;
        }
        self.rows.iter().try_for_each(|row| match row {
            Row::Cells(cells) => writeln!(f, "{}", lay_out(cells, &widths)),
            Row::Note(text) => writeln!(f, "{}", style(wrap("    ", text)).dim()),
        })
    }
}

/// Breaks only at blanks, so that paths and options stay whole.
fn words<'a>(width: usize) -> textwrap::Options<'a> {
    textwrap::Options::new(width)
        .word_splitter(textwrap::WordSplitter::NoHyphenation)
        .break_words(false)
}

/// A paragraph with its label hanging on the left.
pub fn wrap(label: &str, text: &str) -> String {
    let indent = " ".repeat(measure_text_width(label));
    textwrap::fill(
        &printable(text),
        words(WIDTH)
            .initial_indent(label)
            .subsequent_indent(&indent),
    )
}

/// A paragraph, with its line end.
pub fn paragraph(text: &str) -> String {
    wrap("", text) + "\n"
}

/// "1 parameter", "2 parameters".
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
