//! The boot ROMs: an update, and each way in which one can go wrong.

use super::{Rig, hex};
use crate::profile::{Security, builtin};
use crate::sim::gauge::rom::MadeUpFirmware;

const KEY: u16 = 0x83DE;

fn firmware(chip: &str) -> MadeUpFirmware {
    MadeUpFirmware::new(builtin(chip).unwrap())
}

impl Rig {
    fn write_word(&self, command: u8, word: u16) {
        let [low, high] = word.to_le_bytes();
        self.write(&[command, low, high]);
    }

    fn erase(&self, command: u8, word: u16) {
        self.write_word(command, word);
        self.wait(800);
    }

    fn write_row(&self, command: u8, place: &[u8], bytes: &[u8]) {
        self.write_block(command, &[place, bytes].concat());
        self.wait(100);
    }

    fn select_information(&self, address: u16) {
        self.write_word(0x00, address);
        self.write_word(0x1A, KEY);
    }

    fn start_firmware(&self) {
        self.write(&[0x08, 0x11]);
        self.wait(1000);
    }

    /// Updates a bq40z, but writes only the first `rows` rows of its program.
    fn update_bq40z(&self, new: &MadeUpFirmware, rows: usize) {
        for page in [0x00, 0x80] {
            self.select_information(page);
            self.erase(0x06, page);
        }
        self.erase(0x11, KEY);
        self.erase(0x07, KEY);
        for (at, row) in (0x4000u16..).step_by(32).zip(new.data_flash.chunks(32)) {
            self.write_row(0x0F, &at.to_le_bytes(), row);
        }
        for (at, row) in (0u16..)
            .step_by(32)
            .zip(new.program().chunks(32))
            .take(rows)
        {
            self.write_row(0x05, &at.to_le_bytes(), row);
        }
        for (at, row) in (0u16..).step_by(32).zip(new.information().chunks(32)) {
            self.select_information(at);
            self.write_row(0x05, &at.to_le_bytes(), row);
        }
    }

    /// Updates a bq78350, but writes only the first `rows` rows of its program.
    fn update_bq78350(&self, new: &MadeUpFirmware, rows: usize) {
        self.erase(0x07, KEY);
        self.erase(0x12, KEY);
        for (number, row) in (0..).zip(new.data_flash.chunks(32)) {
            self.write_row(0x10, &[number], row);
        }
        let mut program = new.program();
        program.resize(program.len().next_multiple_of(96), 0xFF);
        for (number, row) in (0u16..).zip(program.chunks(96)).take(rows) {
            self.write_row(0x05, &number.to_le_bytes(), row);
        }
    }

    fn update(&self, new: &MadeUpFirmware, rows: usize) {
        if self.word(0x0D) == 0x9002 {
            self.update_bq40z(new, rows);
        } else {
            self.update_bq78350(new, rows);
        }
    }
}

const FLASHABLE: [&str; 3] = ["bq40z50-r2", "bq40z60", "bq78350-r1"];

#[test]
fn new_firmware_reports_its_identity_in_later_commands_too() {
    let folder = tempfile::tempdir().unwrap();
    for chip in FLASHABLE {
        let state = format!("state={}", folder.path().join(chip).display());
        let mut new = firmware(chip);
        (new.version, new.build, new.data_flash[0]) = (0x0777, 0x0123, 0x5A);
        let rig = Rig::new(chip, &format!("{state},rom=marked"));
        rig.update(&new, usize::MAX);
        drop(rig);
        let rig = Rig::new(chip, &format!("{state},power-cycle"));
        assert_eq!(rig.access(0x0002)[2..6], hex("07 77 01 23"));
        assert_eq!(rig.stored(0x4000), 0x5A);
        let rom = rig.truth().rom;
        assert_eq!((rom.program, rom.misused), (new.program(), vec![]));
    }
}

#[test]
fn new_firmware_behaves_by_its_own_profile_in_later_commands_too() {
    let folder = tempfile::tempdir().unwrap();
    let words = |rig: &Rig| [0x09, 0x18, 0x19, 0x1C].map(|command| rig.word(command));
    for (old, new) in [
        ("bq40z50-r2", "bq40z50-r5"),
        ("bq40z60", "bq40z50-r3"),
        ("bq78350-r1", "bq78350-r3"),
    ] {
        let state = format!("state={}", folder.path().join(old).display());
        let expected = words(&Rig::new(new, ""));
        let rig = Rig::new(old, &format!("{state},rom=marked"));
        rig.update(&firmware(new), usize::MAX);
        rig.start_firmware();
        assert_eq!(words(&rig), expected, "{new}");
        drop(rig);
        assert_eq!(words(&Rig::new(old, &state)), expected, "{new}");
    }
}

#[test]
fn a_bq40z_takes_the_keys_of_its_file() {
    let mut new = firmware("bq40z50-r2");
    new.keys[0] = [0x1234, 0x2345];
    let rig = Rig::new("bq40z50-r2", "rom=marked,quirk=sealed-after-flash");
    rig.update(&new, usize::MAX);
    rig.start_firmware();
    for (key, state) in [
        ([0x0414, 0x3672], Security::Sealed),
        (new.keys[0], Security::Unsealed),
    ] {
        rig.wait(5000);
        rig.word(0x09);
        rig.send(key[0]);
        rig.send(key[1]);
        assert_eq!(rig.truth().security, state);
    }
}

#[test]
fn the_mark_decides_how_a_chip_comes_up() {
    for chip in FLASHABLE.into_iter().chain(["bq20z45"]) {
        for (option, stays) in [("rom=marked", false), ("rom=unmarked", true)] {
            let rig = Rig::new(chip, option);
            rig.start_firmware();
            assert_eq!(rig.word(0x0D) > 100, stays, "{chip}");
            let rig = Rig::new(chip, option);
            rig.settle("power-cycle");
            assert_eq!(rig.truth().rom.active, stays, "{chip}");
        }
    }
}

