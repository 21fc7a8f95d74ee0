//! Reading the .gg files of TI's older evaluation software.

use super::{Row, Sheet, header};
use crate::formats::text::lines;
use crate::profile::names::fold;

enum Section<'a> {
    Header,
    Subclass { class: &'a str, subclass: &'a str },
}

/// `[Header]` or `[Subclass(Class)]`; either name may have brackets of its own.
fn section(line: &str) -> Option<Section<'_>> {
    let title = line.strip_prefix('[')?.strip_suffix(']')?.trim();
    if title.eq_ignore_ascii_case("header") {
        return Some(Section::Header);
    }
    let title = title.strip_suffix(')')?;
    let mut depth = 0;
    let (open, _) = title.char_indices().rfind(|&(_, c)| {
        depth += i32::from(c == ')') - i32::from(c == '(');
        depth < 0
    })?;
    Some(Section::Subclass {
        class: &title[open + 1..],
        subclass: &title[..open],
    })
}

pub(in crate::formats) fn is_section(line: &str) -> bool {
    section(line).is_some()
}

impl Sheet {
    pub(in crate::formats) fn from_evsw(text: &str) -> Self {
        let (mut sheet, mut current) = (Self::default(), None);
        // Nothing but the line end shows that the last number has all of its digits.
        let open_line = (!text.ends_with(char::is_whitespace)).then(|| text.lines().count());
        for (number, line) in lines(text) {
            if let Some(next) = section(line) {
                current = Some(next);
                continue;
            }
            let result = match (&current, line.split_once('=')) {
                _ if line.starts_with('*') => header::read(&mut sheet.claim, &line[1..]),
                _ if line.starts_with([';', '#']) => Ok(()),
                (Some(Section::Header), Some((key, value))) if fold(key) == "devicename" => {
                    sheet.claim.read_identifier(value);
                    Ok(())
                }
                (Some(Section::Header), Some((key, value))) if fold(key) == "gaugectlformat" => {
                    header::read(&mut sheet.claim, &format!("{key} {value}"))
                }
                (None, None) | (Some(Section::Header), Some(_)) => Ok(()),
                _ if open_line == Some(number) => {
                    Err("the last line has no line end, so the file \
                     may be cut off inside it; if it is whole, press Enter after it"
                        .into())
                }
                (Some(Section::Subclass { class, subclass }), Some((name, value))) => {
                    let row = Row {
                        line: number,
                        value: value.trim().into(),
                        ..Row::default()
                    };
                    sheet.push([class, subclass, name], row);
                    Ok(())
                }
                _ => Err(
                    "this is not a `Name = value` under a `[Subclass(Class)]`, or it is cut \
                          off; complete it, or put ; before it"
                        .into(),
                ),
            };
            if result.is_err_and(|why| !sheet.report(number, why)) {
                break;
            }
        }
        sheet.settle_decimal_mark(false);
        sheet
    }
}
