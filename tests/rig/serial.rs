//! The serial bridges, emulated on a pseudo-terminal with a simulated chip behind them.

use std::io::{self, ErrorKind, Read, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;

use gaugectl::SimulatedPins;
use serialport::{SerialPort, TTYPort};

/// A bridge that is plugged in until this is dropped.
pub struct Bridge {
    /// The `--bus` text.
    pub bus: String,
    unplug: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
    /// The terminal would hang up between two commands if nobody had it open.
    _host_end: TTYPort,
}

impl Bridge {
    /// `chip` is `CHIP[,OPTION...]`, as written after `sim:`.
    pub fn i2cdriver(chip: &str) -> Self {
        Self::plug_in("i2cdriver", chip, i2cdriver)
    }

    pub fn hdq(chip: &str) -> Self {
        Self::plug_in("hdq", &format!("{chip},wire=hdq"), hdq)
    }

    /// A port with nothing wired to it.
    pub fn unwired(kind: &str) -> Self {
        Self::plug_in(kind, "bq769142", |line, _| {
            loop {
                line.byte()?;
            }
        })
    }

    fn plug_in(
        kind: &str,
        chip: &str,
        serve: fn(&mut Line, &SimulatedPins) -> io::Result<()>,
    ) -> Self {
        let pins = SimulatedPins::open(chip).unwrap();
        let (port, host_end) = TTYPort::pair().unwrap();
        let unplug = Arc::new(AtomicBool::new(false));
        let mut line = Line {
            port,
            unplug: unplug.clone(),
        };
        Self {
            bus: format!("{kind}:{}", host_end.name().unwrap()),
            unplug,
            thread: Some(std::thread::spawn(move || drop(serve(&mut line, &pins)))),
            _host_end: host_end,
        }
    }
}

impl Drop for Bridge {
    fn drop(&mut self) {
        self.unplug.store(true, Ordering::Relaxed);
        let outcome = self.thread.take().unwrap().join();
        assert!(
            outcome.is_ok() || std::thread::panicking(),
            "the bridge was misused"
        );
    }
}

struct Line {
    port: TTYPort,
    unplug: Arc<AtomicBool>,
}

impl Line {
    fn byte(&mut self) -> io::Result<u8> {
        let mut byte = [0];
        while !self.unplug.load(Ordering::Relaxed) {
            match self.port.read_exact(&mut byte) {
                Err(error) if error.kind() == ErrorKind::TimedOut => {}
                outcome => return outcome.map(|()| byte[0]),
            }
        }
        Err(ErrorKind::BrokenPipe.into())
    }

    /// The rate that the host has set: both ends of a pseudo-terminal share their settings.
    fn baud(&self) -> u32 {
        self.port.baud_rate().unwrap()
    }
}

/// What has passed on the I2C bus since the last stop.
#[derive(Default)]
struct Transaction {
    address: u8,
    written: Vec<u8>,
    /// The chip has already been given `written`.
    delivered: bool,
    /// What the chip has sent, and how much of that the host has taken.
    sent: Vec<u8>,
    taken: usize,
}

/// The bridge works byte by byte and the simulated chip by whole transfers, so an acknowledge is
/// found by a transfer of no bytes, and a write is delivered as soon as it is known to be whole.
fn i2cdriver(line: &mut Line, pins: &SimulatedPins) -> io::Result<()> {
    let status = |acknowledged: bool| vec![b'0' + u8::from(acknowledged)];
    let mut now = Transaction::default();
    loop {
        let command = line.byte()?;
        assert_eq!(line.baud(), 1_000_000);
        let len = usize::from(command & 0x3F) + 1;
        let reply = match command {
            b'@' | b'1' | b'4' => vec![],
            b'e' => vec![line.byte()?],
            b'x' => vec![b'3'],
            b's' => {
                let byte = line.byte()?;
                now.address = byte >> 1;
                if byte & 1 == 1 {
                    now.delivered = true;
                    // A smart battery moves on to its next block with every read.
                    let ahead = if now.address == 0x0B { 64 } else { 0 };
                    let sent = pins.read(now.address, &now.written, ahead);
                    status(sent.map(|sent| now.sent = sent).is_some())
                } else {
                    assert!(now.written.is_empty(), "a transfer with no stop");
                    status(pins.write(now.address, &[]).is_some())
                }
            }
            0xC0.. => {
                for _ in 0..len {
                    now.written.push(line.byte()?);
                }
                now.delivered = now.written.len() > 1 && len < 64;
                status(!now.delivered || pins.write(now.address, &now.written).is_some())
            }
            b'a' | 0x80..=0xBF => {
                let len = if command == b'a' {
                    line.byte()?.into()
                } else {
                    len
                };
                now.taken += len;
                if now.sent.len() < now.taken {
                    let sent = pins.read(now.address, &now.written, now.taken);
                    now.sent = sent.unwrap_or_else(|| vec![0xFF; now.taken]);
                }
                now.sent[now.taken - len..now.taken].to_vec()
            }
            b'p' => {
                let ended = std::mem::take(&mut now);
                if !ended.delivered && !ended.written.is_empty() {
                    pins.write(ended.address, &ended.written);
                }
                vec![]
            }
            other => panic!("the I2CDriver has no command {other:#04x}"),
        };
        line.port.write_all(&reply)?;
    }
}

/// Judges each UART byte as the chip would, by how long it holds the line low.
fn hdq(line: &mut Line, pins: &SimulatedPins) -> io::Result<()> {
    let (mut bits, mut count) = (0u16, None::<u16>);
    loop {
        let pulse = line.byte()?;
        let low_microseconds = (1 + pulse.trailing_zeros()) * 1_000_000 / line.baud();
        let mut heard = vec![pulse];
        (bits, count) = match (low_microseconds, count) {
            (250..=500, _) => (0, Some(0)),
            (1..=50, Some(count)) => (bits | 1 << count, Some(count + 1)),
            (86..=145, Some(count)) => (bits, Some(count + 1)),
            _ => panic!("a pulse of {low_microseconds} µs after {count:?} bits"),
        };
        let [command, data] = bits.to_le_bytes();
        match count {
            Some(8) if command < 0x80 => {
                if let Some(byte) = pins.hdq_read(command) {
                    heard.extend((0..8).map(|bit| if byte >> bit & 1 == 1 { 0xFC } else { 0x80 }));
                }
                count = None;
            }
            Some(16) => {
                pins.hdq_write(command & 0x7F, data);
                count = None;
            }
            _ => {}
        }
        line.port.write_all(&heard)?;
    }
}
