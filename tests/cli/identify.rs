//! Identification writes to no EEPROM, and still finds a chip in every state.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use gaugectl::testing::{Bus, BusError, Fault, Request};

use crate::harness::{Bench, CHIPS};
use crate::wired::Wired;

type Content = [u8; 256];

/// The start of the EEPROM of a DDR3-1600 module. Bytes 6 to 9 read as -42.8 °C and 4355 mV.
const DDR3: [u8; 32] = [
    0x92, 0x11, 0x0B, 0x03, 0x04, 0x19, 0x00, 0x09, 0x03, 0x11, 0x01, 0x08, 0x0A, 0x00, 0xFE, 0x00,
    0x69, 0x78, 0x69, 0x3C, 0x69, 0x11, 0x18, 0x81, 0x20, 0x08, 0x3C, 0x3C, 0x00, 0xF0, 0x83, 0x05,
];

fn starting_with(bytes: &[u8], rest: u8) -> Content {
    std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(rest))
}

/// Blank, patterned and random contents, and some that are partly like a chip.
fn contents() -> Vec<Content> {
    let like_a_gauge = [0, 0, 0, 0, 0, 0, 0xA6, 0x0B, 0x74, 0x0E];
    let mut all = vec![
        [0xFF; 256],
        [0x00; 256],
        [0x0B; 256],
        std::array::from_fn(|at| at as u8),
        starting_with(&DDR3, 0x00),
        starting_with(&DDR3[..16], 0x00),
        starting_with(&DDR3, 0xFF),
        starting_with(&like_a_gauge, 0xFF),
    ];
    let mut state = 1u32;
    let mut random = |_| {
        state = state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        (state >> 24) as u8
    };
    all.extend((0..12).map(|_| std::array::from_fn(&mut random)));
    all
}

/// A bus with only a 24C02 on it, whose pointer steps on by itself. Gives its memory too.
fn eeprom(address: u8, content: Content) -> (Wired, Arc<Mutex<Content>>, Arc<AtomicUsize>) {
    let memory = Arc::new(Mutex::new(content));
    let writes = Arc::new(AtomicUsize::new(0));
    let (cells, count) = (memory.clone(), writes.clone());
    let bus = Wired::tapped("bq28z560", "", move |_, transfer| {
        let mut cells = cells.lock().unwrap();
        let place = |first: u8, step: usize| (usize::from(first) + step) % 256;
        match transfer.request {
            _ if transfer.address.get() != address => Err(BusError::new(Fault::Nack, "nobody")),
            Request::Read { register, len } => {
                Ok((0..len).map(|step| cells[place(register, step)]).collect())
            }
            Request::Write { register, data } => {
                count.fetch_add(1, Ordering::Relaxed);
                for (step, &byte) in data.iter().enumerate() {
                    cells[place(register, step)] = byte;
                }
                Ok(Vec::new())
            }
            other => panic!("a plain I2C adapter has no {other:?}"),
        }
    });
    (bus, memory, writes)
}

#[test]
fn no_eeprom_is_written_whatever_chip_and_address_are_named() {
    let mut lines = vec!["info".to_owned(), "--no-pec info".to_owned()];
    for chip in CHIPS {
        lines.push(format!("--chip {chip} info"));
        lines.push(format!("--chip {chip} --no-pec status"));
    }
    for address in [0x55, 0x0B, 0x08, 0x50] {
        for (number, content) in contents().into_iter().enumerate() {
            let (bus, memory, writes) = eeprom(address, content);
            for line in &lines {
                for line in [line.clone(), format!("--address {address} {line}")] {
                    let case = format!("content {number} at {address:#04X}: {line}");
                    assert!([3, 4].contains(&bus.run(&line).exit_status()), "{case}");
                    assert_eq!(writes.load(Ordering::Relaxed), 0, "{case}");
                }
            }
            assert_eq!(*memory.lock().unwrap(), content);
        }
    }
}

