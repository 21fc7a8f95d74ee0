//! `otp check` and `otp program`: a BQ769x2's settings, for ever.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use serde_json::json;

use super::line::Preview;
use super::options::Kinds;
use super::table::{Table, count, paragraph};
use super::{Output, Session, changes};
use crate::effects::Consent;
use crate::error::{Code, Error, Result};
use crate::profile::{Kind, hex};
use crate::workflow::otp::{
    self, ManufacturerData, Origin, Proof, Report, Request, Reset, Row, Shutting,
};

/// Burn a BQ769x2's settings into one-time memory, or check that it would work
#[derive(Debug, Clone, Args)]
#[command(after_help = "Example:\n  gaugectl --bus i2c:1 otp check golden.toml")]
pub struct Otp {
    #[command(subcommand)]
    action: Action,
}

#[derive(Debug, Clone, Subcommand)]
enum Action {
    /// Make every check and list what would be burnt; burn nothing
    #[command(after_help = "Example:\n  gaugectl --bus i2c:1 otp check golden.toml")]
    Check(Values),
    /// Burn the file's values and the rest of RAM, then reset and read back
    #[command(after_help = "Example:\n  \
        gaugectl --bus i2c:1 otp program golden.toml --manufacturer-data SN1042")]
    Program(Program),
}

#[derive(Debug, Clone, Args)]
struct Values {
    /// A settings file or export
    file: PathBuf,
    /// Up to 32 bytes to burn as manufacturer data
    #[arg(long, value_name = "TEXT|0xHEX")]
    manufacturer_data: Option<ManufacturerData>,
    #[command(flatten)]
    kinds: Kinds,
}

#[derive(Debug, Clone, Args)]
struct Program {
    #[command(flatten)]
    values: Values,
    /// Never reset the chip; the burn is then not verified
    #[arg(long)]
    no_reset: bool,
    /// Consent to PERM_SEAL, which --yes does not cover
    #[arg(long)]
    allow_permanent_seal: bool,
    /// Consent to LOCK_CFG, which --yes does not cover
    #[arg(long)]
    allow_lock: bool,
}

impl Otp {
    pub fn check(&self, preview: &mut Preview) -> Result<()> {
        let (Action::Check(values) | Action::Program(Program { values, .. })) = &self.action;
        let (profile, selection) = (preview.profile.clone(), values.kinds.selection()?);
        let otp = (profile.otp.as_ref())
            .ok_or_else(|| Error::usage(format!("a {} has no OTP", profile.name())))?;
        let settings = preview.settings(&values.file)?;
        let Action::Program(program) = &self.action else {
            return preview.resolve(&settings, &selection).map(drop);
        };
        preview.write(&settings, &selection)?;
        preview.needs.results = &["verified", "verified_by"];
        preview
            .needs
            .irreversible
            .push("it burns all of RAM into OTP, where a bit can change only twice".into());
        for (bit, allowed, flag) in [
            (
                &otp.permanent_seal,
                program.allow_permanent_seal,
                "--allow-permanent-seal",
            ),
            (&otp.lock, program.allow_lock, "--allow-lock"),
        ] {
            if bit.may_be_set(&preview.memory) && !allowed {
                return Err(
                    Error::new(Code::NeedsConsent, format!("this would burn {bit}"))
                        .hint(format!("that takes {flag} in the step")),
                );
            }
        }
        Ok(())
    }

    pub fn run(&self, session: &mut Session) -> Result<Output> {
        let (values, program) = match &self.action {
            Action::Check(values) => (values, None),
            Action::Program(program) => (&program.values, Some(program)),
        };
        let (selection, effects) = (values.kinds.selection()?, session.effects());
        let own_consent = |flag: bool| match effects.consent() {
            _ if flag => Consent::Given,
            Consent::Given => Consent::Withheld,
            asked_or_not => asked_or_not,
        };
        let (device, settings) = session.device_for(&values.file, &selection)?;
        let request = Request {
            settings: &settings,
            selection: &selection,
            data: values.manufacturer_data,
        };
        let address = device.link.address.get();
        let report = match program {
            None => otp::check(device, &request, &effects)?,
            Some(program) => {
                let shutting = Shutting {
                    permanent_seal: own_consent(program.allow_permanent_seal),
                    lock: own_consent(program.allow_lock),
                };
                let reset = if program.no_reset {
                    Reset::Never
                } else {
                    Reset::Allowed
                };
                otp::program(device, &request, shutting, reset, &effects)?
            }
        };
        Ok(render(report, address).with("dry_run", effects.is_dry_run()))
    }
}

