//! The answers that differ from the release on purpose, each with its reason.

/// What may differ in an answer.
#[derive(Clone, Copy)]
pub enum Change {
    /// These fields have other values. They must keep their own fields, and every type.
    Values(&'static [&'static str]),
    /// The command no longer fails.
    Passes,
    /// The file has other lines. It must still be written.
    Content,
}

/// The scenarios and the lines that it covers, each by a part of its text, and the change.
type Entry = (&'static [&'static str], &'static [&'static str], Change);

const GAUGES: &[&str] = &["bq40z60", "bq78350", "bq20z45", "bq28z560"];

const ENTRIES: &[Entry] = &[
    // A simulated unit's noise depends on the time, which every added transfer moves. Cells that
    // share one gain also have a wider default tolerance.
    (
        &["_calibrate"],
        &[" calibrate ", "$ restore"],
        Change::Values(&["calibration", "changes", "tried"]),
    ),
    (
        &["_line", "siblings"],
        &[
            "$ run ",
            "instrument-recipe.toml",
            "$ report ",
            "file units.jsonl",
        ],
        Change::Values(&["calibration", "signatures", "steps"]),
    ),
    // Manufacturer Info is a unit's identity, so a whole-chip file no longer takes it.
    (
        GAUGES,
        &["pack.", "$ dump", "other-shunt.gg.csv"],
        Change::Values(&["parameters", "skipped", "compared", "converted"]),
    ),
    (
        GAUGES,
        &[
            "file pack.toml",
            "file converted.toml",
            "file unit-1000.toml",
        ],
        Change::Content,
    ),
    // Those kinds, a bit of Update Status, and the description of Comm Type 0xFF.
    (&["offline"], &[" params"], Change::Values(&["parameters"])),
    (
        &["bq769142", "bq20z45"],
        &["file columns.gg.csv"],
        Change::Content,
    ),
    // A dry run no longer turns the FETs off to see a gain of 0.
    (
        &["bq769142_write"],
        &["--dry-run restore"],
        Change::Values(&["skipped", "compared"]),
    ),
    // `get` gives the reading of the same name where the row is out of reach.
    (
        &["bq28z560_security", "bq28z560_read"],
        &["get 'Design Capacity'"],
        Change::Passes,
    ),
];

pub fn changes(scenario: &str, line: &str) -> Vec<Change> {
    let has = |text: &str, parts: &[&str]| parts.iter().any(|part| text.contains(part));
    let entries = ENTRIES.iter();
    let covering =
        entries.filter(|(scenarios, lines, _)| has(scenario, scenarios) && has(line, lines));
    covering.map(|&(.., change)| change).collect()
}
