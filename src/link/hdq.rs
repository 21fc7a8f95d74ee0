//! Registers over HDQ, which moves one byte at a time and has no check of its own.

use super::{Exchanged, Link, corrupt};
use crate::bus::Request;

pub fn read(link: &mut Link, register: u8) -> Exchanged<u8> {
    link.transfer(Request::Read { register, len: 1 })?
        .pop()
        .ok_or_else(|| corrupt("the reply is empty"))
}

pub fn write(link: &mut Link, register: u8, byte: u8) -> Exchanged<()> {
    link.transfer(Request::Write {
        register,
        data: &[byte],
    })
    .map(drop)
}
