//! The clock rate that a user asks of an adapter.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use super::{BusError, Fault};

/// A bus clock rate, written as `100k`, `400kHz`, `1.5 MHz` or `100000`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Speed(u32);

impl Speed {
    /// The rate that every supported chip takes on I2C and SMBus.
    pub(super) const STANDARD: Self = Self::khz(100);
    /// Fast-mode I2C.
    pub(super) const FAST: Self = Self::khz(400);

    pub(super) const fn khz(khz: u32) -> Self {
        Self(khz * 1000)
    }

    /// The rate in hertz, which is never 0.
    pub const fn hertz(self) -> u32 {
        self.0
    }

    /// This rate, if `adapter` can run at it.
    pub(super) fn within(
        self,
        range: RangeInclusive<Self>,
        adapter: &str,
    ) -> Result<Self, BusError> {
        if range.contains(&self) {
            return Ok(self);
        }
        let (slowest, fastest) = range.into_inner();
        Err(
            BusError::new(Fault::BadSpec, format!("{adapter} cannot run at {self}"))
                .hint(format!("give a --speed from {slowest} to {fastest}")),
        )
    }

    /// Refuses any rate, for an adapter whose clock we cannot set.
    pub(super) fn refuse(asked: Option<Self>, adapter: &str, why: &str) -> Result<(), BusError> {
        match asked {
            None => Ok(()),
            Some(speed) => Err(BusError::new(
                Fault::BadSpec,
                format!("the clock of {adapter} cannot be set to {speed}"),
            )
            .hint(format!("leave out --speed: {why}"))),
        }
    }
}

impl FromStr for Speed {
    type Err = BusError;

    fn from_str(text: &str) -> Result<Self, BusError> {
        let lower = text.trim().to_ascii_lowercase();
        let number = lower.strip_suffix("hz").unwrap_or(&lower);
        let (number, scale) = [('k', 1e3), ('m', 1e6)]
            .into_iter()
            .find_map(|(prefix, scale)| Some((number.strip_suffix(prefix)?, scale)))
            .unwrap_or((number, 1.0));
        // The lower bound also catches a bare "400" that was meant as kilohertz.
        match number.trim().parse::<f64>().map(|number| number * scale) {
            Ok(hertz) if (1e3..=1e9).contains(&hertz) => Ok(Self(hertz.round() as u32)),
            _ => Err(BusError::new(
                Fault::BadSpec,
                format!("`{text}` is not a clock rate such as 100k, 400kHz or 1MHz"),
            )),
        }
    }
}

impl fmt::Display for Speed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match f64::from(self.0) {
            hertz if hertz >= 1e6 => write!(f, "{} MHz", hertz / 1e6),
            hertz => write!(f, "{} kHz", hertz / 1e3),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_the_usual_spellings() {
        for (text, shown) in [
            ("100k", "100 kHz"),
            ("400kHz", "400 kHz"),
            ("62.5 KHZ", "62.5 kHz"),
            ("100000", "100 kHz"),
            ("50000 Hz", "50 kHz"),
            ("1.5M", "1.5 MHz"),
        ] {
            assert_eq!(text.parse::<Speed>().unwrap().to_string(), shown);
        }
    }

    #[test]
    fn refuses_what_is_no_rate() {
        for text in [
            "", "fast", "400", "0", "-100k", "nan", "infk", "1e12", "kHz",
        ] {
            assert!(text.parse::<Speed>().is_err(), "{text}");
        }
    }
}
