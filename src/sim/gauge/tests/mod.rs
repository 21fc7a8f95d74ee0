//! The gauges as a host sees them: bytes in, bytes out.

mod block_access;
mod control_block;
mod corpus;
mod measuring;
mod power;
#[cfg(feature = "cli")]
mod rom;
mod rom_captures;
mod subclass_pages;
mod wiring;

use std::sync::Arc;
use std::time::Duration;

use super::lookup::ProfileIndex;
use super::number;
use crate::bus::{Bus, BusAddress, Request, Transfer};
use crate::profile::{Address, Memory, Profile, builtin};
use crate::sim::crc::crc8;
use crate::sim::{Handle, Inspection, Options, Simulator};

const GAUGES: [&str; 6] = [
    "bq40z60",
    "bq40z50-r2",
    "bq78350-r1",
    "bq20z45",
    "bq20z40",
    "bq28z560",
];

/// A simulated gauge, and a host with no more to it than the tests need.
struct Rig {
    bus: Simulator,
    pins: Handle,
    profile: Arc<Profile>,
    address: BusAddress,
}

fn hex(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).unwrap()
}

impl Rig {
    fn new(chip: &str, options: &str) -> Self {
        Self::holding(chip, options, None)
    }

    fn holding(chip: &str, options: &str, flash: Option<Memory>) -> Self {
        let profile = builtin(chip).unwrap();
        let mut options = Options::parse(options).unwrap();
        options.flash = flash;
        let bus = Simulator::open("sim", profile.clone(), options).unwrap();
        let address = BusAddress::new(profile.chip.address).unwrap();
        Self {
            pins: bus.handle(),
            bus,
            profile,
            address,
        }
    }

    /// A chip whose named rows hold these numbers.
    fn with_settings(chip: &str, options: &str, settings: &[(&str, f64)]) -> Self {
        let lookup = ProfileIndex::new(builtin(chip).unwrap());
        let mut flash = Memory::default();
        for &(name, value) in settings {
            let row = lookup.row(name).unwrap();
            flash.put(
                row.address().unwrap(),
                &number::encode(value, row.format.ty, row.format.encoding),
            );
        }
        Self::holding(chip, options, Some(flash))
    }

    fn wait(&self, ms: u64) {
        self.pins.wait(Duration::from_millis(ms));
    }

    /// Changes the bench and gives the chip time to act on it.
    fn settle(&self, options: &str) {
        self.pins.set(options).unwrap();
        self.wait(8000);
    }

    fn truth(&self) -> Inspection {
        self.pins.inspect()
    }

    fn stored(&self, address: u16) -> u8 {
        self.truth().memory.byte(Address(address)).unwrap()
    }

    fn acks(&self, bytes: &[u8]) -> bool {
        self.pins.write(self.address, bytes).is_ok()
    }

    fn write(&self, bytes: &[u8]) {
        assert!(self.acks(bytes), "{bytes:02X?}");
    }

    fn try_read(&self, register: u8, len: usize) -> Option<Vec<u8>> {
        self.pins.write_read(self.address, &[register], len).ok()
    }

    fn read(&self, register: u8, len: usize) -> Vec<u8> {
        self.try_read(register, len).unwrap()
    }

    fn word(&self, register: u8) -> u16 {
        u16::from_le_bytes(self.read(register, 2).try_into().unwrap())
    }

    /// A word to register 0x00.
    fn send(&self, code: u16) {
        let [low, high] = code.to_le_bytes();
        self.write(&[0x00, low, high]);
    }

    /// A word to register 0x00, and its result from there.
    fn ask(&self, code: u16) -> u16 {
        self.send(code);
        self.word(0x00)
    }

    fn write_block(&self, command: u8, data: &[u8]) {
        self.write(&[&[command, data.len() as u8], data].concat());
    }

    /// An SMBus block whose PEC has been checked.
    fn block(&self, command: u8) -> Vec<u8> {
        let reply = self.read(command, 36);
        let end = 1 + usize::from(reply[0]);
        assert_eq!(
            reply[end],
            crc8(&[&[0x16, command, 0x17], &reply[..end]].concat())
        );
        reply[1..end].to_vec()
    }

    /// A code and its reply through 0x44, without the echo.
    fn access(&self, code: u16) -> Vec<u8> {
        self.write_block(0x44, &code.to_le_bytes());
        let reply = self.block(0x44);
        assert_eq!(reply[..2], code.to_le_bytes());
        reply[2..].to_vec()
    }

    /// A reading, fetched as the profile and the chip's family say.
    fn reading(&self, name: &str) -> i64 {
        use crate::profile::{Family, Source};
        let reading = self.profile.find_reading(name).unwrap().0;
        let reply = match (reading.source, self.profile.chip.family) {
            (Source::Command(command), _) => self.read(command, 2),
            (Source::Block(command), _) => self.block(command),
            (Source::Sub(code), Family::BlockAccess) => self.access(code),
            (Source::Sub(code), _) => self.ask(code).to_le_bytes().into(),
        };
        reading.decode(&reply).and_then(|raw| raw.int()).unwrap()
    }

