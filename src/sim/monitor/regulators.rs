//! The regulators REG0, REG1 and REG2, which feed the rest of the board (SLUUCF2C 6.3).

use serde::{Deserialize, Serialize};

use super::Monitor;
use super::layout::{DPSLP_LDO, MISO_REG1, REG0_EN};
use super::power::Mode;
use crate::bus::Wire;
use crate::sim::model::{RegulatorChange, World};

/// The voltage for each code (SLUUCF2C table 6-3).
const LEVELS_MV: [u16; 8] = [1800, 1800, 1800, 1800, 2500, 3000, 3300, 5000];
/// REG1_EN and REG2_EN.
const ENABLE_BITS: u8 = 0x11;
/// The record stops growing at this length, so that the state file stays small.
const MOST_CHANGES: usize = 64;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Regulators {
    /// The outputs of REG1 and REG2. One that is off gives 0.
    pub output_mv: [u16; 2],
    pub changes: Vec<RegulatorChange>,
    settings: Settings,
}

/// The settings that are in force. New ones take effect when CONFIG_UPDATE ends.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
struct Settings {
    reg12: u8,
    reg0: bool,
    miso_from_reg1: bool,
}

impl Monitor {
    /// Works out the outputs, and records each change to one that was running.
    pub(super) fn update_regulators(&mut self, world: &World) {
        let mode = self.state.run.mode;
        if mode != Mode::ConfigUpdate {
            self.state.regulators.settings = Settings {
                reg12: self.bits("Configuration", "REG12 Config") as u8,
                reg0: self.flag(REG0_EN),
                miso_from_reg1: self.flag(MISO_REG1),
            };
        }
        let has_input = self.state.regulators.settings.reg0 || world.bench.external_regin;
        let may_run = match mode {
            Mode::Shutdown => false,
            Mode::DeepSleep => self.flag(DPSLP_LDO),
            _ => true,
        };
        let control = self.regulator_control();
        let regulators = &mut self.state.regulators;
        let fields = [(1, control & 0x0F), (2, control >> 4)];
        for (output, (regulator, field)) in regulators.output_mv.iter_mut().zip(fields) {
            let to_mv = if has_input && may_run && field & 1 == 1 {
                LEVELS_MV[usize::from(field >> 1)]
            } else {
                0
            };
            let from_mv = std::mem::replace(output, to_mv);
            if from_mv != 0 && from_mv != to_mv && regulators.changes.len() < MOST_CHANGES {
                regulators.changes.push(RegulatorChange {
                    regulator,
                    from_mv,
                    to_mv,
                });
            }
        }
    }

    fn regulator_control(&self) -> u8 {
        let configured = self.state.regulators.settings.reg12;
        self.state.run.regulator_control.unwrap_or(configured)
    }

    /// Turns REG1 and REG2 off. The host may turn them on again (SLUUCF2C 5.3.1).
    pub(super) fn disable_regulators(&mut self) {
        self.state.run.regulator_control = Some(self.regulator_control() & !ENABLE_BITS);
    }

    pub(super) fn miso_is_unpowered(&self) -> bool {
        let regulators = &self.state.regulators;
        self.state.interface.wire == Wire::Spi
            && regulators.settings.miso_from_reg1
            && regulators.output_mv[0] == 0
    }
}
