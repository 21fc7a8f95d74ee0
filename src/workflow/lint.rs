//! Settings that are each within their limits, and still make no sense together.

use std::sync::Arc;

use crate::profile::{Kind, Memory, Parameter, Profile, Span};

/// The memory that [`contradictions`] needs, for the rules that `wanted` takes part in.
pub fn spans(profile: &Profile, wanted: &Memory) -> Vec<Span> {
    let order = profile
        .checks
        .order
        .iter()
        .map(|rule| rule.names().collect::<Vec<_>>());
    let pairs = order.chain(
        profile
            .checks
            .masks
            .iter()
            .map(|rule| vec![&rule.mask, &rule.enabled]),
    );
    let involved = pairs.filter(|pair| pair.iter().any(|name| names(profile, wanted, name)));
    let items: Vec<_> = involved
        .flatten()
        .filter_map(|name| profile.item(name))
        .collect();
    let rescaled = rescaled(profile, wanted).flat_map(|parameter| parameter.spans_to_read());
    items
        .iter()
        .flat_map(|item| item.parameter.spans_to_read())
        .chain(rescaled)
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

fn names(profile: &Profile, wanted: &Memory, name: &str) -> bool {
    profile
        .item(name)
        .is_some_and(|item| item.parameter.load(wanted).is_some())
}

/// What would contradict itself once `wanted` lies over `held`.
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
        idle_masks(profile, wanted, &after, whole_chip),
        reserved_bits(profile, held, wanted),
        moved_by_scale(profile, held, wanted, &after),
    ]
    .concat()
}

/// Pairs of limits that are the wrong way round.
fn out_of_order(profile: &Profile, wanted: &Memory, after: &Memory) -> Vec<String> {
    let value = |name: &str| profile.item(name)?.value(after);
    let named = |name: &str| names(profile, wanted, name);
    let is_off = |name: &str| {
        value(name)
            .and_then(|switch| switch.raw.int())
            .is_some_and(|stored| stored <= 0)
    };
    profile
        .checks
        .order
        .iter()
        .filter(|rule| rule.names().any(|name| named(name)))
        .filter(|rule| !rule.when.as_deref().is_some_and(is_off))
        .filter_map(|rule| {
            let (low, high) = (value(&rule.low)?, value(&rule.high)?);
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
fn idle_masks(profile: &Profile, wanted: &Memory, after: &Memory, whole_chip: bool) -> Vec<String> {
    let word = |name: &str, memory: &Memory| profile.item(name)?.value(memory)?.raw.int();
    let named = |name: &str| names(profile, wanted, name);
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
            let idle =
                |memory: &Memory| Some(word(&rule.mask, memory)? & !word(&rule.enabled, memory)?);
            // TI ships masks for protections that are off;
            // those count only where a user wrote the mask.
            let excused = if named(&rule.mask) && !whole_chip {
                0
            } else {
                idle(&factory)?
            };
            let bits = profile
                .parameter(&rule.mask)?
                .format
                .bits
                .as_ref()?
                .set(idle(after)? & !excused)
                .join(", ");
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
