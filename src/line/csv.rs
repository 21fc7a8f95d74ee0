//! A line's record as CSV.

use indexmap::IndexSet;

use super::record::{Calibration, Unit};
use crate::error::{Code, Error, Result};
use crate::formats::text::spreadsheet_text;
use crate::profile::tidy;

/// The columns that every record has.
const FIRST: [&str; 14] = [
    "time",
    "station",
    "fixture",
    "bus",
    "serial",
    "result",
    "chip",
    "firmware",
    "seconds",
    "failed_step",
    "error",
    "recipe_hash",
    "profile_hash",
    "settings_hashes",
];

/// A row for each unit, with columns for every signature and calibrated reading in the record.
pub fn export(units: &[Unit]) -> Result<String> {
    let title = |row: &Calibration| format!("step {} {} ({})", row.step, row.name, row.unit);
    let signatures: IndexSet<&String> = units
        .iter()
        .flat_map(|unit| unit.marks.signatures.keys())
        .collect();
    let readings: IndexSet<String> = units
        .iter()
        .flat_map(|unit| &unit.outcome.calibration)
        .map(title)
        .collect();
    let mut header = Vec::from(FIRST.map(String::from));
    header.extend(signatures.iter().map(|name| text(name)));
    header.extend(
        readings.iter().flat_map(|title| {
            ["reference", "before", "after"].map(|part| format!("{title} {part}"))
        }),
    );
    let row = |unit: &Unit| {
        let mut cells = first_cells(unit);
        let signature = |name: &&String| unit.marks.signatures.get(*name)?.as_u64();
        cells.extend(
            signatures
                .iter()
                .map(|name| signature(name).map_or(String::new(), |word| format!("0x{word:04X}"))),
        );
        let mut found = vec![[None; 3]; readings.len()];
        for row in &unit.outcome.calibration {
            if let Some(place) = readings
                .get_index_of(&title(row))
                .and_then(|index| found.get_mut(index))
            {
                *place = [row.reference, row.before, row.after];
            }
        }
        cells.extend(found.into_iter().flatten().map(number));
        cells
    };
    let mut writer = ::csv::Writer::from_writer(Vec::new());
    let failure = |cause: &dyn std::fmt::Display| {
        Error::new(Code::File, format!("cannot make the CSV: {cause}"))
    };
    for cells in [header].into_iter().chain(units.iter().map(row)) {
        writer
            .write_record(cells)
            .map_err(|cause| failure(&cause))?;
    }
    let bytes = writer.into_inner().map_err(|cause| failure(&cause))?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

/// A unit's cells under [`FIRST`].
fn first_cells(unit: &Unit) -> Vec<String> {
    let (origin, outcome, hashes) = (&unit.origin, &unit.outcome, &unit.origin.hashes);
    let settings = hashes
        .settings
        .iter()
        .map(|(name, hash)| format!("{name}:{hash}"));
    vec![
        text(&origin.time),
        text(&origin.station),
        origin.fixture.to_string(),
        text(&origin.bus),
        unit.serial
            .as_ref()
            .map_or(String::new(), |serial| text(&serial.to_string())),
        if unit.ok { "PASS" } else { "FAIL" }.into(),
        text(&origin.chip),
        text(origin.firmware.as_deref().unwrap_or_default()),
        number(outcome.seconds),
        text(outcome.failed_step.as_deref().unwrap_or_default()),
        outcome.error.as_ref().map_or(String::new(), |error| {
            text(&error.message.replace('\n', "; "))
        }),
        text(&hashes.recipe),
        text(&hashes.profile),
        text(&Vec::from_iter(settings).join(" ")),
    ]
}

fn text(text: &str) -> String {
    spreadsheet_text(text).into_owned()
}

fn number(number: Option<f64>) -> String {
    number.map_or(String::new(), |x| tidy(x).to_string())
}
