//! A gauge's true state, for tests.

use super::chip::{Chip, Mode};
use super::protection::Fet;
use crate::profile::Address;
use crate::sim::model::Inspection;

impl Chip<'_> {
    pub fn inspection(&self) -> Inspection {
        let state = &*self.state;
        let running = state.ram.mode == Mode::Running;
        let manufacturing_status = (self.lookup.profile.roles.manufacturing_status.as_ref())
            .and_then(|status| Some(self.register(status, status.format.bits.as_ref()?) as u16));
        Inspection {
            memory: state.flash.memory(),
            security: state.ram.security,
            in_special_mode: state.ram.calibrating,
            burns: 0,
            fuse_blown: state.fuse_blown,
            permanent_fail: !state.failures.is_empty(),
            charge_fet: running && self.conducts(Fet::Charge),
            discharge_fet: running && self.conducts(Fet::Discharge),
            manufacturing_status,
            unprotected_inputs: self.world.bench.live_inputs_outside(&self.counted_inputs()),
            deep_sleep: false,
            shut_down: state.ram.mode == Mode::ShutDown,
            soft_shutdown: false,
            regulators_mv: [0; 2],
            regulator_changes: Vec::new(),
            miso_unpowered: false,
            balancing: 0,
            entered_rom: state.entered_rom,
            rom: self.rom_inspection(),
            firmware: state.firmware,
            stray_writes: state.stray_writes.iter().copied().map(Address).collect(),
        }
    }
}
