//! Whether the unit on a row is the one that the profile expects, however it was mangled.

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

pub(super) fn is_hex(unit: &str) -> bool {
    unit.trim().eq_ignore_ascii_case("hex")
}

/// The step and the unit of the likes of `50.6mV`, where the unit converts.
pub fn measure(unit: &str) -> Option<(f64, Unit)> {
    let name = unit.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
    let step = match &unit[..unit.len() - name.len()] {
        "" => 1.0,
        digits => digits.parse().ok()?,
    };
    Some((step, Unit::new(name))).filter(|(_, unit)| unit.converts())
}

/// `false` where the number in the file would mean something else than the profile takes it for.
pub fn agree(found: &str, expected: &str) -> bool {
    if found == expected || is_plain(found) || is_plain(expected) && !is_hex(expected) {
        return true;
    }
    let (found, expected) = (canonical(found), canonical(expected));
    // Windows turns Ω into O, and some tools drop it.
    let without_ohm = ["o", ""].map(|rest| expected.replace("ohm", rest));
    without_ohm.contains(&found)
        || ["ohm", "u", ""].iter().any(|symbol| {
            let found = found.replace(LOST, symbol);
            match (measure(&found), measure(&expected)) {
                (Some((step, unit)), Some((other_step, other))) => {
                    unit.convert(step, &other) == Some(other_step)
                }
                (None, None) => !found.contains(LOST),
                _ => false,
            }
        })
}
