//! The arithmetic, against bytes from real chips.

use super::channel::{Average, Observation, response};
use super::plan::Planner;
use super::procedure::rows_for;
use super::*;
use crate::device::Conversion;
use crate::effects::Warnings;
use crate::profile::Counts;
use crate::profile::{Address, builtin};

/// The bytes between count and PEC of each line of a capture that starts with `prefix`, less its
/// code.
fn captured(file: &str, prefix: &str) -> Vec<Vec<u8>> {
    let text = crate::corpus::text(&format!("captures/{file}"));
    let data = |rest: &str| hex::decode(rest[..rest.len() - 2].replace(' ', "")).unwrap();
    let lines = text.lines().filter_map(|line| line.strip_prefix(prefix));
    lines.map(data).collect()
}

fn mean_count(replies: &[Vec<u8>], counts: &Option<Counts>) -> Average {
    let Some(Counts::Output(code, byte)) = *counts else {
        panic!("{counts:?} is not in the raw output");
    };
    let count = |reply: &Vec<u8>| Conversion::parse(code, reply.clone())?.count(byte);
    Average::of(
        &replies
            .iter()
            .map(|r| count(r).unwrap())
            .collect::<Vec<_>>(),
    )
}

#[test]
#[ignore = "needs the corpus"]
fn a_real_bq40z50_gets_the_gains_that_bqstudio_wrote() {
    let capture = |prefix| captured("bq40z50_current-calibration.txt", prefix);
    let profile = builtin("bq40z50-r2").unwrap();
    let mut held = profile.factory_memory();
    held.put(Address(0x4000), &capture("R 44 -> 22 00 40")[0]);
    let planner = Planner {
        profile: &profile,
        held: &held,
        precision: Precision::default(),
        warnings: &Warnings::default(),
    };
    let plan = planner.current(-1000.0).unwrap();
    let (channel, replies) = (&plan.channels[0], capture("R 44 -> 1A 81 F0"));
    let current = i16::from_le_bytes(capture("R 0A ->")[0][..].try_into().unwrap());
    let seen = Observation {
        clipping: None,
        reading: Average::of(&[current.into()]),
        counts: Some(mean_count(&replies, &channel.counts)),
    };
    let gain = channel.estimate(&seen, channel.stored(&held));
    let wanted = rows_for(&plan, &[gain], |_| true).unwrap();
    let written = capture("W 44 22 00 40")[0][6..14].to_vec();
    assert_eq!(wanted.runs(), [(Address(0x4006), written)]);

    // The same conversions give the voltages that the gauge reported, so BAT and PACK are not
    // swapped.
    let voltages = Voltages {
        cells: vec![3201.0, 3185.0, 3191.0],
        stack: Some(12787.0),
        pack: Some(12789.0),
        ..Voltages::default()
    };
    for channel in planner.voltage(&voltages).unwrap().channels {
        let counts = mean_count(&replies, &channel.counts).mean;
        let mv = channel.stored(&held) * counts / 65536.0;
        assert!(!channel.misses(mv, 30.0), "{}: {mv}", channel.name());
    }
}

#[test]
#[ignore = "needs the corpus"]
fn a_real_bq78350_has_its_counts_where_the_profile_says() {
    let capture = |prefix| captured("bq78350_voltage-calibration.txt", prefix);
    let table = &builtin("bq78350-r1").unwrap().calibration;
    let cell = |index| {
        let counts = table.cell(index).unwrap().counts.clone();
        mean_count(&capture("R 44 -> 22 81 F0"), &counts).mean
    };
    assert_eq!([0, 2, 5, 6].map(cell), [3119.5, 3101.0, 3092.0, 0.0]);
    let counts = &table.current.as_ref().unwrap().counts;
    assert_eq!(mean_count(&capture("R 44 -> 1A 82 F0"), counts).spread, 3.0);
}

#[test]
fn the_response_of_an_offset_is_learnt_only_from_a_clear_change() {
    assert_eq!(
        response(&[(20.0, 21.0), (-8.0, -7.0)], 1.0, Some(-1.0)),
        1.0
    );
    assert_eq!(response(&[(20.0, -19.0)], 1.0, Some(-1.0)), -1.0);
    assert_eq!(
        response(&[(9.0, -0.4)], 1.0, Some(1.0 / 256.0)),
        1.0 / 256.0
    );
    assert_eq!(response(&[(20.0, 40.0)], 1.0, None), 2.0);
    assert_eq!(response(&[(1.0, -1.0)], 1.0, Some(-1.0)), 1.0);
    assert_eq!(response(&[(20.0, 0.0)], 1.0, None), 1.0);
}
