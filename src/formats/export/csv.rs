//! Reading bqStudio's .gg.csv, as it comes and as spreadsheets save it again.

use csv::{ReaderBuilder, StringRecord};

use super::{CUT_OFF, Definition, Row, Sheet, header};
use crate::formats::text::after;
use crate::profile::names::fold;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Column {
    Class,
    Subclass,
    Name,
    Value,
    Unit,
    DataType,
    Length,
    SubclassId,
    Address,
    Default,
    Minimum,
    Maximum,
    Display,
    Formula,
    Flags,
    Other,
}

use Column::*;

impl Column {
    fn titled(title: &str) -> Self {
        match fold(title).trim_matches('"') {
            "classname" | "class" => Class,
            "subclassname" | "subclass" => Subclass,
            "parametername" | "parameter" | "name" => Name,
            "parametervalue" | "value" => Value,
            "displayunits" | "displayunit" | "units" | "unit" => Unit,
            "datatype" => DataType,
            "datalength" => Length,
            "subclassid" => SubclassId,
            "addressoffset" => Address,
            "defaultvalue" => Default,
            "minimumvalue" => Minimum,
            "maximumvalue" => Maximum,
            "displayformat" => Display,
            "readformula" => Formula,
            "flags" => Flags,
            _ => Other,
        }
    }
}

/// The columns of a file, left to right.
struct Columns(Vec<Column>);

impl Columns {
    /// From a row of titles. Two blanks also part them, as where an editor has eaten a tab.
    fn titled<'a>(titles: impl Iterator<Item = &'a str>) -> Option<Self> {
        let split = |title: &'a str| {
            let parts = title.trim().split("  ").filter(|part| !part.is_empty());
            match Column::titled(title) {
                Other if title.trim().contains("  ") => parts.map(Column::titled).collect(),
                column => vec![column],
            }
        };
        let columns: Vec<Column> = titles.take(MOST_COLUMNS).flat_map(split).collect();
        let named = [Class, Subclass, Name].iter().all(|c| columns.contains(c));
        named.then_some(Self(columns))
    }

    /// bqStudio's own order, told from a row of a file that has lost its titles.
    fn usual(cells: &[&str]) -> Self {
        let cells = &cells[leading(cells)..];
        let is_type = |at: usize| {
            let letter = cells.get(at).map(|cell| cell.to_uppercase());
            cells.len() > 12
                && letter.is_some_and(|l| ["I", "U", "F", "B", "S", "H"].contains(&&*l))
        };
        let all = [
            Unit, DataType, Length, Address, Default, Minimum, Maximum, Display, Formula, Other,
            Flags, Other, Other,
        ];
        let rest = match (is_type(5), is_type(4)) {
            (true, _) => [&[Value], &all[..]].concat(),
            (_, true) => all.to_vec(),
            _ => vec![Value, Unit],
        };
        Self([vec![Class, Subclass, Name], rest].concat())
    }

    fn position(&self, column: Column) -> Option<usize> {
        self.0.iter().position(|&c| c == column)
    }

    /// People type their settings into Default Value where there is no other column for them.
    fn value(&self) -> Option<usize> {
        self.position(Value).or(self.position(Default))
    }

    /// How many cells a row has before the first titled one: an index, or an empty margin.
    fn margin(&self, cells: &[&str]) -> usize {
        match self.0.iter().position(|&c| c != Other) {
            Some(first) if self.0[first] == Class => leading(cells).saturating_sub(first),
            _ => 0,
        }
    }
}

/// Three times what bqStudio writes.
const MOST_COLUMNS: usize = 64;

fn leading(cells: &[&str]) -> usize {
    let is_index = |cell: &&&str| cell.bytes().all(|b| b.is_ascii_digit());
    cells.iter().take_while(is_index).count()
}

fn reader(text: &str, delimiter: u8) -> csv::Reader<&[u8]> {
    ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter)
        .from_reader(text.as_bytes())
}

/// The one that splits most of the first rows; the comma last, since it may be a decimal mark.
fn delimiter(text: &str) -> u8 {
    let rows = |&delimiter: &u8| {
        let is_row = |record: &StringRecord| {
            let filled = record.iter().filter(|cell| !cell.trim().is_empty());
            filled.count() >= 4 && !record.as_slice().contains("* ")
        };
        let records = reader(text, delimiter).into_records().take(200).flatten();
        records.filter(is_row).count()
    };
    let best = [b'|', b',', b';', b'\t'].into_iter().max_by_key(rows);
    best.filter(|best| rows(best) > 0).unwrap_or(b';')
}

/// A cell without its padding, and without the quotes that a blank before them has kept.
fn bare(cell: &str) -> &str {
    let cell = cell.trim();
    let quoted = cell.strip_prefix('"').and_then(|c| c.strip_suffix('"'));
    quoted.map_or(cell, str::trim)
}

/// A spreadsheet that expects another delimiter saves each whole row as one cell.
fn unwrapped(record: &StringRecord) -> Option<StringRecord> {
    let mut filled = record.iter().filter(|cell| !cell.trim().is_empty());
    let only = filled.next().filter(|_| filled.next().is_none())?;
    let inner = (only.matches(',').count() >= 3).then(|| reader(only, b','))?;
    inner.into_records().next()?.ok()
}