fn listing(report: &Report) -> String {
    let mut table = Table::new(&["Parameter", "Value", "From"]);
    let (shipped, own): (Vec<&Row>, Vec<&Row>) = report
        .rows
        .iter()
        .partition(|row| row.origin == Origin::Shipped);
    for row in &own {
        let value = row
            .value
            .as_ref()
            .map_or("(secret)".into(), ToString::to_string);
        let origin = match (row.origin, row.parameter.kind) {
            (Origin::File, _) => "file",
            (_, Kind::Calibration) => "calibration",
            _ => "RAM",
        };
        table.row([row.parameter.name.as_str(), &value, origin]);
    }
    let used = report.data.0.iter().rposition(|&byte| byte != 0);
    let data = used.map_or(String::new(), |last| {
        format!("Manufacturer data: 0x{}\n", hex(&report.data.0[..=last]))
    });
    let gap = if own.is_empty() { "" } else { "\n" };
    let rest = paragraph(&format!(
        "A burn stores all of RAM: these and {} as shipped.",
        count(shipped.len(), "parameter")
    ));
    format!(
        "{table}{gap}{data}{rest}{}",
        changes::skipped(&report.skipped)
    )
}

fn verdict(report: &Report) -> &'static str {
    match (report.burn_sent, report.proof) {
        (false, None) => "The chip could burn this. Nothing was burnt, and RAM is as it was.",
        (false, Some(_)) => "OTP already holds these values, so nothing was burnt.",
        (true, None) => "The chip reported the burn, but it is not verified.",
        (true, Some(Proof::ReadBack)) => "Burnt, and verified after a reset.",
        (true, Some(Proof::Signature)) => "Burnt, and verified by signature after a reset.",
    }
}

fn render(report: Report, old_address: u8) -> Output {
    let mut text = if report.rows.is_empty() {
        String::new()
    } else {
        listing(&report)
    };
    if let Some(fixture) = report.fixture.as_ref().filter(|_| !text.is_empty()) {
        let (volts, celsius) = (fixture.stack_mv / 1000.0, fixture.temperature_c);
        text += &format!("The stack is at {volts:.1} V and the chip at {celsius:.0} °C.\n");
    }
    if report.failure.is_none() {
        text += &paragraph(verdict(&report));
    }
    if report.address != old_address {
        text += &format!(
            "The chip now answers at --address 0x{:02X}.\n",
            report.address
        );
    }
    let row = |row: &Row| {
        let named = Output::default().with("name", &row.parameter.name);
        let valued = match &row.value {
            Some(value) => named.with_all(value),
            None => named.with_all(json!({ "raw": null, "hidden": true })),
        };
        valued
            .with("kind", row.parameter.kind)
            .with("origin", row.origin)
            .fields
    };
    let output = Output::new(text)
        .with("changed", report.burn_sent)
        .with("verified", report.proof.is_some())
        .with("verified_by", report.proof)
        .with("result", &report.result)
        .with("fixture", &report.fixture)
        .with("address", report.address)
        .with("manufacturer_data", hex(&report.data.0))
        .with("changes", &report.changes)
        .with("skipped", &report.skipped)
        .with(
            "parameters",
            report.rows.iter().map(row).collect::<Vec<_>>(),
        )
        .with(
            "backup",
            report.backup.map(|path| path.display().to_string()),
        );
    Output {
        error: report.failure,
        ..output
    }
}
