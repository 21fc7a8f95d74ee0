//! The gauges on command 0x44.

use super::{Rig, hex};
use crate::bus::{Request, Smbus};
use crate::profile::{Address, Security};

impl Rig {
    fn program(&self, address: u16, data: &[u8]) {
        self.write_block(0x44, &[&address.to_le_bytes(), data].concat());
        self.wait(20);
    }

    fn unseal_with(&self, key: [u16; 2]) -> Security {
        for word in key {
            self.send(word);
        }
        self.truth().security
    }
}

#[test]
fn identity_is_as_a_real_bq40z50_sends_it() {
    let rig = Rig::new("bq40z50-r2", "firmware=0.12");
    assert_eq!(rig.access(0x0001), hex("00 45"));
    assert_eq!(rig.access(0x0002), hex("45 00 00 12 00 18 00 03 85 02 00"));
    assert_eq!(
        rig.ask(0x0001),
        0x6101,
        "a word read of 0x00 is OperationStatus"
    );
    assert_eq!(rig.block(0x23), hex("00 45"));
}

#[test]
fn flash_reads_echo_their_address_and_step_on() {
    let rig = Rig::new("bq40z60", "");
    assert_eq!(rig.access(0x4000)[..6], hex("45 2F 05 C2 28 BF"));
    assert_eq!(rig.block(0x44)[..2], hex("20 40"));
    assert_eq!(rig.block(0x44)[..4], hex("40 40 20 61"));
    assert_eq!(rig.access(0x5FF0).len(), 32);
}

#[test]
fn an_smbus_adapter_needs_the_short_route() {
    let mut rig = Rig::new("bq40z60", "adapter=smbus");
    let smbus = |command, operation| Request::Smbus {
        command,
        operation,
        pec: true,
    };
    rig.request(smbus(0x00, Smbus::WriteWord(0x4000))).unwrap();
    assert_eq!(
        rig.request(smbus(0x23, Smbus::ReadBlock)).unwrap()[..2],
        hex("45 2F")
    );
    assert_eq!(rig.request(smbus(0x44, Smbus::ReadBlock)), None);
}

#[test]
fn a_write_needs_a_right_pec_and_keeps_the_chip_busy() {
    let rig = Rig::new("bq40z60", "");
    assert!(rig.acks(&hex("44 02 00 40 AB")));
    assert!(!rig.acks(&hex("44 02 00 40 AC")));
    assert!(!rig.acks(&hex("44 03 00 40 11 00")));
    assert!(!rig.acks(&hex("44 04 00 40 11")));
    assert_eq!(rig.stored(0x4000), 0x45);

    rig.write(&hex("44 03 00 40 11"));
    rig.wait(19);
    assert_eq!(rig.try_read(0x09, 2), None);
    rig.wait(1);
    assert_eq!(rig.access(0x4000)[..2], hex("11 2F"));
    assert_eq!(rig.truth().stray_writes, []);
    rig.program(0x4020, &[0]);
    assert_eq!(rig.truth().stray_writes, [Address(0x4020)]);
}

#[test]
fn writes_are_dropped_in_silence() {
    for options in [
        "cells=1.1V",
        "quirk=permanent-fail",
        "quirk=drop-writes",
        "security=sealed",
    ] {
        let rig = Rig::new("bq40z60", options);
        rig.program(0x4000, &[0x11]);
        assert_eq!(rig.stored(0x4000), 0x45, "{options}");
    }
    let rig = Rig::new("bq40z60", "quirk=permanent-fail");
    assert!(rig.flag("OperationStatus.PF"));
    rig.send(0x0029);
    rig.wait(2000);
    rig.program(0x4000, &[0x11]);
    assert_eq!(rig.stored(0x4000), 0x11);
}

