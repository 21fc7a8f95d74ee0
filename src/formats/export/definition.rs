//! The columns in which an all-columns export describes a parameter.

use crate::profile::{Formula, tidy};

/// These columns as the file has them. A field is empty if the file lacks its column.
#[derive(Debug, Default)]
pub struct Definition {
    pub data_type: String,
    pub length: String,
    pub subclass_id: String,
    pub address: String,
    /// In the form that bqStudio shows.
    pub default: String,
    /// In the form that the chip stores.
    pub minimum: String,
    pub maximum: String,
    pub display: String,
    pub formula: String,
    /// Most significant first, split by `|`.
    pub flags: String,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Style {
    Hex,
    Date,
    /// The formula from the stored number, and the decimals that the format gives an integer.
    Decimal(Formula, u8),
}

impl Definition {
    /// Combines the display format and the read formula, if both can be parsed.
    pub fn style(&self) -> Option<Style> {
        let display = self.display.to_lowercase();
        if self.formula.eq_ignore_ascii_case("z") {
            return Some(Style::Date);
        }
        let decimals = match display.chars().next()? {
            'h' => return Some(Style::Hex),
            'z' => return Some(Style::Date),
            'd' | 'f' if self.data_type.eq_ignore_ascii_case("f") => 0,
            'd' => display.split_once(['.', ',']).map_or(0, |(_, d)| d.len()),
            _ => return None,
        };
        let decimals = u8::try_from(decimals).ok().filter(|&n| n < 10)?;
        let formula = self.formula.replace(',', ".").parse().ok()?;
        let formula = scaled(formula, 0.1f64.powi(decimals.into()));
        Some(Style::Decimal(formula, decimals))
    }
}

/// Multiplies `formula` by a power of ten, and removes the floating-point error.
pub(super) fn scaled(formula: Formula, factor: f64) -> Formula {
    match formula {
        Formula::Linear { step, offset } => Formula::Linear {
            step: tidy(step * factor),
            offset: tidy(offset * factor),
        },
        Formula::Reciprocal(constant) => Formula::Reciprocal(tidy(constant * factor)),
    }
}
