//! The shell: its clock, its adapter and its state file.

use std::path::Path;

use super::*;
use crate::profile::{Address, Memory, Security, builtin};

const ADDRESS: BusAddress = BusAddress::from_write_byte(0x10);

fn open(chip: &str, options: &str) -> Result<Simulator, BusError> {
    Simulator::open("sim", builtin(chip).unwrap(), Options::parse(options)?)
}

fn resume(state: &Path, options: &str) -> Simulator {
    open("bq76952", &format!("state={},{options}", state.display())).unwrap()
}

fn read(bus: &mut Simulator, register: u8, len: usize) -> Result<Vec<u8>, Fault> {
    let request = Request::Read { register, len };
    let transfer = Transfer {
        address: ADDRESS,
        request,
        meaning: "",
        secret: false,
    };
    bus.transfer(&transfer).map_err(|error| error.fault)
}

#[test]
fn a_transfer_takes_its_time_on_the_wire_and_keeps_to_the_limit() {
    let mut bus = open("bq76952", "limit=2").unwrap();
    let start = bus.now();
    read(&mut bus, 0x14, 2).unwrap();
    assert_eq!(bus.now() - start, Duration::from_micros(480));
    assert_eq!(read(&mut bus, 0x14, 3), Err(Fault::Unsupported));
}

#[test]
fn options_last_until_they_are_changed() {
    let folder = tempfile::tempdir().unwrap();
    let state = folder.path().join("chip.json");
    drop(resume(&state, "cells=3V,security=sealed,absent"));
    assert_eq!(read(&mut resume(&state, ""), 0x14, 2), Err(Fault::Nack));
    assert_eq!(
        read(&mut resume(&state, "present"), 0x14, 2).unwrap(),
        3000u16.to_le_bytes()
    );
    assert_eq!(
        read(&mut resume(&state, "cells=4.5V"), 0x03, 1).unwrap(),
        [0x08]
    );
    assert_eq!(
        resume(&state, "").handle().inspect().security,
        Security::Sealed
    );
    assert_eq!(
        resume(&state, "power-cycle").handle().inspect().security,
        Security::FullAccess
    );
}

#[test]
fn the_file_follows_each_transfer_that_changes_the_chip() {
    let folder = tempfile::tempdir().unwrap();
    let (state, copy) = (
        folder.path().join("chip.json"),
        folder.path().join("killed.json"),
    );
    let mut bus = resume(&state, "");
    let before = std::fs::read(&state).unwrap();
    read(&mut bus, 0x14, 2).unwrap();
    assert_eq!(std::fs::read(&state).unwrap(), before);

    bus.handle().write(ADDRESS, &[0x3E, 0x90, 0x00]).unwrap();
    std::fs::copy(&state, &copy).unwrap();
    assert!(resume(&copy, "").handle().inspect().in_special_mode);
    let mut frozen = resume(&copy, "cells=3V");
    assert_eq!(read(&mut frozen, 0x14, 2).unwrap(), 3700u16.to_le_bytes());

    let lock = std::fs::File::open(folder.path().join("chip.json.lock")).unwrap();
    assert!(lock.try_lock().is_err());
}

#[test]
fn a_foreign_file_is_refused_and_left_alone() {
    let folder = tempfile::tempdir().unwrap();
    let state = folder.path().join("chip.json");
    drop(resume(&state, ""));
    let good = std::fs::read_to_string(&state).unwrap();
    let cases = [
        (good.replace("bq76952", "bq76942"), "holds a bq76942"),
        (good.replace("\"format\":1", "\"format\":2"), "has format 2"),
        (good.replace("\"ram\":\"00", "\"ram\":\""), "not the size"),
        ("chip = 1".into(), "not a simulator's state"),
    ];
    for (text, complaint) in cases {
        std::fs::write(&state, &text).unwrap();
        let error = open("bq76952", &format!("state={}", state.display()))
            .err()
            .unwrap();
        assert!(error.message.contains(complaint), "{error}");
        assert_eq!(std::fs::read_to_string(&state).unwrap(), text);
    }
}

#[test]
fn an_image_is_loaded_once() {
    let folder = tempfile::tempdir().unwrap();
    let text = format!(
        "state={},image=a.srec",
        folder.path().join("chip.json").display()
    );
    for byte in [84, 85] {
        let mut options = Options::parse(&text).unwrap();
        options.flash = Some(Memory::from_iter([(Address(0x9278), byte)]));
        let bus = Simulator::open("sim", builtin("bq76952").unwrap(), options).unwrap();
        assert_eq!(
            bus.handle().inspect().memory.byte(Address(0x9278)),
            Some(84)
        );
    }
}

#[test]
fn a_bench_file_is_followed_while_the_chip_is_open() {
    let folder = tempfile::tempdir().unwrap();
    let bench = folder.path().join("bench");
    let mut bus = open("bq76952", &format!("bench={}", bench.display())).unwrap();
    assert!(read(&mut bus, 0x14, 2).is_ok());
    std::fs::write(&bench, "absent\n").unwrap();
    assert_eq!(read(&mut bus, 0x14, 2), Err(Fault::Nack));
}

#[test]
fn an_unknown_quirk_lists_the_chips_own() {
    let error = open("bq76952", "quirk=smoke").err().unwrap();
    assert!(error.hint.unwrap().contains("otp-blank"));
}

#[test]
fn a_new_unit_takes_the_old_ones_place_on_the_same_bench() {
    let mut bus = open("bq76952", "cells=3V,address=0x09").unwrap();
    bus.handle().set("new-unit").unwrap();
    bus.wait(Duration::from_secs(1));
    assert_eq!(read(&mut bus, 0x14, 2).unwrap(), 3000u16.to_le_bytes());
}

#[test]
fn an_smbus_adapter_checks_pec_and_stops_at_32_bytes() {
    use crate::bus::Smbus;
    // Cell 1 reads 0x0E74: as a block, that announces 116 bytes.
    let mut bus = open("bq76952", "adapter=smbus").unwrap();
    let mut transact = |operation, pec| {
        let request = Request::Smbus {
            command: 0x14,
            operation,
            pec,
        };
        let transfer = Transfer {
            address: ADDRESS,
            request,
            meaning: "",
            secret: false,
        };
        bus.transfer(&transfer).map_err(|error| error.fault)
    };
    assert_eq!(transact(Smbus::ReadWord, false), Ok(vec![0x74, 0x0E]));
    assert_eq!(transact(Smbus::ReadWord, true), Err(Fault::Corrupt));
    assert_eq!(transact(Smbus::ReadBlock, false), Err(Fault::Corrupt));
    assert_eq!(
        transact(Smbus::WriteBlock(&[0; 33]), false),
        Err(Fault::Unsupported)
    );
}
