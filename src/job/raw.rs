//! Reading and writing bytes by number.

use std::path::PathBuf;

use serde::Serialize;

use super::forecast::Forecast;
use super::outcome::Summary;
use super::{ChipJob, Outcome, path_text};
use crate::device::{Device, Port};
use crate::effects::Effects;
use crate::error::{Error, Result};
use crate::profile::{Address, Profile};
use crate::workflow::raw;

const WARNING: &str = "raw goes around the profile's names and limits; a wrong byte can disable a \
                       protection or ruin the pack";

/// Where bytes come from or go to.
#[derive(Debug, Clone, Copy)]
pub enum Place {
    Port(Port),
    /// In a memory with plain addresses.
    Memory(Address),
    /// In a flash with subclasses.
    Subclass(Address),
}

impl Place {
    /// Refuses a place that this chip does not have, or that is too short for `len` bytes.
    fn check(self, profile: &Profile, len: usize, effects: &Effects) -> Result<()> {
        effects.warn(WARNING);
        let name = profile.name();
        match (self, profile.chip.memory) {
            (Self::Port(port), _) => crate::device::check_port(profile, port, len),
            (Self::Memory(first), Some(_)) | (Self::Subclass(first), None) => {
                crate::device::check_span(profile, first, len).map(drop)
            }
            (Self::Memory(_), None) => {
                Err(Error::usage(format!("a {name}'s flash has subclasses"))
                    .hint("write the place as SUBCLASS/OFFSET, such as 48/0"))
            }
            (Self::Subclass(_), Some(all)) => {
                Err(Error::usage(format!("a {name}'s memory has no subclasses"))
                    .hint(format!("write an address, such as {}", all.first)))
            }
        }
    }
}

pub struct RawRead {
    pub place: Place,
    /// For registers and memory. Elsewhere the chip decides.
    pub len: usize,
    pub show_secrets: bool,
}

#[derive(Debug, Serialize)]
#[serde(untagged)]
pub enum RawReadReport {
    Read {
        #[serde(skip_serializing_if = "Option::is_none")]
        word: Option<u16>,
        /// `None` stands for a byte of a key.
        bytes: Vec<Option<u8>>,
        #[serde(skip)]
        place: Place,
    },
    /// To read it, a dry run would have had to send a code of unknown effect.
    NotSent {
        dry_run: bool,
        #[serde(skip)]
        port: Port,
    },
}

impl ChipJob for RawRead {
    type Checked<'a> = ();
    type Report = RawReadReport;

    fn check(&self, profile: &Profile, effects: &Effects) -> Result<()> {
        self.place.check(profile, self.len, effects)
    }

    fn run(&self, (): (), device: &mut Device, effects: &Effects) -> Outcome<RawReadReport> {
        let Self {
            place,
            len,
            show_secrets,
        } = *self;
        let bytes = match place {
            Place::Memory(first) | Place::Subclass(first) => {
                raw::read_memory(device, first, len, show_secrets)?
            }
            Place::Port(port) => match raw::read(device, port, len, show_secrets, effects)? {
                Some(bytes) => bytes,
                None => {
                    return Ok(RawReadReport::NotSent {
                        dry_run: true,
                        port,
                    });
                }
            },
        };
        if bytes.contains(&None) {
            effects.warn("keys are shown as **; --include secret shows them");
        }
        let word = match (place, bytes.as_slice()) {
            (Place::Port(Port::Word(_)), &[Some(low), Some(high)]) => {
                Some(u16::from_le_bytes([low, high]))
            }
            _ => None,
        };
        Ok(RawReadReport::Read { word, bytes, place })
    }
}

pub struct RawWrite {
    pub place: Place,
    pub data: Vec<u8>,
}

/// It never repeats the bytes or the code, because either may be a key.
#[derive(Debug, Serialize)]
pub struct RawWriteReport {
    pub changed: bool,
    pub dry_run: bool,
    #[serde(serialize_with = "path_text")]
    backup: Option<PathBuf>,
    #[serde(skip)]
    pub place: Place,
    /// How many bytes were sent to a port, or differed in memory.
    #[serde(skip)]
    pub bytes: usize,
}

impl ChipJob for RawWrite {
    type Checked<'a> = ();
    type Report = RawWriteReport;

    fn check(&self, profile: &Profile, effects: &Effects) -> Result<()> {
        self.place.check(profile, self.data.len(), effects)
    }

    fn foresee(&self, (): (), forecast: &mut Forecast) -> Result<()> {
        forecast.step.irreversible.push(WARNING.into());
        Ok(())
    }

    fn run(&self, (): (), device: &mut Device, effects: &Effects) -> Outcome<RawWriteReport> {
        let dry_run = effects.is_dry_run();
        let (changed, bytes, backup) = match self.place {
            Place::Port(port) => {
                raw::write(device, port, &self.data, effects)?;
                (true, self.data.len(), None)
            }
            Place::Memory(first) | Place::Subclass(first) => {
                let written = raw::write_memory(device, first, &self.data, effects)?;
                (
                    written.backup.is_some() || dry_run && written.differing > 0,
                    written.differing,
                    written.backup,
                )
            }
        };
        Ok(RawWriteReport {
            changed,
            dry_run,
            backup,
            place: self.place,
            bytes,
        })
    }

    fn summarize(report: &RawWriteReport) -> Summary {
        Summary::changed(report.changed)
    }
}
