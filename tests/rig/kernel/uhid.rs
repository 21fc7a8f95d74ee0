//! A USB HID device made through `/dev/uhid`, with events laid out as in `<linux/uhid.h>`.

use std::fs::File;
use std::io::{Read, Write};

const OUTPUT: u8 = 6;
const GET_REPORT: u8 = 9;
const GET_REPORT_REPLY: u8 = 10;
const CREATE: u8 = 11;
const INPUT: u8 = 12;
const SET_REPORT: u8 = 13;
const SET_REPORT_REPLY: u8 = 14;
const BUS_USB: u16 = 3;

pub struct Uhid {
    file: File,
    numbered: bool,
}

/// A device's answers to feature requests. Each report starts with its id.
pub trait Features {
    fn get(&mut self, id: u8) -> Vec<u8> {
        panic!("this bridge has no feature {id:#04x}");
    }

    fn set(&mut self, report: &[u8]) {
        panic!("this bridge has no feature {report:02X?}");
    }
}

impl Features for () {}

impl Uhid {
    /// `ids` are those of its input reports, if its reports have any.
    pub fn plug_in(name: &str, (vendor, product): (u32, u32), ids: &[u8]) -> Self {
        let field = |text: &str, len| {
            let mut bytes = text.as_bytes().to_vec();
            bytes.resize(len, 0);
            bytes
        };
        let descriptor = descriptor(ids);
        let mut device = Self {
            file: (File::options().read(true).write(true).open("/dev/uhid")).unwrap(),
            numbered: !ids.is_empty(),
        };
        let device_info: [&[u8]; 9] = [
            &field(name, 128),
            &field("", 64),
            &field(&format!("RIG{}", std::process::id()), 64),
            &(descriptor.len() as u16).to_ne_bytes(),
            &BUS_USB.to_ne_bytes(),
            &vendor.to_ne_bytes(),
            &product.to_ne_bytes(),
            &[0; 8],
            &descriptor,
        ];
        device.post(CREATE, &device_info);
        device
    }

    fn post(&mut self, kind: u8, fields: &[&[u8]]) {
        let event = [&u32::from(kind).to_ne_bytes()[..], &fields.concat()].concat();
        self.file.write_all(&event).unwrap();
    }

    pub fn send(&mut self, report: &[u8]) {
        assert!(report.len() <= 64);
        let padding = vec![0; 64 - report.len()];
        self.post(INPUT, &[&64u16.to_ne_bytes(), report, &padding]);
    }

    /// The next output report as the device sees it, answering feature requests meanwhile.
    pub fn receive(&mut self, features: &mut impl Features) -> [u8; 64] {
        loop {
            let mut event = [0; 4380];
            assert!(self.file.read(&mut event).unwrap() > 0);
            let size = |at: usize| usize::from(u16::from_ne_bytes([event[at], event[at + 1]]));
            let request = &event[4..8];
            match event[0] {
                OUTPUT => {
                    let mut report = &event[4..][..size(4100)];
                    // usbhid drops the 0 that hidraw's users put in place of an id; uhid does not.
                    if !self.numbered && report[0] == 0 {
                        report = &report[1..];
                    }
                    let mut padded = [0; 64];
                    padded[..report.len()].copy_from_slice(report);
                    return padded;
                }
                GET_REPORT => {
                    let report = features.get(event[8]);
                    let len = (report.len() as u16).to_ne_bytes();
                    self.post(GET_REPORT_REPLY, &[request, &[0; 2], &len, &report]);
                }
                SET_REPORT => {
                    features.set(&event[12..][..size(10)]);
                    self.post(SET_REPORT_REPLY, &[request, &[0; 2]]);
                }
                _ => {}
            }
        }
    }
}

/// A vendor-defined collection of 64-byte reports.
fn descriptor(ids: &[u8]) -> Vec<u8> {
    let in_and_out = |count| [0x95, count, 0x09, 1, 0x81, 2, 0x09, 1, 0x91, 2];
    let mut bytes = vec![
        0x06, 0, 0xFF, 0x09, 1, 0xA1, 1, 0x15, 0, 0x26, 0xFF, 0, 0x75, 8,
    ];
    if ids.is_empty() {
        bytes.extend(in_and_out(64));
    }
    for &id in ids {
        bytes.extend([0x85, id]);
        bytes.extend(in_and_out(63));
    }
    bytes.push(0xC0);
    bytes
}
