//! `/dev/spidev0.0`, after `<linux/spi/spidev.h>`.
//!
//! We know no way to give one of the SPI controllers that Debian builds a device from user space,
//! so the kernel's spidev driver is not in this path.

use gaugectl::SimulatedPins;

use super::cuse::{self, Reply, long, word};

const WRITE_MODE: u32 = 0x4001_6B01;
const WRITE_BITS_PER_WORD: u32 = 0x4001_6B03;
const WRITE_MAX_SPEED: u32 = 0x4004_6B04;
const ONE_MESSAGE: u32 = 0x4020_6B00;

pub fn serve(pins: &SimulatedPins) {
    cuse::serve("spidev0.0", |call| {
        let argument = [call.argument, (call.request >> 16 & 0x3FFF).into()];
        match (call.request, call.copied) {
            (_, []) => Reply::Again(vec![argument], None),
            (WRITE_MODE, [0]) | (WRITE_BITS_PER_WORD, [8]) => Reply::Done(0, vec![]),
            (WRITE_MAX_SPEED, hertz) if word(hertz, 0) <= 2_000_000 => Reply::Done(0, vec![]),
            (ONE_MESSAGE, message) => {
                assert_eq!(message[27], 0, "chip select must rise after each frame");
                let buffer = |at| [long(message, at), word(message, 16).into()];
                match &message[32..] {
                    [] => Reply::Again(vec![argument, buffer(0)], Some(buffer(8))),
                    frame => Reply::Done(frame.len() as i32, pins.spi_frame(frame).unwrap()),
                }
            }
            (request, copied) => panic!("a BQ769x2 does not work with {request:#x} {copied:02X?}"),
        }
    });
}
