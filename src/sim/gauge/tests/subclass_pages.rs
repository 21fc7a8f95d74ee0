//! The bq20z40 and bq20z45.

use super::{Rig, hex};
use crate::profile::Security;

impl Rig {
    fn page(&self, subclass: u8, page: u8) -> Vec<u8> {
        self.write(&[0x77, subclass, 0]);
        self.block(0x78 + page)
    }
}

#[test]
fn identity_comes_back_in_manufacturer_access() {
    assert_eq!(Rig::new("bq20z40", "").ask(0x0001), 0x0400);
    let rig = Rig::new("bq20z45", "");
    assert_eq!((rig.ask(0x0001), rig.ask(0x0002)), (0x0450, 0x0104));
    assert!(!rig.acks(&hex("44 02 01 00")));
}

#[test]
fn the_last_page_is_short_and_holds_undocumented_bytes() {
    let rig = Rig::new("bq20z45", "");
    let page = rig.page(104, 0);
    assert_eq!((page.len(), &page[8..10]), (21, &hex("5F B4")[..]));
    assert_ne!(page[10..12], [0, 0]);
    assert_eq!(rig.try_read(0x79, 34), None);
    assert!(!rig.acks(&[0x77, 200, 0]));
}

#[test]
fn a_page_is_written_whole_after_a_fresh_select() {
    let rig = Rig::new("bq20z45", "");
    let mut page = rig.page(104, 0);
    page[18] = 7;
    rig.write_block(0x78, &page);
    rig.wait(100);
    assert_eq!(rig.stored(0x6812), 0);

    rig.write(&[0x77, 104, 0]);
    assert!(!rig.acks(&[&[0x78, 20], &page[..20]].concat()));
    rig.write_block(0x78, &page);
    assert!(!rig.acks(&[0x77, 104, 0]));
    rig.wait(100);
    assert_eq!(rig.page(104, 0), page);
}

#[test]
fn a_low_pack_drops_writes_unless_it_has_a_charger() {
    for (options, expected) in [("cells=1.5V", 0), ("cells=1.5V,pack=16V", 1)] {
        let rig = Rig::new("bq20z45", options);
        rig.write(&[0x77, 104, 0]);
        rig.write_block(0x78, &[1; 21]);
        assert_eq!(rig.stored(0x6812), expected);
    }
}

#[test]
fn a_sealed_chip_gives_its_status_only_through_manufacturer_access() {
    let rig = Rig::new("bq20z45", "");
    assert_eq!(rig.word(0x54) & 0x6000, 0);
    rig.send(0x0020);
    assert_eq!(rig.try_read(0x54, 2), None);
    assert!(!rig.acks(&[0x77, 104, 0]));
    assert_eq!(rig.ask(0x0054) & 0x6000, 0x6000);
    assert_eq!(rig.word(0x5E), 250);
    rig.send(0x0030);
    assert!(!rig.truth().fuse_blown);

    rig.pins.set("quirk=stale-when-sealed").unwrap();
    assert_eq!((rig.word(0x09), rig.word(0x54)), (14800, 14800));
}

#[test]
fn the_other_familys_seal_command_blows_the_fuse() {
    let rig = Rig::new("bq20z45", "");
    rig.send(0x0030);
    assert!(rig.truth().fuse_blown);
    assert_eq!(rig.truth().security, Security::FullAccess);
}

#[test]
fn a_wrong_key_locks_the_right_one_out_for_four_seconds() {
    let rig = Rig::new("bq20z45", "");
    assert_eq!(rig.block(0x60), hex("14 04 72 36"));
    rig.write_block(0x60, &hex("34 12 78 56"));
    rig.wait(100);
    rig.send(0x0020);
    let attempt = |key: [u16; 2]| {
        for word in key {
            rig.send(word);
        }
        rig.truth().security
    };
    assert_eq!(attempt([0x0414, 0x3672]), Security::Sealed);
    assert_eq!(attempt([0x1234, 0x5678]), Security::Sealed);
    rig.wait(4000);
    assert_eq!(attempt([0x1234, 0x5678]), Security::Unsealed);
    assert_eq!(rig.try_read(0x60, 5), None);
    assert_eq!(attempt([0xFFFF, 0xFFFF]), Security::FullAccess);
}

#[test]
fn a_key_clears_a_permanent_fail() {
    let rig = Rig::new("bq20z45", "quirk=permanent-fail");
    assert!(rig.flag("SafetyStatus.PF") && rig.flag("PFStatus.SOV"));
    rig.send(0x2673);
    rig.send(0x1712);
    assert!(!rig.flag("SafetyStatus.PF"));
}

#[test]
fn the_authentication_key_is_in_four_blocks() {
    let rig = Rig::new("bq20z45", "");
    assert_eq!(
        (rig.block(0x63), rig.block(0x66)),
        (hex("10325476"), hex("67452301"))
    );
    for (command, block) in (0x63..).zip(hex("01000000000000000000000000000001").chunks(4)) {
        rig.write_block(command, block);
        rig.wait(100);
    }
    rig.write_block(0x2F, &hex("C82CA3CA10DEC7268E070A7CF0D1FE8220AAD3B8"));
    rig.wait(20);
    assert_eq!(
        rig.block(0x2F),
        hex("ADB2D89D38F6DF5B098850541935F84EC61E0DB3")
    );
}
