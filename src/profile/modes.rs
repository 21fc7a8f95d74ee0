//! The states of a chip that change what its readings mean: power modes, and other scales.

use std::sync::Arc;

use super::resolve::{Resolve, Resolved, Rows, table};
use super::{Flag, Formula, Item, Reading, Scale, Unit, Value, Version};

table! {
    /// One entry of `roles.power_modes`.
    pub struct PowerMode {
        /// TI's name, such as DEEPSLEEP.
        pub name: String,
        pub when: Flag,
        /// The code that `when` has in this mode.
        pub is: i64 = 1,
        /// For a mode in which the chip measures nothing, the advice on how to leave it.
        pub stale: Option<String>,
    }
}

impl PowerMode {
    /// The name of the mode of a chip that is in none of the listed ones.
    pub const NORMAL: &str = "NORMAL";

    /// Whether this value of its register shows the mode.
    pub fn is_shown_by(&self, register: &Value) -> bool {
        (register.raw.int()).is_some_and(|word| self.when.field.extract(word) == self.is)
    }

    /// Why the readings are stale in this mode, and how to leave it.
    pub fn why_stale(&self) -> String {
        let advice = self.stale.as_deref().unwrap_or_default();
        format!(
            "the chip is in {} and measures nothing, so its readings are stale; {advice}",
            self.name
        )
    }
}

table! {
    /// One entry of `roles.other_scales`: a state in which readings do not have their usual scale.
    pub struct OtherScale {
        pub readings: Vec<Arc<Reading>>,
        pub when: Trigger,
        pub mask: i64 = -1,
        /// The codes of `when`, under `mask`, that select this scale.
        pub is: Vec<i64> = vec![1],
        /// Earlier firmware ignores `when`.
        pub from_firmware: Option<Version>,
        /// The unit of one step, in the place of the usual scale.
        pub unit: Option<String>,
        /// The factor by which one step grows.
        pub times: f64 = 1.0,
        /// The lowest and the highest stored number that the chip can give in this scale.
        pub gives: Option<[i64; 2]>,
    }
}

impl OtherScale {
    pub fn is_selected_by(&self, code: i64) -> bool {
        self.is.contains(&(code & self.mask))
    }

    pub fn can_give(&self, stored: i64) -> bool {
        (self.gives).is_none_or(|[low, high]| (low..=high).contains(&stored))
    }

    /// What becomes of a scale in this state.
    pub fn applied_to(&self, usual: &Scale) -> Scale {
        let in_unit = |unit: &String| Scale {
            unit: Unit::new(unit),
            ..Scale::default()
        };
        let mut scale = self.unit.as_ref().map_or_else(|| usual.clone(), in_unit);
        if let Formula::Linear { step, .. } = &mut scale.formula {
            *step *= self.times;
        }
        scale
    }
}

/// What selects another scale.
#[derive(Debug, Clone)]
pub enum Trigger {
    Register(Flag),
    Setting(Item),
}

impl std::fmt::Display for Trigger {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Register(flag) => flag.fmt(f),
            Self::Setting(item) => item.fmt(f),
        }
    }
}

impl Resolve for Trigger {
    fn resolve(value: &toml::Value, rows: &Rows) -> Resolved<Self> {
        let register = Resolve::resolve(value, rows).map(Self::Register);
        register.or_else(|_| Resolve::resolve(value, rows).map(Self::Setting))
    }
}
