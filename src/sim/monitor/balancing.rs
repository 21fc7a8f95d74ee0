//! Cell balancing that the host commands (SLUUCF2C 10.1).

use std::cmp::Reverse;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Monitor;
use super::layout::{CB_NO_CMD, CB_NOSLEEP, CB_SLEEP};
use super::power::Mode;
use super::protections::COV;
use crate::sim::model::World;

const SETTINGS: &str = "Cell Balancing Config";
/// The protections of Enabled Protections A.
const PROTECTIONS_A: u32 = 0xFF;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct BalancingTimer {
    /// The cells that the host has asked for, and when the firmware will act on that.
    request: Option<(u16, Duration)>,
    /// When balancing last started from no cells.
    since: Duration,
    until: Duration,
}

impl Monitor {
    /// CB_ACTIVE_CELLS. The firmware acts on it at the next whole second.
    pub(super) fn request_balancing(&mut self, world: &World, cells: u16) {
        if !world.full_physics {
            self.state.run.balancing = cells;
        } else if !self.flag(CB_NO_CMD) {
            let due = Duration::from_secs(world.now.as_secs() + 1);
            self.state.run.balancing_timer.request = Some((cells, due));
        }
    }

    /// The cells that CB_SET_LVL chooses: the highest ones above the level, but no neighbours.
    pub(super) fn cells_above(&self, level_mv: i16) -> u16 {
        let inputs = self.inputs_in_use().into_iter();
        let mut candidates: Vec<(usize, usize)> = inputs.enumerate().collect();
        candidates.retain(|&(_, input)| self.readings.cells[input] > level_mv);
        candidates.sort_by_key(|&(_, input)| Reverse(self.readings.cells[input]));
        let most = self.bits(SETTINGS, "Cell Balance Max Cells") as usize;
        let mut chosen: Vec<usize> = Vec::new();
        let mut cells = 0;
        for (place, input) in candidates {
            if chosen.len() < most && chosen.iter().all(|other| other.abs_diff(place) > 1) {
                chosen.push(place);
                cells |= 1 << input;
            }
        }
        cells
    }

    pub(super) fn update_balancing(&mut self, world: &World, at: Duration) {
        if !world.full_physics {
            return;
        }
        let request = &mut self.state.run.balancing_timer.request;
        if let Some((cells, due)) = request.take_if(|(_, due)| *due <= at) {
            self.start_balancing(cells, due);
        }
        let run = &self.state.run;
        if run.balancing != 0 && (at >= run.balancing_timer.until || self.forbids_balancing()) {
            self.state.run.balancing = 0;
        }
    }

    fn start_balancing(&mut self, cells: u16, at: Duration) {
        let may_start = self.state.run.mode != Mode::Sleep || self.flag(CB_SLEEP);
        // The manual says only of automatic balancing that it skips the inputs without a cell.
        let in_use = (self.inputs_in_use().iter()).fold(0, |mask, input| mask | 1 << input);
        let interval = self.seconds(SETTINGS, "Cell Balance Interval");
        let run = &mut self.state.run;
        if run.balancing == 0 {
            run.balancing_timer.since = at;
        }
        run.balancing_timer.until = at + interval;
        run.balancing = if may_start { cells & in_use } else { 0 };
    }

    fn forbids_balancing(&self) -> bool {
        let run = &self.state.run;
        let safety = &run.faults.safety;
        let limit = |name| self.setting(SETTINGS, name);
        let too_hot_or_cold = self.temperatures().cells.is_some_and(|cells| {
            cells.lowest < limit("Min Cell Temp") || cells.highest > limit("Max Cell Temp")
        });
        !run.mode.is_running()
            || too_hot_or_cold
            || self.internal_celsius() > limit("Max Internal Temp")
            || (safety.alert | safety.status & !(1 << COV)) & PROTECTIONS_A != 0
            || run.faults.permanent.status != 0
    }

    pub(super) fn balancing_prevents_sleep(&self, world: &World) -> bool {
        world.full_physics && self.state.run.balancing != 0 && self.flag(CB_NOSLEEP)
    }

    /// CBSTATUS1: for how many seconds balancing has run without a break.
    pub(super) fn balancing_seconds(&self, world: &World) -> u16 {
        let run = &self.state.run;
        if !world.full_physics || run.balancing == 0 {
            return 0;
        }
        let time = world.now.saturating_sub(run.balancing_timer.since);
        time.as_secs().try_into().unwrap_or(u16::MAX)
    }
}
