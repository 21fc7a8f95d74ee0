//! Reference values from meters: SCPI over TCP or a serial port, or a program's output.

use std::collections::HashMap;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use indexmap::IndexMap;

use super::exec::Call;
use super::lock;
use crate::device::Watch;
use crate::error::{Code, Error, Result};
use crate::formats::recipe::{CHANNEL, Instrument, Port, Reach};
use crate::formats::template::{Template, Values};
use crate::profile::{Quantity, Unit, significant};

/// How long one read blocks, and so how soon Ctrl-C is heard.
const SLICE: Duration = Duration::from_millis(50);
const LONGEST_REPLY: usize = 16 << 10;
/// SCPI gives 9.9E37 for an overload and 9.91E37 for no number.
const OVERLOAD: f64 = 9e37;

trait Stream: Read + Write + Send {
    /// Throws away what has come and not been read.
    fn discard_input(&mut self) -> io::Result<()>;
}

impl Stream for TcpStream {
    fn discard_input(&mut self) -> io::Result<()> {
        self.set_nonblocking(true)?;
        // It ends with the error that says that nothing more is there.
        let _ = io::copy(&mut Read::take(&*self, 1 << 20), &mut io::sink());
        self.set_nonblocking(false)
    }
}

impl Stream for Box<dyn serialport::SerialPort> {
    fn discard_input(&mut self) -> io::Result<()> {
        Ok(self.clear(serialport::ClearBuffer::Input)?)
    }
}

/// The conversation with one meter. Its lock keeps fixtures from interleaving.
#[derive(Default)]
struct Connection {
    stream: Option<Box<dyn Stream>>,
    /// A query went unanswered, and its reply may yet come.
    owes_reply: bool,
}

/// The instruments of a recipe.
pub struct Instruments {
    folder: PathBuf,
    by_name: IndexMap<String, (Instrument, Arc<Mutex<Connection>>)>,
}

impl Instruments {
    /// Touches none of them. Those that are one meter share its connection.
    pub fn new(instruments: IndexMap<String, Instrument>, folder: &Path) -> Self {
        let mut meters: HashMap<String, Arc<Mutex<Connection>>> = HashMap::new();
        let connect = |(name, instrument): (String, Instrument)| {
            let meter = match &instrument.reach {
                Reach::Scpi { port, .. } => place(port),
                Reach::Program(words) => words.first().map_or("", Template::text),
            };
            let connection = meters.entry(meter.into()).or_default().clone();
            (name, (instrument, connection))
        };
        Self {
            folder: folder.into(),
            by_name: instruments.into_iter().map(connect).collect(),
        }
    }

    pub fn get(&self, name: &str) -> Option<&Instrument> {
        self.by_name.get(name).map(|(instrument, _)| instrument)
    }

    /// Opens every port, so that a missing meter fails no unit.
    pub fn connect(&self) -> Result<()> {
        for (name, (instrument, connection)) in &self.by_name {
            if let Reach::Scpi { port, .. } = &instrument.reach {
                let opened = lock(connection).open(port, instrument.timeout).map(drop);
                opened.map_err(|cause| silent(name, port, &cause))?;
            }
        }
        Ok(())
    }

    /// A reading for the fixture with this index, such as `3.7001V`, or several split by commas.
    pub fn read(
        &self,
        name: &str,
        fixture: usize,
        values: &Values,
        watch: &Watch,
    ) -> Result<String> {
        let (instrument, connection) = (self.by_name.get(name))
            .ok_or_else(|| Error::usage(format!("there is no instrument {name}")))?;
        let mut values = values.clone();
        values.extend((instrument.channels.get(fixture)).map(|c| (CHANNEL.to_owned(), c.clone())));
        let mut connection = lock(connection);
        watch.check()?;
        let reply = match &instrument.reach {
            Reach::Program(words) => Call {
                words: &Template::fill_all(words, &values),
                folder: &self.folder,
                values: &values,
                timeout: instrument.timeout,
            }
            .run(watch)?,
            Reach::Scpi { port, setup, query } => {
                let lines = setup.iter().chain([query]);
                let request: String = lines.map(|line| line.fill(&values) + "\n").collect();
                let reply = connection.ask(port, &request, instrument.timeout, watch);
                watch.check()?;
                reply.map_err(|cause| silent(name, port, &cause))?
            }
        };
        readings(&reply, &instrument.unit, instrument.scale).map_err(|why| {
            Error::new(
                Code::BadReply,
                format!(
                    "the instrument {name} gave {:.80}, {why}",
                    format!("{reply:?}")
                ),
            )
        })
    }
}

fn place(port: &Port) -> &str {
    match port {
        Port::Tcp(place) | Port::Serial { path: place, .. } => place,
    }
}

