//! Subcommands that answer through the buffer.

use std::time::Duration;

use super::analog::{self, PINS};
use super::commands::KEYS;
use super::mailbox::BLOCK;
use super::power::Mode;
use super::{Monitor, quirk};
use crate::profile::Security::{FullAccess, Sealed};
use crate::sim::model::World;

const BUILD: u16 = 0x0039;
// No real chip's values are published for these three.
const HARDWARE_VERSION: u16 = 0x0004;
const INSTRUCTION_ROM_SIGNATURE: u16 = 0x51A1;
const DATA_ROM_SIGNATURE: u16 = 0x51D0;
/// The count of a healthy reference (SLUUCF2C 11.2).
const VREG18_COUNTS: f64 = 29137.0;

impl Monitor {
    /// The time that the fetch takes (SLUUCF2C table 9-2) and its bytes, or `None` for no answer.
    pub(super) fn reply(&mut self, world: &World, code: u16) -> Option<(Duration, Vec<u8>)> {
        let open = self.state.security > Sealed;
        let updating = self.state.run.mode == Mode::ConfigUpdate;
        let run = &self.state.run;
        let readings = &self.readings;
        let word = |value: u16| value.to_le_bytes().to_vec();
        let (micros, bytes) = match code {
            0x0001 => (400, word(self.state.device)),
            0x0002 => {
                let words = [self.state.device, self.state.firmware, BUILD];
                // Real chips send five bytes more than the manual lists.
                (400, padded(words.map(u16::to_be_bytes).concat(), 11))
            }
            0x0003 => (400, word(HARDWARE_VERSION)),
            0x0004 => (8500, word(INSTRUCTION_ROM_SIGNATURE)),
            0x0005 => (450, word(self.static_signature())),
            0x0007 => (400, word(self.mailbox.previous_code)),
            0x0009 => (650, word(DATA_ROM_SIGNATURE)),
            0x0035 if self.state.security == FullAccess => (
                500,
                KEYS.map(|name| (self.bits("Keys", name) as u16).to_be_bytes())
                    .concat(),
            ),
            0x0053 => (500, run.faults.saved.to_vec()),
            0x0057 => (500, word(run.manufacturing_status)),
            0x0070 if world.has_quirk(quirk::NO_MANUFACTURER_DATA) => (660, Vec::new()),
            0x0070 => (660, run.manufacturer_data.to_vec()),
            0x0071..=0x0074 => {
                let inputs = readings
                    .cell_counts
                    .iter()
                    .skip(4 * usize::from(code - 0x0071));
                (660, longs(inputs.take(4).flatten().copied()))
            }
            0x0075 => (660, self.summary()),
            0x0076 => (660, self.passed_charge_and_pins(world.now)),
            0x0077 => (
                660,
                padded(
                    longs(readings.pin_counts[5..PINS.len()].iter().copied()),
                    BLOCK,
                ),
            ),
            0x0080 => (660, words(run.faults.under_voltage_snapshot.map(f64::from))),
            0x0081 => (660, words(run.faults.over_voltage_snapshot.map(f64::from))),
            0x0083 => (560, word(run.balancing)),
            0x0085 => (575, word(self.balancing_seconds(world))),
            0x0086 | 0x0087 => (575, vec![0; BLOCK]),
            0x00A0 if open => (580, self.check_otp(world).to_vec()),
            0x00A1 if open => self.write_otp(world),
            0xF081 if open => {
                let [stack, pack, load] = readings.divider_counts.map(f64::from);
                let parts = [
                    word(readings.counter),
                    longs([readings.current_counts]),
                    words([pack, stack, load]),
                ];
                // Real chips send two bytes more than the manual lists.
                (630, padded(parts.concat(), 14))
            }
            // The manual gives no time for these searches.
            0xF090 if open && updating => (20_000, self.search_comparator(world, "CUV")),
            0xF091 if open && updating => (20_000, self.search_comparator(world, "COV")),
            _ if open => (660, self.memory_block(world, self.layout.offset(code)?)),
            _ => return None,
        };
        Some((Duration::from_micros(micros), bytes))
    }

