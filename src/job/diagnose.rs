//! Why a pack will not charge or discharge.

use serde::Serialize;

use super::pack::{self, Cells, Fault, Pack};
use super::read;
use super::{ChipJob, Outcome};
use crate::device::Device;
use crate::effects::Effects;
use crate::error::Result;
use crate::profile::{Blocks, FaultReading, Item, Memory, Profile, Reading, Security, Value};

pub struct Diagnose;

impl ChipJob for Diagnose {
    type Checked<'a> = ();
    type Report = Diagnosis;

    fn check(&self, _: &Profile, _: &Effects) -> Result<()> {
        Ok(())
    }

    fn run(&self, (): (), device: &mut Device, _: &Effects) -> Outcome<Diagnosis> {
        Ok(diagnose(device)?)
    }
}

/// What the chip says of its FETs, and what explains it.
#[derive(Debug, Serialize)]
pub struct Diagnosis {
    /// As the chip was found.
    security: Security,
    #[serde(skip)]
    pub stayed_sealed: bool,
    pub charge: Direction,
    pub discharge: Direction,
    pub faults: Vec<Finding>,
    /// The registers that could not be read. Their flags are missing from `faults`.
    pub unread: Vec<String>,
    /// Why the findings have no limits.
    pub limits_unread: Option<String>,
    /// The sense resistor in mOhm, where it is known.
    #[serde(skip)]
    pub shunt: Option<f64>,
}

/// Charging, or discharging.
#[derive(Debug, Serialize)]
pub struct Direction {
    /// `None` where the chip does not say.
    pub fet_on: Option<bool>,
    /// The flags of the findings that can block this direction.
    pub flags: Vec<String>,
}

/// One flag that is in the state in which it holds a FET off.
#[derive(Debug, Serialize)]
pub struct Finding {
    pub flag: String,
    /// `false` for a flag that blocks while it is clear.
    pub set: bool,
    /// What the flag says when it is set.
    pub meaning: String,
    pub blocks: Blocks,
    /// The value that the protection watches, as it is now.
    pub reading: Option<NamedValue>,
    /// Cell inputs that read as nothing, and may or may not be in use.
    pub empty_inputs: Vec<usize>,
    pub limits: Vec<NamedValue>,
    pub recovery: Vec<NamedValue>,
    pub recovers: String,
}

/// A reading or a parameter.
#[derive(Debug, Serialize)]
pub struct NamedValue {
    pub name: String,
    #[serde(flatten)]
    pub value: Value,
    #[serde(skip)]
    pub across_shunt: bool,
}

/// Reads the flags, then for each fault what it watches and, where they are open, its settings.
fn diagnose(device: &mut Device) -> Result<Diagnosis> {
    let security = device.security();
    let profile = device.profile.clone();
    let registers = pack::fault_registers(&profile);
    let mut values = steady(device, &registers)?;
    let every_input = Cells::all(&profile);
    let flags = values.clone();
    let state = Pack {
        profile: &profile,
        in_use: &every_input,
        values: &flags,
    };
    let faults = state.faults();
    values.extend(steady(device, &watched(&profile, &faults))?);
    let (settings, limits_unread) = match settings(device, &faults) {
        Ok(settings) => (settings, None),
        Err(error) if error.is_interrupt() => return Err(error),
        Err(error) => (Memory::default(), Some(error.message)),
    };
    let in_use = if settings.is_empty() {
        every_input.clone()
    } else {
        Cells::read(device)
    };
    let pack = Pack {
        profile: &profile,
        in_use: &in_use,
        values: &values,
    };
    let mut findings: Vec<Finding> = (faults.iter())
        .map(|fault| explain(fault, pack, &settings))
        .collect();
    findings.extend(bare_permanent_fail(pack, &findings));
    let direction = |fet_on, other: Blocks| Direction {
        fet_on,
        flags: (findings.iter().filter(|finding| finding.blocks != other))
            .map(|finding| finding.flag.clone())
            .collect(),
    };
    let [charge_fet, discharge_fet] = pack.fets();
    let gain = profile.roles.current_gain.as_ref();
    Ok(Diagnosis {
        security,
        stayed_sealed: device.security() == Security::Sealed,
        charge: direction(charge_fet, Blocks::Discharge),
        discharge: direction(discharge_fet, Blocks::Charge),
        unread: registers
            .iter()
            .filter(|register| pack.value(register).is_none())
            .map(|register| register.name.clone())
            .collect(),
        shunt: gain.and_then(|gain| gain.value(&settings)?.to("mOhm")),
        faults: findings,
        limits_unread,
    })
}

