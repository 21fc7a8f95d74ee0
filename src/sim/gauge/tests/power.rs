//! Shutdown, and what a seal or a reset changes.

use super::*;
use crate::profile::Security;

const SHUTDOWN: u16 = 0x0010;
const FET_CONTROL: u16 = 0x0022;
const SEAL: u16 = 0x0030;
const RESET: u16 = 0x0041;

// SLUUBK0B 5.4.1, SLUUA04B 5.4.1 and SLUUBD3E 8.4.1.
#[test]
fn a_missing_cell_shuts_a_gauge_down_after_ten_seconds() {
    for chip in ["bq40z50-r2", "bq40z60", "bq78350-r1"] {
        let rig = Rig::new(chip, "physics=full");
        rig.wait(30_000);
        assert!(!rig.flag("OperationStatus.SDV"), "{chip}");
        rig.settle("inputs=1-2");
        assert!(rig.flag("OperationStatus.SDV"), "{chip}");
        rig.wait(4000);
        assert!(rig.truth().shut_down && rig.try_read(0x09, 2).is_none());
        rig.settle("inputs=auto,pack=12V");
        assert!(!rig.flag("OperationStatus.SDV"), "{chip}");

        let basic = Rig::new(chip, "inputs=1-2");
        basic.wait(30_000);
        assert!(!basic.flag("OperationStatus.SDV"), "{chip}");
    }
}

// SLUUBK0B 5.4.1 and SLUUBD3E 8.4.1.
#[test]
fn a_charger_keeps_a_bq40z_awake_but_a_bq78350_needs_vauxr() {
    let cases = [
        ("bq40z50-r2", 0x00, false),
        ("bq78350-r1", 0x00, true),
        ("bq78350-r1", 0x04, false),
    ];
    for (chip, configuration, shuts_down) in cases {
        let settings = [
            ("Protection Configuration", f64::from(configuration)),
            ("Enabled Protections A", 0.0),
        ];
        let rig = Rig::with_settings(chip, "physics=full,pack=12V,aux=4V", &settings);
        rig.send(FET_CONTROL);
        rig.settle("inputs=1-2");
        assert!(rig.truth().discharge_fet, "{chip}");
        rig.wait(10_000);
        assert!(!rig.truth().discharge_fet, "{chip}");
        assert_eq!(rig.truth().shut_down, shuts_down, "{chip}");
    }
}

// SLUU313A 2.7.5, and Operation Cfg C.
#[test]
fn a_bq20z45_shuts_down_by_its_stack_or_with_shutv_by_its_lowest_cell() {
    let cases = [
        (0x0132, "inputs=1", true),
        (0x0132, "inputs=1-3", false),
        (0x0136, "inputs=1-3", true),
        (0x0134, "inputs=1-3", false),
    ];
    for (options, bench, shuts_down) in cases {
        let settings = [("Operation Cfg C", f64::from(options))];
        let rig = Rig::with_settings("bq20z45", &format!("physics=full,{bench}"), &settings);
        rig.wait(10_000);
        assert_eq!(rig.truth().shut_down, shuts_down, "{options:#X} {bench}");
    }
}

// SLUUBK0B 14.1.10.
#[test]
fn a_second_shutdown_command_cancels_the_delay_unless_the_gauge_is_sealed() {
    let cases = [
        ("physics=full", 1, false),
        ("physics=full", 2, true),
        ("physics=full,security=sealed", 2, false),
        ("physics=basic", 2, false),
    ];
    for (options, times, at_once) in cases {
        let rig = Rig::new("bq40z50-r2", options);
        for _ in 0..times {
            rig.send(SHUTDOWN);
        }
        assert_eq!(rig.truth().shut_down, at_once, "{options} {times}");
        rig.wait(21_000);
        assert!(rig.truth().shut_down);
    }
}

// SLUUBD3E 12.1.
#[test]
fn a_seal_reloads_manufacturing_status_unless_the_silicon_keeps_it() {
    let keeps = "quirk=keeps-manufacturing-status";
    for (options, command, kept) in [
        ("", SEAL, false),
        (keeps, SEAL, true),
        (keeps, RESET, false),
    ] {
        let rig = Rig::new("bq78350-r1", options);
        rig.send(FET_CONTROL);
        rig.send(command);
        let truth = rig.truth();
        assert_eq!(truth.manufacturing_status.unwrap() & 0x10 != 0, kept);
        assert_eq!(truth.discharge_fet, kept);
    }
}

#[test]
fn a_gauge_can_be_deaf_to_keys_for_two_seconds_after_a_seal() {
    for (chip, seal) in [("bq40z60", SEAL), ("bq20z45", 0x0020), ("bq28z560", 0x0020)] {
        let rig = Rig::new(chip, "quirk=deaf-after-seal");
        rig.send(seal);
        for security in [Security::Sealed, Security::Unsealed] {
            rig.wait(1500);
            rig.send(0x0414);
            rig.send(0x3672);
            assert_eq!(rig.truth().security, security, "{chip}");
        }
    }
}
