//! The BQ769142, BQ76952 and BQ76942, written from the manual SLUUCF2C.

mod analog;
mod balancing;
mod commands;
mod fets;
mod inspection;
mod layout;
mod mailbox;
mod otp;
mod port;
mod power;
mod protections;
mod registers;
mod regulators;
mod replies;
mod shutdown;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::time::Duration;

use serde::de::Error as _;
use serde::{Deserialize, Serialize};
use serde_json::{Error, Value};

use super::model::Inspection;
use super::model::{Answer, Change, Model, Persistent, Save, World};
use crate::bus::{BusAddress, Wire};
use crate::profile::{Profile, Security};
use analog::Readings;
use balancing::BalancingTimer;
use layout::Layout;
use mailbox::Mailbox;
use otp::Otp;
use port::{Interface, Port};
use power::{Mode, Schedule};
use protections::Faults;
use regulators::Regulators;

/// The misbehaviour that `quirk=` can switch on.
mod quirk {
    pub const DROP_WRITES: &str = "drop-writes";
    pub const STALE_COUNTER: &str = "stale-counter";
    pub const NOISY: &str = "noisy";
    pub const FINE_BOARD_OFFSET: &str = "fine-board-offset";
    pub const SLOW_CONFIG_UPDATE: &str = "slow-config-update";
    pub const NO_CONFIG_UPDATE: &str = "no-config-update";
    pub const NO_POR: &str = "no-por";
    pub const NO_MANUFACTURER_DATA: &str = "no-manufacturer-data";
    pub const STALE_COMPARATOR_REPLY: &str = "stale-comparator-reply";
    pub const NO_COMPARATOR_SEARCH: &str = "no-comparator-search";
    pub const STUCK_SLEEP_FLAG: &str = "stuck-sleep-flag";
    pub const OTP_BLANK: &str = "otp-blank";
    pub const OTP_NOT_READY: &str = "otp-not-ready";
    pub const OTP_NO_SIGNATURE: &str = "otp-no-signature";
    pub const KEEPS_MANUFACTURING_STATUS: &str = "keeps-manufacturing-status";
}

pub struct Monitor {
    layout: Layout,
    state: Persistent<State>,
    // The other fields are not saved, since they are renewed in the time between two commands.
    readings: Readings,
    schedule: Schedule,
    mailbox: Mailbox,
    port: Port,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct State {
    device: u16,
    firmware: u16,
    /// What a Comm Type and an I2C Address of 0 stand for on this part.
    factory_interface: Interface,
    interface: Interface,
    otp: Otp,
    #[serde(with = "hex")]
    ram: Vec<u8>,
    security: Security,
    run: Volatile,
    stray_writes: BTreeSet<u16>,
    /// The FUSE pin has been driven, at any time.
    #[serde(default)]
    fuse_blown: bool,
    #[serde(default)]
    regulators: Regulators,
}

/// What a reset clears.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Volatile {
    booted: Duration,
    mode: Mode,
    /// The last measurements, in the modes that make none.
    frozen: Option<Readings>,
    /// Subcommands that were taken, and when each will have been carried out.
    queue: Vec<(Duration, u16)>,
    /// Clears Battery Status[POR].
    configured: bool,
    sleep_allowed: bool,
    awake_until: Duration,
    /// When a commanded shutdown began.
    shutdown: Option<Duration>,
    /// A commanded shutdown has begun, and FET Off Delay has not yet passed.
    #[serde(default)]
    in_fet_off_delay: bool,
    /// The LD pin has been low in this SHUTDOWN or DEEPSLEEP, so a charger can wake the chip.
    #[serde(default)]
    ld_was_low: bool,
    /// The value that REG12_CONTROL or a permanent fail has put in place of REG12 Config.
    #[serde(default)]
    regulator_control: Option<u8>,
    manufacturing_status: u16,
    manufacturer_data: [u8; 32],
    /// As in FET_CONTROL.
    host_fets_off: u8,
    /// The host has turned the LD pin's current source on.
    #[serde(default)]
    load_detect: bool,
    precharging: bool,
    fuse: bool,
    balancing: u16,
    #[serde(default)]
    balancing_timer: BalancingTimer,
    alarms: u16,
    alarm_mask: u16,
    faults: Faults,
    charge_mah: f64,
    charge_since: Duration,
}

