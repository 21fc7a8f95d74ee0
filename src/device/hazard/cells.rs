//! The cells that the settings count, before and after an act.

use super::measures::{Known, Measured};
use super::outlook::{Moment, Outlook};
use crate::error::Result;
use crate::profile::Unit;

/// An input with less than this is taken to be shorted, as a bq769x0 takes it (SLUSBK2, UVMINQUAL).
pub const WIRED_MV: f64 = 500.0;

/// What the stack must have beyond the known cells to prove one more, as a share of their mean.
/// It is well above the error of an uncalibrated stack reading, and below any usable cell.
const LEAST_SHARE: f64 = 0.35;

#[derive(Debug, Clone)]
pub struct Cell {
    /// From 0.
    pub input: usize,
    pub millivolts: f64,
    /// How it is known that the input is empty, if the chip does not measure it yet.
    proof: Option<String>,
}

impl Cell {
    fn new(input: usize, millivolts: f64) -> Self {
        Self {
            input,
            millivolts,
            proof: None,
        }
    }

    pub fn measured(&self) -> Measured {
        let what = format!("input {} is at", self.input + 1);
        let mut measured = Measured::new(&what, self.millivolts.round() + 0.0, Unit::new("mV"));
        measured.is_of_empty_input = self.millivolts < WIRED_MV;
        if let Some(proof) = &self.proof {
            measured.text += &format!(" ({proof})");
        }
        measured
    }
}

impl Outlook<'_> {
    /// The inputs that the settings count, from 0.
    pub fn inputs(&mut self, moment: Moment) -> Result<Vec<usize>> {
        let profile = self.profile.clone();
        let Some(item) = profile.cell_settings() else {
            return Ok((0..profile.roles.cell_voltages.len()).collect());
        };
        let bytes = self.bytes_of(item, moment)?;
        Ok(match item.stored(&bytes) {
            Some(mask) if profile.roles.cells_packed => (0..profile.roles.cell_voltages.len())
                .filter(|input| mask >> input.min(&63) & 1 == 1)
                .collect(),
            _ => profile.cells_in_use(&bytes),
        })
    }

    /// The voltage at an input. `None` where a gauge shows nothing because it does not count it.
    fn input_voltage(&mut self, input: usize, moment: Moment) -> Result<Known<Option<f64>>> {
        let profile = self.profile.clone();
        let roles = &profile.roles;
        let place_now = (self.inputs(Moment::Before)?.iter()).position(|&other| other == input);
        let place = if roles.cells_packed {
            place_now
        } else {
            Some(input)
        };
        let Some(reading) = place.and_then(|place| roles.cell_voltages.get(place)) else {
            return Ok(Ok(None));
        };
        let is_measured = place_now.is_some() || roles.cell_mask.is_some();
        let millivolts = self.reading(reading, moment)?.map(|now| now.number);
        Ok(millivolts.map(|mv| (is_measured || mv >= WIRED_MV).then_some(mv)))
    }

    /// What a bench that moves its cells to the counted inputs will give after the act.
    fn rewired(&mut self) -> Result<Option<Vec<f64>>> {
        let after = self.inputs(Moment::After)?;
        if after == self.inputs(Moment::Before)? {
            return Ok(None);
        }
        Ok(self.device.link.cells_after_rewiring(after.len()))
    }

    pub fn cells(&mut self, moment: Moment) -> Result<Known<Vec<Cell>>> {
        let inputs = self.inputs(moment)?;
        if moment != Moment::Before
            && let Some(bench) = self.rewired()?
        {
            let cells = inputs.into_iter().zip(bench);
            return Ok(Ok(cells.map(|(input, mv)| Cell::new(input, mv)).collect()));
        }
        let mut cells = Vec::new();
        let mut unseen = Vec::new();
        for input in inputs {
            match self.input_voltage(input, moment)? {
                Ok(Some(millivolts)) => cells.push(Cell::new(input, millivolts)),
                Ok(None) => unseen.push(input),
                Err(why) => return Ok(Err(why)),
            }
        }
        if !cells.is_empty() && cells.iter().all(|cell| cell.millivolts == 0.0) {
            self.has_no_readings = true;
            return Ok(Err("every cell reads 0 V".into()));
        }
        if !unseen.is_empty() {
            cells.extend(self.judge_by_stack(&unseen, &cells)?);
        }
        Ok(Ok(cells))
    }

    /// The cells on inputs that a gauge does not measure yet. The stack tells how many there are.
    fn judge_by_stack(&mut self, unseen: &[usize], known: &[Cell]) -> Result<Vec<Cell>> {
        let wired = known.iter().filter(|cell| cell.millivolts >= WIRED_MV);
        let sum: f64 = wired.clone().map(|cell| cell.millivolts).sum();
        let mean = sum / wired.count().max(1) as f64;
        // A stack reading that is well below the known cells is not to be trusted.
        let stack = self.stack(Moment::Before)?.ok();
        let stack = stack.filter(|stack| mean > 0.0 && stack.number > sum - LEAST_SHARE * mean);
        // The terminals may have a charger on them. They show the stack only if their voltage is
        // that of a whole number of these cells.
        let is_terminal = self.profile.hazards.stack == self.profile.hazards.pack;
        let stack = stack.filter(|stack| {
            let cells = stack.number / mean;
            !is_terminal || (cells - cells.round()).abs() < 0.1
        });
        let Some(stack) = stack else {
            self.counts_unseen_cells = true;
            return Ok(unseen.iter().map(|&at| Cell::new(at, mean)).collect());
        };
        let more = ((stack.number - sum) / mean + 1.0 - LEAST_SHARE).floor();
        let cell = |(index, &input): (usize, &usize)| {
            if (index as f64) < more {
                return Cell::new(input, mean);
            }
            Cell {
                proof: Some(format!("{}, too little for a cell there", stack.text)),
                ..Cell::new(input, 0.0)
            }
        };
        Ok(unseen.iter().enumerate().map(cell).collect())
    }

    /// The inputs that the settings count now and will no longer count.
    pub fn dropped_cells(&mut self) -> Result<Known<Vec<Cell>>> {
        let before = self.inputs(Moment::Before)?;
        let after = self.inputs(Moment::After)?;
        if let Some(bench) = self.rewired()? {
            let left_over = before.into_iter().zip(bench).skip(after.len());
            return Ok(Ok(left_over.map(|(at, mv)| Cell::new(at, mv)).collect()));
        }
        let mut dropped = Vec::new();
        for input in before.into_iter().filter(|input| !after.contains(input)) {
            match self.input_voltage(input, Moment::Before)? {
                Ok(millivolts) => dropped.extend(millivolts.map(|mv| Cell::new(input, mv))),
                Err(why) => return Ok(Err(why)),
            }
        }
        Ok(Ok(dropped))
    }
}
