//! Finding the inputs of a request in the profile. This needs no chip, so the check before a run
//! and the run itself use the same functions.

use std::sync::Arc;

use indexmap::IndexMap;

use super::{Request, Voltages};
use crate::error::{Error, Result};
use crate::profile::{
    CalibrationInput as Input, Comparator, CurrentCalibration, Memory, Parameter, Profile, Reading,
    names,
};

/// An input, with the name that `--sensor` or `--pin` takes.
pub type NamedInput<'a> = (&'a String, &'a Input);

/// Finds every mistake in a request that shows without a chip.
pub fn check_offered(profile: &Profile, request: &Request) -> Result<()> {
    let table = &profile.calibration;
    match request {
        Request::Voltage(voltages) => check_voltages(profile, voltages),
        Request::Offset => offset_row(profile)
            .and(current_gain(profile))
            .and(coulomb_counter(profile))
            .map(drop),
        Request::Current(_) => current_gain(profile)
            .and(coulomb_counter(profile))
            .map(drop),
        Request::Temperature(_, names) => sensors(profile, names).map(drop),
        Request::OverVoltage(mv) => comparator(profile, &table.cov, *mv).map(drop),
        Request::UnderVoltage(mv) => comparator(profile, &table.cuv, *mv).map(drop),
    }
}

fn check_voltages(profile: &Profile, voltages: &Voltages) -> Result<()> {
    if voltages.point.is_some() {
        shared_cell_offset(profile)?;
    }
    let (given, most) = (voltages.cells.len(), profile.roles.cell_voltages.len());
    if given > most.max(1) {
        return Err(wrong_cell_count(given, &format!("has inputs for {most}")));
    }
    if given > 0 {
        cell(profile, 0)?;
    }
    pins(profile, voltages)?;
    if voltages.aux.is_some() {
        aux_inputs(profile, voltages.pin.as_deref())?;
    }
    Ok(())
}

pub fn wrong_cell_count(given: usize, chip_has: &str) -> Error {
    Error::usage(format!(
        "--cells has {given} values, and the chip {chip_has}"
    ))
    .hint("give one value for all cells, or one for each from the lowest")
}

pub fn not_offered(profile: &Profile, what: &str) -> Error {
    let chip = profile.name();
    Error::refused(format!("the {chip} profile has no calibration of {what}"))
}

/// The row, if it has an address.
pub fn placed<'a>(profile: &Profile, row: &'a Arc<Parameter>) -> Result<&'a Arc<Parameter>> {
    row.span()
        .map(|_| row)
        .ok_or_else(|| not_offered(profile, &row.name))
}

/// The input, if the profile has it and its row has an address.
fn offered<'a>(profile: &Profile, input: Option<&'a Input>, what: &str) -> Result<&'a Input> {
    let input = input.ok_or_else(|| not_offered(profile, what))?;
    placed(profile, &input.row).map(|_| input)
}

/// The input of the cell at this place, counted from 0.
pub fn cell(profile: &Profile, place: usize) -> Result<&Input> {
    offered(profile, profile.calibration.cell(place), "the cells")
}

/// The offset that all cells share, which only two points can find.
pub fn shared_cell_offset(profile: &Profile) -> Result<&Arc<Parameter>> {
    let bias = profile
        .calibration
        .cell(0)
        .and_then(|cell| cell.bias.as_ref());
    let missing = || not_offered(profile, "the cells at two points").hint("leave out --point");
    placed(profile, bias.ok_or_else(missing)?)
}

/// Each of the stack, PACK and LD that has a reference: its input, the reference and its name.
pub fn pins<'a>(
    profile: &'a Profile,
    voltages: &Voltages,
) -> Result<Vec<(&'a Input, f64, &'static str)>> {
    let table = &profile.calibration;
    let (stack, pack) = stack_and_pack(profile, voltages);
    let mut pins = Vec::new();
    for (input, reference, what) in [
        (&table.stack, stack, "the stack"),
        (&table.pack, pack, "a PACK pin"),
        (&table.load, voltages.load, "an LD pin"),
    ] {
        if let Some(reference) = reference {
            pins.push((offered(profile, input.as_ref(), what)?, reference, what));
        }
    }
    Ok(pins)
}

