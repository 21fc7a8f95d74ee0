//! A CP2112 of revision 2.

use gaugectl::SimulatedPins;

use super::Clock;
use super::uhid::{Features, Uhid};

/// Feature 0x06.
struct Configuration(Vec<u8>);

impl Features for Configuration {
    fn get(&mut self, id: u8) -> Vec<u8> {
        match id {
            0x05 => vec![id, 0x0C, 2],
            0x06 => self.0.clone(),
            // The pins, which the kernel's driver asks about.
            0x02 => vec![id, 0, 0, 0, 0],
            _ => vec![id, 0],
        }
    }

    fn set(&mut self, report: &[u8]) {
        assert!(report[0] < 0x20, "a one-time programmable feature");
        if report[0] == 0x06 {
            assert_eq!(report.len(), 14);
            assert_eq!(report[6], 0, "auto-send corrupts the first byte");
            assert_eq!(report[11], 0, "the SCL-low timeout cuts a stretch short");
            self.0 = report.to_vec();
        }
    }
}

enum Transfer {
    Idle,
    Nacked,
    Done,
}

pub fn serve(pins: &SimulatedPins, mut clock: Clock) {
    let mut hid = Uhid::plug_in("CP2112", (0x10C4, 0xEA90), &[0x13, 0x16]);
    let mut configuration = Configuration(vec![6, 0, 1, 0x86, 0xA0, 2, 0, 0, 0, 0, 0, 0, 0, 0]);
    let (mut transfer, mut received) = (Transfer::Idle, Vec::new());
    loop {
        let report = hid.receive(&mut configuration);
        let number = |at: usize| usize::from(u16::from_be_bytes([report[at], report[at + 1]]));
        match report[0] {
            id @ (0x10 | 0x11 | 0x14) => {
                assert!(!clock.is_held(), "a request during a transfer");
                assert_eq!(report[1] & 1, 0, "an address with its read bit set");
                let address = report[1] >> 1;
                let reply = match id {
                    0x10 => pins.read(address, &[], number(2)),
                    0x11 => pins.read(address, &report[5..][..report[4].into()], number(2)),
                    _ => (pins.write(address, &report[3..][..report[2].into()])).map(|()| vec![]),
                };
                clock.start_transfer();
                transfer = match reply {
                    Some(_) => Transfer::Done,
                    None => Transfer::Nacked,
                };
                received = reply.unwrap_or_default();
            }
            0x15 => {
                let retries_for_ever = configuration.0[12..] == [0, 0];
                let status = match transfer {
                    _ if clock.is_held() => [1, 2],
                    Transfer::Idle => [0, 0],
                    Transfer::Nacked if retries_for_ever => [1, 1],
                    Transfer::Nacked => [3, 0],
                    Transfer::Done => [2, 5],
                };
                if status[0] != 1 {
                    transfer = Transfer::Idle;
                }
                let count = (received.len() as u16).to_be_bytes();
                hid.send(
                    &[
                        [0x16, status[0]],
                        [status[1], 0],
                        [0, count[0]],
                        [count[1], 0],
                    ]
                    .concat(),
                );
            }
            0x12 => {
                let ready = if clock.is_held() { 0 } else { received.len() };
                let piece: Vec<_> = received.drain(..ready.min(number(1)).min(61)).collect();
                hid.send(&[&[0x13, 2, piece.len() as u8], &piece[..]].concat());
            }
            0x17 => (transfer, received) = (Transfer::Idle, Vec::new()),
            other => panic!("no output report {other:#04x}"),
        }
    }
}
