//! Numbers and dates as people type them.

/// A number, and how many decimals it was written with.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Number {
    pub value: f64,
    pub decimals: u8,
}

impl Number {
    /// Reads `4.25`, `4,25`, `−4 250`, `1e3` or `0x2982`. `4,250` is refused: it reads two ways.
    pub fn parse(text: &str) -> Result<Self, String> {
        let not_a_number = || format!("{:?} is not a number", text.trim());
        let signed = text.trim().replace(['−', '–'], "-");
        let digits = signed
            .strip_prefix(['-', '+'])
            .unwrap_or(&signed)
            .trim_start()
            .to_lowercase();
        let sign = if signed.starts_with('-') { -1.0 } else { 1.0 };
        for (prefix, radix) in [("0x", 16), ("0b", 2)] {
            if let Some(digits) = digits.strip_prefix(prefix) {
                let n = u32::from_str_radix(&digits.replace('_', ""), radix)
                    .map_err(|_| not_a_number())?;
                return Ok(Self {
                    value: sign * f64::from(n),
                    decimals: 0,
                });
            }
        }
        let (mantissa, exponent) = digits.split_once('e').unwrap_or((&digits, "0"));
        let exponent: i16 = exponent.parse().map_err(|_| not_a_number())?;
        let (whole, fraction) = split_at_decimal_mark(mantissa)?;
        let whole = ungroup(whole).ok_or_else(not_a_number)?;
        if !fraction.bytes().all(|b| b.is_ascii_digit()) {
            return Err(not_a_number());
        }
        let value: f64 = format!("{whole}.{fraction}e{exponent}")
            .parse()
            .map_err(|_| not_a_number())?;
        let decimals = (fraction.len() as i64 - i64::from(exponent)).clamp(0, 15) as u8;
        value
            .is_finite()
            .then_some(Self {
                value: sign * value + 0.0,
                decimals,
            })
            .ok_or_else(not_a_number)
    }
}

fn split_at_decimal_mark(text: &str) -> Result<(&str, &str), String> {
    let Some(at) = text.rfind(['.', ',']) else {
        return Ok((text, ""));
    };
    let (whole, mark, fraction) = (&text[..at], &text[at..=at], &text[at + 1..]);
    if whole.contains(mark) {
        return Ok((text, ""));
    }
    let could_group =
        (1..=3).contains(&whole.len()) && !whole.starts_with('0') && fraction.len() == 3;
    if mark == "," && could_group {
        return Err(format!(
            "{text} could be {whole}{fraction} or {whole}.{fraction}; write it without the comma"
        ));
    }
    Ok((whole, fraction))
}

/// The digits of a whole number that may be written in groups of three.
fn ungroup(text: &str) -> Option<String> {
    let groups: Vec<&str> = text
        .split([',', '.', ' ', '_', '\'', '’', '\u{A0}', '\u{202F}'])
        .collect();
    let (first, rest) = groups.split_first()?;
    let grouped =
        rest.is_empty() || (1..=3).contains(&first.len()) && rest.iter().all(|g| g.len() == 3);
    Some(groups.concat()).filter(|digits| grouped && digits.bytes().all(|b| b.is_ascii_digit()))
}

/// Drops the noise of binary arithmetic: 86 × 50.6 is 4351.6.
pub fn tidy(x: f64) -> f64 {
    if x.fract() == 0.0 {
        x + 0.0
    } else {
        significant(x, 11)
    }
}

pub fn significant(x: f64, digits: usize) -> f64 {
    format!("{x:.*e}", digits - 1).parse().unwrap_or(x)
}

/// The SBS number of a date. Day and month may stand in either order where only one is possible.
pub fn parse_date(text: &str) -> Result<i64, String> {
    const MONTHS: [&str; 12] = [
        "jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec",
    ];
    let text = text.trim();
    let bad = || format!("{text:?} is not a date from 1980 to 2107; write it like 2026-12-21");
    let lower = text.to_lowercase();
    // A spreadsheet adds midnight to a date.
    let date = [" 00:00", " 0:00", "t00:00", " 12:00:00 am"]
        .iter()
        .find_map(|t| lower.split_once(t))
        .map_or(&*lower, |(d, _)| d);
    let parts: Vec<&str> = date
        .split(['-', '/', '.', ' ', ','])
        .filter(|p| !p.is_empty())
        .collect();
    let named = parts
        .iter()
        .find_map(|p| MONTHS.iter().position(|m| p.starts_with(m)));
    let numbers: Vec<i64> = parts
        .iter()
        .filter_map(|p| p.parse::<u32>().ok().map(i64::from))
        .collect();
    let (year, month, day) = match (named, numbers.as_slice()) {
        (None, &[n]) if parts.len() == 1 && parts[0].len() == 8 => {
            (n / 10_000, n / 100 % 100, n % 100)
        }
        _ if parts.len() != 3 => return Err(bad()),
        (Some(month), &[year @ (1000..), day] | &[day, year]) => (year, month as i64 + 1, day),
        (None, &[year @ (1000..), month, day]) => (year, month, day),
        (None, &[day, month, year]) if day > 12 || day == month || date.contains('.') => {
            (year, month, day)
        }
        (None, &[month, day, year]) if day > 12 => (year, month, day),
        (None, &[a, b, year @ (1000..)]) => {
            return Err(format!(
                "{text} could be {year}-{a:02}-{b:02} or {year}-{b:02}-{a:02}; write the year first"
            ));
        }
        _ => return Err(bad()),
    };
    let real = (1980..=2107).contains(&year)
        && month <= 12
        && day <= 31
        && jiff::civil::Date::new(year as i16, month as i8, day as i8).is_ok();
    // A date that was never set is stored as 0.
    let unset = (year, month, day) == (1980, 0, 0);
    (real || unset)
        .then(|| (year - 1980) * 512 + month * 32 + day)
        .ok_or_else(bad)
}

/// The date of an SBS number, year first.
pub fn show_date(n: i64) -> String {
    format!("{}-{:02}-{:02}", 1980 + n / 512, n / 32 % 16, n % 32)
}
