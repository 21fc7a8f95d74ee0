//! Why a reading may not be what the pack is doing now.

use std::fmt;

use serde::Serialize;

use super::{Profile, Reading, Value};

/// A reason not to trust a reading.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Doubt {
    /// The chip is in a mode in which it measures nothing, so the value is old.
    Stale,
    /// The value is at the end of its range, so the true one may lie beyond it.
    Clipped,
    /// The setting that gives the value its step or its unit cannot be read.
    UnknownScale,
}

impl fmt::Display for Doubt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Stale => "stale",
            Self::Clipped => "clipped",
            Self::UnknownScale => "unknown scale",
        })
    }
}

impl Profile {
    /// Whether the chip measures this reading, so that it can be stale or clipped. A stored limit,
    /// a record of the past, and a time of 65535 minutes that stands for "never" cannot.
    pub(crate) fn is_measured(&self, reading: &Reading) -> bool {
        reading.measured || reading.clips.is_some() || self.roles.measures(reading)
    }

    /// Whether a reading is at the end of its range when it has this stored number.
    pub(crate) fn clips_at(&self, reading: &Reading, stored: f64) -> bool {
        let (least, greatest) = reading.format.ty.limits();
        // A signed number may saturate one step early. An unsigned 0 is a true value.
        let of_type = (if least < 0.0 { least + 1.0 } else { f64::MIN }, greatest);
        let (low, high) = reading.clips.unwrap_or(of_type);
        self.is_measured(reading) && (stored <= low || stored >= high)
    }

    /// What would give a reading a wider range than it has with this value, if anything would.
    pub(crate) fn cure_for_clipping(&self, reading: &Reading, value: &Value) -> Option<String> {
        let scaling = &reading.format.scaling;
        let step = value.scale().step();
        if let Some(setting) = scaling.selector_name() {
            let has_larger = scaling.cases().iter().any(|case| case.step() > step);
            return has_larger.then(|| format!("choose a larger step with {setting}"));
        }
        let mut others = self.roles.other_scales_of(reading);
        let larger = others.find(|other| other.unit.is_none() && other.times > step)?;
        let firmware = (larger.from_firmware).map_or(String::new(), |version| {
            format!(", which needs firmware {version} or later")
        });
        Some(format!(
            "choose a larger step with {}{firmware}",
            larger.when
        ))
    }
}
