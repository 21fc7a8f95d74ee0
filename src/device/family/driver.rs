//! The exchanges that each protocol family has to provide, and the parts that drivers share.

use crate::link::{Exchanged, Link, corrupt, unsupported};
use crate::profile::{Address, Family, Memory, Security, Source, Span, Version};

/// The bytes in a transfer buffer, flash block or page, on every family.
pub const BLOCK: usize = 32;

/// The conversation with a chip of one family. Reads retry by themselves; [`Driver::send`] never does.
pub trait Driver: Send {
    fn security(&mut self, link: &mut Link) -> Exchanged<Security>;

    /// The reply to a command, of which the caller needs `len` bytes.
    fn fetch(&mut self, link: &mut Link, source: Source, len: usize) -> Exchanged<Vec<u8>>;

    /// The latest reply to the code that was fetched last, if it can be had without asking again.
    fn fetch_again(&mut self, link: &mut Link, code: u16) -> Exchanged<Vec<u8>> {
        self.fetch(link, Source::Sub(code), BLOCK)
    }

    /// Sends a subcommand, ManufacturerAccess or Control code with its data, exactly once.
    fn send(&mut self, link: &mut Link, code: u16, data: &[u8]) -> Exchanged<()>;

    /// The block to read for `address`. `previous` is the one just read, with nothing in between.
    fn block_for(&self, address: Address, previous: Option<Span>) -> Span;

    /// The bytes of a block, fewer where a subclass ends. Without `previous` it is selected afresh.
    fn read_block(
        &mut self,
        link: &mut Link,
        block: Span,
        previous: Option<Span>,
    ) -> Exchanged<Vec<u8>>;

    /// How bytes are grouped into writes.
    fn write_unit(&self, link: &Link) -> WriteUnit;

    /// Writes one group and gives the chip its time. Only a read-back says whether it took.
    fn write_block(&mut self, link: &mut Link, bytes: &Memory) -> Exchanged<()>;

    /// The reply to a code that [`Driver::send`] has sent, in one try.
    fn read_reply(&mut self, link: &mut Link, code: u16) -> Exchanged<Vec<u8>>;

    /// Finds the chip's framing again, if a reset can change it.
    fn redetect_framing(&self, link: &mut Link) -> Exchanged<()>;
}

/// What one write can carry.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum WriteUnit {
    /// An unbroken run of at most so many bytes.
    Run(usize),
    /// Any bytes of one page; the driver reads the rest and writes it back.
    Page,
}

/// What a chip says that it is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Answer {
    pub family: Family,
    pub device: u16,
    pub firmware: Version,
    pub build: Option<u16>,
}

impl Answer {
    /// From DeviceType and FirmwareVersion. The manuals leave it open, but on real chips the
    /// first is little-endian and the fields of the second are big-endian.
    pub fn from_replies(family: Family, device: u16, version: &[u8]) -> Exchanged<Self> {
        let &[_, _, major, minor, build_high, build_low, ..] = version else {
            return Err(corrupt("the firmware version is too short"));
        };
        // The build is in binary-coded decimal.
        let build = format!("{build_high:02x}{build_low:02x}").parse().ok();
        Ok(Self {
            family,
            device,
            firmware: Version(u16::from_be_bytes([major, minor])),
            build,
        })
    }
}

/// The two-bit SEC field, as in SLUUCF2C 8.1. The bq40z60's manual swaps 01 and 10, but on every
/// real chip 01 is full access.
pub fn security_from_field(status: u16) -> Exchanged<Security> {
    match status >> 8 & 3 {
        1 => Ok(Security::FullAccess),
        2 => Ok(Security::Unsealed),
        3 => Ok(Security::Sealed),
        _ => Err(corrupt("the chip has not finished starting")),
    }
}

/// The flags SS, which is set while the chip is sealed, and FAS, which is clear in full access.
pub fn security_from_flags(status: u16) -> Exchanged<Security> {
    match (status & 1 << 13 != 0, status & 1 << 14 != 0) {
        _ if status == u16::MAX => Err(corrupt("the reply is all ones")),
        (true, _) => Ok(Security::Sealed),
        (false, true) => Ok(Security::Unsealed),
        (false, false) => Ok(Security::FullAccess),
    }
}

/// The page of a subclass that holds `address`.
pub fn page_of(address: Address) -> Span {
    Span::new(Address(address.0 & !(BLOCK as u16 - 1)), BLOCK)
}

/// The number of a page within its subclass.
pub fn page_number(page: Span) -> u8 {
    page.first.offset() / BLOCK as u8
}

/// The page that a group of bytes lies in.
pub fn page_of_group(bytes: &Memory) -> Exchanged<Span> {
    bytes
        .iter()
        .next()
        .map(|(address, _)| page_of(address))
        .ok_or_else(|| unsupported("there is nothing to write"))
}

/// Lays `bytes` over a page that was just read.
pub fn patch(page: Span, content: &mut [u8], bytes: &Memory) -> Exchanged<()> {
    for (address, byte) in bytes.iter() {
        let slot = address
            .0
            .checked_sub(page.first.0)
            .and_then(|index| content.get_mut(usize::from(index)));
        *slot.ok_or_else(|| corrupt("the page is shorter than the profile says"))? = byte;
    }
    Ok(())
}
