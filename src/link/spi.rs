//! The BQ769x2's SPI (SLUUCF2C 9.3). A frame moves one byte, and the next frame brings its answer.

use std::time::Duration;

use super::{Exchanged, Link, corrupt, crc8, unsupported};
use crate::bus::{BusError, Fault, Request};

const WRITE: u8 = 0x80;
/// A read of Battery Status. It has no side effect, so we send it to fetch the previous answer.
const IDLE: [u8; 2] = [0x12, 0];
const BETWEEN_FRAMES: Duration = Duration::from_micros(50);
/// The pauses after busy answers. They outlast a wake from DEEPSLEEP and IROM_SIG (SLUUCF2C 9.3).
const PAUSES_US: [u64; 8] = [150, 300, 600, 1200, 2400, 4800, 4800, 4800];
/// Ample time for the chip to put the echo of a frame that it took into its buffer.
const ECHO_TIME: Duration = Duration::from_millis(1);

/// What a frame brings back about the one before it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Answer {
    Echo([u8; 2]),
    /// FF FF FF, or FF FF without CRC: the chip's clock was off, so this frame was lost.
    Asleep,
    /// FF FF 00: the frame before is still being worked on.
    Busy,
    /// FF FF AA: the frame before had a bad CRC and was dropped.
    Rejected,
}

fn exchange(link: &mut Link, frame: [u8; 2]) -> Exchanged<Answer> {
    let framed = [frame[0], frame[1], crc8(&[&frame])];
    let reply = link.transfer(Request::Frame(if link.checked { &framed } else { &frame }));
    link.wait(BETWEEN_FRAMES);
    match (reply?.as_slice(), link.checked) {
        ([0xFF, 0xFF] | [0xFF, 0xFF, 0xFF], _) => Ok(Answer::Asleep),
        ([0xFF, 0xFF, 0x00], true) => Ok(Answer::Busy),
        ([0xFF, 0xFF, 0xAA], true) => Ok(Answer::Rejected),
        (&[head, data], false) => Ok(Answer::Echo([head, data])),
        (&[head, data, crc], true) if crc8(&[&[head, data]]) == crc => {
            Ok(Answer::Echo([head, data]))
        }
        _ => Err(corrupt("the SPI reply has a wrong CRC or length")),
    }
}

/// Sends `frame` until the chip is awake to answer, and gives that answer.
fn until_echo(
    link: &mut Link,
    frame: [u8; 2],
    wanted: impl Fn([u8; 2]) -> bool,
) -> Exchanged<[u8; 2]> {
    for pause in PAUSES_US {
        match exchange(link, frame)? {
            Answer::Echo(echo) if wanted(echo) => return Ok(echo),
            Answer::Echo(_) => {}
            _ => link.wait(Duration::from_micros(pause)),
        }
    }
    Err(
        BusError::new(Fault::Nack, "the chip does not answer on SPI").hint(
            "check power and wiring, and that Comm Type selects SPI; most parts ship in I2C mode",
        ),
    )
}

fn check_register(register: u8) -> Exchanged<()> {
    if register & WRITE == 0 {
        Ok(())
    } else {
        Err(unsupported("SPI reaches registers up to 0x7F only"))
    }
}

pub fn read(link: &mut Link, register: u8) -> Exchanged<u8> {
    check_register(register)?;
    // The first answer belongs to an older frame, even if that was for the same register.
    exchange(link, [register, 0])?;
    Ok(until_echo(link, [register, 0], |[head, _]| head == register)?[1])
}

/// Reads consecutive registers. Each frame asks for the next register and brings the previous one.
/// A register is asked for twice only if its answer goes missing.
pub fn read_run(link: &mut Link, first: u8, len: usize) -> Exchanged<Vec<u8>> {
    let registers: Vec<u8> = (first..=u8::MAX).take(len).collect();
    registers
        .iter()
        .try_for_each(|&register| check_register(register))?;
    let mut data = Vec::with_capacity(len);
    exchange(link, [first, 0])?;
    for (index, &register) in registers.iter().enumerate() {
        let next = registers.get(index + 1).map_or(IDLE, |&next| [next, 0]);
        data.push(match exchange(link, next)? {
            Answer::Echo([head, byte]) if head == register => byte,
            _ => {
                let byte = read(link, register)?;
                exchange(link, next)?;
                byte
            }
        });
    }
    Ok(data)
}

/// A write may be a toggle, so it is sent again only where the chip shows that it dropped it: for
/// a bad CRC, or because its oscillator had stopped (SLUUCF2C 9.3).
pub fn write(link: &mut Link, register: u8, byte: u8) -> Exchanged<()> {
    check_register(register)?;
    let frame = [WRITE | register, byte];
    for _ in 0..3 {
        until_echo(link, IDLE, |[head, _]| head == IDLE[0])?;
        // Noise gives all ones too, and so does a busy chip without CRC. Only the echo can tell.
        let may_be_lost = exchange(link, frame)? == Answer::Asleep;
        if may_be_lost {
            link.wait(ECHO_TIME);
        }
        let mut answer = Answer::Busy;
        for pause in PAUSES_US {
            link.wait(Duration::from_micros(pause));
            answer = exchange(link, IDLE)?;
            if !matches!(answer, Answer::Busy | Answer::Asleep) {
                break;
            }
        }
        match answer {
            Answer::Echo(echo) if echo == frame => return Ok(()),
            Answer::Echo([head, _]) if may_be_lost && head == IDLE[0] => {}
            Answer::Rejected => {}
            _ => break,
        }
    }
    Err(corrupt("the chip did not confirm an SPI write"))
}

/// Tries frames with CRC and then without. The chip answers only the kind that it is set to.
pub fn has_crc(link: &mut Link, register: u8) -> Exchanged<bool> {
    link.checked = true;
    match read(link, register) {
        Err(error) if error.is_transient() => {
            link.checked = false;
            read(link, register).map(|_| false)
        }
        answer => answer.map(|_| true),
    }
}
