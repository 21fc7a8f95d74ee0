//! Bytes from real chips.

use super::{Rig, hex};
use crate::corpus;
use crate::profile::{Address, Memory};

/// The lines of a file but its heading, split at tabs.
fn table(name: &str) -> Vec<Vec<String>> {
    let text = corpus::text(name);
    text.lines()
        .skip(1)
        .map(|line| line.split('\t').map(String::from).collect())
        .collect()
}

/// Plays a capture to a chip that starts with the flash that the capture first shows.
/// Returns how many replies were compared whole.
fn replay(name: &str, chip: &str, mut flash: Memory) -> usize {
    let text = corpus::text(name);
    let reply_in = |line: &str| line.split_once("->").map(|(_, reply)| hex(reply));
    let code_of = |reply: &[u8]| u16::from_le_bytes([reply[1], reply[2]]);
    for reply in text
        .lines()
        .rev()
        .filter(|line| line.starts_with("R 44"))
        .filter_map(reply_in)
    {
        if (0x4000..0x6000).contains(&code_of(&reply)) {
            flash.put(Address(code_of(&reply)), &reply[3..35]);
        }
    }
    let rig = Rig::holding(chip, "", Some(flash));
    let mut compared = 0;
    for line in text.lines().filter(|line| !line.starts_with('#')) {
        if let Some(bytes) = line.strip_prefix("W ") {
            rig.write(&hex(bytes));
            rig.wait(20);
        } else if let Some(real) = reply_in(line).filter(|_| line.starts_with("R 44")) {
            let reply = rig.read(0x44, real.len());
            match code_of(&real) {
                // That pack's firmware has a longer DAStatus2.
                0x0072 => assert_eq!(reply[1..3], real[1..3], "{line}"),
                0x0071 => assert_eq!(reply[..3], real[..3], "{line}"),
                0xF081 | 0xF082 => {
                    assert_eq!((&reply[..3], reply[4]), (&real[..3], real[4]), "{line}")
                }
                _ => {
                    assert_eq!(reply, real, "{line}");
                    compared += 1;
                }
            }
        }
    }
    compared
}

fn memory(address: u16, bytes: &[u8]) -> Memory {
    let mut memory = Memory::default();
    memory.put(Address(address), bytes);
    memory
}

#[test]
#[ignore = "needs the corpus"]
fn the_captures_replay() {
    let features = memory(0x4600, &[0x78, 0x00]);
    assert_eq!(
        replay(
            "captures/bq40z50_current-calibration.txt",
            "bq40z50-r2",
            features
        ),
        5
    );
    let features = memory(0x42C8, &[0x01, 0xB0]);
    assert_eq!(
        replay(
            "captures/bq78350_voltage-calibration.txt",
            "bq78350-r1",
            features
        ),
        6
    );
}

#[test]
#[ignore = "needs the corpus"]
fn real_images_read_back_and_are_healthy() {
    let images = [
        ("bq40z60", "bq40z60_factory"),
        ("bq40z50-r2", "bq40z50-r2_default"),
        ("bq78350-r1", "bq78350-r1_pack"),
    ];
    for (chip, name) in images {
        let image = corpus::read(&format!("images/{name}_4000.bin"));
        let rig = Rig::holding(chip, "", Some(memory(0x4000, &image)));
        for (address, block) in (0x4000..).step_by(32).zip(image.chunks(32)) {
            let moves = chip == "bq78350-r1" && address == 0x4740;
            assert!(
                moves || rig.access(address) == block,
                "{chip} {address:04X}"
            );
        }
        assert_eq!(rig.access(0x0035), hex("14 04 72 36 FF FF FF FF"));
        assert_eq!(
            (rig.reading("SafetyStatus"), rig.reading("PFStatus")),
            (0, 0),
            "{chip}"
        );
    }
}

#[test]
#[ignore = "needs the corpus"]
fn the_subclass_vectors_hold() {
    let rows = table("vectors/subclass_reads.tsv");
    assert_eq!(rows.len(), 4);
    for row in rows {
        let (subclass, bytes): (u8, _) = (row[1].parse().unwrap(), hex(&row[2]));
        let flash = Some(memory(u16::from(subclass) << 8, &bytes));
        if row[0].starts_with("bq20z") {
            let rig = Rig::holding("bq20z45", "", flash);
            rig.write(&[0x77, subclass, 0]);
            let page = rig.block(0x78);
            assert!(page.len() == 21 && page.starts_with(&bytes));
        } else {
            let block = Rig::holding("bq28z560", "", flash).block_data(subclass, 0);
            // The sibling's subclass is one byte shorter than this chip's.
            assert!(block.starts_with(&bytes) && block.ends_with(&[0; 20]));
        }
    }
}

#[test]
#[ignore = "needs the corpus"]
fn the_sha1_vectors_hold() {
    let rows = table("vectors/sha1.tsv");
    assert_eq!(rows.len(), 2);
    for row in rows {
        let rig = Rig::new("bq40z50-r2", "");
        let key: Vec<u8> = hex(&row[0]).into_iter().rev().collect();
        rig.write_block(0x44, &[&[0x37, 0x00], &key[..]].concat());
        rig.wait(250);
        rig.write_block(0x2F, &hex(&row[3]));
        rig.wait(250);
        assert_eq!(rig.block(0x2F), hex(&row[4]));
    }
}

#[test]
#[ignore = "needs the corpus"]
fn the_float_vectors_hold() {
    use crate::profile::{Type, builtin};
    use crate::sim::gauge::number::{decode, encode};
    let encoding = builtin("bq20z45").unwrap().chip.encoding();
    for row in table("vectors/xemics_float.tsv") {
        let value = decode(&hex(&row[0]), Type::Float, encoding);
        assert!(
            (value / row[1].parse::<f64>().unwrap() - 1.0).abs() < 1e-7,
            "{row:?}"
        );
        assert_eq!(encode(value, Type::Float, encoding), hex(&row[0]));
    }
}
