//! Numbers as the gauges store them. This has its own code, so that it checks the profile's codecs.

use crate::profile::{ByteOrder, Encoding, FloatFormat, Type};

/// The bytes of a number. An integer is rounded, and held to what its type can carry.
pub fn encode(value: f64, ty: Type, encoding: Encoding) -> Vec<u8> {
    if ty == Type::Float && encoding.float == FloatFormat::Xemics {
        return to_xemics(value).to_vec();
    }
    let span = 256f64.powi(ty.size().min(4) as i32);
    let word = match ty {
        Type::Float => i64::from((value as f32).to_bits()),
        Type::Signed(_) => value.round().clamp(-span / 2.0, span / 2.0 - 1.0) as i64,
        _ => value.round().clamp(0.0, span - 1.0) as i64,
    };
    let mut bytes = word.to_le_bytes().to_vec();
    bytes.resize(ty.size(), 0);
    if encoding.byte_order == ByteOrder::Big {
        bytes.reverse();
    }
    bytes
}

/// The number in these bytes. A float that is no number counts as 0.
pub fn decode(bytes: &[u8], ty: Type, encoding: Encoding) -> f64 {
    let shift_in = |word: u32, byte: &u8| word << 8 | u32::from(*byte);
    let high_first = bytes.iter().fold(0, shift_in);
    let word = match encoding.byte_order {
        ByteOrder::Big => high_first,
        ByteOrder::Little => bytes.iter().rev().fold(0, shift_in),
    };
    let span = 256f64.powi(bytes.len() as i32);
    match (ty, encoding.float) {
        (Type::Float, FloatFormat::Xemics) => from_xemics(high_first),
        (Type::Float, FloatFormat::Ieee) => {
            let value = f64::from(f32::from_bits(word));
            if value.is_finite() { value } else { 0.0 }
        }
        (Type::Signed(_), _) if f64::from(word) >= span / 2.0 => f64::from(word) - span,
        _ => f64::from(word),
    }
}

/// The mantissa's leading 1. It is not stored, and the sign bit takes its place.
const HIDDEN: u32 = 0x80_0000;
/// The exponent's offset of 128, plus the 24 bits of the mantissa.
const BIAS: i32 = 152;

fn from_xemics(word: u32) -> f64 {
    let size = f64::from(word & 0xFF_FFFF | HIDDEN) * 2f64.powi((word >> 24) as i32 - BIAS);
    if word & HIDDEN == 0 { size } else { -size }
}

/// The mantissa is cut off rather than rounded, as by TI's tools.
fn to_xemics(value: f64) -> [u8; 4] {
    let mantissa = |exponent: i32| (value.abs() * 2f64.powi(BIAS - exponent)) as u32;
    let Some(exponent) = (1..=255).rev().find(|&e| mantissa(e) >= HIDDEN) else {
        return [0; 4];
    };
    let sign = if value < 0.0 { HIDDEN } else { 0 };
    ((exponent as u32) << 24 | sign | mantissa(exponent) & (HIDDEN - 1)).to_be_bytes()
}

/// Signed 16-bit words, low byte first, as in the raw calibration output.
pub fn words(values: impl IntoIterator<Item = f64>) -> impl Iterator<Item = u8> {
    (values.into_iter()).flat_map(|value| (value.round() as i16).to_le_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn xemics_floats_match_real_chips() {
        assert!((from_xemics(0x823E_DAD9) - 2.982107).abs() < 1e-6);
        assert_eq!(from_xemics(0x9461_9D86), 924120.375);
        assert_eq!(to_xemics(924120.375), [0x94, 0x61, 0x9D, 0x86]);
        assert_eq!(to_xemics(0.47095), [0x7F, 0x71, 0x20, 0x5B]);
        assert_eq!(to_xemics(-1.0), [0x81, 0x80, 0, 0]);
        assert_eq!(to_xemics(0.0), [0; 4]);
    }

    #[test]
    fn integers_follow_the_byte_order_and_saturate() {
        let big = Encoding {
            byte_order: ByteOrder::Big,
            float: FloatFormat::Xemics,
        };
        let little = Encoding {
            byte_order: ByteOrder::Little,
            ..big
        };
        assert_eq!(encode(-15000.0, Type::Signed(2), big), [0xC5, 0x68]);
        assert_eq!(decode(&[0x68, 0xC5], Type::Signed(2), little), -15000.0);
        assert_eq!(encode(70000.0, Type::Unsigned(2), little), [0xFF, 0xFF]);
        assert_eq!(encode(-1.0, Type::Unsigned(1), little), [0]);
    }
}
