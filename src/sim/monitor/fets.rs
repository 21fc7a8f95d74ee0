//! Which FETs are on.

use super::Monitor;
use super::commands::{CHG_TEST, DSG_TEST, FET_EN, PCHG_TEST, PDSG_TEST};
use super::layout::{FET_CTRL_EN, PF_FETS, SFET, SLEEPCHG};
use super::power::Mode;

// FET Status.
pub const CHG_FET: u8 = 1 << 0;
const PCHG_FET: u8 = 1 << 1;
pub const DSG_FET: u8 = 1 << 2;
const PDSG_FET: u8 = 1 << 3;

// FET_CONTROL has the same four FETs with the two directions swapped.
pub const DISCHARGE_OFF: u8 = 0b0011;
pub const CHARGE_OFF: u8 = 0b1100;

impl Monitor {
    pub(super) fn fets(&self) -> u8 {
        let run = &self.state.run;
        let failed = run.faults.permanent.status != 0 && self.flag(PF_FETS);
        let shutting_down = run.shutdown.is_some() && !run.in_fet_off_delay;
        if !run.mode.is_running() || shutting_down || failed || !self.flag(FET_CTRL_EN) {
            return 0;
        }
        let on = self.wanted_fets() & !self.blocked_fets();
        // With series FETs, one that is off turns on to protect its body diode (SLUUCF2C 5.2.3.1).
        let threshold = self.setting("Protection", "Body Diode Threshold");
        let current = self.readings.current_ma;
        match on {
            _ if !self.flag(SFET) => on,
            _ if on & (DSG_FET | PDSG_FET) != 0 && current < -threshold => on | CHG_FET,
            _ if on & (CHG_FET | PCHG_FET) != 0 && current > threshold => on | DSG_FET,
            _ => on,
        }
    }

    fn wanted_fets(&self) -> u8 {
        let run = &self.state.run;
        if run.manufacturing_status & FET_EN == 0 {
            let tests = [
                (CHG_TEST, CHG_FET),
                (PCHG_TEST, PCHG_FET),
                (DSG_TEST, DSG_FET),
                (PDSG_TEST, PDSG_FET),
            ];
            let chosen = tests
                .iter()
                .filter(|(test, _)| run.manufacturing_status & test != 0);
            chosen.map(|(_, fet)| fet).sum()
        } else if run.precharging {
            DSG_FET | PCHG_FET
        } else if run.mode == Mode::Sleep && !self.flag(SLEEPCHG) {
            DSG_FET
        } else {
            DSG_FET | CHG_FET
        }
    }

    fn blocked_fets(&self) -> u8 {
        let run = &self.state.run;
        let status = run.faults.safety.status;
        let by_fault = |mask, fets| {
            if status != 0 && status & self.joined_registers("Protection", mask) != 0 {
                fets
            } else {
                0
            }
        };
        (run.host_fets_off & DISCHARGE_OFF) << 2
            | (run.host_fets_off & CHARGE_OFF) >> 2
            | by_fault("CHG FET Protections", CHG_FET | PCHG_FET)
            | by_fault("DSG FET Protections", DSG_FET | PDSG_FET)
    }

    pub(super) fn update_precharge(&mut self) {
        let start = self.setting("FET", "Precharge Start Voltage");
        let stop = self.setting("FET", "Precharge Stop Voltage");
        let limit = if self.state.run.precharging {
            stop.max(start)
        } else {
            start
        };
        self.state.run.precharging = start > 0.0 && self.cell_voltages().lowest < limit;
    }
}
