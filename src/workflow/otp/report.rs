//! What a check or a burn found.

use std::path::PathBuf;
use std::sync::Arc;

use serde::Serialize;

use super::fixture::Fixture;
use super::job::{Job, ManufacturerData};
use super::ram::Contents;
use crate::device::OtpAnswer;
use crate::error::Error;
use crate::profile::{Address, Kind, Parameter, Profile, Reading, Value};
use crate::workflow::change::{self, Change};
use crate::workflow::target::Skipped;

/// The end of a check or a burn, good or bad.
#[derive(Debug, Clone, Default)]
pub struct Report {
    pub fixture: Option<Fixture>,
    /// Every setting that a burn stores. It is empty if the work ended before CONFIG_UPDATE.
    pub rows: Vec<Row>,
    /// From RAM as it was found to what is burnt.
    pub changes: Vec<Change>,
    pub skipped: Vec<Skipped>,
    pub data: ManufacturerData,
    /// The chip's last answer, bit by bit.
    pub result: Option<Value>,
    /// Whether OTP_WRITE went out.
    pub burn_sent: bool,
    /// How it is known that OTP holds the values.
    pub proof: Option<Proof>,
    /// Where the chip answers now.
    pub address: u8,
    pub backup: Option<PathBuf>,
    pub failure: Option<Error>,
}

/// What shows that OTP holds the values.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Proof {
    /// They were read after a reset.
    ReadBack,
    /// The chip is sealed for good, and after a reset gives the signature that they had in RAM.
    Signature,
}

/// One setting, as it is burnt.
#[derive(Debug, Clone)]
pub struct Row {
    pub parameter: Arc<Parameter>,
    /// `None` for a key.
    pub value: Option<Value>,
    pub origin: Origin,
}

/// Where a value that is burnt comes from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Origin {
    File,
    /// This unit's calibration, an earlier write or an earlier burn.
    Ram,
    /// It is as shipped and stays so.
    Shipped,
}

impl Report {
    pub(super) fn new(job: &Job) -> Self {
        Self {
            fixture: Some(job.fixture.clone()),
            changes: change::between(&job.profile, &job.running.settings, &job.named, false),
            skipped: job.skipped.clone(),
            data: job.data.unwrap_or(job.running.data),
            ..Self::default()
        }
    }

    /// Lists what is burnt.
    pub(super) fn list(&mut self, job: &Job, found: &Contents, goal: &Contents) {
        let (found, goal, shipped) = (
            &found.settings,
            &goal.settings,
            job.profile.factory_memory(),
        );
        let row = |(parameter, span): (&Arc<Parameter>, _)| Row {
            parameter: parameter.clone(),
            value: parameter
                .value(goal)
                .filter(|_| parameter.kind != Kind::Secret),
            origin: if [found, &shipped]
                .iter()
                .all(|other| other.get(span) == goal.get(span))
            {
                Origin::Shipped
            } else if job.named.get(span).is_some() {
                Origin::File
            } else {
                Origin::Ram
            },
        };
        self.rows = job.profile.placed().map(row).collect();
        self.changes = change::between(&job.profile, found, goal, false);
    }

    /// Keeps the chip's answer, and gives it in words.
    pub(super) fn record(&mut self, job: &Job, answer: OtpAnswer) -> String {
        let register = &job.otp.result;
        let raw = register.decode(&[answer.bits]);
        self.result = raw.map(|raw| register.format.value(raw, &job.running.settings));
        explain(&job.profile, &job.otp.result, answer)
    }
}

/// Every bit of an answer, in words.
fn explain(profile: &Profile, register: &Reading, answer: OtpAnswer) -> String {
    const NO_DATA: u8 = 1 << 3;
    if !answer.is_ready() {
        return "0xFF, as a chip does that is not ready".into();
    }
    let fields = register.format.fields();
    let meaning = |bit: u8| {
        let Some(field) = fields.iter().find(|field| field.low == bit) else {
            return format!("the reserved bit {bit}");
        };
        let address = Address(answer.address);
        let place = match profile.placed().find(|(_, span)| span.contains(address)) {
            _ if 1 << bit != NO_DATA => String::new(),
            Some((row, _)) => format!(", first in {} at {address}", row.name),
            None => format!(", first at {address}"),
        };
        let mut doc = field.doc.clone();
        if let Some(first) = doc.get_mut(..1).filter(|_| !field.doc.starts_with("OTP")) {
            first.make_ascii_lowercase();
        }
        format!("{}: {doc}{place}", field.name)
    };
    let set: Vec<String> = (0..8)
        .filter(|bit| answer.bits >> bit & 1 == 1)
        .map(meaning)
        .collect();
    let set = if set.is_empty() {
        "no bit set".into()
    } else {
        set.join("; ")
    };
    format!("0x{:02X} ({set})", answer.bits)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_bit_of_an_answer_is_put_in_words() {
        let profile = crate::profile::builtin("bq76952").unwrap();
        let explain = |bits| {
            explain(
                &profile,
                &profile.otp.as_ref().unwrap().result,
                OtpAnswer {
                    bits,
                    address: 0x9278,
                },
            )
        };
        let all = explain(0x7F);
        for word in [
            "HV:",
            "LV:",
            "HT:",
            "NODATA:",
            "COV:Threshold at 0x9278",
            "NOSIG:",
            "LOCK:",
            "reserved bit 6",
        ] {
            assert!(all.contains(word), "{word} in {all}");
        }
        assert!(explain(0xFF).contains("not ready"));
        assert_eq!(explain(0x00), "0x00 (no bit set)");
        assert!((0..=0xFF).all(|bits| OtpAnswer { bits, address: 0 }.is_ok() == (bits == 0x80)));
    }
}
