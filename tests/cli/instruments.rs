//! A recipe's instruments, played by a loopback server and a pseudo-terminal.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;

use serde_json::json;

use crate::line::{column, line, run};

const METER: &str = "setup = ['ROUT:CLOS {channel}']\nquery = 'READ?'\nunit = 'V'\ntimeout = '2s'";

/// A scanning meter whose channel N is at N mV. Channel 0 is overloaded, and 1 never answers.
fn meter(port: impl Read + Write) {
    let (mut port, mut line, mut channel) = (BufReader::new(port), String::new(), 0.0);
    while port.read_line(&mut line).is_ok_and(|read| read > 0) {
        let reply = match line.trim().strip_prefix("ROUT:CLOS ") {
            Some(number) => {
                channel = number.parse().unwrap();
                String::new()
            }
            None if channel == 0.0 => "+9.9E+37\r\n".into(),
            None if channel == 1.0 => String::new(),
            None => format!("{:+E}\r\n", channel / 1000.0),
        };
        port.get_mut().write_all(reply.as_bytes()).unwrap();
        line.clear();
    }
}

fn each_fixture_gets_its_own_channel(port: &str) {
    let instrument = format!("[instruments.dmm]\n{port}\n{METER}\nchannels = [3600, 1, 0, 3750]");
    let bench = line(&["calibrate voltage --cells {dmm}"], &instrument);
    run(&bench, &[""; 5], "")
        .exits(2)
        .says("4 channels for 5 fixtures");
    let fixtures = ["cells=3.6V,seed=1", "", "", "cells=3.75V,seed=2"];
    run(&bench, &fixtures, "")
        .exits(1)
        .says("overload")
        .says("no whole reply");
    assert_eq!(column(&bench, "/ok"), json!([true, false, false, true]));
    assert_eq!(
        column(&bench, "/calibration/0/reference"),
        json!([3600.0, null, null, 3750.0])
    );
}

#[test]
fn scpi_over_tcp() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    std::thread::spawn(move || listener.incoming().flatten().for_each(meter));
    each_fixture_gets_its_own_channel(&format!("tcp = '{address}'"));
}

#[cfg(unix)]
#[test]
fn scpi_over_a_serial_port() {
    use serialport::SerialPort;
    let (mut ours, theirs) = serialport::TTYPort::pair().unwrap();
    ours.set_timeout(std::time::Duration::from_secs(600))
        .unwrap();
    std::thread::spawn(move || meter(ours));
    each_fixture_gets_its_own_channel(&format!("serial = '{}'", theirs.name().unwrap()));
}

#[test]
fn a_missing_instrument_fails_no_unit() {
    let instrument = format!("[instruments.dmm]\nserial = 'no-such-port'\n{METER}\nchannels = [5]");
    let bench = line(&["calibrate voltage --cells {dmm}"], &instrument);
    run(&bench, &[""], "").exits(3).says("the instrument dmm");
    assert!(!bench.path("1.json").exists());
}
