//! Thresholds that a calibrated comparator code makes void (SLUUCF2C 4.11).

use crate::profile::{Comparator, Memory, Profile, Span};

fn comparators(profile: &Profile) -> impl Iterator<Item = (&'static str, &Comparator)> {
    let table = &profile.calibration;
    let both = [("cov", &table.cov), ("cuv", &table.cuv)].into_iter();
    both.filter_map(|(name, comparator)| Some((name, comparator.as_ref()?)))
}

/// The overrides of the thresholds that are among the `named` spans.
pub fn spans(profile: &Profile, named: &[Span]) -> Vec<Span> {
    comparators(profile)
        .filter(|(_, c)| c.threshold.span().is_some_and(|span| named.contains(&span)))
        .filter_map(|(_, comparator)| comparator.row.span())
        .collect()
}

/// A warning for each threshold that is void once `wanted` is written over `held`, if `wanted` has
/// that threshold or its override.
pub fn void_thresholds(profile: &Profile, held: &Memory, wanted: &Memory) -> Vec<String> {
    let warning = |(name, comparator): (&str, &Comparator)| {
        let Comparator { row, threshold, .. } = comparator;
        let code = match row.load(wanted) {
            None => threshold.load(wanted).and(row.load(held)),
            named => named,
        };
        let code = code?
            .int()
            .filter(|&code| code != Comparator::NO_OVERRIDE)?;
        let row = row.short_name();
        Some(format!(
            "{} has no effect: {row} = 0x{code:04X} overrides it, so the protection trips where it \
             was calibrated. Run `gaugectl calibrate {name}` at the voltage that you want, or set \
             '{row}=0xFFFF'",
            threshold.name
        ))
    };
    comparators(profile).filter_map(warning).collect()
}
