//! From a request to the settings that it needs and the procedure that serves it.

use super::channel::store_nearest;
use super::plan::{self, Planner};
use super::procedure::CalibrationRun;
use super::{Point, Precision, Request, meter, offer};
use crate::device::Device;
use crate::error::Result;
use crate::profile::{Counts, Kind, Memory, Profile, Span};

/// The settings that a request depends on or may change.
pub fn settings(profile: &Profile, request: &Request) -> Vec<Span> {
    let table = &profile.calibration;
    let inputs = match request {
        Request::Temperature(..) => table.sensors.values().collect(),
        Request::Voltage(_) => table.voltage_inputs().collect(),
        _ => Vec::new(),
    };
    let switches = inputs.iter().filter_map(|input| input.when.as_ref());
    let named = switches
        .map(|when| &when.setting.parameter)
        .chain(
            inputs
                .iter()
                .flat_map(|input| input.bias.iter().chain([&input.row])),
        )
        .chain(
            table
                .cells
                .iter()
                .flat_map(|cells| cells.0.values().map(|cell| &cell.row)),
        )
        .chain(&profile.roles.current_gain)
        .chain(table.current.iter().flat_map(|current| {
            let shorted = current.shorted.iter().map(|(row, _)| row);
            shorted.chain(&current.offset).chain(&current.samples)
        }))
        .chain(table.routines.iter().flat_map(|routines| &routines.rows))
        .chain(profile.cell_settings().map(|item| &item.parameter));
    let own = profile
        .placed()
        .filter(|(p, _)| p.kind == Kind::Calibration);
    let scales = profile.readings.iter().flat_map(|r| r.format.depends_on());
    named
        .filter_map(|row| row.span())
        .chain(own.map(|(_, span)| span))
        .chain(scales)
        .collect()
}

impl CalibrationRun<'_> {
    pub fn run(
        &mut self,
        profile: &Profile,
        request: &Request,
        precision: Precision,
    ) -> Result<()> {
        let table = &profile.calibration;
        let mut preset = Memory::default();
        if let Request::Offset = request {
            preset = self.shorted_offset(profile, precision)?;
        }
        let mut held = self.history.found.clone();
        held.overlay(&preset);
        let planner = Planner {
            profile,
            held: &held,
            precision,
            warnings: &self.device.warnings,
        };
        let mut plan = match request {
            Request::Voltage(voltages) => planner.voltage(voltages)?,
            Request::Current(ma) => planner.current(*ma)?,
            Request::Temperature(celsius, sensors) => planner.temperature(*celsius, sensors)?,
            Request::Offset => planner.offset()?,
            Request::OverVoltage(mv) | Request::UnderVoltage(mv) => {
                let is_over = matches!(request, Request::OverVoltage(_));
                let which = if is_over { &table.cov } else { &table.cuv };
                let (which, top) = offer::comparator(profile, which, *mv)?;
                let mut plan = planner.top_cell(which, top, *mv)?;
                return self.set_comparator(&mut plan, which);
            }
        };
        if let (Request::Offset, Some(routines)) = (request, &table.routines) {
            return self.run_routines(&mut plan, routines);
        }
        let seen = self.measure_first(&mut plan)?;
        match request {
            Request::Voltage(voltages) if voltages.point == Some(Point::First) => {
                self.keep_point(&plan, &seen)
            }
            Request::Voltage(voltages) if voltages.point == Some(Point::Second) => {
                self.fit_points(&mut plan, &seen)
            }
            _ => {
                preset.overlay(&self.estimate(&plan, &seen)?);
                self.adjust(&plan, &seen, preset)
            }
        }
    }

    /// The chip's own share of the current offset, where it can short its inputs to show it.
    fn shorted_offset(&mut self, profile: &Profile, precision: Precision) -> Result<Memory> {
        let mut wanted = Memory::default();
        let current = profile.calibration.current.as_ref();
        if let Some((row, Counts::Output(code, byte))) = current.and_then(|c| c.shorted.as_ref()) {
            let n = precision.samples.map_or(4, usize::from);
            let measure = |device: &mut Device| meter::output(device, *code, &[*byte], n);
            let samples = plan::offset_samples(profile, &self.history.found)?;
            for count in self.history.measure(self.device, measure)? {
                store_nearest(
                    offer::placed(profile, row)?,
                    count.mean * samples,
                    &mut wanted,
                )?;
            }
        }
        Ok(wanted)
    }
}
