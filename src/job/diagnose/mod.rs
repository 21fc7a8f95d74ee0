//! Why a pack will not charge, discharge, balance or shut down.

mod causes;
mod facts;

use serde::Serialize;

pub use causes::{Cause, Unchecked};

use super::pack::{self, Cells, Fault, Pack};
use super::read;
use super::{ChipJob, Outcome};
use crate::device::Device;
use crate::effects::Effects;
use crate::error::Result;
use crate::profile::{
    Affects, Blocks, FaultReading, Item, Memory, Profile, Reading, Security, Value,
};
use causes::Search;
use facts::Facts;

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
    /// What is wrong without a flag that says so.
    pub causes: Vec<Cause>,
    /// The causes that could not be looked at.
    pub unchecked: Vec<Unchecked>,
    /// Why the settings could not be read.
    pub settings_unread: Option<String>,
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
    /// The names of the causes that block it, whatever the FET's state is.
    pub causes: Vec<String>,
    /// Whether the chip lets current flow. `None` where that depends on something unread.
    pub allowed: Option<bool>,
}

impl Direction {
    /// `own` is [`Affects::Charge`] or [`Affects::Discharge`].
    fn new(own: Affects, fet_on: Option<bool>, findings: &[Finding], search: &Search) -> Self {
        let stops = |affects| affects == own || affects == Affects::Both;
        let causes: Vec<String> = (search.found.iter())
            .filter(|cause| cause.certain && stops(cause.affects))
            .map(|cause| cause.name.clone())
            .collect();
        let is_in_doubt = search.unchecked.iter().any(|cause| stops(cause.affects));
        Self {
            fet_on,
            flags: (findings
                .iter()
                .filter(|finding| stops(finding.blocks.into())))
            .map(|finding| finding.flag.clone())
            .collect(),
            allowed: if causes.is_empty() {
                fet_on.filter(|&on| !(on && is_in_doubt))
            } else {
                Some(false)
            },
            causes,
        }
    }

    /// Whether the FET is off, and neither a flag nor a cause says why.
    pub fn is_unexplained(&self) -> bool {
        self.fet_on == Some(false) && self.flags.is_empty() && self.causes.is_empty()
    }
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

impl NamedValue {
    fn of(name: impl ToString, value: Value) -> Self {
        Self {
            name: name.to_string(),
            value,
            across_shunt: false,
        }
    }
}

/// Reads the flags, then the readings and, where they are open, the settings that may explain them.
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
    let mut further = watched(&profile, &faults);
    further.retain(|reading| !registers.contains(reading));
    values.extend(steady(device, &further)?);
    // A stale measurement may show a fault's history, but proves no cause.
    let mut fresh = values.clone();
    if device.stale_mode()?.is_some() {
        fresh.retain(|(reading, _)| reading.format.bits.is_some());
    }
    let limits: Vec<&Item> = (faults.iter())
        .flat_map(|fault| fault.rule.limits.iter().chain(&fault.rule.recovery))
        .collect();
    let (settings, settings_unread) = match settings(device, &limits) {
        Ok(settings) => (settings, None),
        Err(error) if error.is_interrupt() => return Err(error),
        Err(error) => (Memory::default(), Some(error.message)),
    };
    let pack = Pack {
        profile: &profile,
        in_use: &Cells::of(&profile, &settings),
        values: &values,
    };
    let facts = Facts {
        pack,
        settings: &settings,
    };
    let mut findings: Vec<Finding> = faults.iter().map(|fault| explain(fault, facts)).collect();
    findings.extend(bare_permanent_fail(pack, &findings));
    let mut search = Search::of(Facts {
        pack: Pack {
            values: &fresh,
            ..pack
        },
        ..facts
    });
    search.unchecked.sort_by_key(|cause| cause.affects);
    let [charge_fet, discharge_fet] = pack.fets();
    let charge = Direction::new(Affects::Charge, charge_fet, &findings, &search);
    let discharge = Direction::new(Affects::Discharge, discharge_fet, &findings, &search);
    // A guess about a FET helps only where nothing else explains it.
    search.found.retain(|cause| match cause.affects {
        _ if cause.certain => true,
        Affects::Charge => charge.is_unexplained(),
        Affects::Discharge => discharge.is_unexplained(),
        Affects::Both => charge.is_unexplained() || discharge.is_unexplained(),
        Affects::Pack | Affects::Balancing | Affects::Shutdown => true,
    });
    Ok(Diagnosis {
        security,
        stayed_sealed: device.security() == Security::Sealed,
        charge,
        discharge,
        unread: registers
            .iter()
            .filter(|register| pack.value(register).is_none())
            .map(|register| register.name.clone())
            .collect(),
        shunt: facts.shunt(),
        faults: findings,
        limits_unread: settings_unread.clone().filter(|_| !limits.is_empty()),
        causes: search.found,
        unchecked: search.unchecked,
        settings_unread,
    })
}

/// Reads what the chip gives of these readings. On a link without a check, it reads them again.
fn steady<'a>(device: &mut Device, readings: &[&'a Reading]) -> Result<Vec<(&'a Reading, Value)>> {
    if device.link.checked {
        return read::available(device, readings);
    }
    let given = read::sampled(device, readings)?;
    device.link.wait(2 * device.poll_interval());
    let readings: Vec<&Reading> = given.iter().map(|&(reading, _)| reading).collect();
    let values = device.steady_sample(&readings)?;
    let pairs = readings.into_iter().zip(values);
    let values = pairs.filter_map(|(r, value)| Some((r, value?)));
    read::interpreted(device, values.collect())
}

/// The readings that these faults are about, and those that may show a cause.
fn watched<'a>(profile: &'a Profile, faults: &[Fault<'a>]) -> Vec<&'a Reading> {
    let subjects = faults.iter().filter_map(|f| f.rule.reading.as_ref());
    let mut watched = causes::readings(profile);
    watched.extend(subjects.flat_map(|subject| facts::readings_behind(profile, subject)));
    let readings = profile.readings();
    readings.filter(|row| watched.contains(row)).collect()
}

/// Reads these limits, and the settings that may show a cause.
fn settings(device: &mut Device, limits: &[&Item]) -> Result<Memory> {
    let others = causes::settings(&device.profile);
    let items = others.iter().chain(limits.iter().copied());
    device.require(Security::Unsealed)?;
    device.read(items.flat_map(|item| item.parameter.spans_to_read()))
}

fn explain(fault: &Fault, facts: Facts) -> Finding {
    let quote = |item: &Item| facts.setting(item);
    let rule = fault.rule;
    let subject = rule.reading.as_ref();
    let doubtful = facts.pack.cells().into_iter().filter(|cell| cell.doubtful);
    Finding {
        flag: fault.flag.to_string(),
        set: !rule.when_clear,
        meaning: fault.flag.field.doc.clone(),
        blocks: rule.blocks,
        reading: subject.and_then(|subject| facts.measured(subject)),
        empty_inputs: (doubtful.filter(|_| subject == Some(&FaultReading::LowestCell)))
            .map(|cell| cell.number)
            .collect(),
        limits: rule.limits.iter().filter_map(quote).collect(),
        recovery: rule.recovery.iter().filter_map(quote).collect(),
        recovers: rule.recovers.clone(),
    }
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
