//! An EV2400 or EV2300, with a smart battery in its SMBus socket or another chip in its I2C one.

use gaugectl::SimulatedPins;

use super::Clock;
use super::smbus::{Failure, Target, crc8};
use super::uhid::Uhid;

const SMART_BATTERY: u8 = 0x0B;
const BAD_PEC: u8 = 0x91;
const NACK: u8 = 0x93;
const UNSPECIFIED: u8 = 0x96;

#[derive(PartialEq)]
pub enum Model {
    Ev2300,
    Ev2400,
}

/// A reply's tag and payload, no reply at all, or an error's code.
type Outcome = Result<Option<(u8, Vec<u8>)>, u8>;

pub fn serve(pins: &SimulatedPins, mut clock: Clock, model: Model) {
    let (mut hid, id): (_, &[u8]) = match model {
        Model::Ev2300 => (Uhid::plug_in("EV2300", (0x0451, 0x0036), &[]), &[]),
        Model::Ev2400 => (Uhid::plug_in("EV2400", (0x0451, 0x0037), &[0x3F]), &[0x3F]),
    };
    loop {
        let report = hid.receive(&mut ());
        let counted = report.strip_prefix(id).expect("the report id");
        let [0xAA, body @ .., crc, 0x55] = &counted[1..][..counted[0].into()] else {
            panic!("no packet in {report:02X?}");
        };
        let [tag, id_low, id_high, 0, len, payload @ ..] = body else {
            panic!("no header in {report:02X?}");
        };
        assert_eq!((*crc, usize::from(*len)), (crc8(body), payload.len()));

        let (tag, payload) = match obey(pins, *tag, payload) {
            Ok(reply) => {
                clock.start_transfer();
                clock.wait();
                let Some(reply) = reply else { continue };
                reply
            }
            Err(code) => (0x46, vec![payload[1], code]),
        };
        let body = [
            &[tag, *id_low, *id_high, 0, payload.len() as u8],
            &payload[..],
        ]
        .concat();
        let packet = [&[0xAA], &body[..], &[crc8(&body), 0x55]].concat();
        // The EV2400 may cut a packet anywhere, so cut even those that would fit.
        for piece in packet.chunks(if model == Model::Ev2400 { 40 } else { 63 }) {
            hid.send(&[id, &[piece.len() as u8], piece].concat());
        }
    }
}

fn obey(pins: &SimulatedPins, tag: u8, payload: &[u8]) -> Outcome {
    match (tag, payload) {
        (0x80, []) => Ok(Some((0xC0, vec![0, 18]))),
        (0xEE | 0xEF, [10..=255, 0] | [_, 1..=255]) => Ok(None),
        (0x01..=0x06, [address, ..]) if address >> 1 != SMART_BATTERY => Err(NACK),
        (0x1D | 0x1E, [address, ..]) if address >> 1 == SMART_BATTERY => Err(NACK),
        (0x01..=0x06, [address, bytes @ ..]) => smbus(pins, tag, *address, bytes),
        (0x1D, &[address, register, len]) => {
            let data = pins
                .read(address >> 1, &[register], len.into())
                .ok_or(NACK)?;
            Ok(Some((0x52, [&[address, register], &data[..]].concat())))
        }
        (0x1E, [address, register, count, data @ ..]) if data.len() == usize::from(*count) => {
            let bytes = [&[*register], data].concat();
            pins.write(address >> 1, &bytes).map(|()| None).ok_or(NACK)
        }
        _ => panic!("tag {tag:#04x} with {payload:02X?} is misshapen, or may harm the box"),
    }
}

/// `bytes` are the command and whatever follows it.
fn smbus(pins: &SimulatedPins, tag: u8, address: u8, bytes: &[u8]) -> Outcome {
    let target = Target {
        pins,
        address: address >> 1,
        pec: address & 1 == 1,
    };
    let reply = |data: Vec<u8>| Some((0x40 | tag, [bytes, &data, &[0]].concat()));
    let outcome = match (tag, bytes) {
        (0x01, &[command]) => target.read_word(command).map(reply),
        (0x02, &[command]) => target.read_block(command, 52).map(reply),
        (0x04, [_, _, _]) | (0x06, [_]) => target.write(bytes).map(|()| None),
        (0x05, [_, count, data @ ..]) if data.len() == usize::from(*count) => {
            target.write(bytes).map(|()| None)
        }
        _ => panic!("tag {tag:#04x} with {bytes:02X?} is misshapen"),
    };
    outcome.map_err(|failure| match failure {
        Failure::Nack => NACK,
        Failure::BadPec => BAD_PEC,
        Failure::BadCount => UNSPECIFIED,
    })
}
