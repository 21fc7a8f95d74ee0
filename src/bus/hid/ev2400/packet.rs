//! The packets of TI's EV2400 and EV2300: `AA tag id id retry len payload crc 55`.

use crc::{CRC_8_SMBUS, Crc};

const START: u8 = 0xAA;
const END: u8 = 0x55;
const CRC: Crc<u8> = Crc::<u8>::new(&CRC_8_SMBUS);

/// The bytes of a packet that are not payload.
pub const FRAMING: usize = 8;

/// Every request that can be sent. This is an enum because other tags enter the bootloader or put a
/// voltage on the box's pins.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Tag {
    ReadWord = 0x01,
    ReadBlock = 0x02,
    WriteWord = 0x04,
    WriteBlock = 0x05,
    SendByte = 0x06,
    I2cRead = 0x1D,
    I2cWrite = 0x1E,
    Version = 0x80,
    I2cClock = 0xEE,
    SmbusClock = 0xEF,
}

impl Tag {
    /// The tag of the answer; a write that succeeds has none.
    pub fn reply(self) -> Option<u8> {
        match self {
            Self::ReadWord => Some(0x41),
            Self::ReadBlock => Some(0x42),
            Self::I2cRead => Some(0x52),
            Self::Version => Some(0xC0),
            _ => None,
        }
    }
}

/// Builds a request. The adapter's limits have already kept its payload within one report.
pub fn encode(tag: Tag, id: u16, payload: &[u8]) -> Vec<u8> {
    let [low, high] = id.to_le_bytes();
    let body = [&[tag as u8, low, high, 0, payload.len() as u8], payload].concat();
    [&[START][..], &body, &[CRC.checksum(&body), END]].concat()
}

#[derive(Debug, PartialEq, Eq)]
pub struct Reply {
    pub tag: u8,
    pub id: u16,
    pub payload: Vec<u8>,
}

impl Reply {
    /// The code, if this reports a failure of the bus or of the box.
    pub fn error(&self) -> Option<u8> {
        matches!(self.tag, 0x46 | 0xC3).then(|| self.payload.last().copied().unwrap_or(0x96))
    }
}

/// The bytes received do not form a packet.
#[derive(Debug, PartialEq, Eq)]
pub struct Damaged;

/// Takes the first packet off `stream`, once all of it is there.
pub fn take(stream: &mut Vec<u8>) -> Result<Option<Reply>, Damaged> {
    let (tag, id, len) = match stream[..] {
        [START, tag, low, high, _, len, ..] => (tag, u16::from_le_bytes([low, high]), len),
        [] | [START, ..] => return Ok(None),
        _ => return Err(Damaged),
    };
    let size = FRAMING + usize::from(len);
    let payload = match stream.get(1..size) {
        None => return Ok(None),
        Some([body @ .., crc, END]) if *crc == CRC.checksum(body) => body[5..].to_vec(),
        Some(_) => return Err(Damaged),
    };
    stream.drain(..size);
    Ok(Some(Reply { tag, id, payload }))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bus::testing::hex;

    #[test]
    fn a_packet_is_taken_only_when_whole_and_sound() {
        let packet = hex("AA 01 01 00 00 02 16 09 36 55");
        for len in 0..packet.len() {
            assert_eq!(take(&mut packet[..len].to_vec()), Ok(None));
        }
        for at in 0..packet.len() {
            let mut damaged = packet.clone();
            damaged[at] ^= 0x01;
            assert!(!matches!(take(&mut damaged), Ok(Some(_))), "byte {at}");
        }
        let mut two = packet.repeat(2);
        assert_eq!(take(&mut two).unwrap().unwrap().payload, [0x16, 0x09]);
        assert_eq!(two, packet);
    }
}
