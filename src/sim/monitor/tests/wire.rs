//! Framing on I2C, SPI and HDQ, and the rules of the buffer.

use super::*;
use crate::bus::{Bus, Request, Transfer};
use crate::profile::Address;

impl Host {
    fn send(&mut self, request: Request) -> Vec<u8> {
        let transfer = Transfer {
            address: ADDRESS,
            request,
            meaning: "",
            secret: false,
        };
        self.bus.transfer(&transfer).unwrap()
    }

    fn frame(&mut self, bytes: &[u8]) -> Vec<u8> {
        self.chip.wait(Duration::from_micros(150));
        self.send(Request::Frame(bytes))
    }
}

#[test]
fn the_published_frames_work_with_crc() {
    let host = Host::with("bq769142", "cells=2920mV");
    assert_eq!(host.read(0x14, 4), [0x68, 0x33, 0x0B, 0x31]);
    assert_eq!(host.read(0x7F, 1), [0x00]);
    host.write(&[0x3E, 0x22, 0x63, 0x00, 0x00]);
    host.wait_ms(1);
    assert_eq!(host.read(0x7F, 1), [0x04]);
}

#[test]
fn a_bad_crc_is_not_acknowledged_and_a_missing_one_loses_its_byte() {
    let host = Host::with("bq769142", "");
    assert!(host.chip.write(ADDRESS, &[0x3E, 0x22, 0x00]).is_err());
    assert!(
        host.chip
            .write(ADDRESS, &[0x3E, 0x22, 0x63, 0x00, 0x01])
            .is_err()
    );
    host.wait_ms(1);
    host.write(&[0x3E, 0x22, 0x63, 0x00]);
    host.wait_ms(1);
    assert_eq!(host.read(0x7F, 1), [0x00]);
}

#[test]
fn a_stop_restarts_the_crc() {
    let host = Host::with("bq769142", "cells=2920mV");
    host.write(&[0x14]);
    let crc = crate::sim::crc::crc8(&[0x11, 0x68]);
    assert_eq!(host.chip.read(ADDRESS, 4).unwrap(), [0x68, crc, 0x0B, 0x31]);
}

#[test]
fn the_chip_needs_a_pause_after_a_write() {
    let host = Host::new("");
    host.chip.write(ADDRESS, &[0x3E, 0x01, 0x00]).unwrap();
    assert!(!host.answers());
    assert!(host.answers());
}

#[test]
fn the_buffer_is_stale_until_the_echo() {
    let host = Host::new("");
    assert_eq!(host.ask(0x0001).unwrap(), [0x95, 0x76]);
    host.select(0x0004);
    assert_eq!(host.read(0x3E, 4), [0xFF, 0xFF, 0x95, 0x76]);
    host.wait_ms(9);
    assert_eq!(host.read(0x3E, 2), [0x04, 0x00]);
}

#[test]
fn replies_are_as_long_as_a_real_chips() {
    let host = Host::new("");
    let version = host.ask(0x0002).unwrap();
    assert_eq!(
        (version.len(), &version[2..6]),
        (11, &[0x00, 0x36, 0x00, 0x39][..])
    );
    assert_eq!(host.ask(0xF081).unwrap().len(), 14);
}

#[test]
fn reading_checksum_and_length_together_moves_on() {
    let host = Host::new("");
    host.command(0x9180);
    assert_eq!(host.read(0x61, 1), [0x24]);
    assert_eq!(host.read(0x3E, 2), [0x80, 0x91]);
    host.read(0x60, 2);
    host.wait_ms(1);
    assert_eq!(host.read(0x3E, 2), [0xA0, 0x91]);
}

#[test]
fn the_manuals_write_needs_config_update_and_its_checksum_and_length_as_a_word() {
    let host = Host::new("");
    let attempt = |commits: &[&[u8]]| {
        host.write(&[0x3E, 0x80, 0x91, 0x7A, 0x30]);
        for commit in commits {
            host.write(commit);
        }
        host.chip.inspect().memory.byte(Address(0x9180)) == Some(0x7A)
    };
    assert!(!attempt(&[&[0x60, 0x44, 0x06]]));
    host.select(SET_CFGUPDATE);
    assert!(!attempt(&[&[0x60, 0x44, 0x06]]));
    host.wait_ms(5);
    assert!(!attempt(&[&[0x60, 0x45, 0x06]]));
    assert!(!attempt(&[&[0x60, 0x44, 0x05]]));
    assert!(!attempt(&[&[0x60, 0x44, 0xFF]]));
    assert!(!attempt(&[&[0x60, 0x44], &[0x61, 0x06]]));
    assert!(attempt(&[&[0x60, 0x44, 0x06]]));
}

