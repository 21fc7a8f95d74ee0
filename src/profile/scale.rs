//! Stored numbers as physical values.

use std::sync::Arc;

use super::{Encoding, Field, Formula, Memory, Span, Type, Unit, tidy};

/// How a stored number becomes a physical value.
#[derive(Debug, Clone, PartialEq)]
pub struct Scale {
    pub unit: Unit,
    pub formula: Formula,
    /// Where not empty, the value of each code, instead of the formula.
    pub table: Vec<f64>,
}

impl Default for Scale {
    fn default() -> Self {
        Self {
            unit: Unit::default(),
            formula: Formula::IDENTITY,
            table: Vec::new(),
        }
    }
}

impl Scale {
    /// `None` for a code beyond the table, or a division by zero.
    pub fn physical(&self, stored: f64) -> Option<f64> {
        if !self.table.is_empty() {
            return self
                .table
                .get(stored as usize)
                .copied()
                .filter(|_| stored >= 0.0 && stored.fract() == 0.0);
        }
        // Summing before tidying would leave 1e-14 where an offset cancels the value.
        let value = match self.formula {
            Formula::Linear { step, offset } => tidy(step * stored) + offset,
            reciprocal => reciprocal.apply(stored),
        };
        Some(tidy(value)).filter(|x| x.is_finite())
    }

    /// The physical size of one step of the stored number.
    pub fn step(&self) -> f64 {
        (self.formula.apply(2.0) - self.formula.apply(1.0)).abs()
    }

    /// The stored number, perhaps between steps; `None` beyond either end of a table.
    pub fn stored(&self, physical: f64) -> Option<f64> {
        if self.table.is_empty() {
            return Some(tidy(self.formula.invert(physical)));
        }
        let within =
            self.table.iter().any(|&v| v <= physical) && self.table.iter().any(|&v| v >= physical);
        let distances = self.table.iter().map(|v| (v - physical).abs()).enumerate();
        distances
            .min_by(|a, b| a.1.total_cmp(&b.1))
            .filter(|_| within)
            .map(|(code, _)| code as f64)
    }

    /// The least and greatest physical value of the stored numbers from `min` to `max`.
    pub fn limits(&self, (min, max): (f64, f64)) -> Option<(f64, f64)> {
        let codes = (0..self.table.len())
            .map(|code| code as f64)
            .filter(|code| (min..=max).contains(code));
        let values = codes.chain([min, max]).filter_map(|x| self.physical(x));
        values.fold(None, |ends, v| {
            Some(ends.map_or((v, v), |(low, high): (f64, f64)| (low.min(v), high.max(v))))
        })
    }
}

/// A scale, or several of which another parameter picks one.
#[derive(Debug, Clone)]
pub struct Scaling {
    /// Never empty.
    cases: Arc<[Scale]>,
    selector: Option<Arc<Selector>>,
}

/// The field that picks a scale.
#[derive(Debug)]
pub(super) struct Selector {
    /// The field's full name.
    pub name: String,
    pub span: Span,
    pub ty: Type,
    pub encoding: Encoding,
    pub field: Field,
    pub default: i64,
    /// A register that holds the same word as the parameter, and that a sealed chip shows.
    pub mirror: Option<String>,
}

impl Default for Scaling {
    fn default() -> Self {
        Scale::default().into()
    }
}

impl From<Scale> for Scaling {
    fn from(scale: Scale) -> Self {
        Self {
            cases: Arc::new([scale]),
            selector: None,
        }
    }
}

impl Scaling {
    /// `None` unless there is a case for each code of the field.
    pub(super) fn selected(selector: Selector, cases: Vec<Scale>) -> Option<Self> {
        let complete = cases.len() as i64 == selector.field.max() + 1;
        complete.then(|| Self {
            cases: cases.into(),
            selector: Some(Arc::new(selector)),
        })
    }

    /// Every scale, in the order of the codes that pick them.
    pub fn cases(&self) -> &[Scale] {
        &self.cases
    }

    /// The full name of the field that picks the scale.
    pub fn selector_name(&self) -> Option<&str> {
        self.selector.as_ref().map(|selector| &*selector.name)
    }

    /// The bytes that must be known for [`Scaling::at`] to be right.
    pub fn depends_on(&self) -> Option<Span> {
        self.selector.as_ref().map(|selector| selector.span)
    }

    /// The register that can stand in for the parameter that picks the scale, and that parameter's
    /// place.
    pub fn mirror(&self) -> Option<(&str, Span)> {
        self.selector
            .as_ref()
            .and_then(|selector| Some((selector.mirror.as_deref()?, selector.span)))
    }

    /// The scale in force with this memory; as shipped where the memory does not say.
    pub fn at(&self, memory: &Memory) -> &Scale {
        let code = self.selector.as_ref().map_or(0, |s| {
            let held = memory
                .get(s.span)
                .and_then(|bytes| s.encoding.decode(s.ty, &bytes)?.int());
            s.field.extract(held.unwrap_or(s.default))
        });
        &self.cases[code as usize]
    }
}
