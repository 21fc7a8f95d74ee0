//! The raw output of a gauge in calibration mode.

use super::Device;
use crate::error::{Error, Result};
use crate::profile::Source;

/// One refresh of the raw output: a counter, the low bits of the code asked for, then words.
#[derive(Debug, Clone)]
pub struct Conversion {
    pub counter: u8,
    bytes: Vec<u8>,
}

impl Conversion {
    /// Checks that a reply is the raw output that `code` asks for.
    pub fn parse(code: u16, bytes: Vec<u8>) -> Result<Self> {
        match *bytes.as_slice() {
            [counter, kind, ..] if u16::from(kind) == code & 0xF => Ok(Self { counter, bytes }),
            _ => Err(no_output()),
        }
    }

    /// The count at this place. The manuals say high byte first, but real chips send the low byte
    /// first (the capture `bq40z50_current-calibration.txt`).
    pub fn count(&self, byte: usize) -> Result<f64> {
        let word = self.bytes.get(byte..).and_then(<[u8]>::first_chunk);
        word.map(|&word| i16::from_le_bytes(word).into())
            .ok_or_else(no_output)
    }
}

fn no_output() -> Error {
    Error::bad_reply("the chip gives no raw conversions; it may have left calibration mode")
}

impl Device {
    /// Starts the raw output. Its first conversions date from before the request.
    pub(crate) fn start_output(&mut self, code: u16) -> Result<Conversion> {
        Conversion::parse(code, self.fetch(Source::Sub(code), 0, "raw conversions")?)
    }

    /// The latest conversion. Asking anew could restart the output, so this only reads.
    pub(crate) fn poll_output(&mut self, code: u16) -> Result<Conversion> {
        let link = self.link.about("read raw conversions");
        Conversion::parse(code, self.driver.fetch_again(link, code)?)
    }
}
