//! Made-up firmware files, which the simulated ROMs accept. They hold none of TI's code.

use super::Rom;
use super::bq40z::{INFORMATION_LEN, PROGRAM_LEN};
use super::bq78350::{PROGRAM_ROW, PROGRAM_ROWS, RESERVED, WORD};
use super::code::{Code, Identity};
use super::work::DATA_FLASH;
use crate::profile::Profile;
use crate::sim::gauge::chip::State;
use crate::sim::gauge::flash::BLOCK;
use crate::sim::gauge::keys::Secrets;
use crate::sim::gauge::lookup::ProfileIndex;

const PROGRAM_IN_FILE: usize = 0x10_0000;
const INFORMATION_IN_FILE: usize = 0x14_0000;
/// bqStudio writes records of this many bytes, so they do not line up with the rows.
const RECORD: usize = 35;

/// A firmware for a simulated bq40z or bq78350. Never write it to a real chip.
#[derive(Clone)]
pub struct MadeUpFirmware {
    /// The device number, such as 0x4500.
    pub device: u16,
    /// The version, such as 0x0309 for 3.09.
    pub version: u16,
    /// The build number.
    pub build: u16,
    /// Data flash from 0x4000. A bq78350 has its keys in here.
    pub data_flash: Vec<u8>,
    /// How many rows of the program are not blank. TI's firmware has about 1,600 or 700.
    pub rows: usize,
    /// A bq40z's unseal and full-access keys, each in the order sent.
    pub keys: [[u16; 2]; 2],
    /// A bq40z's SHA-1 key, most significant byte first.
    pub authentication_key: [u8; 16],
    rom: Rom,
}

impl MadeUpFirmware {
    /// A short program with this profile's identity, its default settings and TI's default keys.
    pub fn new(profile: std::sync::Arc<Profile>) -> Self {
        let lookup = ProfileIndex::new(profile);
        let shipped = State::new(&lookup);
        let rom = Rom::of(lookup.front_end);
        let mut data_flash = shipped.flash.from(DATA_FLASH as u16).to_vec();
        if rom != Rom::Bq40z {
            data_flash.truncate(RESERVED - DATA_FLASH);
        }
        let [unseal, full_access, _] = shipped.secrets.keys;
        Self {
            device: shipped.device,
            version: shipped.firmware,
            build: 0x0042,
            data_flash,
            rows: 12,
            keys: [unseal, full_access],
            authentication_key: shipped.secrets.authentication,
            rom,
        }
    }

    /// The program, in the form of `Inspection::rom`.
    pub fn program(&self) -> Vec<u8> {
        self.code().program.used()
    }

    /// The information block, in the form of `Inspection::rom`.
    pub fn information(&self) -> Vec<u8> {
        self.code().information.used()
    }

    /// The whole file, laid out as bqStudio writes it.
    pub fn srec(&self) -> String {
        let code = self.code();
        let mut text = records(DATA_FLASH, &self.data_flash);
        if self.rom == Rom::Bq40z {
            text += &records(PROGRAM_IN_FILE, &code.program.get(0, PROGRAM_LEN));
            let information = code.information.get(0, INFORMATION_LEN);
            text += &records(INFORMATION_IN_FILE, &information);
        } else {
            let words = (0..PROGRAM_ROWS * PROGRAM_ROW / WORD).map(|at| code.program.word(at));
            let bytes: Vec<u8> = words.flat_map(u32::to_be_bytes).collect();
            text += &records(PROGRAM_IN_FILE, &bytes);
        }
        text
    }

    fn code(&self) -> Code {
        let identity = Identity {
            device: self.device,
            version: self.version,
            build: self.build,
        };
        let [unseal, full_access] = self.keys;
        let secrets = Secrets {
            keys: [unseal, full_access, [0; 2]],
            authentication: self.authentication_key,
        };
        let most = if self.rom == Rom::Bq40z {
            PROGRAM_LEN / BLOCK
        } else {
            PROGRAM_ROWS
        };
        Code::made_up(self.rom, identity, self.rows.clamp(1, most), &secrets)
    }
}

/// S3 records for bytes that start at this address.
fn records(first: usize, bytes: &[u8]) -> String {
    let mut text = String::new();
    for (address, data) in (first as u32..).step_by(RECORD).zip(bytes.chunks(RECORD)) {
        let mut record = [&[data.len() as u8 + 5][..], &address.to_be_bytes(), data].concat();
        record.push(!record.iter().fold(0, |sum: u8, &b| sum.wrapping_add(b)));
        text += &format!("S3{}\r\n", hex::encode_upper(record));
    }
    text
}