impl Sheet {
    pub(in crate::formats) fn from_csv(text: &str) -> Self {
        let delimiter = delimiter(text);
        let mut reader = reader(text, delimiter);
        let (mut sheet, mut columns) = (Self::default(), None);
        let (mut record, mut start, mut line) = (StringRecord::new(), 0, 1);
        let (mut semicolons, length) = (false, text.trim_end().len());
        while reader.read_record(&mut record).unwrap_or(false) {
            let end = reader.position().byte() as usize;
            let source = text.get(start..end).unwrap_or_default();
            let place = Place {
                line: line + source.len() - source.trim_start_matches('\n').len(),
                source,
                is_last: end >= length,
            };
            (start, line) = (end, line + source.matches('\n').count());
            let (inner, rows) = (unwrapped(&record), sheet.rows.len());
            if let Err(why) = sheet.record(inner.as_ref().unwrap_or(&record), &place, &mut columns)
                && !sheet.report(place.line, why)
            {
                break;
            }
            semicolons |= delimiter == b';' && inner.is_none() && sheet.rows.len() > rows;
        }
        sheet.settle_decimal_mark(semicolons);
        sheet
    }

    fn record(
        &mut self,
        record: &StringRecord,
        place: &Place,
        columns: &mut Option<Columns>,
    ) -> Result<(), String> {
        let cells: Vec<&str> = record.iter().take(MOST_COLUMNS).map(bare).collect();
        let content = &cells[leading(&cells)..];
        let filled = content.iter().filter(|cell| !cell.is_empty()).count();
        match content.first() {
            None => return Ok(()),
            Some(first) if first.starts_with('#') && filled < 4 => return Ok(()),
            Some(first) if first.starts_with('*') => return self.comment(content, columns),
            _ => {}
        }
        if let Some(titled) = Columns::titled(cells.iter().copied()) {
            *columns = Some(titled);
            return Ok(());
        }
        let is_title = self.rows.is_empty() && columns.is_none() && filled < 4;
        if is_title && !place.is_last || content[0].starts_with('#') {
            return Ok(());
        }
        let columns = columns.get_or_insert_with(|| Columns::usual(&cells));
        self.row(&cells[columns.margin(&cells)..], place, columns)
    }

    fn comment(&mut self, cells: &[&str], columns: &mut Option<Columns>) -> Result<(), String> {
        let line = cells.join(",");
        let line = line.trim_matches(['*', ',', ' ', '\t']);
        let Some(titles) = after(line, "Field Order") else {
            return header::read(&mut self.claim, line);
        };
        let titles = titles
            .trim_start_matches([':', ' '])
            .split([',', ';', '\t']);
        *columns = Some(Columns::titled(titles).ok_or(
            "the field order lacks Class name, Subclass name or Parameter name, or is cut off",
        )?);
        Ok(())
    }

    fn row(&mut self, cells: &[&str], place: &Place, columns: &Columns) -> Result<(), String> {
        let value = columns.value().ok_or(
            "the file has neither a Parameter Value nor a Default Value column; export it again",
        )?;
        let named = columns.0.iter().rposition(|&c| c != Other).unwrap_or(0);
        let open_quote = place.source.matches('"').count() % 2 == 1;
        if place.is_last && (open_quote || cells.len() <= named) {
            return Err(CUT_OFF.into());
        }
        let cell = |column| {
            let found = columns.position(column).and_then(|at| cells.get(at));
            found.copied().unwrap_or_default()
        };
        // Only a help text may run over several lines.
        let mut known = cells.iter().zip(&columns.0).filter(|&(_, &c)| c != Other);
        if known.any(|(cell, _)| cell.contains('\n')) {
            return Err("a quote in this row is never closed; add the closing one".into());
        }
        let (Some(value), false) = (cells.get(value), cell(Name).is_empty()) else {
            return Err("this row lacks its name or value, or is cut off; \
                        complete it, or put * before it"
                .into());
        };
        let ends_bare = !place.source.ends_with(['\n', '"']);
        if ends_bare && columns.0.last() == Some(&Unit) {
            self.open_line = Some(place.line);
        }
        let definition = columns.position(DataType).map(|_| Definition {
            data_type: cell(DataType).into(),
            length: cell(Length).into(),
            subclass_id: cell(SubclassId).into(),
            address: cell(Address).into(),
            default: cell(Default).into(),
            minimum: cell(Minimum).into(),
            maximum: cell(Maximum).into(),
            display: cell(Display).into(),
            formula: cell(Formula).into(),
            flags: cell(Flags).into(),
        });
        let row = Row {
            line: place.line,
            value: (*value).into(),
            unit: cell(Unit).into(),
            surplus: cells.iter().skip(columns.0.len()).any(|c| !c.is_empty()),
            definition: definition.map(Box::new),
            ..Row::default()
        };
        self.push([Class, Subclass, Name].map(cell), row);
        Ok(())
    }
}

/// Where a record lies in the file.
struct Place<'a> {
    line: usize,
    source: &'a str,
    is_last: bool,
}
