//! The chip before and after an act. Settings and readings are read when a rule first needs them.

use std::collections::HashMap;
use std::sync::Arc;

use super::Act;
use super::measures::{Known, Measured};
use crate::device::state::registers::Registers;
use crate::device::{Device, Storage};
use crate::error::Result;
use crate::profile::{
    Clause, Criterion, Flag, Item, Memory, Operand, Profile, Reading, Term, Unit, Value,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Moment {
    Before,
    After,
    /// After the act, and then a reset or a seal, which reloads Manufacturing Status.
    AfterReload,
}

/// Whether a criterion holds.
#[derive(Debug, Clone)]
pub enum Truth {
    No,
    /// It may hold. The text says what is not known.
    Unknown(String),
    Yes(Evidence),
}

#[derive(Debug, Clone, Default)]
pub struct Evidence {
    /// Each comparison that holds, in words.
    pub facts: Vec<String>,
    /// It rests on a cell that the settings count and that has no voltage.
    pub has_empty_input: bool,
    /// It rests on an estimate, or on a setting whose address is unconfirmed.
    pub is_doubtful: bool,
}

impl Truth {
    fn of(holds: bool, evidence: Evidence) -> Self {
        if holds { Self::Yes(evidence) } else { Self::No }
    }

    pub fn is_yes(&self) -> bool {
        matches!(self, Self::Yes(_))
    }
}

pub struct Outlook<'a> {
    pub device: &'a mut Device,
    pub profile: Arc<Profile>,
    pub act: &'a Act,
    /// The bytes of the act that differ from the chip's.
    pub changed: Memory,
    /// The readings so far, by name. `None` stands for one that the chip did not give.
    pub values: HashMap<String, Option<Value>>,
    /// Every cell read 0 V, as it does just after a restart.
    pub has_no_readings: bool,
    pub counts_unseen_cells: bool,
    held: &'a mut Memory,
    registers: Registers,
}

impl<'a> Outlook<'a> {
    pub fn new(device: &'a mut Device, held: &'a mut Memory, act: &'a Act) -> Self {
        let registers = match device.recent_status() {
            Some(recent) => Registers::starting_with(device, recent.command, recent.word),
            None => Registers::default(),
        };
        Self {
            profile: act.profile.as_ref().unwrap_or(&device.profile).clone(),
            changed: act.wanted.differing_from(held),
            values: HashMap::new(),
            registers,
            has_no_readings: false,
            counts_unseen_cells: false,
            device,
            held,
            act,
        }
    }

    /// Spares the device a read of the scales' settings where they are known already.
    pub fn share_scales(&mut self) {
        let readings = self.profile.readings();
        let spans = Vec::from_iter(readings.flat_map(|row| row.format.depends_on()));
        let is_known = spans.iter().all(|&at| self.held.get(at).is_some());
        // The addresses of another firmware mean nothing to the one that runs.
        if self.device.scales.is_none() && is_known && self.act.profile.is_none() {
            self.device.scales = Some(self.held.only(spans));
        }
    }

    pub fn has_measured(&self) -> bool {
        !self.values.is_empty()
    }

    /// The bytes of a setting and of its scale.
    pub fn bytes_of(&mut self, item: &Item, moment: Moment) -> Result<Memory> {
        let spans = || item.parameter.spans_to_read();
        self.device.read_missing(self.held, spans())?;
        let mut bytes = self.held.only(spans());
        if moment != Moment::Before {
            bytes.overlay(&self.changed.only(spans()));
        }
        Ok(bytes)
    }

    /// `None` for a setting that has no address.
    pub fn setting(&mut self, item: &Item, moment: Moment) -> Result<Option<Value>> {
        Ok(item.value(&self.bytes_of(item, moment)?))
    }

    pub fn stored(&mut self, item: &Item, moment: Moment) -> Result<Option<i64>> {
        Ok(item.stored(&self.bytes_of(item, moment)?))
    }

    /// `None` where the flag will be loaded from a setting that has no address.
    fn flag(&mut self, flag: &Flag, moment: Moment) -> Result<Option<bool>> {
        if moment != Moment::Before {
            let mut commanded = self.act.flags.iter().rev();
            let commanded = commanded.find(|(other, _)| other == flag);
            let reloads = self.act.reloads_status || moment == Moment::AfterReload;
            if let Some(source) = source_at_reset(&self.profile, flag) {
                // A write to RAM keeps the flag as it was found, unless it changes the flag's setting.
                let is_followed = reloads
                    || self.device.storage() == Storage::Ram
                        && self.stored(&source, Moment::Before)?
                            != self.stored(&source, Moment::After)?;
                if is_followed {
                    return Ok(self.stored(&source, moment)?.map(|bit| bit != 0));
                }
            }
            if let Some(&(_, on)) = commanded {
                return Ok(Some(on));
            }
        }
        let running = self.running(&flag.register).and_then(|register| {
            let field = match self.act.profile {
                Some(_) => register.format.bits.as_ref()?.field(&flag.field.name)?,
                None => flag.field.clone(),
            };
            Some(Flag { register, field })
        });
        let read = |flag: Flag| self.registers.flag(self.device, &flag);
        running.map(read).transpose()
    }

