//! The boot ROMs, against captures of bqStudio updating real chips.

use super::{Rig, hex};
use crate::corpus;

/// Plays a capture as bqStudio did, with its gaps. Returns the commands of the writes that needed a
/// second try, and those of the replies that differ from the real chip's.
fn replay(rig: &Rig, name: &str) -> (Vec<u8>, Vec<u8>) {
    let mut repeated = Vec::new();
    let mut differing = Vec::new();
    for line in corpus::text(name).lines() {
        if let Some((_, ms)) = line.split_once("X: ").filter(|_| line.contains("garbled")) {
            rig.wait(ms.parse().unwrap());
        } else if let Some(ms) = line.strip_prefix("X: ") {
            rig.wait(ms.parse().unwrap());
        } else if let Some(bytes) = line.strip_prefix("W: 16 ").map(hex) {
            if !rig.acks(&bytes) {
                repeated.push(bytes[0]);
                rig.wait(83);
                rig.write(&bytes);
            }
            // The bq40z50's capture leaves out its short gaps.
            rig.wait(2);
        } else if let Some(bytes) = line.strip_prefix("C: 16 ").map(hex)
            && rig.read(bytes[0], bytes.len() - 1) != bytes[1..]
        {
            differing.push(bytes[0]);
        }
    }
    (repeated, differing)
}

#[test]
#[ignore = "needs the corpus"]
fn a_bq78350_answers_as_the_real_one_did() {
    let rig = Rig::new("bq78350-r1", "");
    let (repeated, differing) = replay(&rig, "firmware/bq78350-r1_flash-capture.txt");
    // The real chip refused the first data row too. The capture leaves out rows 0 and 1.
    assert_eq!((repeated, differing), (vec![0x10], vec![0x03, 0x03]));
    let truth = rig.truth();
    let golden = corpus::read("firmware/bq78350-r1_golden_4000.bin");
    assert!(truth.memory.runs()[0].1.starts_with(&golden));
    assert!(truth.rom.active && truth.rom.misused.is_empty());
}

#[test]
#[ignore = "needs the corpus"]
fn a_bq40z50_answers_as_the_real_one_did_except_for_its_checksums() {
    let rig = Rig::new("bq40z50-r2", "");
    let (repeated, differing) = replay(&rig, "firmware/bq40z50_flash-capture.txt");
    assert!(repeated.is_empty());
    // Every blank row's checksum is equal, and so is the row that is read back.
    assert_eq!(differing, hex("14 12 13 13 12 13 13 13 14"));
    let rom = rig.truth().rom;
    // The excerpt has no program, which is why it must never be played on a chip.
    assert!(rom.has_mark && rom.dead && !rom.reserved_written);
}
