//! What the project's own tests need from inside the library. No part of the stable interface.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

pub use crate::bus::{Adapter, Bus, BusError, Fault, Request, Transfer};
pub use crate::cli::Output;
pub use crate::link::crc8;
pub use crate::profile::{Chip, Family, Memory, Parameter, Raw, Roles, Span};
pub use crate::session::connect::simulator;
pub use crate::sim::{Handle, Inspection, MadeUpFirmware, Simulator};

use crate::{Device, Profile, Result};

/// Runs a command line in this process, on a bus that the test controls.
pub fn execute(
    words: &[String],
    bus: Box<dyn Bus>,
    interrupt: Arc<AtomicBool>,
    backups: &Path,
) -> Result<Output> {
    crate::cli::execute(words, |session| {
        session.bus = Some(bus);
        session.options.interrupt = interrupt;
        session.options.backups = Some(backups.into());
    })
}

/// The chip on such a bus.
pub fn connect(bus: Box<dyn Bus>, profile: Arc<Profile>) -> Result<Device> {
    Device::expect(bus, profile, None)
}

/// The parts of a profile that are private to the library.
#[allow(missing_docs)]
pub struct Inside<'a> {
    pub chip: &'a Chip,
    pub roles: &'a Roles,
    pub placed: Vec<(&'a Arc<Parameter>, Span)>,
    pub secrets: Vec<Span>,
}

/// Looks inside a profile.
pub fn inside(profile: &Profile) -> Inside<'_> {
    Inside {
        chip: &profile.chip,
        roles: &profile.roles,
        placed: profile.placed().collect(),
        secrets: profile.secret_spans(),
    }
}