/// The references of the stack and of PACK. On a chip without a PACK input, `--pack` means the stack.
pub fn stack_and_pack(profile: &Profile, voltages: &Voltages) -> (Option<f64>, Option<f64>) {
    match (voltages.stack, &profile.calibration.pack) {
        (None, None) => (voltages.pack, None),
        (stack, _) => (stack, voltages.pack),
    }
}

/// The auxiliary input that `pin` names, or else all of them.
pub fn aux_inputs<'a>(profile: &'a Profile, pin: Option<&str>) -> Result<Vec<NamedInput<'a>>> {
    let all = &profile.calibration.aux;
    match pin {
        Some(pin) => Ok(vec![find(profile, all, pin, "auxiliary input")?]),
        None if all.is_empty() => Err(not_offered(profile, "an auxiliary input")),
        None => Ok(all.iter().collect()),
    }
}

/// The sensors with these names, each once, or else all of them.
pub fn sensors<'a>(
    profile: &'a Profile,
    names: &[String],
) -> Result<IndexMap<&'a String, &'a Input>> {
    let all = &profile.calibration.sensors;
    let named = |name: &String| find(profile, all, name, "temperature sensor");
    match names {
        [] if all.is_empty() => Err(not_offered(profile, "a temperature sensor")),
        [] => Ok(all.iter().collect()),
        names => names.iter().map(named).collect(),
    }
}

fn find<'a>(
    profile: &Profile,
    all: &'a IndexMap<String, Input>,
    name: &str,
    what: &str,
) -> Result<NamedInput<'a>> {
    let found = all.iter().find(|i| names::fold(i.0) == names::fold(name));
    let (known, input) = found.ok_or_else(|| {
        let chip = profile.name();
        let known = Vec::from_iter(all.keys().map(String::as_str)).join(", ");
        let known = if known.is_empty() { "none" } else { &known };
        Error::usage(format!("the {chip} has no {what} named {name:?}"))
            .hint(format!("it has {known}"))
    })?;
    placed(profile, &input.row).map(|_| (known, input))
}

/// How the current is calibrated, and its reading.
pub fn coulomb_counter(profile: &Profile) -> Result<(&CurrentCalibration, &Reading)> {
    let table = profile.calibration.current.as_ref();
    let both = table.zip(profile.roles.current.as_deref());
    both.ok_or_else(|| not_offered(profile, "the current"))
}

pub fn current_gain(profile: &Profile) -> Result<&Arc<Parameter>> {
    let gain = profile.roles.current_gain.as_ref();
    placed(
        profile,
        gain.ok_or_else(|| not_offered(profile, "the current"))?,
    )
}

/// The row that holds the current offset.
pub fn offset_row(profile: &Profile) -> Result<&Arc<Parameter>> {
    let table = &profile.calibration;
    let current = table.current.as_ref();
    if let Some(why) = current.and_then(|current| current.no_offset.as_ref()) {
        let message = format!("the {} needs no offset calibration: {why}", profile.name());
        return Err(Error::refused(message).hint("go on with `gaugectl calibrate current`"));
    }
    let own = current.and_then(|current| current.offset.as_ref());
    let row = own.or(table.routines.as_ref().and_then(|all| all.rows.first()));
    placed(
        profile,
        row.ok_or_else(|| not_offered(profile, "the current offset"))?,
    )
}

/// The comparator and the input of the top cell, if the comparator reaches this voltage.
pub fn comparator<'a>(
    profile: &'a Profile,
    comparator: &'a Option<Comparator>,
    mv: f64,
) -> Result<(&'a Comparator, &'a Input)> {
    let comparator = comparator.as_ref();
    let comparator = comparator.ok_or_else(|| not_offered(profile, "this comparator"))?;
    let threshold = placed(profile, &comparator.threshold)?;
    let scale = threshold.format.scaling.at(&Memory::default());
    if let Some((low, high)) = scale.limits(threshold.range)
        && !(low..=high).contains(&mv)
    {
        let name = &threshold.name;
        return Err(Error::usage(format!(
            "{mv} mV is outside the {low} to {high} mV of {name}"
        )));
    }
    placed(profile, &comparator.row)?;
    let top = profile.roles.cell_voltages.len().saturating_sub(1);
    Ok((comparator, cell(profile, top)?))
}
