//! Requests against packets from TI's own encoder, and replies of every shape.

use super::*;
use crate::bus::testing::{NoisyBridge, Script, garble, hex, read, transfer};

fn smbus(command: u8, operation: Smbus) -> Transfer {
    transfer(Request::Smbus {
        command,
        operation,
        pec: false,
    })
}

/// Any packet as hex, with its CRC worked out bit by bit.
fn packet(tag: u8, id: u8, payload: &str) -> String {
    let payload = hex(payload);
    let body = [&[tag, id, 0, 0, payload.len() as u8], &payload[..]].concat();
    let shift = |crc: u8, _| (crc << 1) ^ if crc & 0x80 == 0 { 0 } else { 7 };
    let crc = body
        .iter()
        .fold(0, |crc, byte| (0..8).fold(crc ^ byte, shift));
    let body: String = body.iter().map(|byte| format!("{byte:02X} ")).collect();
    format!("AA {body}{crc:02X} 55")
}

fn counted(bytes: &str) -> String {
    format!("{:02X} {bytes}", hex(bytes).len())
}

fn report(bytes: &str) -> String {
    format!("3F {}", counted(bytes))
}

fn reply(tag: u8, id: u8, payload: &str) -> String {
    report(&packet(tag, id, payload))
}

/// A box whose next request has id 1 and must be `request`.
fn expecting(request: &str, replies: &str) -> (Script, Ev2400<Script>) {
    let script = Script::default();
    script.on(&report(request), replies);
    (script.clone(), Ev2400::new(script, Model::Ev2400))
}

const READ_WORD: &str = "AA 01 01 00 00 02 16 09 36 55";
const READ_BLOCK: &str = "AA 02 01 00 00 02 16 44 B4 55";
const WRITE_BLOCK: &str = "AA 05 01 00 00 05 16 44 02 01 00 42 55";

#[test]
fn version() {
    let (_, mut bus) = expecting("AA 80 01 00 00 00 81 55", &reply(0xC0, 1, "00 12"));
    let version = bus.exchange(BusAddress::from_write_byte(0), Tag::Version, &[]);
    assert_eq!(version.unwrap(), [0x00, 0x12]);
}

#[test]
fn starting_sets_the_i2c_clock() {
    let (script, _) = expecting("AA EE 01 00 00 02 28 00 B1 55", "");
    script.on(&reply(0x80, 2, ""), &reply(0xC0, 2, "00 12"));
    start(script.clone(), Model::Ev2400, None).unwrap();
    script.assert_done();
}

#[test]
fn a_word_read_skips_empty_reports_and_stale_replies() {
    let (stale, fresh) = (reply(0x41, 7, "09 00 00 00"), reply(0x41, 1, "09 39 30 00"));
    let (_, mut bus) = expecting(READ_WORD, &format!("3F 00|{stale}|{fresh}"));
    assert_eq!(
        bus.transfer(&smbus(9, Smbus::ReadWord)).unwrap(),
        [0x39, 0x30]
    );
}

#[test]
fn a_block_may_span_reports() {
    let whole = packet(0x42, 0, "44 22 5A*34 00");
    let (first, second) = whole.split_at(20 * 3);
    let (_, mut bus) = expecting(READ_BLOCK, &format!("{}|{}", report(first), report(second)));
    assert_eq!(
        bus.transfer(&smbus(0x44, Smbus::ReadBlock)).unwrap(),
        [0x5A; 34]
    );
}

#[test]
fn an_i2c_read_comes_with_or_without_a_status() {
    for payload in ["AA 08 74 0E", "AA 08 74 0E 00"] {
        let (_, mut bus) = expecting("AA 1D 01 00 00 03 AA 08 02 7C 55", &reply(0x52, 1, payload));
        let mut request = read(0x08, 2);
        request.address = BusAddress::from_write_byte(0xAA);
        assert_eq!(bus.transfer(&request).unwrap(), [0x74, 0x0E]);
    }
}

#[test]
fn a_write_ends_only_with_the_version_that_follows_it() {
    let version = reply(0xC0, 2, "00 12");
    for (replies, fault) in [
        (version.clone(), None),
        (
            format!("{}|{version}", reply(0x46, 1, "44 93")),
            Some(Fault::Nack),
        ),
        (reply(0x46, 0, "92"), Some(Fault::Timeout)),
        (String::new(), Some(Fault::Gone)),
    ] {
        let (script, mut bus) = expecting(WRITE_BLOCK, "");
        script.on(&reply(0x80, 2, ""), &replies);
        let outcome = bus.transfer(&smbus(0x44, Smbus::WriteBlock(&[1, 0])));
        assert_eq!(outcome.err().map(|error| error.fault), fault);
        script.assert_done();
    }
}

#[test]
fn a_failed_or_misshapen_read_gives_no_data() {
    for (tag, payload, fault) in [
        (0x46, "44 91", Fault::Corrupt),
        (0xC3, "80", Fault::Unsupported),
        (0x42, "44 02 00 00 93", Fault::Nack),
        (0x42, "44 93", Fault::Nack),
        (0x42, "44 05 01 02 00", Fault::Corrupt),
        (0x42, "44 01 01 02 00", Fault::Corrupt),
        (0x42, "", Fault::Corrupt),
    ] {
        let (_, mut bus) = expecting(READ_BLOCK, &reply(tag, 1, payload));
        let error = bus.transfer(&smbus(0x44, Smbus::ReadBlock)).unwrap_err();
        assert_eq!(error.fault, fault, "{payload}");
    }
}

#[test]
fn the_ev2300_has_no_report_id_and_no_packet_id() {
    let script = Script::default();
    let request = format!("00 {}", counted(&packet(0x01, 0, "17 09")));
    script.on(&request, &counted(&packet(0x41, 0, "09 39 30 00")));
    let mut bus = Ev2400::new(script, Model::Ev2300);
    let with_pec = transfer(Request::Smbus {
        command: 9,
        operation: Smbus::ReadWord,
        pec: true,
    });
    assert_eq!(bus.transfer(&with_pec).unwrap(), [0x39, 0x30]);
    assert_eq!(bus.adapter().smbus.unwrap().max_block_write, 52);
}

#[test]
fn garbled_replies_give_an_error_or_a_whole_read() {
    let block = smbus(0x44, Smbus::ReadBlock);
    NoisyBridge::fuzz(&reply(0x42, 1, "44 22 5A*34 00"), 34, |bridge| {
        Ev2400::new(bridge, Model::Ev2400).transfer(&block)
    });
    // And behind a CRC that holds.
    let (_, bus) = expecting(READ_BLOCK, "");
    for payload in (0..500).map(|seed| garble(&hex("44 02 5A 5A 00"), seed)) {
        for request in [block, smbus(9, Smbus::ReadWord), read(0x44, 2)] {
            let data = bus.data_of(&request, &payload).unwrap_or_default();
            assert!(data.is_empty() || payload.windows(data.len()).any(|part| part == data));
        }
    }
}