#[test]
fn writes_to_undocumented_bytes_are_recorded() {
    let host = Host::new("");
    host.configure(&[(0x9263, &[0, 0]), (COV_THRESHOLD, &[84])]);
    assert_eq!(host.chip.inspect().stray_writes, [Address(0x9264)]);
}

#[test]
fn a_new_address_waits_for_the_swap_and_is_lost_on_reset() {
    let host = Host::new("");
    host.configure(&[(0x923A, &[0x20])]);
    assert!(host.answers());
    host.command(0x29BC);
    assert!(!host.answers());
    assert!(
        host.chip
            .write_read(BusAddress::from_write_byte(0x20), &[0x12], 2)
            .is_ok()
    );
    host.set("power-cycle", 0);
    assert!(!host.answers());
    host.wait_ms(100);
    assert_eq!(host.word(0x12) >> 8 & 3, 0);
}

#[test]
fn spi_answers_one_frame_late_with_its_retry_codes() {
    let mut host = Host::with("bq769142", "wire=spi,cells=2920mV");
    const READ_CELL: [u8; 3] = [0x14, 0x00, 0x03];
    assert_eq!(host.frame(&READ_CELL), [0xFF, 0xFF, 0xFF], "asleep");
    assert_eq!(host.frame(&READ_CELL), [0xFF, 0xFF, 0x00]);
    assert_eq!(host.frame(&[0xBE, 0x01, 0x9E])[..2], [0x14, 0x68]);
    assert_eq!(host.frame(&[0xBF, 0x00, 0x8C]), [0xBE, 0x01, 0x9E]);
    assert_eq!(host.frame(&[0x14, 0x00, 0x04]), [0xBF, 0x00, 0x8C]);
    assert_eq!(host.frame(&READ_CELL), [0xFF, 0xFF, 0xAA]);
    assert_eq!(
        host.send(Request::Frame(&READ_CELL)),
        [0xFF, 0xFF, 0x00],
        "too soon"
    );
}

#[test]
fn an_spi_word_can_tear() {
    let mut host = Host::new("wire=spi,cells=3839mV,current=1A");
    host.frame(&[0x14, 0]);
    host.set("cells=3840mV", 100);
    assert_eq!(host.frame(&[0x15, 0]), [0x14, 0xFF]);
    assert_eq!(host.frame(&[0x15, 0]), [0x15, 0x0F]);
}

#[test]
fn hdq_goes_a_byte_at_a_time() {
    let mut host = Host::new("wire=hdq");
    host.send(Request::Write {
        register: 0x3E,
        data: &[0x01],
    });
    host.send(Request::Write {
        register: 0x3F,
        data: &[0x00],
    });
    let reply = [0x40, 0x41, 0x61].map(|register| host.send(Request::Read { register, len: 1 })[0]);
    assert_eq!(reply, [0x95, 0x76, 6]);
    assert!(!host.answers());
}

proptest::proptest! {
    #![proptest_config(proptest::test_runner::Config {
        cases: 24,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    })]

    #[test]
    fn any_settings_leave_every_register_readable(ram in proptest::collection::vec(0..=255u8, 0x1C5)) {
        let host = Host::new("seed=1,current=-3A");
        host.command(SET_CFGUPDATE);
        for (address, block) in (0x9180..).step_by(32).zip(ram.chunks(32)) {
            host.put(address, block);
        }
        host.command(EXIT_CFGUPDATE);
        for code in 0x70..=0x77 {
            // Such settings may well shut the chip down.
            host.wait_ms(200);
            let _ = host.chip.write(ADDRESS, &[0x3E, code, 0]);
            host.wait_ms(1);
            if let Ok(all) = host.chip.write_read(ADDRESS, &[0], 300) {
                assert_eq!(all.len(), 300);
            }
        }
        assert_eq!(host.chip.inspect().memory.runs(), [(Address(0x9180), ram)]);
    }
}
