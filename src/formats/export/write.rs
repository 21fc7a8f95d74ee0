//! Writing exports in the form that TI's software does.

use super::definition::scaled;
use super::header;
use super::shown::{self, Program};
use crate::formats::Snapshot;
use crate::formats::claim::chemistry_keys;
use crate::formats::text::{printable, spreadsheet_safe};
use crate::profile::{Field, Formula, Parameter, Profile, Raw, Type};

const NAMES: &str = "Class name, Subclass name, Parameter name, Parameter Value, Display Units";
const MORE: &str = "Data Type, Data Length, Address Offset, Default Value, Minimum Value, \
    Maximum Value, Display Format, Read Formula, Write Formula, Flags, Help, Native Units";

/// A name that can stand in an unquoted header line.
pub(super) fn label(name: &str) -> String {
    name.replace(|c: char| !c.is_alphanumeric() && !"-_.".contains(c), "_")
}

fn crlf(lines: Vec<String>) -> String {
    lines.join("\r\n") + "\r\n"
}

fn csv(snapshot: &Snapshot, titles: &str, more: impl Fn(&Parameter) -> Vec<String>) -> String {
    let mut lines = header::write(snapshot);
    lines.push(format!("* Field Order: {titles}"));
    for (parameter, raw) in snapshot.rows() {
        let shown = [studio(&raw, parameter), unit(parameter, snapshot.profile)];
        let names = parameter.export_segments().map(str::to_owned);
        let cells = names.into_iter().chain(shown).chain(more(parameter));
        let quoted = |cell: String| format!("\"{}\"", spreadsheet_safe(&cell).replace('"', "\"\""));
        lines.push(cells.map(quoted).collect::<Vec<String>>().join(","));
    }
    crlf(lines)
}

fn studio(raw: &Raw, parameter: &Parameter) -> String {
    shown::write(raw, parameter.format.ty, &parameter.export, Program::Studio)
}

fn unit(parameter: &Parameter, profile: &Profile) -> String {
    let is_monitor = profile.chip.family.is_monitor();
    match (parameter.export.unit.as_str(), parameter.format.ty) {
        ("", Type::Hex(_)) if is_monitor => "Hex",
        ("", Type::Hex(_)) => "hex",
        ("", Type::Date) => "date",
        ("", _) if is_monitor => "—",
        ("", _) => "-",
        (unit, _) => unit,
    }
    .to_owned()
}

pub(in crate::formats) fn five_columns(snapshot: &Snapshot) -> String {
    csv(snapshot, NAMES, |_| Vec::new())
}

pub(in crate::formats) fn all_columns(snapshot: &Snapshot) -> String {
    let chip = &snapshot.profile.chip;
    let subclass = chip.memory.map_or(", Subclass ID", |_| "");
    csv(
        snapshot,
        &format!("{NAMES}, {MORE}{subclass}"),
        |parameter| {
            let ty = parameter.format.ty;
            let address = parameter.address().unwrap_or(crate::profile::Address(0));
            let offset = match chip.memory {
                Some(_) if chip.family.is_monitor() => format!("0x{:08x}", address.0),
                Some(flash) => address.0.saturating_sub(flash.first.0).to_string(),
                None => address.offset().to_string(),
            };
            let limit = |x: f64| match ty {
                Type::Hex(_) => format!("0x{:x}", x as i64),
                Type::Float => format!("{x:E}"),
                Type::Text(_) | Type::Bytes(_) => "x".to_owned(),
                _ => x.to_string(),
            };
            let letter = match ty {
                Type::Signed(_) => "I",
                Type::Float => "F",
                Type::Text(_) => "S",
                Type::Hex(_) if parameter.format.bits.is_some() => "B",
                _ => "U",
            };
            let mut cells = vec![letter.into(), ty.size().to_string(), offset];
            cells.push(studio(&parameter.default, parameter));
            cells.extend([parameter.range.0, parameter.range.1].map(limit));
            cells.extend(display(parameter));
            cells.extend([flags(parameter), parameter.doc.clone()]);
            cells.push(unit(parameter, snapshot.profile));
            cells.extend(
                chip.memory
                    .is_none()
                    .then(|| address.subclass().to_string()),
            );
            cells
        },
    )
}

/// The display format, the read formula and the write formula.
fn display(parameter: &Parameter) -> [String; 3] {
    let ty = parameter.format.ty;
    let export = &parameter.export;
    let digits = |letter: &str| letter.repeat(export.decimals.into());
    let (format, formula) = match ty {
        Type::Hex(_) | Type::Bytes(_) => ("hh".repeat(ty.size()), Formula::IDENTITY),
        Type::Date => ("z".into(), Formula::IDENTITY),
        Type::Text(_) => ("s".into(), Formula::IDENTITY),
        Type::Float => (format!("f.{}", digits("f")), export.formula),
        _ if export.decimals == 0 => ("ddd".into(), export.formula),
        // The format divides an integer by ten for each decimal.
        _ => (
            format!("ddd.{}", digits("d")),
            scaled(export.formula, 10f64.powi(export.decimals.into())),
        ),
    };
    let inverse = match formula {
        Formula::Linear { step, offset } if formula != Formula::IDENTITY => {
            format!("(x{:+})/{step}", 0.0 - offset)
        }
        _ => formula.to_string(),
    };
    [format, formula.to_string(), inverse]
}

fn flags(parameter: &Parameter) -> String {
    let fields = parameter.format.fields();
    let bits: Vec<Field> = fields.iter().flat_map(Field::single_bits).collect();
    let name = |at: usize| {
        let bit = bits.iter().find(|bit| usize::from(bit.low) == at);
        bit.map_or("RSVD_0", |bit| &bit.name)
    };
    let width = usize::from(!bits.is_empty()) * 8 * parameter.format.ty.size();
    (0..width).rev().map(name).collect::<Vec<&str>>().join("|")
}

pub(in crate::formats) fn evsw(snapshot: &Snapshot) -> String {
    let chip = &snapshot.profile.chip;
    let firmware = snapshot.firmware.or(chip.firmware.last().copied());
    let mut lines = vec![
        "[Header]".to_owned(),
        "bq EVSW Version = 0.9.64".to_owned(),
        format!(
            "DeviceName = {}{}",
            label(&chip.name),
            firmware.map_or(String::new(), |version| format!(" v{version}"))
        ),
        format!(
            "Time = {}",
            snapshot.created.strftime("%m/%d/%y %I:%M:%S %p")
        ),
        format!("gaugectl format = {}", crate::formats::FORMAT),
    ];
    lines.extend(chemistry_keys(snapshot.chemistry));
    let mut section = String::new();
    for (parameter, raw) in snapshot.rows() {
        let [class, subclass, name] = parameter.export_segments().map(printable);
        let title = format!("[{subclass}({class})]");
        if title != section {
            lines.push(title.clone());
            section = title;
        }
        let value = shown::write(&raw, parameter.format.ty, &parameter.export, Program::Evsw);
        lines.push(format!("{name} = {}", spreadsheet_safe(&value)));
    }
    crlf(lines)
}
