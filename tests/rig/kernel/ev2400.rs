//! An EV2400 or EV2300, with a smart battery in its SMBus socket or another chip in its I2C one.

use gaugectl::SimulatedPins;

use super::Clock;
use super::uhid::Uhid;

const SMART_BATTERY: u8 = 0x0B;
const BAD_PEC: u8 = 0x91;
const NACK: u8 = 0x93;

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
        (0x01 | 0x02, &[address, command]) => smbus_read(pins, tag, address, command),
        (0x04, [address, bytes @ ..]) if bytes.len() == 3 => smbus_write(pins, *address, bytes),
        (0x05, [address, _, count, data @ ..]) if data.len() == usize::from(*count) => {
            smbus_write(pins, *address, &payload[1..])
        }
        (0x06, &[address, command]) => smbus_write(pins, address, &[command]),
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

fn smbus_read(pins: &SimulatedPins, tag: u8, address: u8, command: u8) -> Outcome {
    let is_block = tag == 0x02;
    // The simulated chip must be told the length beforehand, so ask for the longest.
    let longest = if is_block { 53 } else { 2 };
    let wire = pins
        .read(address >> 1, &[command], longest + 1)
        .ok_or(NACK)?;
    let len = if is_block {
        1 + usize::from(wire[0])
    } else {
        2
    };
    if len > longest {
        return Err(0x96);
    }
    let covered = [&[address & !1, command, address | 1], &wire[..len]].concat();
    if address & 1 == 1 && wire[len] != crc8(&covered) {
        return Err(BAD_PEC);
    }
    Ok(Some((
        0x40 | tag,
        [&[command], &wire[..len], &[0]].concat(),
    )))
}

fn smbus_write(pins: &SimulatedPins, address: u8, bytes: &[u8]) -> Outcome {
    let mut wire = bytes.to_vec();
    if address & 1 == 1 {
        wire.push(crc8(&[&[address & !1], bytes].concat()));
    }
    pins.write(address >> 1, &wire).map(|()| None).ok_or(NACK)
}

fn crc8(bytes: &[u8]) -> u8 {
    crc::Crc::<u8>::new(&crc::CRC_8_SMBUS).checksum(bytes)
}
