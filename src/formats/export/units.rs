//! Checks a row's unit against the profile's, allowing for symbols that an editor has damaged.

use crate::profile::Unit;

/// Stands for a symbol that a code page could not hold.
const LOST: char = '?';

fn canonical(unit: &str) -> String {
    let unit = unit.to_lowercase().replace('ω', "ohm").replace("deg", "");
    let mut letters: Vec<char> = unit
        .chars()
        .filter(|c| !c.is_whitespace() && !"°º˚".contains(*c))
        .map(|c| match c {
            'µ' | 'μ' => 'u',
            '℃' => 'c',
            '—' | '–' => '-',
            ',' => '.',
            c if c.is_ascii() => c,
            _ => LOST,
        })
        .collect();
    letters.dedup_by(|a, b| (*a, *b) == (LOST, LOST));
    letters.into_iter().collect()
}

/// Whether this is one of TI's ways to say that a number has no unit.
pub fn is_plain(unit: &str) -> bool {
    const PLAIN: [&str; 9] = [
        "", "-", "--", "?", "num", "number", "counts", "flags", "flg",
    ];
    PLAIN.contains(&canonical(unit).as_str()) || is_hex(unit)
}

pub fn is_hex(unit: &str) -> bool {
    unit.trim().eq_ignore_ascii_case("hex")
}

/// The step and the unit in text such as `50.6mV`.
pub fn split(unit: &str) -> Option<(f64, Unit)> {
    let name = unit.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
    let step = match &unit[..unit.len() - name.len()] {
        "" => 1.0,
        digits => digits.parse().ok()?,
    };
    Some((step, Unit::new(name)))
}

/// Like [`split`], but only for a physical unit that can be converted.
pub fn measure(unit: &str) -> Option<(f64, Unit)> {
    split(unit).filter(|(_, unit)| unit.converts())
}

/// `false` where the number in the file would mean something else than the profile takes it for.
pub fn agree(found: &str, expected: &str) -> bool {
    if found == expected || is_plain(found) || is_plain(expected) && !is_hex(expected) {
        return true;
    }
    let (found, expected) = (canonical(found), canonical(expected));
    let (Some((step, name)), Some((wanted_step, wanted))) = (split(&found), measure(&expected))
    else {
        // Two labels that are not physical units, such as "cycles" and "events", count as equal.
        return measure(&found).is_none() && measure(&expected).is_none();
    };
    // Some tools drop the Ω altogether.
    expected.strip_suffix("ohm") == Some(&found) || name.convert(step, &wanted) == Some(wanted_step)
}
