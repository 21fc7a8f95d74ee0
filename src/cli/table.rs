//! Tables and paragraphs that fit 80 columns.

use std::fmt;

use comfy_table::{ColumnConstraint, ContentArrangement, Width, presets};
use console::{measure_text_width, style};

pub use crate::formats::text::count;
use crate::formats::text::printable;

const WIDTH: u16 = 80;
const GAP: u16 = 2;
/// A value up to this width is never wrapped to make room for the first column.
const WIDEST_VALUE: usize = 24;
/// What the first column may take however wide the others are.
const LEAST_ROOM: usize = 24;

/// Columns of text with no borders.
#[derive(Default)]
pub struct Table {
    header: Vec<String>,
    rows: Vec<(Vec<String>, Vec<Note>)>,
}

/// Further lines for the cell in this column.
type Note = (usize, String);

impl Table {
    pub fn new(header: &[&str]) -> Self {
        Self {
            header: header.iter().map(|&title| title.to_owned()).collect(),
            rows: Vec::new(),
        }
    }

    /// Adds a row. Its text may come from a chip or a file, so control codes are escaped.
    pub fn row<T: fmt::Display>(&mut self, cells: impl IntoIterator<Item = T>) {
        let escape = |cell: T| printable(&cell.to_string()).into_owned();
        self.rows
            .push((cells.into_iter().map(escape).collect(), Vec::new()));
    }

    /// Adds indented lines to one cell of the last row.
    pub fn note(&mut self, column: usize, text: &str) {
        if let Some((_, notes)) = self.rows.last_mut() {
            notes.push((column, printable(text).into_owned()));
        }
    }

    /// The width that the other columns leave to the first.
    fn room_for_names(&self) -> usize {
        let width = |column: usize| {
            let rows = self
                .rows
                .iter()
                .map(|(cells, _)| cells)
                .chain([&self.header]);
            rows.filter_map(|cells| cells.get(column))
                .map(|cell| measure_text_width(cell))
                .max()
        };
        let others = (1..)
            .map_while(width)
            .map(|width| width.min(WIDEST_VALUE) + usize::from(GAP));
        usize::from(WIDTH)
            .saturating_sub(others.sum())
            .max(LEAST_ROOM)
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.rows.is_empty() {
            return Ok(());
        }
        let room = self.room_for_names();
        let mut table = comfy_table::Table::new();
        table.load_style(presets::NOTHING);
        table.set_content_arrangement(ContentArrangement::Dynamic);
        table.set_width(WIDTH + GAP);
        if !self.header.is_empty() {
            table.set_header(&self.header);
        }
        for (cells, notes) in &self.rows {
            let mut cells = cells.clone();
            // A long name breaks before its last part, which stays whole and can be copied.
            if let Some(name) = cells
                .first_mut()
                .filter(|name| measure_text_width(name) > room)
                && let Some(colon) = name.rfind(':')
            {
                name.insert(colon + 1, '\n');
            }
            for (column, note) in notes {
                let indented = words(room).initial_indent("  ").subsequent_indent("  ");
                if let Some(cell) = cells.get_mut(*column) {
                    *cell += &format!("\n{}", textwrap::fill(note, indented));
                }
            }
            table.add_row(cells);
        }
        for column in table.column_iter_mut() {
            column.set_padding((0, GAP));
        }
        let names = table
            .column_max_content_widths()
            .first()
            .copied()
            .unwrap_or(0);
        let width = Width::Fixed(names.min(room as u16).max(1) + GAP);
        table.set_constraints([ColumnConstraint::Absolute(width)]);
        for (number, line) in table.lines().enumerate() {
            if number == 0 && !self.header.is_empty() {
                writeln!(f, "{}", style(line.trim_end()).bold())?;
            } else {
                writeln!(f, "{}", line.trim_end())?;
            }
        }
        Ok(())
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
        words(WIDTH.into())
            .initial_indent(label)
            .subsequent_indent(&indent),
    )
}

/// A paragraph, with its line end.
pub fn paragraph(text: &str) -> String {
    wrap("", text) + "\n"
}