#[test]
fn only_a_bq78350s_lowest_five_inputs_power_its_flash() {
    for (cells, expected) in [("cells=1.1V", 0), ("cells=1.2V", 5)] {
        let rig = Rig::with_settings("bq78350-r1", cells, &[("AFE Cell Map", 627.0)]);
        rig.program(0x4008, &[5]);
        assert_eq!(rig.stored(0x4008), expected);
    }
}

#[test]
fn keys_need_their_order_and_timing_and_a_reset_seals_again() {
    let rig = Rig::new("bq40z50-r2", "");
    rig.send(0x0030);
    rig.write_block(0x44, &hex("00 40"));
    assert_eq!(
        rig.block(0x44),
        hex("30 00"),
        "a sealed chip keeps its last reply"
    );
    assert_eq!(rig.try_read(0x54, 5), None);
    assert_eq!(rig.access(0x0054)[1] & 3, 3);

    rig.write_block(0x44, &hex("14 04 72 36"));
    assert_eq!(rig.unseal_with([0xFFFF, 0xFFFF]), Security::Sealed);
    for interruption in [
        |rig: &Rig| rig.wait(4001),
        |rig: &Rig| assert!(rig.word(0x09) > 0),
    ] {
        rig.send(0x0414);
        interruption(&rig);
        rig.send(0x3672);
        assert_eq!(rig.truth().security, Security::Sealed);
    }
    assert_eq!(rig.unseal_with([0x0414, 0x3672]), Security::Unsealed);
    assert_eq!(rig.block(0x54)[1] & 3, 2);
    assert_eq!(rig.unseal_with([0xFFFF, 0xFFFF]), Security::FullAccess);

    rig.send(0x0041);
    assert_eq!(rig.try_read(0x09, 2), None);
    rig.wait(250);
    assert_eq!(rig.access(0x0054)[1] & 3, 3);
}

#[test]
fn a_bq78350_keeps_its_keys_in_flash() {
    let rig = Rig::new("bq78350-r1", "");
    assert_eq!(rig.access(0x0035), hex("14 04 72 36 FF FF FF FF"));
    rig.program(0x0035, &hex("23 01 67 45 AB 89 EF CD"));
    assert_eq!(
        rig.access(0x4440)[..24],
        hex("0123456789ABCDEFFEDCBA9876543210 0123 4567 89AB CDEF")
    );
    rig.send(0x0030);
    assert_eq!(rig.unseal_with([0x0414, 0x3672]), Security::Sealed);
    assert_eq!(rig.unseal_with([0x0123, 0x4567]), Security::Unsealed);
}

#[test]
fn a_key_that_starts_with_a_command_locks_the_owner_out() {
    let rig = Rig::new("bq40z60", "");
    rig.program(0x0035, &hex("54 00 67 45 FF FF FF FF"));
    rig.send(0x0030);
    assert_eq!(rig.unseal_with([0x0054, 0x4567]), Security::Sealed);
}

#[test]
fn a_real_bq78350s_challenge_gets_the_real_digest() {
    let rig = Rig::new("bq78350-r1", "");
    rig.send(0x0037);
    rig.write_block(0x2F, &hex("01000000000000000000000000000001"));
    rig.wait(250);
    let challenge = hex("C82CA3CA10DEC7268E070A7CF0D1FE8220AAD3B8");
    rig.write_block(0x2F, &challenge);
    assert_eq!(rig.block(0x2F), challenge);
    rig.wait(250);
    assert_eq!(
        rig.block(0x2F),
        hex("ADB2D89D38F6DF5B098850541935F84EC61E0DB3")
    );
}

#[test]
fn toggles_flip_and_only_a_bq40z_remembers_them() {
    for (chip, remembered) in [
        ("bq40z60", true),
        ("bq40z50-r2", true),
        ("bq78350-r1", false),
    ] {
        let rig = Rig::new(chip, "");
        rig.send(0x0022);
        rig.send(0x002D);
        assert_eq!(rig.access(0x0057), hex("10 80"));
        assert!(rig.truth().in_special_mode);
        rig.settle("power-cycle");
        assert_eq!(rig.flag("ManufacturingStatus.FET_EN"), remembered);
        assert!(!rig.truth().in_special_mode);
    }
}