/// Reads what the chip gives of these readings. On a link without a check, it reads them again.
fn steady<'a>(device: &mut Device, readings: &[&'a Reading]) -> Result<Vec<(&'a Reading, Value)>> {
    let given = read::available(device, readings)?;
    if device.link.checked {
        return Ok(given);
    }
    device.link.wait(2 * device.poll_interval());
    let readings: Vec<&Reading> = given.iter().map(|&(reading, _)| reading).collect();
    let values = device.steady_sample(&readings)?;
    let pairs = readings.into_iter().zip(values);
    Ok(pairs.filter_map(|(r, value)| Some((r, value?))).collect())
}

/// The readings that these faults are about.
fn watched<'a>(profile: &'a Profile, faults: &[Fault]) -> Vec<&'a Reading> {
    let mut watched = Vec::new();
    for subject in faults
        .iter()
        .filter_map(|fault| fault.rule.reading.as_ref())
    {
        watched.extend(match subject {
            FaultReading::HighestCell | FaultReading::LowestCell => &profile.roles.cell_voltages,
            FaultReading::HighestTemperature | FaultReading::LowestTemperature => {
                &profile.roles.temperatures
            }
            FaultReading::Single(reading) => std::slice::from_ref(reading),
        });
    }
    profile
        .readings()
        .filter(|row| row.is_among(watched.iter().copied()))
        .collect()
}

/// The parameters that these faults name, and the gain that turns a shunt voltage into a current.
fn settings(device: &mut Device, faults: &[Fault]) -> Result<Memory> {
    let profile = device.profile.clone();
    let items = (faults.iter()).flat_map(|f| f.rule.limits.iter().chain(&f.rule.recovery));
    let mut spans: Vec<_> = items
        .flat_map(|item| item.parameter.spans_to_read())
        .collect();
    if !spans.is_empty() {
        device.require(Security::Unsealed)?;
        spans.extend(
            profile
                .roles
                .current_gain
                .iter()
                .filter_map(|gain| gain.span()),
        );
    }
    device.read(spans)
}

fn explain(fault: &Fault, pack: Pack, settings: &Memory) -> Finding {
    let quote = |item: &Item| {
        let whole = item.parameter.format.across_shunt;
        Some(NamedValue {
            name: item.to_string(),
            value: item.value(settings)?,
            across_shunt: item
                .field
                .as_ref()
                .map_or(whole, |field| field.across_shunt),
        })
    };
    let rule = fault.rule;
    let subject = rule.reading.as_ref();
    let doubtful = pack.cells().into_iter().filter(|cell| cell.doubtful);
    Finding {
        flag: fault.flag.to_string(),
        set: !rule.when_clear,
        meaning: fault.flag.field.doc.clone(),
        blocks: rule.blocks,
        reading: subject.and_then(|subject| reading(subject, pack)),
        empty_inputs: (doubtful.filter(|_| subject == Some(&FaultReading::LowestCell)))
            .map(|cell| cell.number)
            .collect(),
        limits: rule.limits.iter().filter_map(quote).collect(),
        recovery: rule.recovery.iter().filter_map(quote).collect(),
        recovers: rule.recovers.clone(),
    }
}

fn reading(subject: &FaultReading, pack: Pack) -> Option<NamedValue> {
    let sensors = pack.temperatures().into_iter();
    let reading = match subject {
        FaultReading::LowestCell => pack.extreme_cells()?.0.reading,
        FaultReading::HighestCell => pack.extreme_cells()?.1.reading,
        FaultReading::LowestTemperature => sensors.min_by(|a, b| a.1.total_cmp(&b.1))?.0,
        FaultReading::HighestTemperature => sensors.max_by(|a, b| a.1.total_cmp(&b.1))?.0,
        FaultReading::Single(reading) => reading,
    };
    Some(NamedValue {
        name: reading.name.clone(),
        value: pack.value(reading)?.clone(),
        across_shunt: false,
    })
}

/// The chip's summary flag of a permanent fail, unless the profile has a rule for that very flag.
fn bare_permanent_fail(pack: Pack, findings: &[Finding]) -> Option<Finding> {
    let flag = pack.profile.roles.permanent_fail.as_ref()?;
    let is_new = findings
        .iter()
        .all(|finding| finding.flag != flag.to_string());
    (is_new && pack.flag(flag)?).then(|| Finding {
        flag: flag.to_string(),
        set: true,
        meaning: "The chip is in permanent fail".to_owned(),
        blocks: Blocks::Both,
        reading: None,
        empty_inputs: Vec::new(),
        limits: Vec::new(),
        recovery: Vec::new(),
        recovers: "never by itself; treat the pack as unsafe until the cause is found".to_owned(),
    })
}
