//! The direct commands.

use std::time::Duration;

use super::analog::saturate;
use super::fets::{CHG_FET, DSG_FET};
use super::power::Mode;
use super::{Monitor, bit_if, quirk};
use crate::profile::Security;
use crate::sim::model::World;

impl Monitor {
    pub(super) fn read_register(&mut self, world: &World, register: u8) -> u8 {
        let faults = &self.state.run.faults;
        let byte_of = |flags: u32, first: u8| (flags >> (8 * ((register - first) / 2))) as u8;
        match register {
            0x00 if self.mailbox.legacy_probe => 0xA5,
            0x01 if std::mem::take(&mut self.mailbox.legacy_probe) => 0xFF,
            0x02 | 0x04 | 0x06 => byte_of(faults.safety.alert, 0x02),
            0x03 | 0x05 | 0x07 => byte_of(faults.safety.status, 0x03),
            0x0A | 0x0C | 0x0E | 0x10 => byte_of(faults.permanent.alert, 0x0A),
            0x0B | 0x0D | 0x0F | 0x11 => byte_of(faults.permanent.status, 0x0B),
            0x12 if world.has_quirk(quirk::NO_POR) => self.battery_status(world.now) as u8 & !0x08,
            0x12 if world.has_quirk(quirk::STUCK_SLEEP_FLAG) => {
                self.battery_status(world.now) as u8 | 0x04
            }
            0x3E..=0x61 => self.mailbox.read(world.now, register),
            0x7F => self.fets() | bit_if(self.state.run.alarms != 0, 6) as u8,
            // The chip does not latch the other byte, so a word can change between two transfers.
            _ => self.word(world.now, register & !1).to_le_bytes()[usize::from(register & 1)],
        }
    }

    fn word(&self, now: Duration, register: u8) -> u16 {
        let run = &self.state.run;
        let readings = &self.readings;
        let index = |first: u8| usize::from((register - first) / 2);
        match register {
            0x00 => bit_if(run.load_detect, 0) | bit_if(run.mode == Mode::DeepSleep, 2),
            0x12 => self.battery_status(now),
            0x14..=0x32 => readings.cells[index(0x14)] as u16,
            0x34..=0x38 => readings.dividers[index(0x34)] as u16,
            0x3A => saturate(readings.current_ma / self.user_amp()) as u16,
            0x62 => run.alarms,
            0x64 => self.raw_alarms(now),
            0x66 => run.alarm_mask,
            0x68 => readings.internal_temperature as u16,
            0x6A..=0x7A => readings.pins[index(0x6A)] as u16,
            _ => 0,
        }
    }

    pub(super) fn write_direct(&mut self, register: u8, byte: u8) {
        let run = &mut self.state.run;
        let in_place = |byte: u8| u16::from(byte) << (8 * (register & 1));
        match register {
            0x62 | 0x63 => run.alarms &= !in_place(byte),
            0x66 | 0x67 => run.alarm_mask = run.alarm_mask & !in_place(0xFF) | in_place(byte),
            _ => {}
        }
    }

    fn battery_status(&self, now: Duration) -> u16 {
        let run = &self.state.run;
        let security = match self.state.security {
            _ if !self.is_initialised(now) => 0,
            Security::FullAccess => 1,
            Security::Unsealed => 2,
            Security::Sealed => 3,
        };
        bit_if(run.mode == Mode::ConfigUpdate, 0)
            | bit_if(run.precharging, 1)
            | bit_if(run.sleep_allowed, 2)
            | bit_if(!run.configured, 3)
            | bit_if(self.otp_is_pending(), 6)
            | bit_if(self.otp_is_blocked(), 7)
            | security << 8
            | bit_if(run.fuse, 10)
            | bit_if(run.faults.safety.status != 0, 11)
            | bit_if(run.faults.permanent.status != 0, 12)
            | bit_if(run.shutdown.is_some(), 13)
            | bit_if(run.mode == Mode::Sleep, 15)
    }

    pub(super) fn raw_alarms(&self, now: Duration) -> u16 {
        let run = &self.state.run;
        let (safety, permanent) = (&run.faults.safety, &run.faults.permanent);
        let masked =
            |alert: u32, mask| alert != 0 && alert & self.joined_registers("Alarm", mask) != 0;
        let scanned = self.is_initialised(now);
        let fets = self.fets();
        bit_if(scanned, 1)
            | bit_if(run.balancing != 0, 2)
            | bit_if(run.fuse, 3)
            | bit_if(scanned && self.stack_is_too_low(), 4)
            | bit_if(fets & DSG_FET == 0, 5)
            | bit_if(fets & CHG_FET == 0, 6)
            | bit_if(scanned, 7)
            | bit_if(scanned, 9)
            | 1 << 10
            | bit_if(masked(permanent.alert, "PF Alert Mask"), 11)
            | bit_if(masked(safety.alert, "SF Alert Mask"), 12)
            | bit_if(permanent.status != 0, 13)
            | bit_if(safety.status & 0xFF != 0, 14)
            | bit_if(safety.status >> 8 != 0, 15)
    }
}
