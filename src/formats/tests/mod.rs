//! Tests across the formats, and what they share.

mod corpus;
mod definitions;
mod fuzz;
mod import;
mod round_trip;
mod streams;

use std::sync::Arc;

use proptest::prelude::*;
use proptest::test_runner::{RngAlgorithm, TestRng};

use super::{Document, FileFormat, Settings, Snapshot, write};
use crate::profile::{Kind, Memory, Profile, Raw, Type, builtin, builtin_names};

fn seeded(seed: u8) -> TestRng {
    TestRng::from_seed(RngAlgorithm::ChaCha, &[seed; 32])
}

fn below(rng: &mut TestRng, end: usize) -> usize {
    rng.next_u64() as usize % end
}

fn profiles() -> impl Iterator<Item = Arc<Profile>> {
    builtin_names().into_iter().map(|n| builtin(n).unwrap())
}

/// The factory's values, in flash that is otherwise erased.
fn factory(profile: &Profile) -> Memory {
    let flash = profile.chip.memory.iter().flat_map(|span| span.addresses());
    let mut memory: Memory = flash.map(|address| (address, 0xFF)).collect();
    memory.overlay(&profile.factory_memory());
    memory
}

/// Every row at some value within its limits.
fn random_memory(profile: &Profile, rng: &mut TestRng) -> Memory {
    let mut memory = factory(profile);
    for (parameter, span) in profile.placed() {
        let (min, max) = parameter.range;
        let x = min + (max - min) * below(rng, 1_000_001) as f64 / 1e6;
        let raw = match parameter.format.ty {
            Type::Text(_) => {
                const AWKWARD: &[u8] = b"aZ09 \"'=+-@,;#*\\x41E.[]";
                let len = below(rng, span.len());
                let letter = |_| char::from(AWKWARD[below(rng, AWKWARD.len())]);
                Raw::Text((0..len).map(letter).collect())
            }
            Type::Bytes(_) => continue,
            Type::Float => Raw::Float(x),
            _ => Raw::Int(x.round() as i64),
        };
        assert!(parameter.store(&raw, &mut memory), "{}", parameter.name);
    }
    memory
}

fn snapshot<'a>(profile: &'a Profile, memory: &'a Memory) -> Snapshot<'a> {
    Snapshot {
        shunt: None,
        chemistry: Default::default(),
        profile,
        memory,
        parameters: &profile.parameters,
        device: None,
        firmware: None,
        build: None,
        secrets: true,
        created: jiff::ZonedDateTime::default(),
    }
}

fn written(format: FileFormat, profile: &Profile, memory: &Memory) -> Vec<u8> {
    write(format, &snapshot(profile, memory)).unwrap()
}

fn read(bytes: &[u8], profile: &Profile) -> Settings {
    let document = Document::parse(bytes, "file").unwrap();
    let settings = document.settings(profile).unwrap();
    assert_eq!(settings.problems, [], "{}", profile.name());
    settings
}

/// `memory` with the entries of these kinds stored in it.
fn applied(settings: &Settings, mut memory: Memory, wanted: impl Fn(Kind) -> bool) -> Memory {
    let entries = settings.entries.iter();
    let entries: Vec<_> = entries.filter(|e| wanted(e.item.parameter.kind)).collect();
    // The first round settles the settings that scales depend on.
    for last in [false, true] {
        for entry in &entries {
            match entry.item.resolve(&entry.input, &memory) {
                Ok(resolved) => drop(entry.item.parameter.store(&resolved.raw, &mut memory)),
                Err(why) => assert!(!last, "{} = {} {why:?}", entry.item, entry.input),
            }
        }
    }
    memory
}

/// The rows in which two memories differ.
fn differences(profile: &Profile, a: &Memory, b: &Memory) -> Vec<String> {
    let rows = profile.placed().map(|(p, _)| (p, p.load(a), p.load(b)));
    rows.filter(|(_, a, b)| a != b)
        .map(|(p, a, b)| format!("{} {}: {a:?}, {b:?}", profile.name(), p.name))
        .collect()
}

#[track_caller]
fn assert_none(findings: Vec<String>) {
    assert!(findings.is_empty(), "{}", findings.join("\n"));
}
