//! Seeded damage to replies, for the tests of chips and of bridges alike.

use std::hash::{DefaultHasher, Hash, Hasher};

/// A number that looks random, and is the same for the same seed.
pub fn draw(seed: impl Hash) -> usize {
    let mut hasher = DefaultHasher::new();
    seed.hash(&mut hasher);
    hasher.finish() as usize
}

/// Damages the bytes in one of several ways. One way is a swap, which TI's checksums cannot detect.
pub fn garble(bytes: &[u8], seed: usize) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    let (len, last) = (bytes.len(), bytes.len().saturating_sub(1));
    // Counts and states are at the ends.
    let at = [0, 1, last, draw((seed, 'a')), draw((seed, 'b'))][draw(seed) % 5] % len.max(1);
    match draw((seed, "way")) % 8 {
        _ if len == 0 => {}
        0 => bytes.truncate(at),
        1 => bytes = (0..len).map(|n| draw((seed, n)) as u8).collect(),
        2 => bytes[at..].fill([0, 0x80, 0xFF][seed % 3]),
        3 => bytes.swap(at, seed % len),
        4 => bytes[at] = bytes[at].wrapping_sub(1),
        5 => bytes[at] = (seed % 40) as u8,
        6 => bytes[at] ^= 1 << (seed % 8),
        _ => bytes[at] = seed as u8,
    }
    bytes
}
