//! How a gauge shuts down, and how a charger wakes it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::chip::{Chip, Mode};
use super::lookup::FrontEnd;
use crate::profile::Security;

/// A bq20z45 has no row for its delay (SLUU313A 2.7.5).
const FIXED_SHUTDOWN_TIME: Duration = Duration::from_secs(10);

/// A voltage that is below the shutdown limit.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct LowVoltage {
    since: Duration,
    /// It has lasted for the whole delay, so the discharge FET is off.
    pub tripped: bool,
}

impl Chip<'_> {
    /// A charger is a voltage forced on the PACK pin, rather than the stack's own.
    pub fn has_charger(&self) -> bool {
        (self.world.bench.pack_mv).is_some_and(|pack| pack > self.charger_threshold())
    }

    fn charger_threshold(&self) -> f64 {
        (self.setting("Charger Present Threshold|Charger Present")).unwrap_or_default()
    }

    /// Takes the shutdown command of a bq40z or bq78350. On a bq40z that is not sealed, a
    /// second command cancels the delays (SLUUBK0B 14.1.10 and SLUUA04B 5.4.2).
    pub fn begin_shutdown(&mut self) {
        let at_once = self.world.full_physics
            && self.lookup.front_end == FrontEnd::CellGain
            && self.state.ram.shutdown_at.is_some()
            && self.allows(Security::Unsealed);
        let now = self.world.now;
        let after = |row| {
            if at_once {
                now
            } else {
                now + self.seconds(row)
            }
        };
        let fets_off_at = after("Ship:FET Off Time");
        let shutdown_at = after("Ship:Delay");
        self.state.ram.fets_off_at = Some(fets_off_at);
        self.state.ram.shutdown_at = Some(shutdown_at);
    }

    /// Carries out a shutdown that is due, or wakes from one.
    pub fn follow_power(&mut self) {
        let charger = self.has_charger();
        let ram = &mut self.state.ram;
        let due = ram.shutdown_at.is_some_and(|at| at <= self.world.now);
        ram.shut_down_on_charger &= charger;
        match ram.mode {
            Mode::ShutDown if charger && !ram.shut_down_on_charger => self.reset(),
            Mode::Running if due && !charger && self.world.bench.current_ma <= 0.0 => {
                ram.mode = Mode::ShutDown;
            }
            _ => {}
        }
    }

    /// Shuts down when the voltage has been too low for long enough (SLUUBK0B 5.4.1,
    /// SLUUA04B 5.4.1, SLUUBD3E 8.4.1 and SLUU313A 2.7.5).
    pub fn watch_for_low_voltage(&mut self) {
        let Some(delay) = self.low_voltage_delay() else {
            self.state.ram.low_voltage = None;
            return;
        };
        let now = self.world.now;
        let since = self.state.ram.low_voltage.map_or(now, |low| low.since);
        let is_companion = self.lookup.front_end == FrontEnd::Companion;
        let tripped =
            now.saturating_sub(since) >= delay && !(is_companion && self.sample.current > 0.0);
        self.state.ram.low_voltage = Some(LowVoltage { since, tripped });
        // A bq78350 has no PACK pin. It sees a charger only at VAUX, and only with VAUXR.
        let sees_charger = if is_companion {
            self.setting_field("Protection Configuration", "VAUXR") == Some(1)
                && self.sample.aux >= self.charger_threshold()
        } else {
            self.has_charger()
        };
        if tripped && !sees_charger {
            self.state.ram.mode = Mode::ShutDown;
            self.state.ram.shut_down_on_charger = self.has_charger();
        }
    }

    /// How long the present voltage may last, or `None` if it causes no shutdown.
    fn low_voltage_delay(&self) -> Option<Duration> {
        if !self.world.full_physics || self.state.ram.mode != Mode::Running {
            return None;
        }
        let sample = &*self.sample;
        match self.lookup.front_end {
            FrontEnd::CellGain | FrontEnd::Companion => {
                let (limit, delay) = if self.state.failures.is_empty() {
                    ("Shutdown Voltage", "Shutdown Time")
                } else {
                    ("PF Shutdown Voltage", "PF Shutdown Time")
                };
                (sample.lowest_cell() < self.setting(limit)?).then(|| self.seconds(delay))
            }
            FrontEnd::Reference => {
                let option = |name| self.setting_field("Operation Cfg C", name) == Some(1);
                let low = if option("SHUTV") {
                    sample.lowest_cell() <= self.setting("Cell Shutdown Voltage")?
                } else {
                    sample.voltage() <= self.setting("Shutdown Voltage")?
                };
                let enabled = self.is_gauging() || option("PRE_ZT_PF_En");
                (enabled && low && sample.current <= 0.0).then_some(FIXED_SHUTDOWN_TIME)
            }
            // A bq28z560 does this only from SLEEP, which is not modelled.
            FrontEnd::SingleCell => None,
        }
    }
}
