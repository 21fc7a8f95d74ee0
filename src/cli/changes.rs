//! Values, and changes to them, as rows of a table.

use std::collections::BTreeMap;

use super::output::NOTHING_WRITTEN;
use super::output::Output;
use super::table::{Table, count, paragraph};
use crate::profile::Value;
use crate::workflow::apply::Report;
use crate::workflow::change::Change;
use crate::workflow::target::{Reason, Skipped};

/// The bits that are set and the wider fields of a value, such as `SLEEP OTSD WK_SPD=2`.
pub fn bits(value: &Value) -> String {
    let fields = value
        .fields
        .iter()
        .map(|(name, field)| match field.unit.is_none() {
            true => format!("{name}={}", field.raw),
            false => format!("{name}={}", field.to_string().replace(' ', "")),
        });
    value
        .set
        .iter()
        .flatten()
        .cloned()
        .chain(fields)
        .collect::<Vec<String>>()
        .join(" ")
}

/// A voltage across the sense resistor, with the current that it stands for.
pub fn with_current(value: &Value, shunt: Option<f64>) -> String {
    match value.to("mV").zip(shunt) {
        Some((millivolts, milliohms)) => format!("{value} ({:.1} A)", millivolts / milliohms),
        None => value.to_string(),
    }
}

/// The rows of one change: the parameter, then each bit or field that differs.
fn add(table: &mut Table, change: &Change, shunt: Option<f64>) {
    let Some((from, to)) = &change.values else {
        return table.row([change.name(), "(secret)", "(secret)"]);
    };
    let format = &change.parameter.format;
    table.row([
        change.name().to_owned(),
        from.to_string(),
        with_current(to, shunt.filter(|_| format.across_shunt)),
    ]);
    let (old, new) = (from.raw.int().unwrap_or(0), to.raw.int().unwrap_or(0));
    let flipped = format
        .fields()
        .iter()
        .filter(|field| field.is_bit() && field.extract(old ^ new) == 1);
    let flipped: Vec<String> = flipped
        .map(|bit| {
            format!(
                "{}{}",
                if bit.extract(new) == 1 { '+' } else { '-' },
                bit.name.replace(' ', "_")
            )
        })
        .collect();
    if !flipped.is_empty() {
        table.note(0, &flipped.join(" "));
    }
    for ((name, before), (_, after)) in from.fields.iter().zip(&to.fields).filter(|(a, b)| a != b) {
        let across = format
            .fields()
            .iter()
            .any(|field| &field.name == name && field.across_shunt);
        table.note(
            0,
            &format!(
                "{name}: {before} -> {}",
                with_current(after, shunt.filter(|_| across))
            ),
        );
    }
}

/// What was left out, by reason, with the way to take it in.
pub fn skipped(all: &[Skipped]) -> String {
    let mut groups: BTreeMap<(Reason, String), usize> = BTreeMap::new();
    for entry in all {
        let kind = if entry.reason == Reason::Kind {
            entry.kind.to_string()
        } else {
            String::new()
        };
        *groups.entry((entry.reason, kind)).or_default() += 1;
    }
    let line = |((reason, kind), number): (&(Reason, String), &usize)| {
        paragraph(&match reason {
            Reason::Kind => format!(
                "Skipped {}; --include {kind} takes them.",
                count(*number, &format!("{kind} value"))
            ),
            Reason::Unplaced => format!(
                "Skipped {} with no trusted address.",
                count(*number, "value")
            ),
            Reason::NotChecked => format!(
                "Not checked: {} of 0, which stands for the factory trim.",
                count(*number, "gain")
            ),
        })
    };
    groups.iter().map(line).collect()
}

/// A report's table, under these titles for its two sides, then what was skipped and `summary`.
pub fn render(report: &Report, sides: [&str; 2], summary: &str) -> Output {
    let mut table = Table::new(&["Parameter", sides[0], sides[1]]);
    report
        .changes
        .iter()
        .for_each(|change| add(&mut table, change, report.shunt));
    let gap = if report.changes.is_empty() { "" } else { "\n" };
    Output::new(format!("{table}{gap}{}{summary}", skipped(&report.skipped)))
        .with("changes", &report.changes)
        .with("skipped", &report.skipped)
        .with("compared", report.compared)
}

/// The output of anything that went through the write path.
pub fn render_write(report: &Report, dry_run: bool, volatile: bool) -> Output {
    let mut changed = count(report.changes.len(), "parameter");
    if report.unnamed_bytes > 0 {
        changed += &format!(" and {}", count(report.unnamed_bytes, "other byte"));
    }
    let is_same = report.changes.is_empty() && report.unnamed_bytes == 0;
    let mut summary = paragraph(&match (is_same, dry_run) {
        (true, _) => format!(
            "Nothing to change: the chip already matches ({} compared).",
            count(report.compared, "parameter")
        ),
        (false, true) => {
            format!("Would change {changed}. {NOTHING_WRITTEN}")
        }
        (false, false) => format!("Changed {changed}, and read back."),
    });
    if volatile && !report.changes.is_empty() {
        summary += &paragraph(
            "These settings live in RAM and are lost on reset, until `gaugectl otp program` burns \
             them.",
        );
    }
    render(report, ["From", "To"], &summary)
        .with("changed", !is_same)
        .with("dry_run", dry_run)
        .with("storage", if volatile { "ram" } else { "flash" })
        .with(
            "backup",
            report
                .backup
                .as_ref()
                .map(|path| path.display().to_string()),
        )
}
