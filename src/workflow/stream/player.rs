//! Sending a stream's lines, each exactly once.

use std::time::Duration;

use super::review::{Impact, Review};
use super::{Read, Report};
use crate::bus::{BusAddress, Fault, Request, Wire};
use crate::device::Watch;
use crate::error::{Code, Error, Result};
use crate::formats::flashstream::{Action, Exchange, Framing, ROM_ADDRESS, Step};
use crate::link::{Exchanged, Link, unsupported, word};

pub struct Player<'a> {
    pub report: Report,
    review: &'a Review<'a>,
    watch: Watch,
    /// Where the chip answers, which may be elsewhere than the stream has it.
    address: BusAddress,
    /// Whether its own transfers carry PEC or CRC.
    checked: bool,
    /// Only a monitor has a CRC on plain I2C.
    is_monitor: bool,
    /// The most that the lines sent so far may have done.
    impact: Impact,
    in_rom: bool,
    /// A key may be on the wire until the next code.
    secret: bool,
    /// The code, address or subclass that a line chose last.
    selected: u16,
}

impl<'a> Player<'a> {
    /// Fails if the adapter cannot carry every line, which must not come to light half-way.
    pub fn new(review: &'a Review, link: &Link, is_monitor: bool, watch: Watch) -> Result<Self> {
        let adapter = link.adapter();
        for exchange in review.stream.exchanges() {
            let (len, is_write) = match &exchange.action {
                Action::Write(data) => (data.len(), true),
                Action::Compare(data) => (data.len(), false),
                Action::Read(len) => (*len, false),
            };
            let (reads, writes) = match exchange.framing {
                Framing::I2c => (adapter.max_read, adapter.max_write),
                _ => link.block_limits(),
            };
            let most = if is_write { writes } else { reads };
            let fits = match adapter.wire {
                wire if is_whole(exchange) => wire == Wire::I2c && len <= most,
                _ if usize::from(exchange.register) + len > 0x100 => false,
                wire => wire != Wire::I2c || most > 0,
            };
            if !fits {
                let error = unsupported(format!(
                    "{} cannot carry the {len} bytes of {}:{}",
                    adapter.name, review.stream.origin, exchange.line
                ));
                let hint =
                    "use an adapter that makes long, plain I2C transfers; nothing was written";
                return Err(error.hint(hint).into());
            }
        }
        Ok(Self {
            report: Report::default(),
            review,
            watch,
            address: link.address,
            checked: link.checked,
            is_monitor,
            impact: Impact::None,
            in_rom: false,
            secret: false,
            selected: 0,
        })
    }

    /// Plays the lines before the first that acts on the chip: those that check what it is.
    pub fn checks(&mut self, link: &mut Link) -> Result<()> {
        let acts = |step: &Step| {
            matches!(step, Step::Exchange(exchange)
                if self.review.impact(exchange) > Impact::None || self.review.is_in_rom(exchange))
        };
        let steps = &self.review.stream.steps;
        let end = steps.iter().position(acts).unwrap_or(steps.len());
        self.play_until(end, link)
            .map_err(|error| self.verdict(error))
    }

    pub fn rest(&mut self, link: &mut Link) -> Result<()> {
        self.play_until(self.review.stream.steps.len(), link)
    }

    pub fn has_changed(&self) -> bool {
        self.impact > Impact::Mode
    }

    pub fn finish(self) -> Report {
        let mut lines = self.review.stream.exchanges();
        Report {
            changed: lines.any(|exchange| self.review.impact(exchange) > Impact::Mode),
            ..self.report
        }
    }

    fn play_until(&mut self, end: usize, link: &mut Link) -> Result<()> {
        let steps = &self.review.stream.steps;
        let played = steps[self.report.played..end].iter().try_for_each(|step| {
            let heard = self.watch.step("stream", self.report.played, steps.len());
            // Stopping in ROM mode would leave the pack dead.
            if !self.in_rom {
                heard?;
            }
            match step {
                Step::Wait(ms) => link.wait(Duration::from_millis((*ms).into())),
                Step::Exchange(exchange) => self.exchange(exchange, link)?,
            }
            self.report.played += 1;
            Ok(())
        });
        (link.address, link.checked, link.secret) = (self.address, self.checked, false);
        played
    }

