//! Seeded property tests of the codecs, numbers, units and dates.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

fn encodings() -> impl Strategy<Value = Encoding> {
    let order = prop_oneof![Just(ByteOrder::Little), Just(ByteOrder::Big)];
    let float = prop_oneof![Just(FloatFormat::Ieee), Just(FloatFormat::Xemics)];
    (order, float).prop_map(|(byte_order, float)| Encoding { byte_order, float })
}

fn integer_types() -> impl Strategy<Value = Type> {
    let sized = |ty: fn(u8) -> Type| (1..=4u8).prop_map(ty);
    prop_oneof![
        sized(Type::Unsigned),
        sized(Type::Signed),
        sized(Type::Hex),
        Just(Type::Date)
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn integers_keep_their_bytes(encoding in encodings(), ty in integer_types(), bytes: [u8; 4]) {
        let raw = encoding.decode(ty, &bytes).unwrap();
        prop_assert_eq!(encoding.encode(ty, &raw).unwrap(), &bytes[..ty.size()]);
    }

    #[test]
    fn integers_beyond_their_type_do_not_wrap(encoding in encodings(), ty in integer_types(), by in 1..1i64 << 40) {
        let (least, greatest) = ty.limits();
        for n in [least as i64 - by, greatest as i64 + by] {
            prop_assert_eq!(encoding.encode(ty, &Raw::Int(n)), None);
        }
    }

    #[test]
    fn floats_keep_24_bits(encoding in encodings(), mantissa in -10f32..10.0, power in -20..20) {
        let raw = Raw::Float((mantissa * 10f32.powi(power)).into());
        let bytes = encoding.encode(Type::Float, &raw).unwrap();
        prop_assert_eq!(encoding.decode(Type::Float, &bytes), Some(raw));
    }

    #[test]
    fn text_fits_or_is_refused(encoding in encodings(), text in "[ -~]{0,30}", size in 1..32u8) {
        let (ty, raw) = (Type::Text(size), Raw::Text(text.clone()));
        let back = encoding.encode(ty, &raw).map(|bytes| encoding.decode(ty, &bytes).unwrap());
        prop_assert_eq!(back, (text.len() < size.into()).then_some(raw));
    }

    #[test]
    fn a_number_is_the_same_in_every_spelling(thousands in 1..1000u32, rest in 0..1000u32, cents in 0..100u32) {
        let wanted: f64 = format!("-{thousands}{rest:03}.{cents:02}").parse().unwrap();
        for (minus, group, mark) in [("-", "", "."), ("-", ",", "."), ("-", ".", ","), ("−", " ", ","), ("-", "'", ".")] {
            let number = Number::parse(&format!("{minus}{thousands}{group}{rest:03}{mark}{cents:02}"));
            prop_assert_eq!(number, Ok(Number { value: wanted, decimals: 2 }));
        }
        let ambiguous = format!("{thousands},{rest:03}");
        prop_assert!(Number::parse(&ambiguous).is_err());
    }

    #[test]
    fn units_convert_without_noise(n in -99_999..100_000i32) {
        let (whole, thousandths) = (f64::from(n), f64::from(n) / 1000.0);
        for (large, small) in [("V", "mV"), (" amps", "mA"), ("s", "ms"), (" mΩ", "uOhm"), ("Ah", "mAh")] {
            let quantity: Quantity = format!("{thousandths}{large}").parse().unwrap();
            prop_assert_eq!(quantity.to(&Unit::new(small)), Ok(whole));
            prop_assert!(quantity.to(&Unit::new("°C")).is_err());
        }
    }

    #[test]
    fn a_date_is_right_in_every_spelling_or_refused(year in 1980..2108i16, month in 1..13i8, day in 1..29i8) {
        let date = jiff::civil::date(year, month, day);
        let wanted = i64::from(year - 1980) * 512 + i64::from(month) * 32 + i64::from(day);
        prop_assert_eq!(show_date(wanted), date.to_string());
        for layout in ["%Y-%-m-%-d", "%Y/%m/%d", "%d.%m.%Y", "%d-%b-%Y", "%B %-d, %Y", "%Y%m%d", "%Y-%m-%d 00:00:00"] {
            prop_assert_eq!(parse_date(&date.strftime(layout).to_string()), Ok(wanted));
        }
        for layout in ["%-m/%-d/%Y", "%d/%m/%Y"] {
            let parsed = parse_date(&date.strftime(layout).to_string()).ok();
            prop_assert_eq!(parsed, (day > 12 || day == month).then_some(wanted));
        }
    }

    #[test]
    fn a_formula_reads_back_as_it_prints(step in 0.001..1000f64, offset in -3000..3000i32) {
        for formula in [Formula::Linear { step, offset: offset.into() }, Formula::Reciprocal(step)] {
            prop_assert_eq!(formula.to_string().parse(), Ok(formula));
        }
    }

    #[test]
    fn whatever_is_typed_is_stored_within_limits_or_refused(
        row: prop::sample::Index,
        text in r"(raw:|0x|-|−)?[0-9a-f.,e+/ _-]{0,12}(V|mV|°C|K|s|mΩ|é|%)?",
    ) {
        let profile = builtin("bq40z50-r2").unwrap();
        let parameter = row.get(&profile.parameters);
        let resolved = Item::from(parameter).resolve(&Input::Typed(text), &Memory::default());
        let stored = resolved.ok().and_then(|resolved| resolved.raw.number());
        prop_assert!(stored.is_none_or(|x| parameter.admits(x)));
    }
}
