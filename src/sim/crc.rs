//! The simulator's own CRC, so that it cannot share a mistake with the drivers.

/// CRC-8 with polynomial 0x07, from 0: SMBus PEC, and the BQ769x2's CRC.
pub fn crc8(bytes: &[u8]) -> u8 {
    bytes.iter().fold(0, |crc, byte| {
        (0..8).fold(crc ^ byte, |crc, _| match crc & 0x80 {
            0 => crc << 1,
            _ => crc << 1 ^ 0x07,
        })
    })
}

#[cfg(test)]
mod tests {
    use super::crc8;

    #[test]
    fn published_vectors_hold() {
        assert_eq!(crc8(&[0x10, 0x3E, 0x22]), 0x63);
        assert_eq!(crc8(&[0x10, 0x14, 0x11, 0x68]), 0x33);
        assert_eq!(crc8(&[0x10, 0x14, 0x11, 0xC5]), 0x79);
        assert_eq!(crc8(&[0x0B]), 0x31);
    }
}
