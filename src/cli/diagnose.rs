//! `diagnose`: why the FETs are off, in plain words.

use clap::Args;
use console::style;

use super::table::{paragraph, wrap};
use super::{Render, changes};
use crate::job::diagnose::{Diagnosis, Direction, Finding, NamedValue};
use crate::profile::Blocks;

/// Say why the pack will not charge or discharge, and how it recovers
#[derive(Debug, Clone, Args)]
#[command(after_help = "Example:\n  gaugectl --bus i2c:1 diagnose")]
pub struct Diagnose {}

impl Render for Diagnosis {
    fn text(&self, _: bool) -> String {
        let mut parts = vec![
            verdict("Charging", "charge", &self.charge)
                + &verdict("Discharging", "discharge", &self.discharge),
        ];
        parts.extend(self.faults.iter().map(|fault| finding(fault, self.shunt)));
        parts.extend(remarks(self).iter().map(|text| paragraph(text)));
        parts.join("\n")
    }
}

fn verdict(doing: &str, fet: &str, direction: &Direction) -> String {
    let bits: Vec<&str> = (direction.flags.iter())
        .map(|flag| flag.rsplit('.').next().unwrap_or(flag))
        .collect();
    let bits = bits.join(", ");
    paragraph(&match (direction.fet_on, bits.is_empty()) {
        (Some(true), true) => format!("{doing} is allowed: the {fet} FET is on."),
        (Some(true), false) => {
            format!("{doing} is possible: the {fet} FET is on, in spite of {bits}.")
        }
        (Some(false), false) => format!("{doing} is blocked by {bits}: the {fet} FET is off."),
        (Some(false), true) => {
            format!("{doing} is blocked: the {fet} FET is off, and no flag says why.")
        }
        (None, true) => format!("{doing}: the {fet} FET's state is unknown; no flag holds it off."),
        (None, false) => {
            format!("{doing} may be blocked by {bits}; the {fet} FET's state is unknown.")
        }
    })
}

fn finding(finding: &Finding, shunt: Option<f64>) -> String {
    let heading = format!(
        "{} is {}",
        finding.flag,
        if finding.set { "set" } else { "clear" }
    );
    let mut text = format!("{}\n", style(wrap("", &heading)).bold());
    let mut line =
        |label: &str, content: &str| text += &(wrap(&format!("  {label:10}"), content) + "\n");
    let quoted = |quoted: &NamedValue| {
        let value = changes::with_current(&quoted.value, shunt.filter(|_| quoted.across_shunt));
        format!("{} = {value}", quoted.name)
    };
    line(
        if finding.set { "Meaning" } else { "When set" },
        &finding.meaning,
    );
    line(
        "Stops",
        match finding.blocks {
            Blocks::Charge => "charging",
            Blocks::Discharge => "discharging",
            Blocks::Both => "charging and discharging",
        },
    );
    if let Some(reading) = &finding.reading {
        line("Now", &quoted(reading));
    }
    if !finding.empty_inputs.is_empty() {
        let numbers: Vec<String> = finding.empty_inputs.iter().map(usize::to_string).collect();
        line(
            "",
            &format!("near 0 V, so unused or dead: cell {}", numbers.join(", ")),
        );
    }
    for (index, limit) in finding.limits.iter().enumerate() {
        line(if index == 0 { "Limit" } else { "" }, &quoted(limit));
    }
    line("Recovers", &finding.recovers);
    for setting in &finding.recovery {
        line("", &quoted(setting));
    }
    text
}

/// What the findings leave open.
fn remarks(report: &Diagnosis) -> Vec<String> {
    let directions = [&report.charge, &report.discharge];
    let any = |fet_on, flagged: bool| {
        (directions.iter()).any(|d| d.fet_on == Some(fet_on) && d.flags.is_empty() != flagged)
    };
    let mut remarks = Vec::new();
    if any(false, false) {
        remarks.push(
            "No flag that gaugectl knows explains the FET that is off. A host command, a FET-off \
             pin or a FET setting can hold it so, and a new gauge may wait for gauging to be \
             enabled; `gaugectl status --all` shows every flag."
                .to_owned(),
        );
    }
    if any(true, true) {
        remarks.push(
            "A FET stays on against a flag where the settings do not tie the two together, or to \
             spare its body diode while current flows the other way."
                .to_owned(),
        );
    }
    if !report.unread.is_empty() {
        let registers = report.unread.join(", ");
        remarks.push(format!(
            "{registers} could not be read, so faults there are not listed."
        ));
    }
    remarks.extend(report.limits_unread.as_ref().map(|why| {
        if report.stayed_sealed {
            format!("The chip is sealed, so showing the limits takes --keys: {why}.")
        } else {
            format!("The limits are not shown: {why}.")
        }
    }));
    if remarks.is_empty()
        && report.faults.is_empty()
        && directions.iter().all(|d| d.fet_on == Some(true))
    {
        remarks.push(
            "Nothing is wrong that the chip knows of. If no current flows, look at the charger, \
             the load, the fuse and the wiring."
                .to_owned(),
        );
    }
    remarks
}