    /// The reading of this name in the firmware that runs now, whose rules may be another's.
    pub fn running(&self, reading: &Reading) -> Option<Arc<Reading>> {
        let mut all = self.device.profile.readings.iter();
        all.find(|own| ***own == *reading).cloned()
    }

    /// Whether all of these hold. It stops at the first that does not.
    pub fn all(&mut self, clauses: &[Clause], moment: Moment) -> Result<Truth> {
        let mut all = Evidence::default();
        let mut unknown = None;
        for Clause(choices) in clauses {
            match self.any(choices, moment)? {
                Truth::No => return Ok(Truth::No),
                Truth::Unknown(why) => unknown = unknown.or(Some(why)),
                Truth::Yes(one) => {
                    all.facts.extend(one.facts);
                    all.has_empty_input |= one.has_empty_input;
                    all.is_doubtful |= one.is_doubtful;
                }
            }
        }
        Ok(unknown.map_or(Truth::Yes(all), Truth::Unknown))
    }

    pub fn any(&mut self, criteria: &[Criterion], moment: Moment) -> Result<Truth> {
        let mut best = Truth::No;
        for criterion in criteria {
            match self.judge(criterion, moment)? {
                Truth::No => {}
                Truth::Yes(evidence) => return Ok(Truth::Yes(evidence)),
                unknown => best = unknown,
            }
        }
        Ok(best)
    }

    fn judge(&mut self, criterion: &Criterion, moment: Moment) -> Result<Truth> {
        let subject = match self.term(&criterion.subject, moment)? {
            Ok(subject) => subject,
            Err(why) => return Ok(Truth::Unknown(why)),
        };
        let (limit, fact) = match &criterion.operand {
            Operand::Number(number) => (number.to(&subject.unit).ok(), subject.text.clone()),
            Operand::Term(term) => match self.term(term, moment)? {
                Ok(limit) => (
                    limit.to(&subject.unit),
                    format!("{} and {}", limit.text, subject.text),
                ),
                Err(why) => return Ok(Truth::Unknown(why)),
            },
        };
        let Some(holds) = limit.and_then(|limit| criterion.holds_for(subject.number, limit)) else {
            return Ok(Truth::Unknown(format!("{fact}, which cannot be compared")));
        };
        // The bits that enable a rule would only make its message longer.
        let is_measured = matches!(criterion.subject, Term::Measured(_) | Term::Computed(_));
        let evidence = Evidence {
            facts: Vec::from_iter(is_measured.then_some(fact)),
            has_empty_input: subject.is_of_empty_input,
            is_doubtful: subject.is_doubtful,
        };
        Ok(Truth::of(holds, evidence))
    }

    fn term(&mut self, term: &Term, moment: Moment) -> Result<Known<Measured>> {
        Ok(match term {
            Term::Setting(item) => {
                let value = self.setting(item, moment)?;
                let measured = value.and_then(|value| {
                    Some(Measured {
                        text: format!("{item} is {value}"),
                        is_doubtful: item.parameter.unconfirmed,
                        ..Measured::new("", value.number?, value.unit.clone())
                    })
                });
                measured.ok_or_else(|| format!("{item} has no known value"))
            }
            Term::Flag(flag) => match self.flag(flag, moment)? {
                Some(on) => Ok(Measured::new(
                    &format!("{flag} is"),
                    f64::from(on),
                    Unit::new(""),
                )),
                None => Err(format!("it is not known what {flag} will be")),
            },
            Term::Measured(subject) => self.measure(subject, moment)?,
            Term::Computed(computed) => self.compute(*computed, moment)?,
        })
    }
}

/// The bit of the settings from which a reset or a seal loads this flag.
pub fn source_at_reset(profile: &Profile, flag: &Flag) -> Option<Item> {
    let parameter = profile.state.initial_status.clone()?;
    let field = parameter.format.bits.as_ref()?.field(&flag.field.name)?;
    let is_reloaded = flag.register.is_among(&profile.roles.manufacturing_status);
    is_reloaded.then_some(Item {
        parameter,
        field: Some(field),
    })
}
