//! `/dev/spidev0.0` as a CUSE character device.
//!
//! No SPI controller that Debian builds can be given a device from user space, so the kernel's
//! spidev driver is not in this path: the ioctls are served here, after `<linux/spi/spidev.h>`.

use std::fs::File;
use std::io::{Read, Write};

use gaugectl::SimulatedPins;

const FUSE_OPEN: u32 = 14;
const FUSE_INTERRUPT: u32 = 36;
const FUSE_IOCTL: u32 = 39;
const CUSE_INIT: u32 = 4096;

const WRITE_MODE: u32 = 0x4001_6B01;
const WRITE_BITS_PER_WORD: u32 = 0x4001_6B03;
const WRITE_MAX_SPEED: u32 = 0x4004_6B04;
const ONE_MESSAGE: u32 = 0x4020_6B00;

pub fn serve(pins: &SimulatedPins) {
    let mut cuse = (File::options().read(true).write(true).open("/dev/cuse")).unwrap();
    let mut buffer = vec![0; 1 << 17];
    loop {
        let len = cuse.read(&mut buffer).unwrap();
        let (header, body) = buffer[..len].split_at(40);
        let reply = match word(header, 4) {
            CUSE_INIT => {
                // Protocol 7.31, unrestricted ioctls, the largest read and write, any device number.
                let mut init = words(&[7, 31, 0, 1, 4096, 4096]);
                init.resize(72, 0);
                [&init[..], b"DEVNAME=spidev0.0\0"].concat()
            }
            FUSE_OPEN => vec![0; 16],
            FUSE_IOCTL => ioctl(pins, word(body, 12), long(body, 16), &body[32..]),
            FUSE_INTERRUPT => continue,
            _ => Vec::new(),
        };
        let head = words(&[16 + reply.len() as u32, 0]);
        cuse.write_all(&[&head, &header[8..16], &reply].concat())
            .unwrap();
    }
}

/// The kernel copies in only the memory that we ask for, and then makes the call again.
fn ioctl(pins: &SimulatedPins, request: u32, argument: u64, copied: &[u8]) -> Vec<u8> {
    let size = u64::from(request >> 16 & 0x3FFF);
    let done = |result, data: &[u8]| [&words(&[result, 0, 0, 0]), data].concat();
    match (request, copied) {
        (_, []) => ask_for(&[[argument, size]], &[]),
        (WRITE_MODE, [0]) | (WRITE_BITS_PER_WORD, [8]) => done(0, &[]),
        (WRITE_MAX_SPEED, _) if word(copied, 0) <= 2_000_000 => done(0, &[]),
        (ONE_MESSAGE, _) => {
            let (transmit, receive, len) = (long(copied, 0), long(copied, 8), word(copied, 16));
            assert_eq!(copied[27], 0, "chip select must rise after each frame");
            match &copied[32..] {
                [] => ask_for(
                    &[[argument, size], [transmit, len.into()]],
                    &[[receive, len.into()]],
                ),
                frame => done(len, &pins.spi_frame(frame).unwrap()),
            }
        }
        _ => panic!("a BQ769x2 does not work with ioctl {request:#x} of {copied:02X?}"),
    }
}

/// A reply that asks for a retry with these spans of the caller's memory.
fn ask_for(read: &[[u64; 2]], written: &[[u64; 2]]) -> Vec<u8> {
    let mut reply = words(&[0, 4, read.len() as u32, written.len() as u32]);
    reply.extend(
        read.iter()
            .chain(written)
            .flatten()
            .flat_map(|n| n.to_ne_bytes()),
    );
    reply
}

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_ne_bytes()).collect()
}

fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_ne_bytes(bytes[at..][..4].try_into().unwrap())
}

fn long(bytes: &[u8], at: usize) -> u64 {
    u64::from_ne_bytes(bytes[at..][..8].try_into().unwrap())
}
