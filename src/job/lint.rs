//! Settings that are each within their limits, and still make no sense together.

use std::sync::Arc;

use crate::profile::{Item, Kind, Memory, Parameter, Profile, Span};

/// The memory that [`contradictions`] needs, for the rules that `wanted` takes part in.
pub fn spans(profile: &Profile, wanted: &Memory) -> Vec<Span> {
    let checks = &profile.checks;
    let order = checks.order.iter().map(|rule| rule.items().collect());
    let masks = checks
        .masks
        .iter()
        .map(|rule| vec![&rule.mask, &rule.enabled]);
    let rules = order.chain(masks);
    let involved = rules.filter(|items| items.iter().any(|item| is_named(item, wanted)));
    let parameters = involved.flatten().map(|item| &item.parameter);
    parameters
        .chain(rescaled(profile, wanted))
        .flat_map(|parameter| parameter.spans_to_read())
        .collect()
}

/// The parameters that are not wanted themselves, but whose scale a wanted one picks.
fn rescaled<'a>(
    profile: &'a Profile,
    wanted: &'a Memory,
) -> impl Iterator<Item = &'a Arc<Parameter>> {
    let left_behind = |&(parameter, span): &(&Arc<Parameter>, Span)| {
        wanted.get(span).is_none()
            && parameter
                .format
                .depends_on()
                .any(|selector| wanted.get(selector).is_some())
    };
    profile
        .placed()
        .filter(left_behind)
        .map(|(parameter, _)| parameter)
}

fn is_named(item: &Item, wanted: &Memory) -> bool {
    item.parameter.load(wanted).is_some()
}

/// The contradictions that the settings would have after writing `wanted` over `held`.
pub fn contradictions(
    profile: &Profile,
    held: &Memory,
    wanted: &Memory,
    whole_chip: bool,
) -> Vec<String> {
    let mut after = held.clone();
    after.overlay(wanted);
    [
        out_of_order(profile, wanted, &after),
        useless_masks(profile, wanted, &after, whole_chip),
        reserved_bits(profile, held, wanted),
        moved_by_scale(profile, held, wanted, &after),
    ]
    .concat()
}

/// Pairs of limits that are the wrong way round.
fn out_of_order(profile: &Profile, wanted: &Memory, after: &Memory) -> Vec<String> {
    let is_off = |switch: &Item| switch.stored(after).is_some_and(|stored| stored <= 0);
    profile
        .checks
        .order
        .iter()
        .filter(|rule| rule.items().any(|item| is_named(item, wanted)))
        .filter(|rule| !rule.when.as_ref().is_some_and(is_off))
        .filter_map(|rule| {
            let (low, high) = (rule.low.value(after)?, rule.high.value(after)?);
            let (a, b) = (low.number?, high.to(low.unit.as_str())?);
            let relation = if a > b { "above" } else { "equal to" };
            (a > b || a == b && !rule.equal).then(|| {
                format!(
                    "{} = {low} is {relation} {} = {high}: {}",
                    rule.low, rule.high, rule.why
                )
            })
        })
        .collect()
}

/// Masks that name a protection which is disabled.
fn useless_masks(
    profile: &Profile,
    wanted: &Memory,
    after: &Memory,
    whole_chip: bool,
) -> Vec<String> {
    let named = |item: &Item| is_named(item, wanted);
    // A dump as TOML names everything too.
    let whole_chip = whole_chip
        || profile
            .placed()
            .all(|(parameter, span)| parameter.kind != Kind::Config || wanted.get(span).is_some());
    let factory = profile.factory_memory();
    profile
        .checks
        .masks
        .iter()
        .filter(|rule| named(&rule.mask) || named(&rule.enabled))
        .filter_map(|rule| {
            let useless =
                |memory: &Memory| Some(rule.mask.stored(memory)? & !rule.enabled.stored(memory)?);
            // TI ships masks that name disabled protections. Such a bit gets a warning only if the
            // user wrote the mask.
            let excused = if named(&rule.mask) && !whole_chip {
                0
            } else {
                useless(&factory)?
            };
            let layout = rule.mask.parameter.format.bits.as_ref();
            let layout = layout.filter(|_| rule.mask.field.is_none())?;
            let bits = layout.set(useless(after)? & !excused).join(", ");
            (!bits.is_empty()).then(|| {
                format!(
                    "{} has {bits} set, but {} leaves that protection disabled, so no FET will \
                     open for it",
                    rule.mask, rule.enabled
                )
            })
        })
        .collect()
}

/// Changes to bits that have no name.
fn reserved_bits(profile: &Profile, held: &Memory, wanted: &Memory) -> Vec<String> {
    profile
        .parameters
        .iter()
        .filter_map(|parameter| {
            let named_bits = parameter.format.bits.as_ref()?.mask();
            let changed =
                (parameter.load(wanted)?.int()? ^ parameter.load(held)?.int()?) & !named_bits;
            let bits: Vec<String> = (0..32)
                .filter(|bit| changed >> bit & 1 == 1)
                .map(|bit| bit.to_string())
                .collect();
            (changed != 0).then(|| {
                format!(
                    "{} changes reserved bit {}; TI says to leave reserved bits as shipped",
                    parameter.name,
                    bits.join(", ")
                )
            })
        })
        .collect()
}

/// Values that change only because their scale does.
fn moved_by_scale(
    profile: &Profile,
    held: &Memory,
    wanted: &Memory,
    after: &Memory,
) -> Vec<String> {
    rescaled(profile, wanted)
        .filter_map(|parameter| {
            let (old, new) = (parameter.value(held)?, parameter.value(after)?);
            let fields = old
                .fields
                .iter()
                .zip(&new.fields)
                .map(|((name, old), (_, new))| (format!(".{name}"), old, new));
            let (field, old, new) = [(String::new(), &old, &new)]
                .into_iter()
                .chain(fields)
                .find(|(_, old, new)| old.number != new.number)?;
            Some(format!(
                "{}{field} is not named, but its scale changes, so it goes from {old} to {new}",
                parameter.name
            ))
        })
        .collect()
}
