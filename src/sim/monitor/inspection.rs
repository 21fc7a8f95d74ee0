//! The monitor's true state, for tests.

use super::Monitor;
use super::fets::{CHG_FET, DSG_FET};
use super::power::Mode;
use crate::profile::Address;
use crate::sim::model::{Inspection, RomInspection, World};

impl Monitor {
    pub(super) fn inspection(&self, world: &World) -> Inspection {
        let state = &*self.state;
        let run = &state.run;
        let ram = state.ram.iter().enumerate();
        let in_use = self.inputs_in_use();
        // A BQ769142's registers have gaps, but the bench numbers its inputs without them.
        let counted: Vec<usize> = (self.layout.cells.iter().enumerate())
            .filter(|(_, cell)| in_use.contains(&cell.input))
            .map(|(number, _)| number)
            .collect();
        Inspection {
            memory: ram
                .map(|(at, &byte)| (self.layout.address(at), byte))
                .collect(),
            security: state.security,
            in_special_mode: run.mode == Mode::ConfigUpdate,
            burns: state.otp.burns,
            fuse_blown: state.fuse_blown,
            permanent_fail: run.faults.permanent.status != 0,
            charge_fet: self.fets() & CHG_FET != 0,
            discharge_fet: self.fets() & DSG_FET != 0,
            manufacturing_status: Some(run.manufacturing_status),
            unprotected_inputs: world.bench.live_inputs_outside(&counted),
            deep_sleep: run.mode == Mode::DeepSleep,
            shut_down: run.mode == Mode::Shutdown,
            soft_shutdown: self.is_in_soft_shutdown(world),
            regulators_mv: state.regulators.output_mv,
            regulator_changes: state.regulators.changes.clone(),
            miso_unpowered: self.miso_is_unpowered(),
            balancing: run.balancing,
            entered_rom: false,
            rom: RomInspection::default(),
            firmware: state.firmware,
            stray_writes: state.stray_writes.iter().copied().map(Address).collect(),
        }
    }
}