impl Monitor {
    pub fn new(profile: &Profile, saved: Option<Value>) -> Result<Self, Error> {
        let chip = &profile.chip;
        let layout = Layout::of(profile)
            .ok_or_else(|| Error::custom("the profile lacks a BQ769x2's memory or cell gains"))?;
        let interface = Interface {
            wire: Wire::I2c,
            crc: chip.crc,
            address: chip.address,
        };
        let state = Persistent::resume(saved, || State {
            device: chip.devices.first().copied().unwrap_or_default(),
            firmware: chip.firmware.first().map_or(0x0036, |version| version.0),
            factory_interface: interface,
            interface,
            otp: Otp::as_shipped(&layout, chip.otp_signatures),
            ram: layout.shipped.clone(),
            security: Security::FullAccess,
            run: Volatile::default(),
            stray_writes: BTreeSet::new(),
            fuse_blown: false,
            regulators: Regulators::default(),
        })?;
        if state.ram.len() != layout.shipped.len() || !state.otp.fits(&layout) {
            return Err(Error::custom("its memory is not the size of this chip's"));
        }
        Ok(Self {
            readings: state.run.frozen.clone().unwrap_or_default(),
            layout,
            state,
            schedule: Schedule::default(),
            mailbox: Mailbox::default(),
            port: Port::default(),
        })
    }

    /// Changes the part's factory interface, unless its settings already select the new one.
    fn alter_interface(&mut self, alter: impl Fn(&mut Interface)) {
        let before = self.state.interface;
        alter(&mut self.state.interface);
        if self.state.interface != before {
            alter(&mut self.state.factory_interface);
        }
    }
}

impl Model for Monitor {
    fn wires(&self) -> &'static [Wire] {
        &[Wire::I2c, Wire::Spi, Wire::Hdq]
    }

    fn quirks(&self) -> &'static [&'static str] {
        &[
            quirk::DROP_WRITES,
            quirk::STALE_COUNTER,
            quirk::NOISY,
            quirk::FINE_BOARD_OFFSET,
            quirk::SLOW_CONFIG_UPDATE,
            quirk::NO_CONFIG_UPDATE,
            quirk::NO_POR,
            quirk::NO_MANUFACTURER_DATA,
            quirk::STALE_COMPARATOR_REPLY,
            quirk::NO_COMPARATOR_SEARCH,
            quirk::STUCK_SLEEP_FLAG,
            quirk::OTP_BLANK,
            quirk::OTP_NOT_READY,
            quirk::OTP_NO_SIGNATURE,
            quirk::KEEPS_MANUFACTURING_STATUS,
        ]
    }

    fn alter(&mut self, _world: &World, change: Change) -> Result<(), String> {
        match change {
            Change::Flash(memory) => self.state.otp.preload(&self.layout, memory)?,
            Change::Wire(wire) => self.alter_interface(|i| i.wire = wire),
            Change::Crc(crc) => self.alter_interface(|i| i.crc = crc),
            Change::Address(address) => self.alter_interface(|i| i.address = address.get()),
            Change::Device(device) => self.state.device = device,
            Change::Firmware(version) => self.state.firmware = version.0,
            Change::Security(security) => self.state.security = security,
            Change::Rom { .. } => return Err("this chip has no ROM mode for rom= to set".into()),
        }
        Ok(())
    }

    fn advance(&mut self, world: &World) {
        self.run_until_now(world);
    }

    fn power_cycle(&mut self, world: &World) {
        // The bench took the power away, so the regulators' record does not count this.
        self.state.regulators.output_mv = [0; 2];
        self.boot(world.now);
    }

    fn i2c_write(&mut self, world: &World, address: BusAddress, bytes: &[u8]) -> Answer<()> {
        self.take_i2c_write(world, address, bytes)
    }

    fn i2c_read(
        &mut self,
        world: &World,
        address: BusAddress,
        register: u8,
        len: usize,
    ) -> Answer<Vec<u8>> {
        let header = [address.write_byte(), register, address.read_byte()];
        self.answer_i2c_read(world, address, &header, register, len)
    }

    fn i2c_read_after_stop(
        &mut self,
        world: &World,
        address: BusAddress,
        register: u8,
        len: usize,
    ) -> Answer<Vec<u8>> {
        // The stop has reset the CRC.
        self.answer_i2c_read(world, address, &[address.read_byte()], register, len)
    }

    fn hdq_write(&mut self, world: &World, register: u8, byte: u8) {
        if self.hears(world, Wire::Hdq).is_ok() {
            self.write_register(world, register & 0x7F, byte);
        }
    }

    fn hdq_read(&mut self, world: &World, register: u8) -> Answer<u8> {
        self.hears(world, Wire::Hdq)?;
        Ok(self.read_register(world, register & 0x7F))
    }

    fn spi_frame(&mut self, world: &World, frame: &[u8]) -> Vec<u8> {
        let mut reply = self.exchange_spi(world, frame).to_vec();
        reply.resize(frame.len(), 0xFF);
        // The chip still obeys the frame, but it cannot drive MISO high.
        if world.full_physics && self.miso_is_unpowered() && self.is_listening(world.now) {
            reply.fill(0);
        }
        reply
    }

    fn persistent(&mut self) -> &mut dyn Save {
        &mut self.state
    }

    fn inspect(&mut self, world: &World) -> Inspection {
        self.inspection(world)
    }
}

/// A word with only this bit set if the condition is true, and otherwise 0.
fn bit_if(condition: bool, bit: u32) -> u16 {
    u16::from(condition) << bit
}