    fn exchange(&mut self, exchange: &Exchange, link: &mut Link) -> Result<()> {
        let (review, line) = (self.review, exchange.line);
        let place = format!("{}:{line}", review.stream.origin);
        link.address = match BusAddress::from_write_byte(exchange.address) {
            address if address == review.address => self.address,
            other => other,
        };
        // TI's streams give the boot ROM no PEC.
        let in_firmware = !review
            .rom
            .is_some_and(|rom| rom.from_start || line > rom.line);
        link.checked =
            self.checked && in_firmware && self.is_monitor == (exchange.framing == Framing::I2c);
        self.secret = review.may_be_secret(exchange) || self.secret && exchange.code.is_none();
        self.selected = match (&exchange.action, exchange.register, exchange.code) {
            (Action::Write(data), 0x3E | 0x77, _) => data.first().map_or(0, |&id| id.into()),
            // A block number or a Control() code leaves the subclass as it is.
            (_, _, Some(code)) if exchange.framing != Framing::I2c => code,
            _ => self.selected,
        };
        let reads_key = review.reads_key(exchange, self.selected);
        link.secret = self.secret || reads_key;
        let is_hidden = reads_key || self.secret && self.is_monitor;
        link.about(format!("play line {line}"));
        let (impact, in_rom) = (self.impact, self.in_rom);
        self.impact = impact.max(review.impact(exchange));
        self.in_rom = review.is_in_rom(exchange);
        let failed = |error: crate::bus::BusError| Error {
            message: format!("{place}: {}", error.message),
            ..error.into()
        };
        match &exchange.action {
            Action::Write(data) => write(link, exchange, data).map_err(|error| {
                // A write that is not acknowledged may take effect, but not where no chip ever was.
                let is_first = review.stream.exchanges().next() == Some(exchange);
                if is_first && error.fault == Fault::Nack && is_absent(link) {
                    (self.impact, self.in_rom) = (impact, in_rom);
                }
                failed(error)
            }),
            Action::Read(len) => {
                let bytes = link
                    .agreed(|link| read(link, exchange, *len))
                    .map_err(failed)?;
                let bytes = show(&bytes, is_hidden);
                self.report.reads.push(Read { line, bytes });
                Ok(())
            }
            Action::Compare(wanted) => {
                let found = link
                    .retry(|link| read(link, exchange, wanted.len()))
                    .map_err(failed)?;
                if found != *wanted {
                    let (found, wanted) = (show(&found, is_hidden), show(wanted, is_hidden));
                    let message =
                        format!("{place}: compare failed: the chip has {found}, not {wanted}");
                    return Err(Error::new(Code::Mismatch, message));
                }
                self.report.compared += 1;
                Ok(())
            }
        }
    }

    /// A failure, with the truth about what it leaves behind. A stream has no way back.
    pub fn verdict(&self, error: Error) -> Error {
        if !self.has_changed() {
            let hint = match error.code {
                Code::Mismatch => Some("the stream may be for another chip or firmware".into()),
                _ => error.hint,
            };
            let message = format!("{}; no setting changed", error.message);
            return Error {
                message,
                hint,
                ..error
            };
        }
        let hint = match (self.in_rom, self.is_monitor) {
            (true, _) => {
                "the chip may still be in ROM mode: keep it powered, do not reset it, and play \
                 the stream again from its first line in ROM mode"
            }
            (_, true) => {
                "the chip may be in CONFIG_UPDATE, where its FETs are off; play the stream again, \
                 or reset the chip to go back to its OTP"
            }
            _ => "the chip may be unsealed too; play the stream again, or apply a dump of the chip",
        };
        let message = format!(
            "{}; the stream stopped half-way, so the chip may be changed, and there is no backup",
            error.message
        );
        Error::new(Code::MayBeChanged, message).hint(hint)
    }
}

fn show(bytes: &[u8], is_hidden: bool) -> String {
    let shown: Vec<String> = bytes.iter().map(|byte| format!("{byte:02X}")).collect();
    match is_hidden {
        true => "(secret)".into(),
        false => shown.join(" "),
    }
}

/// Whether a line has to travel as one transfer. Elsewhere, registers may be reached in pieces.
fn is_whole(exchange: &Exchange) -> bool {
    exchange.framing != Framing::I2c || exchange.address == ROM_ADDRESS
}

fn is_absent(link: &mut Link) -> bool {
    link.about("look for a chip");
    let probe = link.retry(|link| link.smbus_read_word(0x00));
    probe.is_err_and(|error| error.fault == Fault::Nack)
}

fn write(link: &mut Link, exchange: &Exchange, data: &[u8]) -> Exchanged<()> {
    let register = exchange.register;
    match exchange.framing {
        Framing::Word if data.is_empty() => link.smbus_send_byte(register),
        Framing::Word => link.smbus_write_word(register, word(data)?),
        Framing::Block => link.smbus_write_block(register, data),
        Framing::I2c if is_whole(exchange) => {
            link.transfer(Request::Write { register, data }).map(drop)
        }
        Framing::I2c => link.write(register, data),
    }
}

fn read(link: &mut Link, exchange: &Exchange, len: usize) -> Exchanged<Vec<u8>> {
    let register = exchange.register;
    match exchange.framing {
        Framing::Word => Ok(link.smbus_read_word(register)?.to_le_bytes().into()),
        // Room for a longer block than expected, which is then a mismatch and no bus error.
        Framing::Block => link.smbus_read_block(register, len.max(34)),
        Framing::I2c if is_whole(exchange) => link.transfer(Request::Read { register, len }),
        Framing::I2c => link.read(register, len),
    }
}
