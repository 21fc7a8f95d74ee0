//! The two i2c-dev calls that the `i2cdev` crate cannot make for us. The numbers and layouts are
//! those of `<linux/i2c-dev.h>` and `<linux/i2c.h>`.

#![allow(unsafe_code, reason = "`i2cdev` cannot make these two ioctls")]

use std::io;
use std::os::fd::AsRawFd;

use libc::c_ulong;

const I2C_FUNCS: u16 = 0x0705;
const I2C_SMBUS: u16 = 0x0720;
const I2C_SMBUS_READ: u8 = 1;
const I2C_SMBUS_BLOCK_DATA: u32 = 5;

/// The most bytes in one plain message.
pub const MAX_MESSAGE: usize = 8192;
/// The most data bytes in an SMBus or I2C block.
pub const MAX_BLOCK: usize = 32;

/// Something that an adapter can do, as its bit in `I2C_FUNCS`.
#[derive(Clone, Copy)]
pub enum Function {
    PlainI2c = 0x1,
    Pec = 0x8,
    ReadByte = 0x8_0000,
    WriteByte = 0x10_0000,
    ReadWord = 0x20_0000,
    WriteWord = 0x40_0000,
    ReadBlock = 0x100_0000,
    WriteBlock = 0x200_0000,
    ReadI2cBlock = 0x400_0000,
    WriteI2cBlock = 0x800_0000,
}

#[derive(Clone, Copy)]
pub struct Functions(pub c_ulong);

impl Functions {
    pub fn has(self, function: Function) -> bool {
        self.0 & function as c_ulong != 0
    }
}

/// Asks the adapter what it can do. `i2cdev` has no call for this.
pub fn functions(node: &impl AsRawFd) -> io::Result<Functions> {
    let mut bits: c_ulong = 0;
    // SAFETY: I2C_FUNCS writes one unsigned long, and `bits` is one.
    if unsafe { libc::ioctl(node.as_raw_fd(), I2C_FUNCS.into(), &raw mut bits) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(Functions(bits))
}

/// `union i2c_smbus_data`, used as a count and a block.
#[repr(C, align(2))]
struct Block([u8; MAX_BLOCK + 2]);

/// `struct i2c_smbus_ioctl_data`.
#[repr(C)]
struct Transaction {
    read_write: u8,
    command: u8,
    size: u32,
    data: *mut Block,
}

/// Reads an SMBus block, and returns it without its count and PEC.
///
/// Not every kernel driver checks the count that the chip sent. `i2cdev` uses the count as an
/// index, so a count such as 0xFF from a noisy bus would make it panic.
pub fn read_block(node: &impl AsRawFd, command: u8) -> io::Result<Vec<u8>> {
    let mut block = Block([0; MAX_BLOCK + 2]);
    let mut transaction = Transaction {
        read_write: I2C_SMBUS_READ,
        command,
        size: I2C_SMBUS_BLOCK_DATA,
        data: &raw mut block,
    };
    // SAFETY: both values have the kernel's layout, and they live until the call returns.
    if unsafe { libc::ioctl(node.as_raw_fd(), I2C_SMBUS.into(), &raw mut transaction) } < 0 {
        return Err(io::Error::last_os_error());
    }
    match usize::from(block.0[0]) {
        count @ ..=MAX_BLOCK => Ok(block.0[1..=count].to_vec()),
        _ => Err(io::Error::from_raw_os_error(libc::EPROTO)),
    }
}
