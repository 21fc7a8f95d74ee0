//! The five i2c-dev calls that we make, laid out as in `<linux/i2c-dev.h>`.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::ptr;

use libc::{c_int, c_ulong, c_void};

use crate::bus::BusAddress;

const I2C_SLAVE: u16 = 0x0703;
const I2C_FUNCS: u16 = 0x0705;
const I2C_RDWR: u16 = 0x0707;
const I2C_PEC: u16 = 0x0708;
const I2C_SMBUS: u16 = 0x0720;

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

/// All that an adapter can do.
#[derive(Clone, Copy)]
pub struct Functions(pub c_ulong);

impl Functions {
    pub fn has(self, function: Function) -> bool {
        self.0 & function as c_ulong != 0
    }
}

/// The kinds of `I2C_SMBUS` transaction.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Size {
    Command = 1,
    Byte = 2,
    Word = 3,
    Block = 5,
    I2cBlock = 8,
}

#[repr(C)]
struct Message {
    address: u16,
    flags: u16,
    len: u16,
    buffer: *mut u8,
}

#[repr(C)]
struct Messages {
    first: *mut Message,
    count: u32,
}

/// `union i2c_smbus_data`: a byte, a native word, or a count and a block.
#[repr(C, align(2))]
struct Data([u8; MAX_BLOCK + 2]);

#[repr(C)]
struct Transaction {
    is_read: u8,
    command: u8,
    size: u32,
    data: *mut Data,
}

/// # Safety
/// `argument` must be what `request` takes, and all that it points to must be valid for the call.
unsafe fn ioctl(file: &File, request: u16, argument: *mut c_void) -> io::Result<c_int> {
    // SAFETY: the descriptor is open, and the caller answers for the argument.
    match unsafe { libc::ioctl(file.as_raw_fd(), request.into(), argument) } {
        ..0 => Err(io::Error::last_os_error()),
        result => Ok(result),
    }
}

pub fn functions(file: &File) -> io::Result<Functions> {
    let mut bits: c_ulong = 0;
    // SAFETY: I2C_FUNCS fills one unsigned long.
    unsafe { ioctl(file, I2C_FUNCS, (&raw mut bits).cast()) }?;
    Ok(Functions(bits))
}

/// Aims SMBus calls at `address`. Fails with `EBUSY` if a kernel driver has that address.
pub fn select(file: &File, address: BusAddress) -> io::Result<()> {
    let address = ptr::without_provenance_mut(address.get().into());
    // SAFETY: I2C_SLAVE takes its argument by value.
    unsafe { ioctl(file, I2C_SLAVE, address) }.map(drop)
}

pub fn set_pec(file: &File, on: bool) -> io::Result<()> {
    // SAFETY: I2C_PEC takes its argument by value.
    unsafe { ioctl(file, I2C_PEC, ptr::without_provenance_mut(on.into())) }.map(drop)
}

/// Writes `out` and then, after a repeated start, reads `len` bytes, if that is not 0.
pub fn write_read(
    file: &File,
    address: BusAddress,
    mut out: Vec<u8>,
    len: usize,
) -> io::Result<Vec<u8>> {
    let mut reply = vec![0; len];
    let message = |is_read: bool, buffer: &mut [u8]| -> io::Result<Message> {
        Ok(Message {
            address: address.get().into(),
            flags: is_read.into(),
            len: u16::try_from(buffer.len()).map_err(|_| errno(libc::EINVAL))?,
            buffer: buffer.as_mut_ptr(),
        })
    };
    let mut list = [message(false, &mut out)?, message(true, &mut reply)?];
    let count: u8 = if len == 0 { 1 } else { 2 };
    let mut messages = Messages {
        first: list.as_mut_ptr(),
        count: count.into(),
    };
    // SAFETY: each message points to a live buffer of the length that it states.
    let done = unsafe { ioctl(file, I2C_RDWR, (&raw mut messages).cast()) }?;
    // Some drivers report a missing acknowledge only as fewer messages done.
    if done < count.into() {
        return Err(errno(libc::EIO));
    }
    Ok(reply)
}

/// Sends a command and `bytes` in wire order, without count or PEC.
pub fn smbus_write(file: &File, command: u8, size: Size, bytes: &[u8]) -> io::Result<Vec<u8>> {
    let mut data = Data([0; MAX_BLOCK + 2]);
    match (size, bytes) {
        (Size::Command, []) => {}
        (Size::Byte, &[byte]) => data.0[0] = byte,
        (Size::Word, &[low, high]) => {
            data.0[..2].copy_from_slice(&u16::from_le_bytes([low, high]).to_ne_bytes());
        }
        (Size::Block | Size::I2cBlock, _) if bytes.len() <= MAX_BLOCK => {
            data.0[0] = bytes.len() as u8;
            data.0[1..=bytes.len()].copy_from_slice(bytes);
        }
        _ => return Err(errno(libc::EINVAL)),
    }
    smbus(file, false, command, size, &mut data).map(|()| Vec::new())
}

/// Reads bytes in wire order, without count or PEC. Only an I2C block needs `len`.
pub fn smbus_read(file: &File, command: u8, size: Size, len: usize) -> io::Result<Vec<u8>> {
    let mut data = Data([0; MAX_BLOCK + 2]);
    if size == Size::I2cBlock {
        data.0[0] = u8::try_from(len).map_err(|_| errno(libc::EINVAL))?;
    }
    smbus(file, true, command, size, &mut data)?;
    let [first, second, ..] = data.0;
    let count = usize::from(first);
    match size {
        Size::Byte => Ok(vec![first]),
        Size::Word => Ok(u16::from_ne_bytes([first, second]).to_le_bytes().to_vec()),
        // Not every driver checks the count that the chip sent.
        Size::Block if count <= MAX_BLOCK => Ok(data.0[1..=count].to_vec()),
        Size::I2cBlock if count <= MAX_BLOCK && count == len => Ok(data.0[1..=count].to_vec()),
        _ => Err(errno(libc::EPROTO)),
    }
}

fn smbus(file: &File, is_read: bool, command: u8, size: Size, data: &mut Data) -> io::Result<()> {
    let mut transaction = Transaction {
        is_read: is_read.into(),
        command,
        size: size as u32,
        data,
    };
    // SAFETY: `data` is as large and as aligned as the kernel's union.
    unsafe { ioctl(file, I2C_SMBUS, (&raw mut transaction).cast()) }.map(drop)
}

fn errno(code: c_int) -> io::Error {
    io::Error::from_raw_os_error(code)
}
