//! Linux i2c-dev: SoC buses, a PC's SMBus, and every bridge that has a kernel driver.

mod failure;
mod ioctl;

use std::fs::File;
use std::io;
use std::path::Path;

use super::{
    Adapter, Bus, BusAddress, BusError, Fault, Request, Smbus, SmbusLimits, Speed, Transfer, Wire,
    node, sysfs,
};
use ioctl::{Function, Functions, Size};

/// The cure for a computer that shows no I2C buses.
pub const LOAD_MODULE: &str = "I2C buses appear once i2c-dev is loaded: `sudo modprobe i2c-dev`";

/// The kernel drivers whose limits and errnos differ from the rest.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Driver {
    Cp2112,
    Mcp2221,
    Other,
}

/// An open and locked i2c-dev node.
pub struct I2cDev {
    file: File,
    adapter: Adapter,
    functions: Functions,
    driver: Driver,
    selected: Option<BusAddress>,
    pec: bool,
}

impl I2cDev {
    /// Opens bus number `target`, or the node at that path. Whatever answers the ioctls will do:
    /// a fixture's udev link has no telling name, and a container may have no sysfs.
    pub fn open(target: &str, speed: Option<Speed>) -> Result<Self, BusError> {
        let name = format!("i2c:{target}");
        Speed::refuse(
            speed,
            &name,
            "the kernel sets it, from the device tree or the driver",
        )?;
        let path = match target.parse::<u32>() {
            Ok(number) => format!("/dev/i2c-{number}"),
            Err(_) => target.to_owned(),
        };
        let if_missing = if sysfs::has_i2c_dev() {
            node::SEE_ADAPTERS
        } else {
            LOAD_MODULE
        };
        let file = node::open(Path::new(&path), if_missing)?;
        let functions = ioctl::functions(&file).map_err(|cause| {
            BusError::new(Fault::Gone, format!("{path} is not an I2C device: {cause}"))
                .hint(node::SEE_ADAPTERS)
        })?;
        node::lock(&file, &name)?;
        let driver = match sysfs::i2c_name(&file) {
            Some(name) if name.starts_with("CP2112") => Driver::Cp2112,
            Some(name) if name.starts_with("MCP2221") => Driver::Mcp2221,
            _ => Driver::Other,
        };
        Ok(Self {
            file,
            adapter: describe(name, functions, driver),
            functions,
            driver,
            selected: None,
            pec: false,
        })
    }

    /// Lends this node's lock and guard to `bus`, which is another way to the same wires.
    pub fn guarding(self, bus: Box<dyn Bus>) -> Box<dyn Bus> {
        Box::new(Guarded { bus, guard: self })
    }

    /// Refuses an address that a kernel driver has. Plain transfers would go through regardless,
    /// and the driver's polling could then fall between the steps of ours.
    fn claim(&mut self, address: BusAddress) -> Result<(), BusError> {
        if self.selected == Some(address) {
            return Ok(());
        }
        match ioctl::select(&self.file, address) {
            Ok(()) => {
                self.selected = Some(address);
                Ok(())
            }
            Err(cause) if cause.raw_os_error() == Some(libc::EBUSY) => Err(self.bound(address)),
            Err(cause) => Err(self.explain(&cause, address)),
        }
    }

    fn bound(&self, address: BusAddress) -> BusError {
        let bus = &self.adapter.name;
        let (owner, driver, client) = match sysfs::i2c_client(&self.file, address) {
            Some((driver, client)) => (format!("the kernel driver {driver}"), driver, client),
            None => (
                "a kernel driver".into(),
                "DRIVER".into(),
                format!("BUS-{:04x}", address.get()),
            ),
        };
        BusError::new(
            Fault::Gone,
            format!("{address} on {bus} is busy: {owner} is bound to it"),
        )
        .hint(format!(
            "unbind it first: echo {client} | sudo tee /sys/bus/i2c/drivers/{driver}/unbind"
        ))
    }

    fn explain(&self, cause: &io::Error, address: BusAddress) -> BusError {
        failure::explain(cause, &self.adapter.name, self.driver, address)
    }

    fn plain(&self, address: BusAddress, request: Request) -> io::Result<Vec<u8>> {
        let (out, len) = match request {
            Request::Write { register, data } => ([&[register], data].concat(), 0),
            Request::Read { register, len } => (vec![register], len),
            Request::Smbus { .. } | Request::Frame(_) => return Err(unsupported()),
        };
        ioctl::write_read(&self.file, address, out, len)
    }

