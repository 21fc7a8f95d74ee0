//! `info`: what the chip is, and what our knowledge of it rests on.

use clap::Args;
use indexmap::IndexMap;

use super::table::Table;
use super::{Output, Session};
use crate::device::{Device, FirmwareSupport};
use crate::error::Result;
use crate::profile::{Group, Reading, Security, Source, Value};
use crate::workflow::read;

/// Identify the chip: part, firmware, security state and signatures
#[derive(Debug, Clone, Args)]
#[command(after_help = "Example:\n  gaugectl --bus i2c:1 info")]
pub struct Info {}

impl Info {
    pub fn run(&self, session: &mut Session) -> Result<Output> {
        let device = session.device()?;
        let (profile, answer, security, fit) = (
            device.profile.clone(),
            device.answer,
            device.security(),
            device.firmware_support(),
        );
        let chip = &profile.chip;
        let identity = read_group(device, Group::Identity, security)?;
        let signatures = read_group(device, Group::Signature, security)?;
        let sealed_at_power_up = device.sealed_at_power_up()?;
        let (adapter, checked) = (device.link.adapter(), device.link.checked);
        let check = profile.link_check().name();
        let build = answer
            .build
            .map_or(String::new(), |build| format!(" build {build}"));
        let caveat = match fit {
            FirmwareSupport::Known => "",
            FirmwareSupport::Unconfirmed => " (writes need --allow-unconfirmed)",
            FirmwareSupport::Unknown => " (not in the profile: readings and status only)",
        };
        let mut table = Table::default();
        table.row(["Chip", &format!("{}: {}", chip.name, chip.summary)]);
        table.row(["Device", &format!("0x{:04X}", answer.device)]);
        table.row(["Firmware", &format!("{}{build}{caveat}", answer.firmware)]);
        table.row([
            "Bus",
            &format!(
                "{}, address {}, {check} {}",
                adapter.name,
                device.link.address,
                if checked { "on" } else { "off" }
            ),
        ]);
        table.row(["Security", &security.to_string()]);
        table.row([
            "At power-up",
            super::seal::at_power_up(sealed_at_power_up, device),
        ]);
        identity
            .iter()
            .chain(&signatures)
            .for_each(|(name, value)| table.row([name, &value.to_string()]));
        let mut evidence = Table::new(&["Evidence", "(nothing has been run on real hardware yet)"]);
        chip.evidence
            .iter()
            .for_each(|(feature, basis)| evidence.row([feature, basis]));
        evidence.row(["adapter", adapter.evidence]);
        Ok(Output::new(format!("{table}\n{evidence}"))
            .with("device", answer.device)
            .with("firmware", answer.firmware)
            .with("build", answer.build)
            .with("profile_fit", fit)
            .with("profile_hash", profile.hash())
            .with("bus", &adapter.name)
            .with("address", device.link.address.get())
            .with(&check.to_lowercase(), checked)
            .with("security", security)
            .with("sealed_at_power_up", sealed_at_power_up)
            .with("identity", identity)
            .with("signatures", signatures)
            .with("evidence", &chip.evidence)
            .with("adapter_evidence", adapter.evidence))
    }
}

/// The readings of one group that a chip in this state shows.
fn read_group(
    device: &mut Device,
    group: Group,
    security: Security,
) -> Result<IndexMap<String, Value>> {
    let profile = device.profile.clone();
    let rows: Vec<&Reading> = profile
        .readings()
        .filter(|r| r.group == Some(group) && r.needs <= security)
        // Identification has asked for these two.
        .filter(|r| !matches!(r.source, Source::Sub(1 | 2)))
        .collect();
    Ok(read::available(device, &rows)?
        .into_iter()
        .map(|(reading, value)| (reading.name.clone(), value))
        .collect())
}