#[test]
fn the_error_says_that_another_device_answers() {
    let (bus, ..) = eeprom(0x55, starting_with(&DDR3, 0));
    let named = bus.exits(4, "--chip bq28z560 info");
    assert_eq!(named["error"]["code"], "wrong_chip");
    for report in [named, bus.exits(3, "info")] {
        let message = report["error"]["message"].as_str().unwrap();
        assert!(message.contains("the device at 0x55"), "{message}");
        assert!(message.contains("nothing was written"), "{message}");
    }
}

#[test]
fn a_chip_that_was_asked_what_it_is_is_not_called_unwritten() {
    let run = Bench::new("bq40z60").run("--chip bq78350-r1 info").exits(4);
    assert!(
        !run.says("only asked")
            .stderr
            .contains("nothing was written")
    );
}

#[test]
fn a_chip_beside_an_eeprom_is_found() {
    let bus = Wired::tapped("bq40z60", "", |chip, transfer| match transfer.request {
        _ if transfer.address.get() != 0x55 => chip.transfer(transfer),
        Request::Read { register, len } => {
            Ok(starting_with(&DDR3, 0)[register.into()..][..len].into())
        }
        _ => panic!("the EEPROM was written"),
    });
    assert_eq!(bus.exits(0, "info")["chip"], "bq40z60");
}

#[track_caller]
fn is_found(bus: &Wired, chip: &str, options: &str) {
    for named in [String::new(), format!("--chip {chip}")] {
        bus.exits(0, &format!("{named} {options} info"));
    }
}

#[test]
fn a_monitor_is_found_in_every_mode_and_on_every_wire() {
    for wire in [
        "crc=on",
        "crc=off",
        "wire=spi",
        "wire=spi,crc=off",
        "wire=hdq",
    ] {
        for state in ["security=sealed", "inputs=2-16", "temperature=-60C"] {
            let bus = Wired::new("bq76952", &format!("{wire},{state}"));
            is_found(&bus, "bq76952", "");
        }
        for change in [
            "command DEEPSLEEP",
            "--yes raw write sub 0x0090",
            "set 'Internal Temp Offset=raw:-128'",
        ] {
            let bus = Wired::new("bq76952", wire);
            bus.exits(0, &format!("--chip bq76952 {change}"));
            is_found(&bus, "bq76952", "");
        }
    }
}

#[test]
fn a_gauge_is_found_sealed_empty_full_and_with_no_thermistor() {
    let states = [
        "security=sealed",
        "cells=2.2V",
        "cells=4.3V,current=2A",
        "temperature=-90C",
    ];
    for state in states {
        for chip in ["bq40z60", "bq78350-r1", "bq20z45"] {
            is_found(&Wired::new(chip, state), chip, "");
            is_found(&Wired::new(chip, state), chip, "--no-pec");
            is_found(
                &Wired::new(chip, &format!("{state},adapter=smbus")),
                chip,
                "",
            );
        }
    }
    for state in &states[..3] {
        for wire in ["i2c", "hdq"] {
            let bus = Wired::new("bq28z560", &format!("{state},wire={wire}"));
            is_found(&bus, "bq28z560", "");
        }
    }
}

#[test]
fn a_chip_whose_temperature_reads_zero_is_found_by_its_other_readings() {
    for (chip, options, temperature) in [("bq28z560", "", 0x06), ("bq76952", "crc=off", 0x68)] {
        let bus = Wired::tapped(chip, options, move |chip, transfer| {
            match transfer.request {
                Request::Read { register, len } if register == temperature => Ok(vec![0; len]),
                _ => chip.transfer(transfer),
            }
        });
        is_found(&bus, chip, "");
    }
}

#[test]
fn a_named_chip_that_is_still_starting_is_waited_for() {
    let bus = Wired::new("bq76952", "");
    bus.handle.set("power-cycle").unwrap();
    bus.exits(0, "--chip bq76952 info");
}
