//! `info` on any chip: one whose firmware runs, or one in ROM mode.

use serde::Serialize;

use super::forecast::Forecast;
use super::outcome::{Failure, conclude};
use super::status::{FirmwareInfo, FirmwareReport};
use super::{Job, Outcome};
use crate::device::RomMode;
use crate::effects::Files;
use crate::error::Result;
use crate::session::Session;

/// Says what the chip is, or which boot ROM answers in its place.
pub struct Info;

#[derive(Debug, Serialize)]
pub struct InfoReport {
    #[serde(flatten)]
    pub chip: Answering,
    rom_mode: bool,
}

/// What answers on the bus.
#[derive(Debug, Serialize)]
#[serde(untagged)]
pub enum Answering {
    Firmware(Box<FirmwareReport>),
    Rom(RomMode),
}

impl Job for Info {
    type Report = InfoReport;

    fn files(&self) -> Files {
        Files::default()
    }

    fn check_step(&self, session: &mut Session, forecast: &mut Forecast) -> Result<()> {
        FirmwareInfo.check_step(session, forecast)
    }

    fn execute(&self, session: &mut Session) -> Outcome<InfoReport> {
        let is_later_job = session.is_connected();
        let error = match FirmwareInfo.execute(session) {
            Ok(report) => {
                return Ok(InfoReport {
                    chip: Answering::Firmware(Box::new(report)),
                    rom_mode: false,
                });
            }
            Err(Failure { error, .. }) => error,
        };
        let Some(found) = RomMode::behind(&error).cloned() else {
            return Err(error.into());
        };
        // A guess is no answer. And a recipe must not pass a unit that it has left in ROM mode.
        let fails = found.signature.is_none() || is_later_job;
        let report = InfoReport {
            chip: Answering::Rom(found),
            rom_mode: true,
        };
        conclude(report, fails.then_some(error))
    }
}
