//! The protections that recover, and the permanent fails that do not.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Monitor;
use super::commands::PF_EN;
use super::fets::{CHG_FET, DSG_FET};
use super::layout::{INPUTS, PF_DPSLP, PF_FUSE, PF_OTP, PF_REGS};
use super::power::Mode;
use crate::sim::model::World;

// Bits of Safety Status A, B and C as one word.
const CUV: usize = 2;
pub const COV: usize = 3;
const OCC: usize = 4;
const OCD1: usize = 5;
const OCD2: usize = 6;
const SCD: usize = 7;
const HWDF: usize = 17;
pub const PTO: usize = 18;
const COVL: usize = 20;
pub const OCDL: usize = 21;
pub const SCDL: usize = 22;
const OCD3: usize = 23;

// Bits of PF Status A to D as one word.
const PF_SCDL: usize = 15;
const CMDF: usize = 23;

/// Each latch, its subclass, and the faults that it counts.
const LATCHES: [(usize, &str, u32); 3] = [
    (COVL, "COVL", 1 << COV),
    (OCDL, "OCDL", 1 << OCD1 | 1 << OCD2 | 1 << OCD3),
    (SCDL, "SCDL", 1 << SCD),
];
const SCD_MV: [f64; 16] = [
    10.0, 20.0, 40.0, 60.0, 80.0, 100.0, 125.0, 150.0, 175.0, 200.0, 250.0, 300.0, 350.0, 400.0,
    450.0, 500.0,
];
const FUSE_BLOWN: u8 = 0x72;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Faults {
    pub safety: Flags,
    pub permanent: Flags,
    /// SAVED_PF_STATUS.
    pub saved: [u8; 5],
    pub under_voltage_snapshot: [i16; INPUTS],
    pub over_voltage_snapshot: [i16; INPUTS],
    /// For each latch, its counter and the time since which no fault has raised it.
    latches: [(u8, Option<Duration>); LATCHES.len()],
    resting_since: Option<Duration>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Flags {
    pub alert: u32,
    pub status: u32,
    /// For each bit, since when the condition for changing it has held.
    since: [Option<Duration>; 32],
}

/// One check at one moment: whether each condition holds, and for how long it must.
struct Check {
    bit: usize,
    trip: (bool, Duration),
    recovery: (bool, Duration),
}

const NEVER: (bool, Duration) = (false, Duration::ZERO);

/// Whether a condition has held without a break for `delay`.
pub fn has_lasted(
    since: &mut Option<Duration>,
    holds: bool,
    at: Duration,
    delay: Duration,
) -> bool {
    *since = holds.then(|| since.unwrap_or(at));
    since.is_some_and(|since| at.saturating_sub(since) >= delay)
}

impl Flags {
    fn step(&mut self, at: Duration, enabled: u32, check: Check) {
        let mask = 1 << check.bit & enabled;
        let tripped = self.status & mask != 0;
        let (holds, delay) = if tripped { check.recovery } else { check.trip };
        let since = &mut self.since[check.bit];
        self.alert &= !(1 << check.bit);
        if has_lasted(since, holds && mask != 0, at, delay) {
            self.status ^= mask;
            *since = None;
        } else if holds && !tripped {
            self.alert |= mask;
        }
    }
}

impl Faults {
    /// As after a reset, with the permanent fails that OTP remembers.
    pub fn saved_as(saved: [u8; 5]) -> Self {
        let [a, b, c, d, _fuse] = saved;
        let permanent = Flags {
            status: u32::from_le_bytes([a, b, c, d]),
            ..Flags::default()
        };
        Self {
            permanent,
            saved,
            ..Self::default()
        }
    }

    /// The host's command to recover.
    pub fn release(&mut self, bit: usize) {
        self.safety.status &= !(1 << bit);
        self.safety.since[bit] = None;
        if let Some(latch) = LATCHES.iter().position(|latch| latch.0 == bit) {
            self.latches[latch] = (0, None);
        }
    }
}

impl Monitor {
    pub(super) fn protect(&mut self, world: &World, at: Duration) {
        let enabled = self.joined_registers("Protection", "Enabled Protections");
        let before = self.state.run.faults.safety.status;
        let mut checks = self.voltage_and_current_checks(world, at);
        if enabled & 0xFF00 != 0 {
            checks.extend(self.temperature_checks());
        }
        let faults = &mut self.state.run.faults;
        for check in checks {
            faults.safety.step(at, enabled, check);
        }
        // These two have no alert bit.
        faults.safety.alert &= !(1 << HWDF | 1 << PTO);
        let new = faults.safety.status & !before;
        if new & 1 << CUV != 0 {
            faults.under_voltage_snapshot = self.readings.cells;
        }
        if new & 1 << COV != 0 {
            faults.over_voltage_snapshot = self.readings.cells;
        }
        self.count_towards_latches(at, enabled, new);
        self.check_permanent_fails(at);
    }

    fn voltage_and_current_checks(&self, world: &World, at: Duration) -> Vec<Check> {
        let settle = self.seconds("Recovery", "Time");
        // A delay of 0 switches a comparator off.
        let comparator = |name, beyond: bool| {
            let steps = self.bits(name, "Delay");
            (
                beyond && steps != 0,
                Duration::from_micros(3300) * steps.saturating_add(2),
            )
        };
        let hysteresis = |name| 50.6 * self.setting(name, "Recovery Hysteresis");
        let (under, over) = (
            self.comparator_threshold("CUV"),
            self.comparator_threshold("COV"),
        );
        let (lowest, highest) = (
            self.compared_cells(world, "CUV").lowest,
            self.compared_cells(world, "COV").highest,
        );

        let sense_mv = self.sense_microvolts(world) / 1000.0;
        let current = self.readings.current_ma;
        let charger_gone =
            self.pack_mv() <= self.stack_mv() - 10.0 * self.setting("OCC", "PACK-TOS Delta");
        let discharging = current <= self.setting("OCC", "Recovery Threshold");
        let charging = (current >= self.setting("OCD", "Recovery Threshold"), settle);
        let beyond = |name, mv: f64| comparator(name, mv > 2.0 * self.setting(name, "Threshold"));
        let shorted = -sense_mv > SCD_MV[self.bits("SCD", "Threshold") as usize & 15];
        let overloaded = current <= self.setting("OCD3", "Threshold") * self.user_amp();

        let watchdog = self.seconds("HWD", "Delay");
        let abandoned = !watchdog.is_zero() && at.saturating_sub(self.port.last_heard) >= watchdog;
        let precharging =
            self.state.run.precharging && current > self.setting("PTO", "Charge Threshold");

        let check = |bit, trip, recovery| Check {
            bit,
            trip,
            recovery,
        };
        vec![
            check(
                CUV,
                comparator("CUV", lowest <= under),
                (lowest > under + hysteresis("CUV"), settle),
            ),
            check(
                COV,
                comparator("COV", highest >= over),
                (highest < over - hysteresis("COV"), settle),
            ),
            check(
                OCC,
                beyond("OCC", sense_mv),
                (charger_gone || discharging, settle),
            ),
            check(OCD1, beyond("OCD1", -sense_mv), charging),
            check(OCD2, beyond("OCD2", -sense_mv), charging),
            check(OCD3, (overloaded, self.seconds("OCD3", "Delay")), charging),
            check(
                SCD,
                (shorted, Duration::ZERO),
                (!shorted, self.seconds("SCD", "Recovery Time")),
            ),
            check(
                HWDF,
                (abandoned, Duration::ZERO),
                (!abandoned, Duration::ZERO),
            ),
            check(PTO, (precharging, self.seconds("PTO", "Delay")), NEVER),
        ]
    }

    fn temperature_checks(&self) -> Vec<Check> {
        const OVER: f64 = 1.0;
        const UNDER: f64 = -1.0;
        let temperatures = self.temperatures();
        let coldest = temperatures.cells.map(|cells| cells.lowest);
        let hottest = temperatures.cells.map(|cells| cells.highest);
        let die = Some(self.internal_celsius());
        let sensed = [
            (8, "UTC", UNDER, coldest),
            (9, "UTD", UNDER, coldest),
            (10, "UTINT", UNDER, die),
            (12, "OTC", OVER, hottest),
            (13, "OTD", OVER, hottest),
            (14, "OTINT", OVER, die),
            (15, "OTF", OVER, temperatures.fet),
        ];
        let check = |(bit, name, side, celsius): (usize, &str, f64, Option<f64>)| {
            let beyond = |limit| Some(side * (celsius? - self.setting(name, limit)));
            Some(Check {
                bit,
                trip: (beyond("Threshold")? >= 0.0, self.seconds(name, "Delay")),
                recovery: (beyond("Recovery")? <= 0.0, self.seconds("Recovery", "Time")),
            })
        };
        sensed.into_iter().filter_map(check).collect()
    }

    fn count_towards_latches(&mut self, at: Duration, enabled: u32, new: u32) {
        for (index, (bit, name, counted)) in LATCHES.into_iter().enumerate() {
            let limit = self.bits(name, "Latch Limit").max(1);
            let decay = self.seconds(name, "Counter Dec Delay");
            let hold = self.seconds(name, "Recovery Time");
            let faults = &mut self.state.run.faults;
            let (count, since) = &mut faults.latches[index];
            let quiet = *count > 0 && faults.safety.status & counted == 0;
            if new & counted != 0 {
                *count = count.saturating_add(1);
            }
            if has_lasted(since, quiet, at, decay) {
                (*count, *since) = (*count - 1, None);
            }
            let full = u32::from(*count) >= limit;
            let check = Check {
                bit,
                trip: (full, Duration::ZERO),
                recovery: (!full, hold),
            };
            faults.safety.step(at, enabled, check);
            if *count > 0 && !full {
                faults.safety.alert |= 1 << bit & enabled & !faults.safety.status;
            }
        }
    }

    fn enabled_permanent_fails(&self) -> u32 {
        match self.state.run.manufacturing_status & PF_EN {
            0 => 0,
            _ => self.joined_registers("Permanent Failure", "Enabled PF"),
        }
    }

    fn check_permanent_fails(&mut self, at: Duration) {
        let enabled = self.enabled_permanent_fails();
        let before = self.state.run.faults.permanent.status;
        self.state.run.faults.permanent.alert = 0;
        // PF Status C is skipped: it holds faults of the silicon, which the bench cannot cause.
        if enabled & 0xFF00_FFFF != 0 {
            for (bit, trip) in self.permanent_conditions(at) {
                self.state.run.faults.permanent.step(
                    at,
                    enabled,
                    Check {
                        bit,
                        trip,
                        recovery: NEVER,
                    },
                );
            }
        }
        if self.state.run.faults.permanent.status != before {
            self.act_on_permanent_fail();
        }
    }

    fn permanent_conditions(&mut self, at: Duration) -> Vec<(usize, (bool, Duration))> {
        let current = self.readings.current_ma;
        let resting = current.abs() < self.setting("VIMR", "Max Relax Current");
        let rest = self.seconds("VIMR", "Relax Min Duration");
        let rested = has_lasted(&mut self.state.run.faults.resting_since, resting, at, rest);

        let run = &self.state.run;
        let cells = self.cell_voltages();
        let temperatures = self.temperatures();
        let fets = self.fets();
        let limit = |name| self.setting(name, "Threshold");
        let after = |name, holds| (holds, self.seconds(name, "Delay"));
        let hot =
            |name, celsius: Option<f64>| after(name, celsius.is_some_and(|c| c >= limit(name)));
        let unbalanced = |name| {
            cells.highest >= self.setting(name, "Check Voltage")
                && cells.highest - cells.lowest >= limit(name)
        };
        let leaks = |name, fet, side: f64| {
            let flows = side * (current - self.setting(name, "OFF Threshold")) >= 0.0;
            (fets & fet == 0 && flows, self.seconds(name, "OFF Delay"))
        };
        let starting = at.saturating_sub(run.booted)
            <= self.seconds("CUDEP", "Delay") + Duration::from_secs(1);
        let steady = current.abs() <= self.setting("Sleep", "Sleep Current");
        let mismatch = (self.stack_mv() - cells.sum).abs() >= cells.count * limit("TOS");
        vec![
            (0, after("SUV", cells.lowest <= limit("SUV"))),
            (1, after("SOV", cells.highest >= limit("SOV"))),
            (2, after("SOCC", current >= limit("SOCC") * self.user_amp())),
            (3, after("SOCD", current <= limit("SOCD") * self.user_amp())),
            (4, hot("SOT", temperatures.cells.map(|cells| cells.highest))),
            (6, hot("SOTF", temperatures.fet)),
            (7, after("CUDEP", starting && cells.lowest < limit("CUDEP"))),
            (8, leaks("CFETF", CHG_FET, 1.0)),
            (9, leaks("DFETF", DSG_FET, -1.0)),
            (11, after("VIMR", rested && unbalanced("VIMR"))),
            (
                12,
                after(
                    "VIMA",
                    current >= self.setting("VIMA", "Min Active Current") && unbalanced("VIMA"),
                ),
            ),
            (
                PF_SCDL,
                (run.faults.safety.status & 1 << SCDL != 0, Duration::ZERO),
            ),
            (24, after("TOS", steady && mismatch)),
        ]
    }

    pub(super) fn force_permanent_fail(&mut self) {
        if self.enabled_permanent_fails() & 1 << CMDF != 0 {
            self.state.run.faults.permanent.status |= 1 << CMDF;
            self.act_on_permanent_fail();
        }
    }

    fn act_on_permanent_fail(&mut self) {
        let blows = self.flag(PF_FUSE)
            && self.stack_mv() >= 10.0 * self.setting("Fuse", "Min Blow Fuse Voltage");
        self.state.run.fuse |= blows;
        self.state.fuse_blown |= blows;
        if self.flag(PF_OTP) {
            let faults = &mut self.state.run.faults;
            let [a, b, c, d] = faults.permanent.status.to_le_bytes();
            faults.saved = [a, b, c, d, if blows { FUSE_BLOWN } else { faults.saved[4] }];
        }
        if self.flag(PF_REGS) {
            self.disable_regulators();
        }
        if self.flag(PF_DPSLP) {
            self.program_otp_while_running();
            self.freeze(Mode::DeepSleep);
        }
    }
}
