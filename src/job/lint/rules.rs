//! The profile's `[checks.rules]`, applied to a write.

use super::edit::Edit;
use crate::profile::{Criterion, Item, Rule, Term, Verdict};

fn settings<'a>(criteria: impl IntoIterator<Item = &'a Criterion>) -> Vec<&'a Item> {
    let terms = criteria.into_iter().flat_map(Criterion::terms);
    terms.filter_map(Term::setting).collect()
}

/// The other settings of the rules in which the write changes one.
pub fn needs<'a>(edit: &Edit<'a>) -> Vec<&'a Item> {
    let changes_a_pack =
        edit.configures_a_pack() && !edit.wanted.differing_from(edit.held).is_empty();
    let changes = |items: &[&Item]| items.iter().any(|item| edit.changes(item));
    let mut needed = Vec::new();
    for rule in edit.profile.checks.rules.values() {
        let (when, any) = (settings(&rule.when), settings(&rule.any));
        if changes(&when) || rule.whole_pack && changes_a_pack {
            needed.extend([when, any].concat());
        } else if changes(&any) {
            needed.extend(when);
        }
    }
    needed
}

/// The rules that the settings break, where the write has a part in it.
pub fn broken(edit: &Edit) -> Vec<String> {
    let warning = |rule: &Rule| {
        let Verdict::Met(met) = rule.criteria().judge(&|term| edit.value_of(term)) else {
            return None;
        };
        let items = settings(met);
        let has_a_part =
            items.iter().any(|item| edit.sets(item)) || rule.whole_pack && edit.configures_a_pack();
        has_a_part.then(|| format!("{}: {}", edit.quote(items), rule.why))
    };
    let rules = edit.profile.checks.rules.values();
    rules.filter_map(warning).collect()
}
