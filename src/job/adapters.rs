//! Listing the buses and bridges on this computer. Nothing is sent to a chip.

use serde::Serialize;

use super::{Job, Outcome};
use crate::bus::{self, Attached};
use crate::effects::Files;
use crate::session::Session;

pub struct Adapters;

#[derive(Serialize)]
pub struct AdaptersReport {
    pub adapters: Vec<Attached>,
}

impl Job for Adapters {
    type Report = AdaptersReport;

    fn files(&self) -> Files {
        Files::default()
    }

    fn execute(&self, session: &mut Session) -> Outcome<AdaptersReport> {
        session.warnings.extend(bus::unlisted().map(String::from));
        Ok(AdaptersReport {
            adapters: bus::attached(),
        })
    }
}