#[test]
fn half_a_program_or_a_bad_row_under_a_mark_is_a_dead_chip() {
    for chip in FLASHABLE {
        for (quirk, rows) in [("none", 11), ("bad-program-row", 12), ("bad-first-row", 12)] {
            let rig = Rig::new(chip, &format!("rom=marked,quirk={quirk}"));
            rig.update(&firmware(chip), rows);
            assert!(!rig.truth().rom.program_is_whole && !rig.truth().rom.dead);
            rig.start_firmware();
            rig.settle("power-cycle");
            assert!(rig.truth().rom.dead, "{chip} {quirk}");
            assert_eq!(rig.try_read(0x0D, 2), None);
        }
    }
}

#[test]
fn bits_only_fall_and_work_takes_its_time() {
    let rig = Rig::new("bq40z50-r2", "rom=marked");
    rig.write_word(0x11, KEY);
    rig.wait(790);
    assert_eq!(rig.try_read(0x0D, 2), None);
    rig.wait(10);
    rig.write_row(0x0F, &[0x00, 0x40], &[0xF0; 32]);
    rig.write_row(0x0F, &[0x00, 0x40], &[0x3C; 32]);
    assert_eq!((rig.stored(0x4000), rig.stored(0x4020)), (0x30, 0xFF));
}

#[test]
fn a_power_cut_leaves_a_row_half_written_and_a_bus_cut_does_not() {
    for (cut, first) in [("cut-power=2", 0xFF), ("cut-bus=2", 0x00)] {
        let rig = Rig::new("bq78350-r1", &format!("rom=unmarked,{cut}"));
        rig.erase(0x12, KEY);
        rig.write_row(0x10, &[0], &[0; 32]);
        assert_eq!(rig.try_read(0x0D, 2), None);
        assert_eq!((rig.stored(0x4000), rig.stored(0x401F)), (first, 0));
        rig.settle("present");
        assert_eq!(rig.word(0x0D), 0x0303);
    }
}

#[test]
fn the_same_code_means_different_things() {
    let bq40z = Rig::new("bq40z50-r2", "rom=marked");
    assert!(!bq40z.acks(&[0x12, 0xDE, 0x83]));
    let good = bq40z.word(0x12);
    bq40z.settle("quirk=wrong-checksum");
    assert_ne!(bq40z.word(0x12), good);
    assert!(!bq40z.truth().rom.flash_changed);

    let bq78350 = Rig::new("bq78350-r1", "rom=marked");
    bq78350.erase(0x11, KEY);
    assert_ne!(bq78350.stored(0x4000), 0xFF);
    bq78350.erase(0x12, KEY);
    assert_eq!(bq78350.stored(0x4000), 0xFF);
}

#[test]
fn a_host_that_expects_firmware_gets_nonsense_and_starts_it() {
    for chip in ["bq40z60", "bq78350-r1", "bq20z45"] {
        let rig = Rig::new(chip, "rom=marked");
        assert_eq!(rig.read(0x09, 3), hex("17 17 17"));
        assert!(!rig.acks(&hex("44 02 01 00")) && !rig.acks(&hex("08 12")));
        assert!(rig.truth().rom.active);
        rig.word(0x08);
        assert!(!rig.truth().rom.active);
    }
}

#[test]
fn a_row_without_0x1a_goes_to_the_program() {
    let rig = Rig::new("bq40z50-r2", "rom=marked");
    rig.select_information(0);
    assert_eq!(rig.block(0x03)[..2], hex("54 54"));
    rig.write_row(0x05, &[0, 0], &[0; 32]);
    let rom = rig.truth().rom;
    assert!(rom.has_mark && !rom.program_is_whole);
}

#[test]
fn the_reserved_rows_of_a_bq78350_are_not_protected() {
    let rig = Rig::new("bq78350-r1", "rom=marked");
    rig.write_row(0x10, &[0x3E], &[0; 32]);
    rig.start_firmware();
    assert!(rig.truth().rom.reserved_written && rig.truth().rom.dead);
}

#[test]
fn a_bq28z560_runs_a_command_when_its_sum_is_right() {
    for (sum, erased) in [("64 04 00", false), ("64 03 00", true)] {
        let rig = Rig::new("bq28z560", "rom=marked,physics=full");
        assert_eq!(rig.try_read(0x00, 2), None);
        for line in ["00 03 00 00", sum, "00 0F", "64 0F 00"] {
            assert!(rig.truth().rom.active);
            let rom = crate::sim::gauge::rom::ADDRESS;
            rig.pins.write(rom, &hex(line)).unwrap();
            rig.wait(1000);
        }
        assert_eq!(rig.truth().rom.active, erased);
    }
}

#[test]
fn no_traffic_upsets_a_rom() {
    let mut seed = 1u64;
    let mut next = || {
        seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (seed >> 40) as u8
    };
    let rom = crate::sim::gauge::rom::ADDRESS;
    for chip in super::GAUGES {
        let rig = Rig::new(chip, "rom=unmarked");
        for _ in 0..1000 {
            let command = next() % 0x1B;
            let len = [0, 1, 2, 4, 34, 35, 99][usize::from(next() % 7)];
            let mut bytes: Vec<u8> = (0..len).map(|_| next()).collect();
            if len > 2 {
                bytes[0] = len - 1;
            }
            let _ = rig.pins.write(rom, &[&[command], &bytes[..]].concat());
            rig.wait(1000);
            let reply = rig.pins.write_read(rom, &[command], len.into());
            assert!(reply.ok().is_none_or(|r| r.len() == usize::from(len)));
            rig.wait(1000);
        }
    }
}