    /// Byte, word and I2C-block calls put the same bytes on the wire as plain messages would.
    fn by_smbus_calls(&mut self, request: Request) -> io::Result<Vec<u8>> {
        let pec = matches!(request, Request::Smbus { pec: true, .. });
        if pec != self.pec {
            ioctl::set_pec(&self.file, pec)?;
            self.pec = pec;
        }
        let write =
            |command, size, data: &[u8]| ioctl::smbus_write(&self.file, command, size, data);
        let read = |command, size, len| ioctl::smbus_read(&self.file, command, size, len);
        let size = |len, byte, word| match len {
            0 => Size::Command,
            1 if self.functions.has(byte) => Size::Byte,
            2 if self.functions.has(word) => Size::Word,
            _ => Size::I2cBlock,
        };
        match request {
            Request::Write { register, data } => {
                let size = size(data.len(), Function::WriteByte, Function::WriteWord);
                write(register, size, data)
            }
            Request::Read { register, len } => {
                let size = size(len, Function::ReadByte, Function::ReadWord);
                read(register, size, len)
            }
            Request::Smbus {
                command, operation, ..
            } => match operation {
                Smbus::SendByte => write(command, Size::Command, &[]),
                Smbus::WriteWord(word) => write(command, Size::Word, &word.to_le_bytes()),
                Smbus::WriteBlock(data) => write(command, Size::Block, data),
                Smbus::ReadWord => read(command, Size::Word, 0),
                Smbus::ReadBlock => read(command, Size::Block, 0),
            },
            Request::Frame(_) => Err(unsupported()),
        }
    }
}

impl Bus for I2cDev {
    fn adapter(&self) -> &Adapter {
        &self.adapter
    }

    fn transfer(&mut self, transfer: &Transfer) -> Result<Vec<u8>, BusError> {
        self.adapter.admit(&transfer.request)?;
        self.claim(transfer.address)?;
        match self.adapter.smbus {
            None => self.plain(transfer.address, transfer.request),
            Some(_) => self.by_smbus_calls(transfer.request),
        }
        .map_err(|cause| self.explain(&cause, transfer.address))
    }
}

struct Guarded {
    bus: Box<dyn Bus>,
    guard: I2cDev,
}

impl Bus for Guarded {
    fn adapter(&self) -> &Adapter {
        self.bus.adapter()
    }

    fn transfer(&mut self, transfer: &Transfer) -> Result<Vec<u8>, BusError> {
        self.guard.claim(transfer.address)?;
        self.bus.transfer(transfer)
    }
}

fn unsupported() -> io::Error {
    io::Error::from_raw_os_error(libc::EOPNOTSUPP)
}

fn describe(name: String, functions: Functions, driver: Driver) -> Adapter {
    let largest = |ways: &[(Function, usize)]| {
        let found = ways.iter().find(|(function, _)| functions.has(*function));
        found.map_or(0, |&(_, len)| len)
    };
    let (max_write, max_read) = match driver {
        // A write is one report of 61 bytes, the register among them.
        Driver::Cp2112 => (60, 512),
        // One report each way: older kernels mishandle a read that needs two.
        Driver::Mcp2221 => (59, 60),
        Driver::Other => (
            largest(&[
                (Function::PlainI2c, ioctl::MAX_MESSAGE - 1),
                (Function::WriteI2cBlock, ioctl::MAX_BLOCK),
                (Function::WriteWord, 2),
                (Function::WriteByte, 1),
            ]),
            largest(&[
                (Function::PlainI2c, ioctl::MAX_MESSAGE),
                (Function::ReadI2cBlock, ioctl::MAX_BLOCK),
                (Function::ReadWord, 2),
                (Function::ReadByte, 1),
            ]),
        ),
    };
    Adapter {
        name,
        wire: Wire::I2c,
        max_write,
        max_read,
        smbus: (!functions.has(Function::PlainI2c)).then(|| SmbusLimits {
            max_block_read: largest(&[(Function::ReadBlock, ioctl::MAX_BLOCK)]),
            max_block_write: largest(&[(Function::WriteBlock, ioctl::MAX_BLOCK)]),
            pec: functions.has(Function::Pec),
        }),
        evidence: "a real Linux kernel with simulated chips; not tested on hardware",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limits(functions: libc::c_ulong, driver: Driver) -> (usize, usize, Option<SmbusLimits>) {
        let adapter = describe(String::new(), Functions(functions), driver);
        (adapter.max_write, adapter.max_read, adapter.smbus)
    }

    #[test]
    fn limits_follow_the_functions_and_the_driver() {
        let smbus = |block, pec| {
            Some(SmbusLimits {
                max_block_read: block,
                max_block_write: block,
                pec,
            })
        };
        assert_eq!(limits(0x0EFF_0009, Driver::Other), (8191, 8192, None));
        assert_eq!(limits(0x0F7E_0001, Driver::Cp2112), (60, 512, None));
        assert_eq!(
            limits(0x0F7F_0008, Driver::Other),
            (32, 32, smbus(32, true))
        );
        assert_eq!(limits(0x007F_0000, Driver::Other), (2, 2, smbus(0, false)));
    }
}
