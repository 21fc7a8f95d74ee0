//! An SPI write is sent again if the chip's oscillator had stopped, and only then.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use gaugectl::testing::{Bus, Request};

use crate::wired::Wired;

/// `raw` sends this toggle once and does not look at its effect, so only the link can repeat it.
const TOGGLE_FET_EN: &str = "--chip bq769142 --yes raw write sub 0x0022";
const FET_EN: u16 = 1 << 4;

/// What happens to the first frame that would run the toggle.
#[derive(Clone, Copy, PartialEq)]
enum Mishap {
    /// The host is held up until the sleeping chip's oscillator has stopped.
    LateFrame,
    /// The chip takes the frame, but noise turns its reply into all ones.
    AllOnes,
}

/// How often that frame was sent, and whether FET_EN is set afterwards.
fn toggle(crc: &str, mishap: Mishap) -> (usize, bool) {
    let sent = Arc::new(AtomicUsize::new(0));
    let count = sent.clone();
    let mut low_byte = 0;
    let options = format!("wire=spi,crc={crc}");
    let bus = Wired::tapped("bq769142", &options, move |chip, transfer| {
        if let Request::Frame(&[0xBE, byte, ..]) = transfer.request {
            low_byte = byte;
        }
        let runs_toggle =
            low_byte == 0x22 && matches!(transfer.request, Request::Frame([0xBF, ..]));
        if !runs_toggle || count.fetch_add(1, Ordering::Relaxed) > 0 {
            return chip.transfer(transfer);
        }
        if mishap == Mishap::LateFrame {
            chip.wait(Duration::from_millis(50));
        }
        chip.transfer(transfer).map(|reply| vec![0xFF; reply.len()])
    });
    bus.exits(0, TOGGLE_FET_EN);
    let status = bus.handle.inspect().manufacturing_status.unwrap();
    (sent.load(Ordering::Relaxed), status & FET_EN != 0)
}

#[test]
fn a_write_that_meets_a_stopped_oscillator_is_sent_again() {
    for crc in ["on", "off"] {
        assert_eq!(toggle(crc, Mishap::LateFrame), (2, true), "crc={crc}");
    }
}

#[test]
fn a_write_that_only_looks_lost_is_not_sent_again() {
    for crc in ["on", "off"] {
        assert_eq!(toggle(crc, Mishap::AllOnes), (1, true), "crc={crc}");
    }
}
