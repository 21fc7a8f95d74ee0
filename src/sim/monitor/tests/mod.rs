//! The model at byte level, through a host that knows only the manual.

mod balancing;
mod measuring;
mod otp;
mod power;
mod regulators;
mod security;
mod wire;
mod wiring;

use std::time::Duration;

use crate::bus::BusAddress;
use crate::profile::builtin;
use crate::sim::{Handle, Inspection, Options, Simulator};

const ADDRESS: BusAddress = BusAddress::from_write_byte(0x10);
const COV_THRESHOLD: u16 = 0x9278;
const SECURITY_SETTINGS: u16 = 0x9256;
const EXIT_DEEPSLEEP: u16 = 0x000E;
const DEEPSLEEP: u16 = 0x000F;
const SHUTDOWN: u16 = 0x0010;
const RESET: u16 = 0x0012;
const SET_CFGUPDATE: u16 = 0x0090;
const EXIT_CFGUPDATE: u16 = 0x0092;
const FET_ENABLE: u16 = 0x0022;
const SLEEP_DISABLE: u16 = 0x009A;
const VCELL_MODE: u16 = 0x9304;
const NEVER_SLEEP: (u16, &[u8]) = (0x9234, &[0x82, 0x28]);

/// Speaks I2C without CRC.
struct Host {
    bus: Simulator,
    chip: Handle,
}

impl Host {
    fn new(options: &str) -> Self {
        Self::with("bq76952", options)
    }

    fn with(chip: &str, options: &str) -> Self {
        let options = Options::parse(options).unwrap();
        let bus = Simulator::open("sim", builtin(chip).unwrap(), options).unwrap();
        Self {
            chip: bus.handle(),
            bus,
        }
    }

    fn wait_ms(&self, ms: u64) {
        self.chip.wait(Duration::from_millis(ms));
    }

    fn write(&self, bytes: &[u8]) {
        self.chip.write(ADDRESS, bytes).unwrap();
        self.chip.wait(Duration::from_micros(200));
    }

    fn read(&self, register: u8, len: usize) -> Vec<u8> {
        self.chip.write_read(ADDRESS, &[register], len).unwrap()
    }

    fn answers(&self) -> bool {
        self.chip.write_read(ADDRESS, &[0x12], 2).is_ok()
    }

    fn word(&self, register: u8) -> i16 {
        i16::from_le_bytes(self.read(register, 2).try_into().unwrap())
    }

    fn select(&self, code: u16) {
        self.write(&[&[0x3E], &code.to_le_bytes()[..]].concat());
    }

    fn command(&self, code: u16) {
        self.select(code);
        self.wait_ms(if code == RESET { 300 } else { 5 });
    }

    /// `None` if the subcommand is never echoed.
    fn ask(&self, code: u16) -> Option<Vec<u8>> {
        self.select(code);
        (0..500).find(|_| self.word(0x3E) as u16 == code)?;
        let block = self.read(0x3E, 36);
        let used = &block[..usize::from(block[35]) - 2];
        assert_eq!(block[34], checksum(used));
        Some(used[2..].to_vec())
    }

    fn put(&self, code: u16, data: &[u8]) {
        let bytes = [&code.to_le_bytes(), data].concat();
        self.write(&[&[0x3E], &bytes[..]].concat());
        self.write(&[0x60, checksum(&bytes), data.len() as u8 + 4]);
    }

    fn configure(&self, settings: &[(u16, &[u8])]) {
        self.command(SET_CFGUPDATE);
        for (address, data) in settings {
            self.put(*address, data);
        }
        self.command(EXIT_CFGUPDATE);
    }

    fn truth(&self) -> Inspection {
        self.chip.inspect()
    }

    fn byte_at(&self, address: u16) -> u8 {
        self.ask(address).unwrap()[0]
    }

    fn set(&self, options: &str, then_ms: u64) {
        self.chip.set(options).unwrap();
        self.wait_ms(then_ms);
    }
}

fn checksum(bytes: &[u8]) -> u8 {
    255 - (bytes.iter().map(|&byte| u32::from(byte)).sum::<u32>() % 256) as u8
}
