//! What each protocol family has to provide.

pub mod block_access;
pub mod control_block;
pub mod subclass_pages;
pub mod subcommand;

use crate::link::{Exchanged, Link, corrupt, unsupported};
use crate::profile::{Address, Chip, Family, Memory, Security, Source, Span, Version};
use block_access::BlockAccess;
use control_block::ControlBlock;
use subclass_pages::SubclassPages;
use subcommand::Subcommand;

/// The bytes in a transfer buffer, flash block or page, on every family.
pub const BLOCK: usize = 32;

/// One protocol family. Reads retry by themselves; [`Driver::send`] never does.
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
    fn grain(&self, link: &Link) -> Grain;

    /// Writes one group and gives the chip its time. Only a read-back says whether it took.
    fn write_block(&mut self, link: &mut Link, bytes: &Memory) -> Exchanged<()>;

    /// The state of the mode that writes need, on a family that has one.
    fn update_mode(&mut self, _link: &mut Link) -> Exchanged<Option<UpdateMode>> {
        Ok(None)
    }

    /// Enters or leaves that mode; `false` if the chip would not.
    fn set_updating(&mut self, _link: &mut Link, _updating: bool) -> Exchanged<bool> {
        Ok(true)
    }
}

/// What one write can carry.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Grain {
    /// An unbroken run of at most so many bytes.
    Run(usize),
    /// Any bytes of one page; the driver reads the rest and writes it back.
    Page,
}

/// Where a chip stands with CONFIG_UPDATE.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum UpdateMode {
    Inside,
    Outside,
    /// Outside, and reset since it was last inside, so RAM holds what OTP does.
    AfterReset,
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

pub fn for_chip(chip: &Chip) -> Box<dyn Driver> {
    match chip.family {
        Family::Subcommand => Box::new(Subcommand::default()),
        Family::BlockAccess => Box::new(BlockAccess::new(chip.memory)),
        Family::SubclassPages => Box::<SubclassPages>::default(),
        Family::ControlBlock => Box::new(ControlBlock::default()),
    }
}

/// The two-bit SEC field. Against the bq40z60's manual, 01 is full access on every real chip.
pub fn security_from_field(status: u16) -> Exchanged<Security> {
    match status >> 8 & 3 {
        1 => Ok(Security::FullAccess),
        2 => Ok(Security::Unsealed),
        3 => Ok(Security::Sealed),
        _ => Err(corrupt("the chip has not finished starting")),
    }
}

/// The SS and FAS flags, each of which is set while its door is shut.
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

/// An SBS word or block, for the two SMBus families.
pub fn fetch_sbs(link: &mut Link, command: u8, is_block: bool) -> Exchanged<Vec<u8>> {
    link.retry(|link| match is_block {
        true => link.smbus_read_block(command, BLOCK + 2),
        false => Ok(link.smbus_read_word(command)?.to_le_bytes().to_vec()),
    })
}
