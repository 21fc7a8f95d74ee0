//! Commands through ManufacturerAccess, and data flash in pages (SLUU313A B.28, B.29 and C.1).

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::device::family::driver::{
    Answer, BLOCK, Driver, WriteUnit, page_number, page_of, page_of_group, patch,
    security_from_flags,
};
use crate::device::family::gauge::smbus::{fetch_sbs, fetch_word};
use crate::link::{Exchanged, Link, unsupported};
use crate::profile::{Address, Family, Memory, Security, Source, Span, Version};

const MANUFACTURER_ACCESS: u8 = 0x00;
pub const SUBCLASS: u8 = 0x77;
pub const FIRST_PAGE: u8 = 0x78;

const DEVICE_TYPE: u16 = 0x0001;
const FIRMWARE_VERSION: u16 = 0x0002;
const DF_CHECKSUM: u16 = 0x0004;
const OPERATION_STATUS: u16 = 0x0054;

/// The extended commands, which the manual offers through ManufacturerAccess only to a sealed chip.
const EXTENDED: RangeInclusive<u16> = 0x0046..=0x0072;

const CHECKSUM_TIME: Duration = Duration::from_millis(50);
const SELECT_TIME: Duration = Duration::from_millis(1);
/// No time is documented, and short ones have failed on real packs.
const FLASH_TIME: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct SubclassPagesDriver {
    /// It was not sealed when last asked.
    is_open: bool,
}

/// The device type, asked once. Every SMBus family takes this without harm.
pub fn device_type(link: &mut Link) -> Exchanged<u16> {
    query(link.about("read the device type"), DEVICE_TYPE)
}

pub fn identify(link: &mut Link) -> Exchanged<Answer> {
    let device = link.agreed(device_type)?;
    let firmware = Version(
        link.about("read the firmware version")
            .agreed(|link| query(link, FIRMWARE_VERSION))?,
    );
    Ok(Answer {
        family: Family::SubclassPages,
        device,
        firmware,
        build: None,
    })
}

/// Nothing in the reply says what it answers: after a lost request it is the previous result.
fn query(link: &mut Link, code: u16) -> Exchanged<u16> {
    request(link, code)?;
    link.smbus_read_word(MANUFACTURER_ACCESS)
}

fn request(link: &mut Link, code: u16) -> Exchanged<()> {
    link.smbus_write_word(MANUFACTURER_ACCESS, code)?;
    if code == DF_CHECKSUM {
        link.wait(CHECKSUM_TIME);
    }
    Ok(())
}

/// The selection cannot be read back, and a lost one would put a page into another subclass.
fn select(link: &mut Link, page: Span) -> Exchanged<()> {
    for _ in 0..2 {
        link.smbus_write_word(SUBCLASS, page.first.subclass().into())?;
    }
    link.wait(SELECT_TIME);
    Ok(())
}

impl Driver for SubclassPagesDriver {
    fn security(&mut self, link: &mut Link) -> Exchanged<Security> {
        // Only the two security flags must agree between the reads; the others may change.
        let security = link.about("read OperationStatus").agreed(|link| {
            // A sealed chip may answer the direct command with old data (TI E2E thread 121975),
            // and an open chip may do the same through ManufacturerAccess.
            match query(link, OPERATION_STATUS).and_then(security_from_flags) {
                Ok(Security::Sealed) => Ok(Security::Sealed),
                _ => (link.smbus_read_word(OPERATION_STATUS as u8)).and_then(security_from_flags),
            }
        })?;
        self.is_open = security > Security::Sealed;
        Ok(security)
    }

    fn fetch(&mut self, link: &mut Link, source: Source, _len: usize) -> Exchanged<Vec<u8>> {
        match source {
            Source::Command(command) => fetch_sbs(link, command, false),
            Source::Block(command) => fetch_sbs(link, command, true),
            Source::Sub(code) => link.retry(|link| {
                if self.is_open
                    && EXTENDED.contains(&code)
                    && let Ok(word) = link.smbus_read_word(code as u8)
                {
                    return Ok(word.to_le_bytes().to_vec());
                }
                request(link, code)?;
                Ok(query(link, code)?.to_le_bytes().to_vec())
            }),
        }
    }

    fn send(&mut self, link: &mut Link, code: u16, data: &[u8]) -> Exchanged<()> {
        match data {
            [] => link.smbus_write_word(MANUFACTURER_ACCESS, code),
            _ => Err(unsupported("on this family a command carries no data")),
        }
    }

    fn read_reply(&mut self, link: &mut Link, _code: u16) -> Exchanged<Vec<u8>> {
        fetch_word(link, MANUFACTURER_ACCESS)
    }

    fn redetect_framing(&self, _link: &mut Link) -> Exchanged<()> {
        Ok(())
    }

    fn block_for(&self, address: Address, _previous: Option<Span>) -> Span {
        page_of(address)
    }

    fn read_block(
        &mut self,
        link: &mut Link,
        page: Span,
        previous: Option<Span>,
    ) -> Exchanged<Vec<u8>> {
        let mut selected =
            previous.is_some_and(|before| before.first.subclass() == page.first.subclass());
        let exchange = |link: &mut Link| {
            if !std::mem::take(&mut selected) {
                select(link, page)?;
            }
            link.smbus_read_block(FIRST_PAGE + page_number(page), BLOCK)
        };
        if link.checked {
            link.retry(exchange)
        } else {
            link.agreed(exchange)
        }
    }

    fn write_unit(&self, _link: &Link) -> WriteUnit {
        WriteUnit::Page
    }

    fn write_block(&mut self, link: &mut Link, bytes: &Memory) -> Exchanged<()> {
        // Pages hold undocumented bytes, and the last page is short. So the page is read first, and
        // written back with the same length.
        let page = page_of_group(bytes)?;
        let mut content = self.read_block(link, page, None)?;
        patch(page, &mut content, bytes)?;
        link.retry(|link| {
            select(link, page)?;
            let sent = link.smbus_write_block(FIRST_PAGE + page_number(page), &content);
            link.wait(FLASH_TIME);
            sent
        })
    }
}
