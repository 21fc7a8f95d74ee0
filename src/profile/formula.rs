//! The map from a stored number to a shown one.
//!
//! An expression crate could evaluate TI's formulas, but a write also needs their inverse.

use std::str::FromStr;

/// Every formula of TI's tools is one of these two.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Formula {
    /// step × x + offset
    Linear { step: f64, offset: f64 },
    /// constant / x
    Reciprocal(f64),
}

impl Formula {
    pub const IDENTITY: Self = Self::Linear {
        step: 1.0,
        offset: 0.0,
    };

    pub fn apply(self, x: f64) -> f64 {
        match self {
            Self::Linear { step, offset } => step * x + offset,
            Self::Reciprocal(constant) => constant / x,
        }
    }

    pub fn invert(self, y: f64) -> f64 {
        match self {
            Self::Linear { step, offset } => (y - offset) / step,
            Self::Reciprocal(constant) => constant / y,
        }
    }

    fn constant(self) -> Option<f64> {
        match self {
            Self::Linear { step: 0.0, offset } => Some(offset),
            _ => None,
        }
    }

    fn times(self, factor: f64) -> Self {
        match self {
            Self::Linear { step, offset } => Self::Linear {
                step: step * factor,
                offset: offset * factor,
            },
            Self::Reciprocal(constant) => Self::Reciprocal(constant * factor),
        }
    }

    fn plus(self, other: Self) -> Option<Self> {
        match (self, other) {
            (Self::Linear { step: a, offset: b }, Self::Linear { step: c, offset: d }) => {
                Some(Self::Linear {
                    step: a + c,
                    offset: b + d,
                })
            }
            _ => (other.constant() == Some(0.0)).then_some(self),
        }
    }

    fn over(self, other: Self) -> Option<Self> {
        match (other.constant(), other) {
            (Some(divisor), _) => Some(self.times(1.0 / divisor)),
            (None, Self::Linear { step, offset: 0.0 }) => {
                Some(Self::Reciprocal(self.constant()? / step))
            }
            _ => None,
        }
    }
}

impl std::fmt::Display for Formula {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match *self {
            Self::Reciprocal(constant) => write!(f, "{constant}/x"),
            Self::Linear { step, offset } => {
                f.write_str("x")?;
                if step != 1.0 {
                    write!(f, "*{step}")?;
                }
                if offset != 0.0 {
                    write!(f, "{offset:+}")?;
                }
                Ok(())
            }
        }
    }
}

impl FromStr for Formula {
    type Err = String;

    /// Reads arithmetic on `x`, such as `(x-1)*15` or `7.5684/x`.
    fn from_str(text: &str) -> Result<Self, String> {
        // The length bounds the depth of recursion.
        const LONGEST: usize = 200;
        let compact: String = text.to_lowercase().split_whitespace().collect();
        let mut parser = Parser(&compact);
        let usable = |f: &Formula| f.apply(1.0).is_finite() && f.apply(1.0) != f.apply(2.0);
        (compact.len() <= LONGEST)
            .then(|| parser.sum())
            .flatten()
            .filter(|formula| parser.0.is_empty() && usable(formula))
            .ok_or_else(|| {
                format!("the formula {text:?} is neither linear in x nor a constant over x")
            })
    }
}

struct Parser<'a>(&'a str);

impl Parser<'_> {
    fn take(&mut self, symbol: char) -> bool {
        self.0
            .strip_prefix(symbol)
            .map(|rest| self.0 = rest)
            .is_some()
    }

    fn sum(&mut self) -> Option<Formula> {
        let mut sum = self.product()?;
        while self.take('+') || self.0.starts_with('-') {
            sum = sum.plus(self.product()?)?;
        }
        Some(sum)
    }

    fn product(&mut self) -> Option<Formula> {
        let mut left = self.atom()?;
        loop {
            left = if self.take('*') {
                let right = self.atom()?;
                right
                    .constant()
                    .map(|c| left.times(c))
                    .or_else(|| Some(right.times(left.constant()?)))?
            } else if self.take('/') {
                left.over(self.atom()?)?
            } else {
                return Some(left);
            };
        }
    }

    fn atom(&mut self) -> Option<Formula> {
        if self.take('-') {
            return Some(self.atom()?.times(-1.0));
        }
        if self.take('x') {
            return Some(Formula::IDENTITY);
        }
        if self.take('(') {
            return self.sum().filter(|_| self.take(')'));
        }
        let (offset, rest) = (1..=self.0.len()).rev().find_map(|end| {
            let (number, rest) = self.0.split_at_checked(end)?;
            Some((number.parse::<f64>().ok()?, rest))
        })?;
        self.0 = rest;
        Some(Formula::Linear { step: 0.0, offset })
    }
}
