//! Registers over I2C, plain or with a CRC after each byte (SLUUCF2C 9.2).

use super::{Detected, Exchanged, Link, corrupt, crc8, unsupported, word};
use crate::bus::Request;

/// Bytes on the wire for each byte of data.
fn width(link: &Link) -> usize {
    1 + usize::from(link.checked)
}

/// How many data bytes fit in a transfer. A word is not split if that can be avoided.
fn fit(link: &Link, limit: usize) -> Exchanged<usize> {
    match limit / width(link) {
        0 => Err(unsupported(format!(
            "{} cannot make the plain I2C transfers that this chip needs",
            link.adapter().name
        ))),
        1 => Ok(1),
        n => Ok(n & !1),
    }
}

pub fn read(link: &mut Link, first: u8, len: usize) -> Exchanged<Vec<u8>> {
    let most = fit(link, link.adapter().max_read)?;
    let mut data = Vec::with_capacity(len);
    for register in (first..=u8::MAX).take(len).step_by(most) {
        let reply = link.transfer(Request::Read {
            register,
            len: most.min(len - data.len()) * width(link),
        })?;
        if link.checked && check_crcs(link, register, &reply).any(|holds| !holds) {
            return Err(corrupt("the reply has a wrong CRC"));
        }
        data.extend(reply.iter().step_by(width(link)));
    }
    Ok(data)
}

/// Whether each pair of a reply is a byte and its CRC. The first CRC covers the addressing too.
fn check_crcs(link: &Link, register: u8, reply: &[u8]) -> impl Iterator<Item = bool> {
    let head = [
        link.address.write_byte(),
        register,
        link.address.read_byte(),
    ];
    let pairs = reply.chunks_exact(2).enumerate();
    pairs.map(move |(index, pair)| {
        crc8(&[if index == 0 { &head } else { &[] }, &pair[..1]]) == pair[1]
    })
}

pub fn write(link: &mut Link, first: u8, data: &[u8]) -> Exchanged<()> {
    let most = if link.single_bytes {
        1
    } else {
        fit(link, link.adapter().max_write)?
    };
    for (register, piece) in (first..=u8::MAX).step_by(most).zip(data.chunks(most)) {
        let head = [link.address.write_byte(), register];
        let with_crc = |(index, &byte): (usize, &u8)| {
            [byte, crc8(&[if index == 0 { &head } else { &[] }, &[byte]])]
        };
        let framed: Vec<u8> = if link.checked {
            piece.iter().enumerate().flat_map(with_crc).collect()
        } else {
            piece.to_vec()
        };
        let written = link.transfer(Request::Write {
            register,
            data: &framed,
        });
        link.wait(link.write_pause);
        written?;
    }
    Ok(())
}

/// Finds out whether the chip sends CRCs. Two registers must agree, because plain data looks like a
/// CRC once in 256 reads, and noise can make a CRC look like plain data.
pub fn detect_crc(link: &mut Link, registers: [u8; 2]) -> Exchanged<Detected> {
    let mut words = [0; 2];
    for _ in 0..3 {
        let mut votes = 0;
        for (register, plain) in registers.into_iter().zip(&mut words) {
            let reply = link.transfer(Request::Read { register, len: 4 })?;
            votes += usize::from(check_crcs(link, register, &reply).all(|holds| holds));
            *plain = word(&reply)?;
        }
        match votes {
            0 => break,
            1 => {}
            _ => return Ok(Detected::Framed),
        }
    }
    Ok(Detected::Plain(Some(words)))
}
