//! Profiles made from all-columns exports.

use super::*;
use crate::formats::import;
use crate::profile::{Address, Version};

pub fn imported(export: &[u8], like: &Profile) -> Arc<Profile> {
    import(&Document::parse(export, "export").unwrap(), like)
        .unwrap()
        .profile
}

/// Where two profiles describe a placed row differently.
pub fn disagreements(ours: &Profile, theirs: &Profile) -> Vec<String> {
    let memory = factory(ours);
    let describe = |profile: &Profile| -> Vec<String> {
        let rows = profile.placed().map(|(p, span)| {
            let fields = p
                .format
                .fields()
                .iter()
                .map(|f| (&f.name, f.low, f.high, &f.doc));
            let fields = fields.collect::<Vec<_>>();
            let scale = p.format.scaling.at(&memory);
            let shape = (span, p.format.ty, p.range, &p.default, p.kind, p.trim);
            format!("{} {shape:?} {scale:?} {fields:?} {}", p.name, p.doc)
        });
        rows.collect()
    };
    let (ours, theirs) = (describe(ours), describe(theirs));
    assert_eq!(ours.len(), theirs.len());
    let pairs = ours.into_iter().zip(theirs);
    pairs
        .filter(|(a, b)| a != b)
        .map(|(a, b)| format!("{a}\n{b}"))
        .collect()
}

fn export(profile: &Profile) -> String {
    let memory = factory(profile);
    let mut snapshot = snapshot(profile, &memory);
    snapshot.firmware = profile
        .chip
        .firmware
        .last()
        .copied()
        .or(Some(Version(0x0015)));
    String::from_utf8(write(FileFormat::AllColumns, &snapshot).unwrap()).unwrap()
}

#[test]
fn every_profile_comes_back_from_its_own_export() {
    for profile in profiles() {
        let copy = imported(export(&profile).as_bytes(), &profile);
        assert_none(disagreements(&profile, &copy));
        let gain = |p: &Profile| p.roles.current_gain.as_ref().map(|row| row.name.clone());
        assert_eq!(gain(&copy), gain(&profile));
        assert_eq!(copy.warnings, [""; 0]);
        read(
            &written(FileFormat::Toml, &profile, &factory(&profile)),
            &copy,
        );
    }
}

#[test]
fn an_export_places_an_unplaced_row_and_explains_a_new_one() {
    let like = builtin("bq40z60").unwrap();
    let unplaced = like
        .parameters
        .iter()
        .find(|p| p.address().is_none())
        .unwrap();
    let file = export(&like)
        + &unplaced.export_segments().join(",")
        + ",0,-,U,2,7000,0,0,65535,ddd,x,x,,,-\n\
           Lifetimes,New,Heat,25.0,°C,I,2,7002,25.0,0,4000,ddd.d,x-2732,x+2732,,,0.1K\n\
           Settings,New,Mode,05,hex,B,1,7004,05,0,0xff,hh,x,x,RSVD|RSVD|RSVD|RSVD|RSVD|C|RSVD|A,,hex\n";
    let profile = imported(file.as_bytes(), &like);
    let placed = profile.find_parameter(&unplaced.name).unwrap();
    assert_eq!(placed.address(), Some(Address(0x4000 + 7000)));
    assert_eq!((placed.kind, &placed.doc), (unplaced.kind, &unplaced.doc));
    let memory = profile.factory_memory();
    let heat = profile.find_parameter("Lifetimes:New:Heat").unwrap();
    assert_eq!((&heat.default, heat.kind), (&Raw::Int(2982), Kind::History));
    assert_eq!(heat.value(&memory).unwrap().to_string(), "25 °C");
    let mode = profile.find_parameter("Settings:New:Mode").unwrap();
    assert_eq!(mode.value(&memory).unwrap().set.unwrap(), ["A", "C"]);
    assert_eq!(profile.chip.firmware, [Version(0x0015)]);
    assert_eq!(profile.chip.fingerprint, []);
}

#[test]
fn rules_and_scales_go_with_the_rows_and_bits_that_are_gone() {
    let like = builtin("bq76952").unwrap();
    // USER_VOLTS_CV moves into the place of USER_AMPS.
    let file = export(&like)
        .replace("USER_VOLTS_CV|USER_AMPS_1", "RSVD|USER_VOLTS_CV")
        .replace("Cell 16 Mode", "RSVD_0");
    let lines = file
        .lines()
        .filter(|l| !l.contains("Capacity Gain") && !l.contains("\"COV\""));
    let profile = imported(
        (lines.collect::<Vec<_>>().join("\n") + "\n").as_bytes(),
        &like,
    );
    assert!(profile.roles.capacity_gain.is_none() && profile.roles.cell_mask.is_some());
    assert!(profile.checks.order.len() < like.checks.order.len());
    let current = profile
        .find_parameter("Protections:OCD3:Threshold")
        .unwrap();
    assert!(
        current
            .value(&profile.factory_memory())
            .unwrap()
            .unit
            .is_none()
    );
}
