//! Where the settings lie in RAM, and how the firmware reads them.

use std::collections::HashMap;
use std::ops::Range;
use std::time::Duration;

use super::Monitor;
use crate::profile::{Address, Profile, Type};

/// Every part has this many cell inputs in its registers; the smaller ones leave gaps.
pub const INPUTS: usize = 16;

#[derive(Clone, Copy)]
pub struct Row {
    pub offset: usize,
    ty: Type,
}

pub struct Cell {
    pub input: usize,
    pub gain: Row,
    pub interconnect: Option<Row>,
}

pub struct Layout {
    first: u16,
    /// RAM as the part is shipped.
    pub shipped: Vec<u8>,
    pub documented: Vec<bool>,
    /// The bytes that STATIC_CFG_SIG covers.
    pub is_static: Vec<bool>,
    /// The gains for which 0 selects a factory trim, by name.
    pub trims: Vec<(String, Row)>,
    pub cells: Vec<Cell>,
    /// By subclass, then by name.
    rows: HashMap<String, HashMap<String, Row>>,
}

impl Layout {
    pub fn of(profile: &Profile) -> Option<Self> {
        let span = profile.chip.memory?;
        let factory = profile.factory_memory();
        let shipped: Vec<u8> = span
            .addresses()
            .map(|a| factory.byte(a).unwrap_or(0))
            .collect();
        let mut layout = Self {
            first: span.first.0,
            documented: vec![false; shipped.len()],
            is_static: vec![false; shipped.len()],
            shipped,
            trims: Vec::new(),
            cells: Vec::new(),
            rows: HashMap::new(),
        };
        for (parameter, span) in profile.placed() {
            let [class, subclass, name] = parameter.segments();
            let row = Row {
                offset: layout.offset(span.first.0)?,
                ty: parameter.format.ty,
            };
            layout.documented.get_mut(row.bytes())?.fill(true);
            let is_static = !matches!(class, "Calibration" | "System Data");
            layout.is_static.get_mut(row.bytes())?.fill(is_static);
            if parameter.trim {
                layout.trims.push((name.into(), row));
            }
            layout
                .rows
                .entry(subclass.into())
                .or_default()
                .insert(name.into(), row);
        }
        let lowest = layout.row("Voltage", "Cell 1 Gain")?.offset;
        let cell = |number| {
            let gain = layout.row("Voltage", &format!("Cell {number} Gain"))?;
            let input = Some(gain.offset.checked_sub(lowest)? / 2).filter(|&i| i < INPUTS)?;
            let name = format!("Cell {number} Interconnect");
            Some(Cell {
                input,
                gain,
                interconnect: layout.row("Interconnect Resistances", &name),
            })
        };
        layout.cells = (1..=INPUTS).map_while(cell).collect();
        Some(layout)
    }

    pub fn row(&self, subclass: &str, name: &str) -> Option<Row> {
        self.rows.get(subclass)?.get(name).copied()
    }

    /// The place in RAM of an address, if it is in data memory.
    pub fn offset(&self, address: u16) -> Option<usize> {
        Some(usize::from(address.checked_sub(self.first)?)).filter(|&at| at < self.shipped.len())
    }

    pub fn address(&self, offset: usize) -> Address {
        Address(self.first.wrapping_add(offset as u16))
    }
}

impl Row {
    pub fn bytes(self) -> Range<usize> {
        self.offset..self.offset + self.ty.size()
    }

    pub fn read(self, ram: &[u8]) -> f64 {
        let bytes = ram.get(self.bytes()).unwrap_or_default();
        let word = bytes
            .iter()
            .rev()
            .fold(0u32, |word, &byte| word << 8 | u32::from(byte));
        match self.ty {
            Type::Float => f32::from_bits(word).into(),
            Type::Signed(1) => (word as i8).into(),
            Type::Signed(2) => (word as i16).into(),
            _ => word.into(),
        }
    }

    pub fn write(self, ram: &mut [u8], word: u16) {
        let bytes = ram.get_mut(self.bytes()).unwrap_or_default();
        for (byte, new) in bytes.iter_mut().zip(word.to_le_bytes()) {
            *byte = new;
        }
    }
}

impl Monitor {
    /// The stored number; 0 for a row that a user's profile leaves out.
    pub(super) fn setting(&self, subclass: &str, name: &str) -> f64 {
        self.layout
            .row(subclass, name)
            .map_or(0.0, |row| row.read(&self.state.ram))
    }

    pub(super) fn bits(&self, subclass: &str, name: &str) -> u32 {
        self.setting(subclass, name) as u32
    }

    pub(super) fn flag(&self, (subclass, name, bit): Flag) -> bool {
        self.bits(subclass, name) >> bit & 1 == 1
    }

    pub(super) fn seconds(&self, subclass: &str, name: &str) -> Duration {
        Duration::from_secs(self.bits(subclass, name).into())
    }

    /// The registers `NAME A` to `NAME D` as one word, A lowest.
    pub(super) fn joined_registers(&self, subclass: &str, name: &str) -> u32 {
        let byte = |letter| self.bits(subclass, &format!("{name} {letter}")) as u8;
        u32::from_le_bytes(['A', 'B', 'C', 'D'].map(byte))
    }

    pub(super) fn store(&mut self, subclass: &str, name: &str, word: u16) {
        if let Some(row) = self.layout.row(subclass, name) {
            row.write(&mut self.state.ram, word);
        }
    }
}

/// A subclass, a name and a bit number.
pub type Flag = (&'static str, &'static str, u32);

pub const SEAL: Flag = ("Settings", "Security Settings", 0);
pub const LOCK_CFG: Flag = ("Settings", "Security Settings", 1);
pub const PERM_SEAL: Flag = ("Settings", "Security Settings", 2);
pub const FASTADC: Flag = ("Configuration", "Power Config", 6);
pub const SLEEP: Flag = ("Configuration", "Power Config", 8);
pub const USER_VOLTS_CV: Flag = ("Configuration", "DA Configuration", 2);
pub const TINT_EN: Flag = ("Configuration", "DA Configuration", 3);
pub const TINT_FETT: Flag = ("Configuration", "DA Configuration", 4);
pub const PF_FETS: Flag = ("Protection", "Protection Configuration", 1);
pub const PF_DPSLP: Flag = ("Protection", "Protection Configuration", 3);
pub const PF_FUSE: Flag = ("Protection", "Protection Configuration", 4);
pub const PF_OTP: Flag = ("Protection", "Protection Configuration", 5);
pub const SFET: Flag = ("FET", "FET Options", 0);
pub const SLEEPCHG: Flag = ("FET", "FET Options", 1);
pub const HOST_FET_EN: Flag = ("FET", "FET Options", 2);
pub const FET_CTRL_EN: Flag = ("FET", "FET Options", 3);
pub const FET_INIT_OFF: Flag = ("FET", "FET Options", 5);
pub const PF_REGS: Flag = ("Protection", "Protection Configuration", 2);
pub const DPSLP_LDO: Flag = ("Configuration", "Power Config", 10);
pub const SHUT_TS2: Flag = ("Configuration", "Power Config", 12);
pub const REG0_EN: Flag = ("Configuration", "REG0 Config", 0);
pub const MISO_REG1: Flag = ("Configuration", "SPI Configuration", 6);
pub const CB_SLEEP: Flag = ("Cell Balancing Config", "Balancing Configuration", 2);
pub const CB_NOSLEEP: Flag = ("Cell Balancing Config", "Balancing Configuration", 3);
pub const CB_NO_CMD: Flag = ("Cell Balancing Config", "Balancing Configuration", 4);