    fn flag(&self, name: &str) -> bool {
        let (register, field) = self.profile.find_reading(name).unwrap();
        field.unwrap().extract(self.reading(&register.name)) == 1
    }

    fn request(&mut self, request: Request) -> Option<Vec<u8>> {
        let transfer = Transfer {
            address: self.address,
            request,
            meaning: "",
            secret: false,
        };
        self.bus.transfer(&transfer).ok()
    }
}

#[test]
fn a_new_gauge_holds_the_profiles_defaults() {
    for chip in GAUGES {
        let rig = Rig::new(chip, "");
        let memory = rig.truth().memory;
        for (row, _) in rig.profile.placed() {
            let held = row.load(&memory).unwrap();
            match (held.number(), row.default.number()) {
                (Some(held), Some(default)) => assert!(
                    (held - default).abs() <= default.abs() * 1e-6,
                    "{}",
                    row.name
                ),
                _ => assert_eq!(held, row.default, "{}", row.name),
            }
        }
        for &(address, word) in &rig.profile.chip.fingerprint {
            assert_eq!(
                [rig.stored(address.0), rig.stored(address.0 + 1)],
                word.to_le_bytes()
            );
        }
    }
}

#[test]
fn every_reading_of_every_profile_is_answered_in_full() {
    use crate::profile::{Family, Source};
    for chip in GAUGES {
        let rig = Rig::new(chip, "");
        for reading in &rig.profile.readings {
            let reply = match (reading.source, rig.profile.chip.family) {
                (Source::Command(command), _) => rig.read(command, 2),
                (Source::Block(command), _) => rig.block(command),
                (Source::Sub(code), family) => {
                    rig.send(code);
                    rig.wait(250);
                    if family == Family::BlockAccess {
                        rig.block(0x23)
                    } else {
                        rig.read(0x00, 2)
                    }
                }
            };
            assert!(reading.decode(&reply).is_some(), "{chip} {}", reading.name);
        }
    }
}

#[test]
fn a_gauge_lasts_in_its_state_file() {
    let folder = tempfile::tempdir().unwrap();
    for chip in GAUGES {
        let options = format!("state={}", folder.path().join(chip).display());
        let seal = if Rig::new(chip, "").profile.chip.memory.is_some() {
            0x0030
        } else {
            0x0020
        };
        let before = {
            let rig = Rig::new(chip, &options);
            rig.send(seal);
            rig.truth()
        };
        let after = Rig::new(chip, &format!("{options},power-cycle")).truth();
        assert_eq!(
            (after.security, after.memory),
            (crate::profile::Security::Sealed, before.memory)
        );
        assert!(!after.fuse_blown && !after.entered_rom);
    }
}

#[test]
fn an_image_for_another_chip_is_refused() {
    let mut options = Options::default();
    options.flash = Some([(Address(0x4800), 0)].into_iter().collect());
    assert!(Simulator::open("sim", builtin("bq78350-r1").unwrap(), options).is_err());
}

#[test]
fn no_traffic_upsets_a_gauge() {
    let registers = [
        0x00, 0x01, 0x23, 0x2F, 0x3E, 0x3F, 0x44, 0x5F, 0x60, 0x61, 0x66, 0x77, 0x78, 0x7F,
    ];
    let mut seed = 1u64;
    let mut next = || {
        seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (seed >> 40) as u8
    };
    for chip in GAUGES {
        let rig = Rig::new(chip, "seed=1");
        for _ in 0..2000 {
            let register = *registers.get(usize::from(next() % 20)).unwrap_or(&next());
            let len = [1, 2, 3, 5, 21, 22, 33, 35][usize::from(next() % 8)];
            let mut bytes: Vec<u8> = (0..len).map(|_| next()).collect();
            if len > 2 {
                bytes[0] = len - 1;
            }
            rig.acks(&[&[register], &bytes[..]].concat());
            let reply = rig.try_read(register, len.into());
            assert!(reply.is_none_or(|reply| reply.len() == usize::from(len)));
        }
    }
}

#[test]
fn any_flash_contents_leave_a_gauge_answering() {
    for chip in GAUGES {
        for fill in [0x00, 0x7F, 0x80, 0xFF] {
            let memory = Rig::new(chip, "").truth().memory;
            let filled = memory.iter().map(|(address, _)| (address, fill)).collect();
            let rig = Rig::holding(chip, "seed=1,current=-1A", Some(filled));
            rig.send(0x002D);
            rig.send(0xF082);
            assert!(
                (0..0x60)
                    .filter_map(|register| rig.try_read(register, 36))
                    .count()
                    > 20
            );
        }
    }
}
