//! What a sibling inherits, and the table `[changes]`.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::schema::{Table, with_new_names};
use super::{Address, Item, Profile, Raw, builtin, builtin_names};
use crate::error::Result;

fn sibling(tables: &str) -> Result<Arc<Profile>> {
    let head = "format = 1\n[chip]\nname = \"x\"\nextends = \"bq40z50-r2\"\n";
    Profile::parse(&format!("{head}{tables}"), "x.toml")
}

/// One line for each rule, and for each parameter that a rule reads, under its new name.
fn rules(profile: &Profile, renamed: &Table<String>) -> BTreeSet<String> {
    let new_name = |item: &Item| {
        let name = renamed.get(&item.parameter.name);
        item.to_string()
            .replace(&item.parameter.name, name.unwrap_or(&item.parameter.name))
    };
    let mut lines = BTreeSet::new();
    let checks = &profile.checks;
    for rule in &checks.order {
        let items = Vec::from_iter(rule.items().map(new_name));
        lines.insert(format!("order {}", items.join(", ")));
    }
    for rule in &checks.masks {
        lines.insert(format!("mask {}", new_name(&rule.mask)));
    }
    for (name, protection) in &checks.protections {
        let items = protection.limits.iter().chain(&protection.enabled);
        for item in items.chain(&protection.fets) {
            lines.insert(format!("protection {name}: {}", new_name(item)));
        }
    }
    for (name, rule) in &checks.rules {
        for count in 0..rule.any.len() + rule.when.len() {
            lines.insert(format!("rule {name}: comparison {count}"));
        }
    }
    lines.extend(checks.causes.keys().map(|name| format!("cause {name}")));
    for (flag, rule) in &profile.faults {
        lines.insert(format!("fault {flag}"));
        for row in rule.limits.iter().chain(&rule.recovery) {
            lines.insert(format!("fault {flag}: {}", new_name(row)));
        }
    }
    let hazards = &profile.hazards;
    for name in hazards.fails.keys().chain(hazards.shutdowns.keys()) {
        lines.insert(format!("hazard {name}"));
    }
    for (key, value) in with_new_names(&profile.state_table, renamed) {
        let entries = value.as_array().cloned().unwrap_or(vec![value]);
        lines.extend(entries.iter().map(|entry| format!("state {key}: {entry}")));
    }
    lines
}

#[test]
fn a_later_firmware_loses_only_the_rules_that_it_means_to() {
    for (name, may_lose) in [
        ("bq40z50-r3", None),
        ("bq40z50-r5", Some("WRITE_TEMP")),
        // Its flag is now PV, which has a rule of its own.
        ("bq78350-r2", Some("fault ChargingStatus.PCHG")),
        ("bq78350-r3", None),
    ] {
        let profile = builtin(name).unwrap();
        let base = builtin(profile.chip.extends.as_ref().unwrap()).unwrap();
        let file: toml::Table = profile.sources[0].parse().unwrap();
        let renamed = file["changes"].get("renamed").cloned();
        let renamed = renamed.map_or_else(Table::new, |table| table.try_into().unwrap());
        let (before, after) = (rules(&base, &renamed), rules(&profile, &Table::new()));
        let (meant, lost): (Vec<_>, Vec<_>) = (before.difference(&after))
            .partition(|line| may_lose.is_some_and(|part| line.contains(part)));
        assert!(lost.is_empty(), "{name}: {lost:#?}");
        assert_eq!(meant.is_empty(), may_lose.is_none(), "{name}");

        // `remove` drops a role or an input that names the row.
        let tables = base.sources.iter().map(|text| text.parse().unwrap());
        let removed = file["chip"].get("remove").and_then(|list| list.as_array());
        for tables in tables.collect::<Vec<toml::Table>>() {
            for table in ["roles", "calibration"] {
                let text = tables
                    .get(table)
                    .map(ToString::to_string)
                    .unwrap_or_default();
                for row in removed.into_iter().flatten() {
                    assert!(!text.contains(&row.to_string()), "{name}: {table}: {row}");
                }
            }
        }
    }
}

