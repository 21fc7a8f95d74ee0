//! The power modes, and what the firmware does as time passes.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::commands::{FET_EN, OTPW_EN, PF_EN};
use super::fets::{CHARGE_OFF, DISCHARGE_OFF};
use super::layout::{FASTADC, FET_INIT_OFF, LOCK_CFG, SEAL, SLEEP};
use super::protections::Faults;
use super::{Monitor, Volatile, quirk};
use crate::profile::Security;
use crate::sim::model::World;

/// The firmware's period for temperatures, protections and FETs.
pub const TICK: Duration = Duration::from_millis(250);
/// After a reset the chip is silent, then answers as "not initialised".
const BOOT_SILENCE: Duration = Duration::from_millis(60);
const BOOT_TIME: Duration = Duration::from_millis(250);
const CURRENT_CONVERSION: Duration = Duration::from_millis(3);
/// Stack, PACK and LD share one slot of the loop, so a scan takes three (SLUUCF2C 4.1.1).
const LOOPS_IN_A_SCAN: u128 = 3;
/// The sense resistor's deadband counts in steps of this many microvolts.
const DEADBAND_UV: f64 = 0.234;

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    #[default]
    Normal,
    Sleep,
    DeepSleep,
    ConfigUpdate,
    Shutdown,
}

impl Mode {
    /// Whether the chip measures and protects.
    pub fn is_running(self) -> bool {
        matches!(self, Self::Normal | Self::Sleep)
    }
}

#[derive(Default)]
pub struct Schedule {
    /// `None` until the chip has been booted or resumed.
    last_tick: Option<Duration>,
    loop_start: Duration,
    loops_done: u128,
    next_current: Duration,
    next_scan_in_sleep: Duration,
    pub low_voltage_since: Option<Duration>,
    pub hot_since: Option<Duration>,
}

impl Monitor {
    pub(super) fn boot(&mut self, at: Duration) {
        let state = &mut *self.state;
        state.ram = state.otp.settings(&self.layout);
        state.run = Volatile {
            booted: at,
            charge_since: at,
            manufacturer_data: state.otp.manufacturer_data,
            faults: Faults::saved_as(state.otp.permanent_fails),
            ..Volatile::default()
        };
        self.state.security = if self.flag(LOCK_CFG) {
            Security::Unsealed
        } else {
            Security::FullAccess
        };
        (self.readings, self.mailbox, self.port) = Default::default();
        self.port.last_heard = at;
        self.schedule = Schedule {
            last_tick: Some(at),
            ..Schedule::default()
        };
        self.swap_interface();
        self.load_manufacturing_status();
        self.load_settings();
        self.resume(at + BOOT_SILENCE);
    }

    /// Loads the settings, as the firmware does when it starts and when it leaves CONFIG_UPDATE.
    pub(super) fn load_settings(&mut self) {
        let fets_off = if self.flag(FET_INIT_OFF) {
            CHARGE_OFF | DISCHARGE_OFF
        } else {
            0
        };
        let sleep = self.flag(SLEEP);
        let alarm_mask = self.bits("Alarm", "Default Alarm Mask");
        let run = &mut self.state.run;
        run.host_fets_off = fets_off;
        run.sleep_allowed = sleep;
        run.alarm_mask = alarm_mask as u16;
        run.faults.safety = Default::default();
    }

    fn load_manufacturing_status(&mut self) {
        let initial = self.bits("Manufacturing", "Mfg Status Init") as u16;
        self.state.run.manufacturing_status = initial & (FET_EN | PF_EN | OTPW_EN);
    }

    /// Undoes the commands that toggled Manufacturing Status (SLUUCF2C 13.3.10.1).
    pub(super) fn reload_manufacturing_status(&mut self, world: &World) {
        if !world.has_quirk(quirk::KEEPS_MANUFACTURING_STATUS) {
            self.load_manufacturing_status();
        }
    }

    pub(super) fn freeze(&mut self, mode: Mode) {
        self.state.run.mode = mode;
        self.state.run.frozen = Some(self.readings.clone());
    }

    /// The old readings stay until new ones have been measured.
    pub(super) fn resume(&mut self, at: Duration) {
        if self.flag(SEAL) {
            self.state.security = Security::Sealed;
        }
        let run = &mut self.state.run;
        (run.mode, run.frozen) = (Mode::Normal, None);
        // REG12 Config applies again (SLUUCF2C 13.3.2.2).
        run.regulator_control = None;
        run.awake_until = at + Duration::from_secs(1);
        self.restart_loop(at);
    }

    pub(super) fn wake(&mut self, at: Duration) {
        if self.state.run.mode == Mode::Sleep {
            self.state.run.awake_until = at + self.seconds("Sleep", "Sleep Hysteresis Time");
            let run = &mut self.state.run;
            run.mode = Mode::Normal;
            run.alarms |= run.alarm_mask & 1;
            self.restart_loop(Duration::from_secs(at.as_secs() + 1));
        }
    }

    fn restart_loop(&mut self, at: Duration) {
        let schedule = &mut self.schedule;
        (schedule.loop_start, schedule.loops_done) = (at, 0);
        schedule.next_current = at + CURRENT_CONVERSION;
    }

    pub(super) fn is_listening(&self, now: Duration) -> bool {
        let run = &self.state.run;
        run.mode != Mode::Shutdown && now.saturating_sub(run.booted) >= BOOT_SILENCE
    }

    pub(super) fn is_initialised(&self, now: Duration) -> bool {
        now.saturating_sub(self.state.run.booted) >= BOOT_TIME
    }

