//! Making a channel from a profile's entry, with the limits that it is judged by.

use std::sync::Arc;

use super::Tolerance;
use super::channel::{Channel, Law, Measurand};
use super::job::{Planner, lacks, row};
use crate::error::Result;
use crate::profile::{CalibrationInput as Input, Parameter, Raw, Reading, significant};

const CELL_TOLERANCE_MV: f64 = 1.5;

impl<'a> Planner<'a, '_> {
    /// A voltage that is allowed the error of so many cells.
    pub fn volts(
        &mut self,
        input: &'a Input,
        mv: f64,
        cells: f64,
        window: f64,
    ) -> Result<Channel<'a>> {
        let mut channel = self.input(input, Measurand::Voltage, mv)?;
        channel.plausible = around(mv, window * mv);
        Ok(self.finish(channel, CELL_TOLERANCE_MV * cells, 10.0 * cells))
    }

    pub fn input(
        &self,
        input: &'a Input,
        measurand: Measurand,
        reference: f64,
    ) -> Result<Channel<'a>> {
        let bias = (input.bias.as_ref()).and_then(|row| row.value(self.held)?.to("mV"));
        let law = match input.adds {
            Some(slope) => Law::Offset {
                per_count: 1.0,
                base: 0.0,
                slope,
            },
            None => Law::Gain {
                unity: input.unity.unwrap_or(1.0),
                zero: 0.0,
                bias: bias.unwrap_or(0.0),
            },
        };
        let row = row(self.profile, &input.row)?;
        let mut channel = self.channel(&input.reading, measurand, row, law, reference)?;
        channel.counts = input.counts.clone();
        if input.plain {
            (channel.plain, channel.resolution) = (true, 1.0);
        }
        Ok(channel)
    }

    pub fn coulomb_counter(&self, row: Arc<Parameter>, law: Law, ma: f64) -> Result<Channel<'a>> {
        let reading = self.profile.roles.current.as_ref();
        let reading = reading.ok_or_else(|| lacks(self.profile, "the current"))?;
        let table = self.profile.calibration.current.as_ref();
        Ok(Channel {
            counts: table.and_then(|table| table.counts.clone()),
            ..self.channel(reading, Measurand::Current, row, law, ma)?
        })
    }

    fn channel(
        &self,
        reading: &'a Reading,
        measurand: Measurand,
        row: Arc<Parameter>,
        law: Law,
        reference: f64,
    ) -> Result<Channel<'a>> {
        Ok(Channel {
            measurand,
            reading,
            plain: false,
            counts: None,
            row,
            law,
            reference,
            tolerance: 0.0,
            aim: 0.0,
            resolution: self.resolution(reading, measurand).unwrap_or(1.0),
            steady: 0.0,
            plausible: (reference, reference),
            implied: false,
        })
    }

    fn resolution(&self, reading: &Reading, measurand: Measurand) -> Option<f64> {
        let at = |n| {
            let value = reading.format.value(Raw::Int(n), self.held);
            value.to(measurand.unit())
        };
        Some(significant((at(1)? - at(0)?).abs(), 6))
    }

    /// Sets the limits. Unless the user chose a tolerance, it is none that the chip cannot show.
    pub fn finish(&mut self, mut channel: Channel<'a>, usual: f64, steady: f64) -> Channel<'a> {
        let stored = channel.stored(self.held);
        let step = match channel.law {
            Law::Offset { slope, .. } => slope.abs(),
            Law::Gain { .. } => channel.effect(stored, stored + 1.0).abs(),
        };
        let asked = self.effort.tolerance.map(|tolerance| match tolerance {
            Tolerance::Absolute(limit) => limit,
            Tolerance::Relative(share) => share * channel.reference.abs(),
        });
        channel.tolerance = asked.unwrap_or(usual.max(channel.resolution));
        if asked.unwrap_or(usual) < channel.resolution {
            let unit = channel.measurand.unit();
            self.warnings.add(format!(
                "the chip reports in steps of {} {unit}, so a smaller error cannot be proven",
                channel.resolution
            ));
        }
        let aim = match channel.measurand {
            // A pack carries many times the current that it is calibrated at.
            Measurand::Current | Measurand::NoCurrent => {
                channel.resolution.max(channel.tolerance / 4.0)
            }
            // An average that lies half-way between two steps is worth a correction.
            _ => (step + channel.resolution / 4.0).max(channel.tolerance / 2.0),
        };
        channel.aim = aim.min(channel.tolerance);
        channel.steady = (steady.max(3.0 * channel.resolution)).max(2.0 * channel.tolerance);
        channel
    }
}

/// The range from `reach` below `middle` to as far above.
pub fn around(middle: f64, reach: f64) -> (f64, f64) {
    (middle - reach.abs(), middle + reach.abs())
}
