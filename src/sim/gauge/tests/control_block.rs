//! The bq28z560.

use super::{Rig, hex};
use crate::bus::Request;
use crate::profile::Security;

fn checksum(bytes: &[u8]) -> u8 {
    255 - (bytes.iter().map(|&byte| u32::from(byte)).sum::<u32>() % 256) as u8
}

impl Rig {
    pub(super) fn block_data(&self, subclass: u8, block: u8) -> Vec<u8> {
        for bytes in [[0x61, 0], [0x3E, subclass], [0x3F, block]] {
            self.write(&bytes);
        }
        self.wait(1);
        let data = self.read(0x40, 32);
        assert_eq!(self.read(0x60, 1), [checksum(&data)]);
        data
    }

    /// Changes one byte of a block and commits it, without waiting.
    fn commit(&self, subclass: u8, offset: u8, byte: u8) {
        let mut data = self.block_data(subclass, offset / 32);
        data[usize::from(offset % 32)] = byte;
        self.write(&[0x40 + offset % 32, byte]);
        self.write(&[0x60, checksum(&data)]);
    }
}

#[test]
fn words_are_little_endian_and_flash_is_big_endian() {
    let rig = Rig::new("bq28z560", "");
    assert_eq!((rig.ask(0x0001), rig.ask(0x0002)), (0x0541, 0x0214));
    assert_eq!(rig.read(0x06, 4), hex("A6 0B 74 0E"));
    assert_eq!(rig.block_data(80, 2)[3..5], hex("0B B8"));
    assert!(!rig.acks(&[0x08, 0]) && rig.try_read(0x80, 1).is_none());
}

#[test]
fn a_block_read_too_soon_is_the_one_before() {
    let rig = Rig::new("bq28z560", "");
    let first = rig.block_data(80, 0);
    rig.write(&[0x3F, 2]);
    assert_eq!(rig.read(0x40, 32), first);
    assert_ne!(rig.read(0x40, 32), first);
}

#[test]
fn only_the_right_checksum_commits() {
    let rig = Rig::new("bq28z560", "");
    let data = rig.block_data(80, 2);
    rig.write(&[0x44, 0x99]);
    rig.write(&[0x60, checksum(&data)]);
    assert_eq!(rig.stored(0x5044), 0xB8);
    rig.commit(80, 68, 0x99);
    assert_eq!(rig.try_read(0x08, 2), None);
    rig.wait(100);
    assert_eq!(rig.block_data(80, 2)[4], 0x99);

    rig.settle("cells=2.7V");
    rig.commit(80, 68, 0x11);
    assert_eq!(rig.stored(0x5044), 0x99);
}

#[test]
fn reading_the_checksum_during_a_commit_ruins_the_block() {
    let rig = Rig::new("bq28z560", "");
    rig.commit(80, 68, 0x99);
    assert_eq!(rig.try_read(0x60, 1), None);
    assert_eq!([rig.stored(0x5043), rig.stored(0x5044)], [0xFF; 2]);
}

#[test]
fn some_chips_take_one_byte_at_a_time() {
    let rig = Rig::new("bq28z560", "quirk=single-byte-writes");
    assert!(!rig.acks(&[0x00, 0x01, 0x00]));
    rig.write(&[0x00, 0x02]);
    rig.write(&[0x01, 0x00]);
    assert_eq!(rig.word(0x00), 0x0214);
}

#[test]
fn on_hdq_the_same_registers_answer_and_i2c_does_not() {
    let mut rig = Rig::new("bq28z560", "wire=hdq,security=sealed");
    for (register, byte) in [(0, 0x14), (1, 0x04), (0, 0x72), (1, 0x36), (0, 1), (1, 0)] {
        rig.request(Request::Write {
            register,
            data: &[byte],
        })
        .unwrap();
    }
    assert_eq!(
        rig.request(Request::Read {
            register: 1,
            len: 1
        }),
        Some(vec![0x05])
    );
    assert_eq!(rig.truth().security, Security::Unsealed);
    assert_eq!(rig.try_read(0x08, 2), None);
}

#[test]
fn keys_are_in_flash_and_change_only_in_full_access() {
    let rig = Rig::new("bq28z560", "security=unsealed");
    rig.commit(112, 3, 0x15);
    assert_eq!(rig.stored(0x7003), 0x14);
    rig.pins.set("security=full-access").unwrap();
    rig.commit(112, 3, 0x15);
    rig.wait(100);
    rig.send(0x0020);
    assert!(!rig.acks(&[0x3E, 112]) && !rig.acks(&[0x61, 0]));
    rig.send(0x0415);
    rig.send(0x3672);
    assert_eq!(rig.ask(0x0000) & 0x6000, 0x4000);
    rig.send(0x0041);
    rig.wait(300);
    assert_eq!(rig.ask(0x0000) & 0x6000, 0x6000);
}

#[test]
fn a_challenge_is_answered_sealed_or_not() {
    let challenge = hex("44332211ffeeddccbbaa99887766554433221100");
    for (options, select) in [("security=sealed", [0x3F, 0]), ("", [0x61, 1])] {
        let rig = Rig::new("bq28z560", options);
        rig.write(&select);
        rig.write(&[&[0x40], &challenge[..]].concat());
        rig.write(&[0x54, checksum(&challenge)]);
        assert_eq!(rig.read(0x40, 20), challenge);
        rig.wait(50);
        assert_eq!(
            rig.read(0x40, 20),
            hex("5f6861f0beab611cf5f52a44d2dbb47c41ec830f")
        );
    }
}

#[test]
fn the_offset_routines_cancel_a_units_offsets() {
    let rig = Rig::with_settings("bq28z560", "seed=2", &[("Deadband", 0.0)]);
    assert!(rig.reading("AverageCurrent").abs() > 1);
    rig.send(0x0081);
    assert!(!rig.flag("CONTROL_STATUS.CALMODE"));
    rig.send(0x002D);
    rig.send(0x0081);
    assert!(rig.flag("PackConfig.CalEn") && rig.flag("CONTROL_STATUS.CALMODE"));
    for (routine, flag) in [
        (0x000A, "CONTROL_STATUS.CCA"),
        (0x0009, "CONTROL_STATUS.BCA"),
    ] {
        rig.send(routine);
        assert!(rig.flag(flag));
        rig.wait(4000);
        assert!(!rig.flag(flag));
        rig.send(0x000B);
        rig.wait(1000);
    }
    rig.send(0x0080);
    assert_eq!(rig.reading("AverageCurrent"), 0);
    assert!(!rig.truth().in_special_mode);
}

#[test]
fn gauging_once_enabled_stays_enabled() {
    let rig = Rig::new("bq28z560", "");
    rig.send(0x0021);
    rig.send(0x0021);
    rig.settle("power-cycle");
    assert!(rig.flag("CONTROL_STATUS.QEN"));
}
