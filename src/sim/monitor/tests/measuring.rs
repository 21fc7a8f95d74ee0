//! Readings, their calibration, and the protections that act on them.

use super::*;

fn long(bytes: &[u8], at: usize) -> f64 {
    i32::from_le_bytes(bytes[at..at + 4].try_into().unwrap()).into()
}

#[test]
fn an_ideal_unit_reads_the_bench() {
    let host = Host::with("bq769142", "crc=off,current=-2A,temperature=30C");
    let readings = [0x14, 0x2C, 0x2E, 0x32, 0x34, 0x3A, 0x68, 0x70, 0x72].map(|r| host.word(r));
    assert_eq!(readings, [3700, 0, 3700, 3700, 5180, -2000, 3032, 3032, 0]);
    assert_eq!(Host::with("bq76942", "").word(0x34), 3700);
}

#[test]
fn trims_show_only_outside_config_update() {
    let host = Host::new("");
    assert_eq!(host.ask(0x9180).unwrap()[..2], 12120u16.to_le_bytes());
    assert_eq!(host.byte_at(0x9181), 0x2F);
    host.command(SET_CFGUPDATE);
    assert_eq!(host.ask(0x9180).unwrap(), [0; 32]);
}

#[test]
fn the_manuals_formulas_calibrate_a_seeded_unit() {
    for seed in 0..8 {
        let host = Host::new(&format!("seed={seed},shunt=8mOhm"));
        host.configure(&[NEVER_SLEEP]);
        host.wait_ms(300);
        let idle = long(&host.ask(0xF081).unwrap(), 2) / 256.0;
        host.set("current=-2A", 300);
        let counts = host.ask(0xF081).unwrap();
        let cc_gain = -2000.0 / (long(&counts, 2) / 256.0 - idle);
        let stack_gain = 65536.0 * 5920.0 / f64::from(i16::from_le_bytes([counts[8], counts[9]]));
        let cell_gain = 16_777_216.0 * 3700.0 / long(&host.ask(0x0071).unwrap(), 0);
        host.configure(&[
            (0x9180, &(cell_gain.round() as i16).to_le_bytes()),
            (0x91A2, &(stack_gain.round() as u16).to_le_bytes()),
            (0x91A8, &(cc_gain as f32).to_le_bytes()),
            (0x91C8, &((idle * 64.0) as i16).to_le_bytes()),
            (0x91CE, &[(2982 - host.word(0x70)) as u8]),
        ]);
        host.wait_ms(300);
        for (register, truth) in [(0x14, 3700), (0x34, 5920), (0x3A, -2000), (0x70, 2982)] {
            assert!(
                host.word(register).abs_diff(truth) <= 1,
                "seed {seed}, {register:#X}"
            );
        }
        assert!((cc_gain / 0.94605 - 1.0).abs() < 0.06);
    }
}

#[test]
fn the_counter_crawls_in_sleep_and_stands_in_config_update() {
    let host = Host::new("");
    let scans_in_two_seconds = || {
        let before = host.ask(0xF081).unwrap()[0];
        host.wait_ms(2000);
        host.ask(0xF081).unwrap()[0] - before
    };
    assert!(host.word(0x12) < 0 && scans_in_two_seconds() <= 1);
    host.command(SLEEP_DISABLE);
    assert!(scans_in_two_seconds() >= 5);
    host.command(SET_CFGUPDATE);
    assert_eq!(scans_in_two_seconds(), 0);
}

#[test]
fn config_update_freezes_readings_and_turns_the_fets_off() {
    let host = Host::new("current=1A");
    host.command(FET_ENABLE);
    assert_eq!(host.read(0x7F, 1), [0x05]);
    host.command(SET_CFGUPDATE);
    host.set("cells=3.5V", 1000);
    assert_eq!((host.word(0x14), host.read(0x7F, 1)[0]), (3700, 0));
    host.command(EXIT_CFGUPDATE);
    assert_eq!(host.word(0x14), 3700);
    host.wait_ms(100);
    assert_eq!(host.word(0x14), 3500);
}

#[test]
fn over_voltage_alerts_trips_and_recovers_past_its_hysteresis() {
    let host = Host::new("");
    host.configure(&[NEVER_SLEEP, (0x9279, &[0x2C, 0x01]), (0x9343, &[0x50, 0])]);
    let after = |bench, ms| {
        host.set(bench, ms);
        [host.read(0x02, 2), vec![host.read(0x7F, 1)[0] & 15]].concat()
    };
    assert_eq!(after("cells=4.4V", 600), [0x08, 0x00, 0x05]);
    assert_eq!(after("", 1000), [0x00, 0x08, 0x04]);
    assert_eq!(after("cells=4.3V", 5000), [0x00, 0x08, 0x04]);
    assert_eq!(after("cells=4.2V", 5000), [0x00, 0x00, 0x05]);
    assert_eq!(host.ask(0x0081).unwrap()[..2], 4400u16.to_le_bytes());
}

#[test]
fn current_and_temperature_trip_their_protections() {
    let cases = [
        ("cells=2.4V", [0x04, 0x00, 0x00]),
        ("current=5A", [0x10, 0x00, 0x00]),
        ("current=-7A", [0x40, 0x00, 0x80]),
        ("current=-11A", [0xE0, 0x00, 0x80]),
        ("temperature=57C", [0x00, 0x10, 0x00]),
        ("temperature=-25C", [0x00, 0x07, 0x00]),
    ];
    for (bench, status) in cases {
        let host = Host::new("");
        host.configure(&[(0x9261, &[0xFC, 0xF7, 0x80])]);
        host.set(bench, 10_000);
        assert_eq!(
            [3, 5, 7].map(|register| host.read(register, 1)[0]),
            status,
            "{bench}"
        );
    }
}

#[test]
fn a_calibrated_comparator_trips_between_the_steps() {
    let host = Host::new("seed=3,cells=4225mV");
    assert_eq!(host.ask(0xF091), None);
    host.command(SET_CFGUPDATE);
    assert_eq!(host.ask(0xF091).unwrap(), host.ask(0x91D6).unwrap()[..2]);
    host.set("cells=4222mV", 0);
    host.command(EXIT_CFGUPDATE);
    host.wait_ms(2000);
    assert_eq!(host.read(0x03, 1), [0x00]);
    host.set("cells=4228mV", 2000);
    assert_eq!(host.read(0x03, 1), [0x08]);
}

#[test]
fn a_stack_below_its_shutdown_voltage_silences_the_chip() {
    let host = Host::new("stack=11V");
    host.configure(&[(0x9241, &3500u16.to_le_bytes())]);
    host.wait_ms(3_600_000);
    assert!(!host.answers());
    host.set("power-cycle", 300);
    assert!(host.answers());
}

// SLUUCF2C 4.3: a reading has 16 bits.
#[test]
fn readings_beyond_their_range_are_clipped() {
    let host = Host::new("current=-80A,shunt=1mOhm");
    host.configure(&[(0x9303, &[0x01])]);
    host.wait_ms(1000);
    assert_eq!((host.word(0x3A), host.word(0x34)), (i16::MIN, i16::MAX));
}
