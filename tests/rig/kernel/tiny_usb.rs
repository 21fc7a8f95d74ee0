//! An i2c-tiny-usb on a USB/IP stream. Its kernel driver passes plain I2C messages straight on,
//! which makes it the nearest thing to an SoC's bus.

use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;

use gaugectl::SimulatedPins;

/// Bits of `I2C_FUNCS`.
pub const PLAIN_I2C: u32 = 0x0000_0001;
/// All that the kernel can build from plain messages, which leaves out the block read.
pub const SMBUS: u32 = 0x0EFF_0008;

const DEVICE: [u8; 18] = [
    18, 1, 0x10, 1, 0xFF, 0, 0, 64, 0x03, 0x04, 0x31, 0xC6, 0, 1, 0, 0, 0, 1,
];
const CONFIGURATION: [u8; 18] = [9, 2, 18, 0, 1, 1, 0, 0x80, 10, 9, 4, 0, 0, 0, 0xFF, 0, 0, 0];

struct Bridge<'a> {
    pins: &'a SimulatedPins,
    functions: u32,
    acknowledged: bool,
    /// A write that a repeated start will follow.
    held: Vec<u8>,
}

pub fn serve(pins: &SimulatedPins, functions: u32) {
    let (mut stream, kernel_end) = UnixStream::pair().unwrap();
    // Port 0, this socket, device 1, full speed.
    let attach = format!("0 {} 1 2", kernel_end.as_raw_fd());
    std::fs::write("/sys/devices/platform/vhci_hcd.0/attach", attach).unwrap();
    let mut bridge = Bridge {
        pins,
        functions,
        acknowledged: false,
        held: Vec::new(),
    };
    let mut header = [0; 48];
    while stream.read_exact(&mut header).is_ok() {
        let field = |at: usize| u32::from_be_bytes(header[at..][..4].try_into().unwrap());
        let (is_submit, is_in, len) = (field(0) == 1, field(12) == 1, field(24) as usize);
        // A submit (1) is answered by 3, and an unlink (2) by 4, under the same sequence number.
        let mut reply = [field(0) + 2, field(4)].map(u32::to_be_bytes).concat();
        reply.resize(48, 0);
        if is_submit {
            let mut sent = vec![0; if is_in { 0 } else { len }];
            stream.read_exact(&mut sent).unwrap();
            let mut data = bridge.control(&header[40..], sent, len);
            data.truncate(len);
            let done = if is_in { data.len() } else { len };
            reply[24..28].copy_from_slice(&(done as u32).to_be_bytes());
            reply.extend(data);
        }
        stream.write_all(&reply).unwrap();
    }
}

impl Bridge<'_> {
    fn control(&mut self, setup: &[u8], sent: Vec<u8>, len: usize) -> Vec<u8> {
        let is_vendor = setup[0] & 0x60 == 0x40;
        match (is_vendor, setup[1], setup[3]) {
            (false, 6, 1) => DEVICE.to_vec(),
            (false, 6, 2) => CONFIGURATION.to_vec(),
            (true, 1, _) => self.functions.to_le_bytes().to_vec(),
            (true, 3, _) => vec![if self.acknowledged { 1 } else { 2 }],
            (true, request @ 4..=7, _) => {
                let (is_read, is_last, address) = (setup[2] & 1 == 1, request & 2 != 0, setup[4]);
                let held = std::mem::take(&mut self.held);
                let reply = if is_read {
                    self.pins.read(address, &held, len)
                } else if is_last {
                    self.pins.write(address, &sent).map(|()| Vec::new())
                } else {
                    self.held = sent;
                    Some(Vec::new())
                };
                self.acknowledged = reply.is_some();
                reply.unwrap_or_else(|| vec![0xFF; if is_read { len } else { 0 }])
            }
            _ => Vec::new(),
        }
    }
}