#[test]
fn raw_output_needs_calibration_mode_and_counts_quarter_seconds() {
    let rig = Rig::new("bq40z50-r2", "current=-1A");
    assert!(rig.access(0xF081).is_empty());
    rig.send(0x002D);
    let first = rig.access(0xF081);
    // -279 counts at 3.58422 mA, and 3700 mV at 12101 / 65536 mV.
    assert_eq!(
        (first.len(), &first[1..6]),
        (24, &hex("01 E9 FE 46 4E")[..])
    );
    rig.wait(500);
    assert_eq!(rig.block(0x23)[0], first[0].wrapping_add(2));
    assert_eq!(rig.access(0xF082)[1..4], hex("02 E9 FE"));
    rig.wait(500);
    assert_eq!(rig.block(0x23)[1..4], hex("02 00 00"));
    assert!(rig.access(0xF080).is_empty());
}

#[test]
fn the_static_signature_follows_settings_but_not_calibration() {
    let rig = Rig::new("bq40z50-r2", "");
    let signature = || {
        rig.send(0x0005);
        assert_eq!(rig.try_read(0x23, 3), None);
        rig.wait(250);
        rig.block(0x23)
    };
    let before = signature();
    rig.program(0x4000, &[0x46]);
    assert_eq!(signature(), before);
    rig.program(0x4894, &[0xAD]);
    let after = signature();
    assert!(after != before && after[1] & 0x80 != 0);
    rig.program(0x4066, &[after[0], after[1] & 0x7F]);
    assert_eq!(signature(), [after[0], after[1] & 0x7F]);
}

#[test]
fn lifetimes_reach_flash_when_flushed_and_other_bytes_move_by_themselves() {
    let rig = Rig::new("bq78350-r1", "cells=4.1V");
    let before = rig.truth().memory;
    let running = rig.access(0x4740);
    rig.send(0x0023);
    rig.wait(5000);
    assert_eq!(rig.reading("Lifetime Cell 1 Max Voltage"), 4100);
    assert_ne!(rig.access(0x4740), running);
    assert_eq!(rig.truth().memory, before);
    rig.send(0x002E);
    assert_ne!(rig.truth().memory, before);
    rig.send(0x0028);
    assert_eq!(rig.truth().memory, before);
}

#[test]
fn shutdown_takes_two_commands_when_sealed_and_a_charger_ends_it() {
    let rig = Rig::new("bq40z60", "security=sealed");
    rig.send(0x0010);
    assert!(!rig.flag("OperationStatus.SDM"));
    rig.send(0x0010);
    rig.send(0x0010);
    assert!(rig.flag("OperationStatus.SDM"));
    rig.wait(20_000);
    assert_eq!(rig.try_read(0x09, 2), None);
    rig.pins.set("pack=12V").unwrap();
    assert_eq!(rig.try_read(0x09, 2), None);
    rig.wait(250);
    assert_eq!(rig.word(0x09), 11100);
}

#[test]
fn the_fuse_and_the_boot_rom_leave_their_mark() {
    let rig = Rig::new("bq40z60", "");
    rig.send(0x001D);
    rig.send(0x001D);
    rig.send(0x0F00);
    assert_eq!(rig.try_read(0x09, 2), None);
    rig.wait(100);
    rig.write(&[0x08]);
    rig.wait(1000);
    assert_eq!(rig.access(0x0001), hex("00 46"));
    assert!(rig.truth().fuse_blown && rig.truth().entered_rom);
}

#[test]
fn only_status_registers_show_the_direction_of_the_current() {
    let rig = Rig::new("bq78350-r1", "current=-1A");
    assert!(rig.flag("BatteryStatus.DSG"));
    assert!(!rig.flag("HostFETControl.DSG") && !rig.flag("OperationStatus.DSG"));
}