fn silent(name: &str, port: &Port, cause: &io::Error) -> Error {
    let message = format!(
        "cannot read the instrument {name} at {}: {cause}",
        place(port)
    );
    Error::new(Code::NoAnswer, message)
        .hint("check that it is on and connected, and its `query` and `timeout` in the recipe")
}

impl Connection {
    fn open(&mut self, port: &Port, timeout: Duration) -> io::Result<&mut Box<dyn Stream>> {
        let stream = match (self.stream.take(), port) {
            (Some(stream), _) => stream,
            (None, Port::Serial { path, baud }) => {
                Box::new(serialport::new(path, *baud).timeout(SLICE).open()?)
            }
            (None, Port::Tcp(host)) => {
                let mut stream = Err(ErrorKind::NotFound.into());
                for address in host.to_socket_addrs()? {
                    stream = stream.or_else(|_| TcpStream::connect_timeout(&address, timeout));
                }
                let stream = stream?;
                stream.set_nodelay(true)?;
                stream.set_write_timeout(Some(timeout))?;
                stream.set_read_timeout(Some(SLICE))?;
                Box::new(stream)
            }
        };
        Ok(self.stream.insert(stream))
    }

    fn ask(
        &mut self,
        port: &Port,
        request: &str,
        timeout: Duration,
        watch: &Watch,
    ) -> io::Result<String> {
        match self.exchange(port, request, timeout, watch) {
            // Meters hang up on a connection that has been idle.
            Err(cause) if cause.kind() != ErrorKind::TimedOut => {
                self.exchange(port, request, timeout, watch)
            }
            reply => reply,
        }
    }

    /// A late or surplus reply must never pass for the next fixture's reading.
    fn exchange(
        &mut self,
        port: &Port,
        request: &str,
        timeout: Duration,
        watch: &Watch,
    ) -> io::Result<String> {
        let is_serial = matches!(port, Port::Serial { .. });
        let owes_reply = std::mem::take(&mut self.owes_reply);
        let reply = self.open(port, timeout).and_then(|stream| {
            if owes_reply {
                let _ = read_line(stream, timeout, watch);
            }
            stream.discard_input()?;
            stream.write_all(request.as_bytes())?;
            read_line(stream, timeout, watch)
        });
        match &reply {
            // Unlike a socket, a serial line cannot be swapped for a clean one.
            Err(cause) if is_serial && cause.kind() == ErrorKind::TimedOut => {
                self.owes_reply = true
            }
            Err(_) => self.stream = None,
            Ok(_) => {}
        }
        reply
    }
}

fn read_line(stream: &mut impl Read, timeout: Duration, watch: &Watch) -> io::Result<String> {
    use ErrorKind::{Interrupted, TimedOut, WouldBlock};
    let (start, mut line, mut byte) = (Instant::now(), Vec::new(), [0]);
    while start.elapsed() < timeout && watch.check().is_ok() && line.len() < LONGEST_REPLY {
        match (stream.read(&mut byte), byte) {
            (Ok(0), _) => return Err(io::Error::other("it hung up")),
            (Ok(_), [b'\r' | b'\n']) if line.is_empty() => {}
            (Ok(_), [b'\r' | b'\n']) => return Ok(String::from_utf8_lossy(&line).into_owned()),
            (Ok(_), [byte]) => line.push(byte),
            (Err(cause), _) if matches!(cause.kind(), TimedOut | WouldBlock | Interrupted) => {}
            (Err(cause), _) => return Err(cause),
        }
    }
    Err(io::Error::new(
        TimedOut,
        format!("no whole reply came within {timeout:?}"),
    ))
}

/// Each number of a reply, with its unit.
fn readings(reply: &str, unit: &Unit, scale: f64) -> std::result::Result<String, String> {
    let one = |text: &str| {
        let text = text.trim().trim_end_matches("DC");
        let quantity: Quantity = text.parse().map_err(|_| "which is no number")?;
        let value = if quantity.unit.is_none() {
            quantity.value
        } else {
            quantity
                .to(unit)
                .map_err(|_| format!("which is not in {unit}"))?
        };
        if value.abs() < OVERLOAD {
            Ok(format!("{}{unit}", significant(value * scale, 9)))
        } else {
            Err("which stands for an overload".to_owned())
        }
    };
    let all: std::result::Result<Vec<String>, String> = reply.split(',').map(one).collect();
    Ok(all?.join(","))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replies_become_values_with_units() {
        let volts = |reply| readings(reply, &Unit::new("V"), 1.0);
        assert_eq!(volts("+3.70012000E+00").unwrap(), "3.70012V");
        assert_eq!(volts("3700 mV, +3.6E+00 VDC").unwrap(), "3.7V,3.6V");
        assert_eq!(readings("0.002", &Unit::new("A"), -1000.0).unwrap(), "-2A");
        for bad in ["", "+9.90000000E+37", "NaN", "2 A", "ERROR", "3.7,"] {
            assert!(volts(bad).is_err(), "{bad}");
        }
    }
}
