//! One-time programmable memory: two images that are XORed with the defaults (SLUUCF2C 3.2).

use serde::{Deserialize, Serialize};

use super::commands::OTPW_EN;
use super::layout::Layout;
use super::power::Mode;
use super::{Monitor, bit_if, quirk};
use crate::profile::{Memory, Security};
use crate::sim::model::World;

// The result of OTP_WR_CHECK and OTP_WRITE.
const OK: u8 = 1 << 7;
const LOCK: u8 = 1 << 5;
const NOSIG: u8 = 1 << 4;
const NODATA: u8 = 1 << 3;
const HIGH_VOLTAGE: u8 = 1 << 0;

const MICROS_A_BYTE: u64 = 200;
const MICROS_TO_CHECK: u64 = 580;
/// In normal operation a byte takes 125 ms (SLUUCF2C 3.2).
const BYTES_A_TICK: usize = 2;
const MANU_DATA: u16 = 0x0070;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Otp {
    #[serde(with = "hex")]
    first: Vec<u8>,
    #[serde(with = "hex")]
    second: Vec<u8>,
    signatures_left: u8,
    /// The manual gives two images only to the settings, so a bit here can never be cleared.
    pub manufacturer_data: [u8; 32],
    pub permanent_fails: [u8; 5],
    /// How many OTP_WRITE commands the chip has accepted.
    pub burns: u32,
}

impl Otp {
    pub fn as_shipped(layout: &Layout, signatures_left: u8) -> Self {
        let rom = rom(layout);
        Self {
            first: layout
                .shipped
                .iter()
                .zip(&rom)
                .map(|(shipped, rom)| shipped ^ rom)
                .collect(),
            second: vec![0; rom.len()],
            signatures_left,
            manufacturer_data: [0; 32],
            permanent_fails: [0; 5],
            burns: 0,
        }
    }

    pub fn fits(&self, layout: &Layout) -> bool {
        [self.first.len(), self.second.len()] == [layout.shipped.len(); 2]
    }

    /// What a reset loads into RAM.
    pub fn settings(&self, layout: &Layout) -> Vec<u8> {
        let images = self.first.iter().zip(&self.second);
        rom(layout)
            .iter()
            .zip(images)
            .map(|(rom, (first, second))| rom ^ first ^ second)
            .collect()
    }

    /// Makes this a chip that was delivered with these bytes in its first image.
    pub fn preload(&mut self, layout: &Layout, memory: &Memory) -> Result<(), String> {
        let rom = rom(layout);
        for (address, byte) in memory.iter() {
            let at = layout.offset(address.0);
            let at =
                at.ok_or_else(|| format!("the image's byte at {address} is outside data memory"))?;
            (self.first[at], self.second[at]) = (rom[at] ^ byte, 0);
        }
        Ok(())
    }
}

/// The defaults in ROM. A part that ships with a Vcell Mode has it in OTP, burnt by TI.
fn rom(layout: &Layout) -> Vec<u8> {
    let mut rom = layout.shipped.clone();
    if let Some(row) = layout.row("Configuration", "Vcell Mode") {
        row.write(&mut rom, 0);
    }
    rom
}

impl Monitor {
    /// The HV, LV and HT bits. They come from the last measurements (TI E2E 1321252).
    fn otp_conditions(&self) -> u8 {
        let stack = self.stack_mv();
        let out_of_range = !(-40.0..=45.0).contains(&self.internal_celsius());
        (bit_if(stack > 12_000.0, 0) | bit_if(stack < 10_000.0, 1) | bit_if(out_of_range, 2)) as u8
    }

    /// Battery Status[OTPB].
    pub(super) fn otp_is_blocked(&self) -> bool {
        let run = &self.state.run;
        match run.mode {
            Mode::ConfigUpdate => self.otp_conditions() != 0,
            _ => {
                run.manufacturing_status & OTPW_EN == 0
                    || self.otp_conditions() & !HIGH_VOLTAGE != 0
            }
        }
    }