    pub(super) fn run_until_now(&mut self, world: &World) {
        let from = self
            .schedule
            .last_tick
            .unwrap_or_else(|| self.continue_from_file(world));
        loop {
            self.update_regulators(world);
            let last = self.schedule.last_tick.unwrap_or(from);
            // A long wait is simulated in longer steps, since the bench does not change.
            let stride = Duration::from_secs(last.saturating_sub(from).as_secs() / 16).max(TICK);
            let tick =
                last + stride - Duration::from_nanos((last.as_nanos() % TICK.as_nanos()) as u64);
            match self.state.run.queue.first() {
                Some(&(due, code)) if due <= tick.min(world.now) => {
                    self.state.run.queue.remove(0);
                    self.measure(world, due);
                    self.carry_out(world, due, code);
                    self.update_balancing(world, due);
                }
                _ if tick <= world.now => {
                    self.schedule.last_tick = Some(tick);
                    self.measure(world, tick);
                    self.tick(world, tick, tick - last);
                    self.update_balancing(world, tick);
                }
                _ => return self.measure(world, world.now),
            }
        }
    }

    /// Continues from a state file.
    fn continue_from_file(&mut self, world: &World) -> Duration {
        self.schedule.last_tick = Some(world.now);
        self.port.last_heard = world.now;
        self.restart_loop(world.now);
        if self.state.run.mode.is_running() {
            self.readings.counter = world.now.as_secs() as u16;
            self.scan_everything(world, world.now);
        }
        world.now
    }

    fn scan_everything(&mut self, world: &World, at: Duration) {
        self.measure_current(world, at);
        self.measure_cells(world, at);
        self.measure_dividers(world, at);
        self.measure_temperatures(world, at);
    }

    fn measure(&mut self, world: &World, at: Duration) {
        let scans = match self.state.run.mode {
            Mode::Normal if at >= self.schedule.next_current => self.run_loop(world, at),
            Mode::Sleep
                if at >= self.schedule.next_scan_in_sleep && at > self.schedule.loop_start =>
            {
                self.schedule.next_scan_in_sleep =
                    at + self.seconds("Sleep", "Voltage Time").max(TICK);
                self.scan_everything(world, at);
                1
            }
            _ => return,
        };
        if !world.has_quirk(quirk::STALE_COUNTER) {
            self.readings.counter = self.readings.counter.wrapping_add(scans);
        }
    }

    /// Returns how many full scans have ended since the last call.
    fn run_loop(&mut self, world: &World, at: Duration) -> u16 {
        self.schedule.next_current = at + CURRENT_CONVERSION;
        self.measure_current(world, at);
        let slow = self.bits("Configuration", "Power Config") >> 2 & 3;
        let loop_micros = (63_000 << slow) >> u32::from(self.flag(FASTADC));
        let loops = at.saturating_sub(self.schedule.loop_start).as_micros() / loop_micros;
        let before = std::mem::replace(&mut self.schedule.loops_done, loops);
        if loops > before {
            self.measure_cells(world, at);
        }
        let scans = (loops / LOOPS_IN_A_SCAN).saturating_sub(before / LOOPS_IN_A_SCAN);
        if scans > 0 {
            self.measure_dividers(world, at);
        }
        // Measure at once, or a chip that has just been reset would report absolute zero.
        if scans > 0 && self.readings.internal_temperature == 0 {
            self.measure_temperatures(world, at);
        }
        scans as u16
    }

    fn tick(&mut self, world: &World, at: Duration, elapsed: Duration) {
        self.continue_shutdown(at);
        self.watch_ld_pin(world, at);
        // The protections have no readings to act on until the first full scan.
        if !self.state.run.mode.is_running() || self.readings.internal_temperature == 0 {
            return;
        }
        if self.state.run.mode == Mode::Normal && at > self.schedule.loop_start {
            self.measure_temperatures(world, at);
        }
        if self.sense_microvolts(world).abs()
            > DEADBAND_UV * self.setting("Current Deadband", "Coulomb Counter Deadband")
        {
            self.state.run.charge_mah += self.readings.current_ma * elapsed.as_secs_f64() / 3600.0;
        }
        self.update_precharge();
        self.protect(world, at);
        self.program_otp_while_running();
        self.state.run.alarms |= self.raw_alarms(at) & self.state.run.alarm_mask;
        self.choose_sleep(world, at);
        self.watch_for_shutdown(at);
    }

    fn choose_sleep(&mut self, world: &World, at: Duration) {
        let run = &self.state.run;
        let busy = !run.sleep_allowed
            || run.faults.safety.status != 0
            || run.shutdown.is_some()
            || self.balancing_prevents_sleep(world)
            || self.readings.current_ma.abs() > self.setting("Sleep", "Sleep Current")
            || self.current_now(world, at).1.abs()
                > self.setting("Sleep", "Wake Comparator Current")
            || self.has_charger()
                && self.stack_mv()
                    < 10.0 * self.setting("Sleep", "Sleep Charger Voltage Threshold");
        if busy {
            self.wake(at);
        } else if run.mode == Mode::Normal && at >= run.awake_until && at.subsec_nanos() == 0 {
            self.state.run.mode = Mode::Sleep;
            self.schedule.next_scan_in_sleep = at + self.seconds("Sleep", "Voltage Time");
        }
    }

    pub(super) fn has_charger(&self) -> bool {
        self.pack_mv() - self.stack_mv()
            >= 10.0 * self.setting("Sleep", "Sleep Charger PACK-TOS Delta")
    }
}
