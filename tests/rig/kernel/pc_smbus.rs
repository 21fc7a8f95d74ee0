//! `/dev/i2c-0` as a PC's SMBus controller offers it: words, and blocks of up to 32 bytes.
//!
//! The i2c-tiny-usb driver cannot make a block read, so here the i2c-dev ioctls are our own.

use gaugectl::SimulatedPins;

use super::cuse::{self, Reply, long, word};
use super::smbus::{Failure, Target};

const I2C_SLAVE: u32 = 0x0703;
const I2C_FUNCS: u32 = 0x0705;
const I2C_PEC: u32 = 0x0708;
const I2C_SMBUS: u32 = 0x0720;
/// PEC, and words and blocks both ways.
const FUNCTIONS: u64 = 0x0360_0008;

pub fn serve(pins: &SimulatedPins) {
    let mut target = Target {
        pins,
        address: 0,
        pec: false,
    };
    cuse::serve("i2c-0", |call| {
        let arguments = [call.argument, 16];
        match (call.request, call.copied.len()) {
            (I2C_SLAVE, _) => target.address = call.argument as u8,
            (I2C_PEC, _) => target.pec = call.argument != 0,
            (I2C_FUNCS, _) if call.room == 0 => {
                return Reply::Again(vec![], Some([call.argument, 8]));
            }
            (I2C_FUNCS, _) => return Reply::Done(0, FUNCTIONS.to_ne_bytes().into()),
            (I2C_SMBUS, 0) => return Reply::Again(vec![arguments], None),
            (I2C_SMBUS, 16) => {
                let data = [long(call.copied, 8), 34];
                return Reply::Again(vec![arguments, data], Some(data));
            }
            (I2C_SMBUS, _) => return transact(&target, call.copied),
            _ => return Reply::Done(-libc::EOPNOTSUPP, vec![]),
        }
        Reply::Done(0, vec![])
    });
}

fn transact(target: &Target, copied: &[u8]) -> Reply {
    let (is_read, command, size, data) =
        (copied[0] == 1, copied[1], word(copied, 4), &copied[16..]);
    let write = |data: &[u8]| target.write(&[&[command], data].concat()).map(|()| vec![]);
    let outcome = match (size, is_read) {
        (3, true) => target.read_word(command),
        (3, false) => write(&data[..2]),
        (5, true) => target.read_block(command, 32),
        (5, false) if (1..=32).contains(&data[0]) => write(&data[..=data[0].into()]),
        _ => return Reply::Done(-libc::EOPNOTSUPP, vec![]),
    };
    match outcome {
        Ok(data) => Reply::Done(0, data),
        Err(Failure::Nack) => Reply::Done(-libc::ENXIO, vec![]),
        Err(Failure::BadPec) => Reply::Done(-libc::EBADMSG, vec![]),
        Err(Failure::BadCount) => Reply::Done(-libc::EPROTO, vec![]),
    }
}