#[test]
fn every_flag_of_a_tripped_protection_has_a_fault_rule() {
    for name in builtin_names() {
        let profile = builtin(name).unwrap();
        if !name.starts_with("bq40z50") && !name.starts_with("bq78350") {
            continue;
        }
        let known = Vec::from_iter(profile.faults.iter().map(|(flag, _)| flag.to_string()));
        for register in ["SafetyStatus", "PFStatus"] {
            let (row, _) = profile.find_reading(register).unwrap();
            for field in row.format.fields() {
                let flag = format!("{register}.{}", field.name);
                assert!(known.contains(&flag), "{name}: {flag}");
            }
        }
    }
}

#[test]
fn a_changed_row_keeps_what_is_not_stated() {
    let profile = sibling(
        "[changes]\nmoved = [[0x493C, 0x4940, 0x5000]]\n\
         [changes.memory.Protections.CUV]\nDelay = { at = 0x5010, type = \"u16\", default = 300 }\n\
         [changes.bits.io-config]\nMODE = { at = [1, 2], doc = \"\" }",
    )
    .unwrap();
    let row = |name| profile.find_parameter(name).unwrap();
    assert_eq!(row("CUV:Recovery").address(), Some(Address(0x5003)));
    assert_eq!(row("CUVC:Threshold").address(), Some(Address(0x4941)));
    let delay = row("CUV:Delay");
    assert_eq!(delay.span().map(|span| span.last), Some(Address(0x5011)));
    assert_eq!(delay.default, Raw::Int(300));
    assert_eq!(delay.export.unit, "s");
    let fields = row("IO Config").format.fields();
    assert_eq!(
        Vec::from_iter(fields.iter().map(|f| &f.name)),
        ["BTP_EN", "MODE"]
    );
}

#[test]
fn a_users_renamed_row_keeps_its_rules() {
    let text = "[changes.renamed]\n\
        \"Permanent Fail:SUV:Threshold\" = \"Fails:Low:Limit\"\n\
        \"Settings:Permanent Failure:Enabled PF A\" = \"Fails:Masks:A\"\n\
        \"Settings:AFE:AFE Protection Control\" = \"Settings:AFE:Control\"";
    let profile = sibling(text).unwrap();
    assert_eq!(profile.warnings, [""; 0]);
    let renamed = text.parse::<toml::Table>().unwrap()["changes"]["renamed"].clone();
    let base = builtin("bq40z50-r2").unwrap();
    let is_of_state = |line: &String| line.starts_with("state");
    let mut lost = &rules(&base, &renamed.try_into().unwrap()) - &rules(&profile, &Table::new());
    // A user's profile has only its own `[state]` as text.
    lost.retain(|line| !is_of_state(line));
    assert!(lost.is_empty(), "{lost:#?}");
    assert_eq!(
        profile.state.fail_causes.len(),
        base.state.fail_causes.len()
    );
}

#[test]
fn a_mistake_in_the_changes_is_an_error() {
    for (changes, complaint) in [
        ("moved = [[0x5000, 0x5001, 0x5100]]", "holds no row"),
        ("moved = [[0x4002, 0x4000, 0x5100]]", "holds no row"),
        ("moved = [[0x4000, 0x4003, 0xFFFF]]", "beyond 0xFFFF"),
        ("moved = [[0x4000, 0x4001, 0x4002]]", "overlaps"),
        (
            "moved = [[0x4000, 0x4003, 0x5000], [0x4002, 0x4005, 0x5100]]",
            "range before",
        ),
        ("renamed = { \"A:B:C\" = \"A:B:D\" }", "does not have"),
        (
            "renamed = { \"Protections:CUV:Delay\" = \"Delay\" }",
            "new name",
        ),
        (
            "renamed = { \"Protections:CUV:Delay\" = \"Protections:COV:Delay\" }",
            "new name",
        ),
        (
            "memory.Protections.CUV.Limit = { default = 1 }",
            "does not have",
        ),
        (
            "memory.Protections.CUV.Delay = { default = 300 }",
            "does not fit",
        ),
        (
            "memory.Protections.CUV.Delay = { size = 2 }",
            "unknown field",
        ),
        ("bits.nothing.A = { at = 0, doc = \"\" }", "does not have"),
    ] {
        let message = sibling(&format!("[changes]\n{changes}"))
            .unwrap_err()
            .message;
        assert!(message.contains(complaint), "{changes}: {message}");
    }
    let whole = builtin("bq28z560").unwrap().sources[0].to_string();
    let error = Profile::parse(&format!("{whole}\n[changes]\n"), "x").unwrap_err();
    assert!(error.message.contains("needs `extends`"));
}