    /// The manual has the code in the reply. Real chips answer with all that the buffer held before
    /// (TI's forum, E2E 1010048).
    fn search_comparator(&mut self, world: &World, comparator: &str) -> Vec<u8> {
        let code = self.calibrate_comparator(world, comparator);
        if world.has_quirk(quirk::STALE_COMPARATOR_REPLY) {
            return self.mailbox.buffer.to_vec();
        }
        code.to_le_bytes().to_vec()
    }

    fn memory_block(&self, world: &World, offset: usize) -> Vec<u8> {
        let mut ram = self.state.ram.clone();
        if self.state.run.mode != Mode::ConfigUpdate {
            for (name, row) in &self.layout.trims {
                if (offset..offset + BLOCK).any(|at| row.bytes().contains(&at))
                    && row.read(&ram) == 0.0
                {
                    row.write(&mut ram, analog::trim(world.unit, name, *row) as u16);
                }
            }
        }
        padded(ram.split_off(offset), BLOCK)
    }

    /// TI's algorithm is not published; this one is CRC-16/CCITT.
    fn static_signature(&self) -> u16 {
        let covered = self
            .state
            .ram
            .iter()
            .zip(&self.layout.is_static)
            .filter(|(_, is)| **is);
        let crc = covered.fold(0xFFFF_u16, |crc, (&byte, _)| {
            (0..8).fold(crc ^ u16::from(byte) << 8, |crc, _| {
                (crc << 1) ^ ((crc >> 15) * 0x1021)
            })
        });
        let signature = crc & 0x7FFF;
        let expected = self.bits("Integrity", "Config RAM Signature") as u16;
        signature | super::bit_if(signature != expected, 15)
    }

    /// DASTATUS5.
    fn summary(&self) -> Vec<u8> {
        let cells = self.cell_voltages();
        let temperatures = self.temperatures();
        let kelvin = |celsius: Option<f64>| celsius.map_or(0.0, analog::tenths_of_kelvin);
        let mean = kelvin(temperatures.cells.map(|cells| cells.mean()));
        let current = self.readings.current_ma / self.user_amp();
        let values = [
            VREG18_COUNTS,
            0.0,
            cells.highest,
            cells.lowest,
            // SLUUCF2C 4.6 says 10 mV, and its table of subcommands says userV.
            cells.sum / self.user_volt(),
            mean,
            kelvin(temperatures.fet),
            kelvin(temperatures.cells.map(|cells| cells.highest)),
            kelvin(temperatures.cells.map(|cells| cells.lowest)),
            mean,
            current,
            current,
        ];
        [words(values), longs([self.readings.current_counts; 2])].concat()
    }

    /// DASTATUS6.
    fn passed_charge_and_pins(&self, now: Duration) -> Vec<u8> {
        let run = &self.state.run;
        let charge = run.charge_mah / self.user_amp() + 0.5;
        let fraction = ((charge - charge.floor()) * 2f64.powi(32)) as u32;
        let seconds = now.saturating_sub(run.charge_since).as_secs() as u32;
        let head = [charge.floor() as i32, fraction as i32, seconds as i32];
        longs(
            head.into_iter()
                .chain(self.readings.pin_counts[..5].iter().copied()),
        )
    }
}

fn words(values: impl IntoIterator<Item = f64>) -> Vec<u8> {
    values
        .into_iter()
        .flat_map(|value| analog::saturate(value).to_le_bytes())
        .collect()
}

fn longs(values: impl IntoIterator<Item = i32>) -> Vec<u8> {
    values.into_iter().flat_map(i32::to_le_bytes).collect()
}

fn padded(mut bytes: Vec<u8>, len: usize) -> Vec<u8> {
    bytes.resize(len, 0);
    bytes
}