    /// Battery Status[OTPW].
    pub(super) fn otp_is_pending(&self) -> bool {
        let run = &self.state.run;
        let otp = &self.state.otp;
        let wanted = run.manufacturer_data.iter().chain(&run.faults.saved);
        let burnt = otp.manufacturer_data.iter().chain(&otp.permanent_fails);
        run.mode.is_running()
            && run.manufacturing_status & OTPW_EN != 0
            && wanted
                .zip(burnt)
                .any(|(wanted, burnt)| wanted & !burnt != 0)
    }

    pub(super) fn program_otp_while_running(&mut self) {
        if self.otp_is_pending() && !self.otp_is_blocked() {
            let state = &mut *self.state;
            state.otp.permanent_fails = state.run.faults.saved;
            let bytes = state
                .otp
                .manufacturer_data
                .iter_mut()
                .zip(state.run.manufacturer_data);
            let behind = bytes.filter(|(burnt, wanted)| wanted & !**burnt != 0);
            for (burnt, wanted) in behind.take(BYTES_A_TICK) {
                *burnt |= wanted;
            }
        }
    }

    /// For each byte of RAM, the bits in which it differs from what a reset would load.
    fn bits_to_burn(&self) -> Vec<u8> {
        let stored = self.state.otp.settings(&self.layout);
        stored
            .iter()
            .zip(&self.state.ram)
            .map(|(stored, ram)| stored ^ ram)
            .collect()
    }

    /// The result byte, and the first address that has no bits left.
    pub(super) fn check_otp(&self, world: &World) -> [u8; 3] {
        let run = &self.state.run;
        let otp = &self.state.otp;
        if self.state.security != Security::FullAccess || run.mode != Mode::ConfigUpdate {
            return [LOCK, 0, 0];
        }
        let changes = self.bits_to_burn();
        let worn = changes
            .iter()
            .zip(&otp.second)
            .position(|(change, second)| change & second != 0);
        let mut data = otp.manufacturer_data.iter().zip(run.manufacturer_data);
        let failing = worn.map(|at| self.layout.address(at).0).or(data
            .any(|(burnt, wanted)| burnt & !wanted != 0)
            .then_some(MANU_DATA));
        let no_signature = otp.signatures_left == 0 || world.has_quirk(quirk::OTP_NO_SIGNATURE);
        let mut result = self.otp_conditions();
        if no_signature && changes.iter().any(|&change| change != 0) {
            result |= NOSIG;
        }
        if failing.is_some() {
            result |= NODATA;
        }
        let [low, high] = failing.unwrap_or(0).to_le_bytes();
        [if result == 0 { OK } else { result }, low, high]
    }

    /// Burns all of RAM. Returns the time taken in microseconds, and the reply.
    pub(super) fn write_otp(&mut self, world: &World) -> (u64, Vec<u8>) {
        if world.has_quirk(quirk::OTP_NOT_READY) {
            return (MICROS_TO_CHECK, vec![0xFF; 3]);
        }
        let reply = self.check_otp(world).to_vec();
        if reply[0] != OK {
            return (MICROS_TO_CHECK, reply);
        }
        let changes = self.bits_to_burn();
        let state = &mut *self.state;
        let otp = &mut state.otp;
        let data = state.run.manufacturer_data;
        let settings = changes.iter().filter(|&&change| change != 0).count();
        let others = data
            .iter()
            .zip(otp.manufacturer_data)
            .filter(|(new, old)| **new != *old)
            .count();
        otp.burns = otp.burns.saturating_add(1);
        if !world.has_quirk(quirk::OTP_BLANK) {
            for ((first, second), change) in otp.first.iter_mut().zip(&mut otp.second).zip(changes)
            {
                *second |= change & *first;
                *first |= change;
            }
            otp.signatures_left -= u8::from(settings > 0);
            otp.manufacturer_data = data;
        }
        (
            MICROS_TO_CHECK + MICROS_A_BYTE * (settings + others) as u64,
            reply,
        )
    }
}
