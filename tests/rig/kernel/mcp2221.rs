//! An MCP2221A, whose engine stays in a failed transfer until it is cancelled.

use gaugectl::SimulatedPins;

use super::Clock;
use super::uhid::Uhid;

enum Engine {
    Idle,
    /// Part of a write that takes several reports.
    Filling(Vec<u8>),
    /// These bytes are out, with no stop after them.
    Holding(Vec<u8>),
    Reading(Vec<u8>),
    Nacked,
}

struct Bridge<'a> {
    pins: &'a SimulatedPins,
    clock: Clock,
    engine: Engine,
    has_run: bool,
}

pub fn serve(pins: &SimulatedPins, clock: Clock) {
    let mut hid = Uhid::plug_in("MCP2221", (0x04D8, 0x00DD), &[]);
    let mut bridge = Bridge {
        pins,
        clock,
        engine: Engine::Idle,
        has_run: false,
    };
    loop {
        let command = hid.receive(&mut ());
        let mut reply = [0; 64];
        reply[0] = command[0];
        match command[0] {
            0x10 => bridge.status(&command, &mut reply),
            0x40 => bridge.fetch(&mut reply),
            0x90..=0x94 => {
                reply[1] = u8::from(!bridge.transfer(&command));
                reply[2] = bridge.state();
            }
            0xB1..=0xB2 => panic!("a write to the bridge's own flash"),
            // The kernel's driver asks about pins and converters.
            _ => {}
        }
        hid.send(&reply);
    }
}

impl Bridge<'_> {
    fn state(&self) -> u8 {
        match self.engine {
            Engine::Reading(_) if self.clock.is_held() => 0x50,
            _ if self.clock.is_held() => 0x41,
            Engine::Idle => 0x00,
            Engine::Filling(_) => 0x40,
            Engine::Holding(_) => 0x45,
            Engine::Reading(_) => 0x55,
            Engine::Nacked => 0x25,
        }
    }

    fn status(&mut self, command: &[u8; 64], reply: &mut [u8; 64]) {
        if command[2] == 0x10 {
            (self.engine, reply[2]) = (Engine::Idle, 0x10);
        }
        if command[3] == 0x20 {
            assert!(command[4] >= 27, "a clock above 400 kHz");
            reply[3] = if self.state() == 0 { 0x20 } else { 0x21 };
        }
        reply[8] = self.state();
        reply[20] = if self.state() == 0x25 { 0x40 } else { 0 };
        reply[21] = self.has_run.into();
        reply[22] = (!self.clock.is_held()).into();
        reply[23] = 1;
    }

    /// Whether the engine takes the report.
    fn transfer(&mut self, command: &[u8; 64]) -> bool {
        let (op, address) = (command[0], command[3] >> 1);
        let len = usize::from(u16::from_le_bytes([command[1], command[2]]));
        let earlier = match (op, &self.engine) {
            _ if self.clock.is_held() => return false,
            (0x90 | 0x91 | 0x94, Engine::Idle) => Vec::new(),
            (0x90 | 0x94, Engine::Filling(bytes)) | (0x93, Engine::Holding(bytes)) => bytes.clone(),
            _ => return false,
        };
        self.has_run = true;
        let next = if matches!(op, 0x91 | 0x93) {
            self.pins.read(address, &earlier, len).map(Engine::Reading)
        } else {
            let bytes = [&earlier, &command[4..][..(len - earlier.len()).min(60)]].concat();
            match op {
                _ if bytes.len() < len => Some(Engine::Filling(bytes)),
                0x94 => Some(Engine::Holding(bytes)),
                _ => self.pins.write(address, &bytes).map(|()| Engine::Idle),
            }
        };
        self.engine = next.unwrap_or(Engine::Nacked);
        self.clock.start_transfer();
        true
    }

    fn fetch(&mut self, reply: &mut [u8; 64]) {
        (reply[2], reply[3]) = (self.state(), 127);
        match &mut self.engine {
            _ if self.clock.is_held() => reply[1] = 0x41,
            Engine::Reading(bytes) => {
                let piece: Vec<_> = bytes.drain(..bytes.len().min(60)).collect();
                reply[3] = piece.len() as u8;
                reply[4..][..piece.len()].copy_from_slice(&piece);
                if bytes.is_empty() {
                    self.engine = Engine::Idle;
                } else {
                    reply[2] = 0x54;
                }
            }
            _ => {}
        }
    }
}
