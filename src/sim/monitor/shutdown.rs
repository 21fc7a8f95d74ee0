//! How the chip shuts down, and how a charger wakes it (SLUUCF2C 7.4 and 7.5).

use std::time::Duration;

use super::Monitor;
use super::layout::SHUT_TS2;
use super::power::{Mode, TICK};
use super::protections::has_lasted;
use crate::sim::model::World;

/// V(WAKEONLD). The manual leaves this level to the data sheet, so the value is assumed.
const WAKE_ON_LD_MV: f64 = 1450.0;

/// With the FETs off the stack does not reach the LD pin, so only the bench can hold it high.
fn ld_is_high(world: &World) -> bool {
    let forced = world.bench.load_mv.or(world.bench.pack_mv);
    forced.is_some_and(|mv| mv > WAKE_ON_LD_MV)
}

impl Monitor {
    /// Begins the sequence of the SHUTDOWN subcommand, unless it is already running.
    pub(super) fn begin_shutdown(&mut self, world: &World, at: Duration) {
        if self.state.run.shutdown.is_none() {
            let has_delay = self.bits("Shutdown", "FET Off Delay") > 0;
            self.state.run.shutdown = Some(at);
            self.state.run.in_fet_off_delay = world.full_physics && has_delay;
        }
    }

    pub(super) fn continue_shutdown(&mut self, at: Duration) {
        let Some(since) = self.state.run.shutdown else {
            return;
        };
        let elapsed = at.saturating_sub(since);
        if elapsed >= TICK * self.bits("Shutdown", "FET Off Delay") {
            self.state.run.in_fet_off_delay = false;
        }
        if elapsed >= TICK * self.bits("Shutdown", "Shutdown Command Delay") {
            self.state.run.mode = Mode::Shutdown;
        }
    }

    /// Leaves SHUTDOWN or DEEPSLEEP when the LD pin rises.
    pub(super) fn watch_ld_pin(&mut self, world: &World, at: Duration) {
        let run = &mut self.state.run;
        let waiting = world.full_physics && matches!(run.mode, Mode::Shutdown | Mode::DeepSleep);
        let high = ld_is_high(world);
        let was_low = std::mem::replace(&mut run.ld_was_low, waiting && !high);
        if waiting && was_low && high {
            if run.mode == Mode::Shutdown {
                self.boot(at);
            } else {
                self.resume(at);
            }
        }
    }

    pub(super) fn is_in_soft_shutdown(&self, world: &World) -> bool {
        let run = &self.state.run;
        let held_by_ld = ld_is_high(world) && !run.ld_was_low;
        let held_by_ts2 = self.has_thermistor("TS2 Config") && !self.flag(SHUT_TS2);
        run.mode == Mode::Shutdown && (held_by_ld || held_by_ts2)
    }

    pub(super) fn stack_is_too_low(&self) -> bool {
        let limit = 10.0 * self.setting("Shutdown", "Shutdown Stack Voltage");
        limit > 0.0 && self.stack_mv() < limit
    }

    pub(super) fn watch_for_shutdown(&mut self, at: Duration) {
        let cell_limit = self.setting("Shutdown", "Shutdown Cell Voltage");
        let low_cell = cell_limit > 0.0 && self.cell_voltages().lowest < cell_limit;
        let low = (low_cell || self.stack_is_too_low()) && !self.has_charger();
        let heat_limit = self.setting("Shutdown", "Shutdown Temperature");
        let hot = heat_limit > 0.0 && self.internal_celsius() > heat_limit;
        let low_delay = self.seconds("Shutdown", "Low V Shutdown Delay");
        let hot_delay = self.seconds("Shutdown", "Shutdown Temperature Delay");
        if has_lasted(&mut self.schedule.low_voltage_since, low, at, low_delay)
            | has_lasted(&mut self.schedule.hot_since, hot, at, hot_delay)
        {
            self.state.run.mode = Mode::Shutdown;
        }
    }
}
