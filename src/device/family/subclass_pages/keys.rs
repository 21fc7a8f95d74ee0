//! Keys in SMBus blocks of four bytes (SLUU313A B.14 to B.20).

use zeroize::Zeroizing;

use super::SubclassPages;
use crate::device::Device;
use crate::device::family::gauge::smbus::{self, write_key_block};
use crate::device::family::keys::{Authenticator, KeyCommands, KeyOrder, Route};
use crate::device::keys::Message;
use crate::effects::Permit;
use crate::error::Result;
use crate::keys::{Keys, Sha1Key};
use crate::link::{Exchanged, Link, corrupt};

/// UnSealKey, FullAccessKey and PFKey.
const KEY_BLOCKS: [u8; 3] = [0x60, 0x61, 0x62];
const SHA1_BLOCKS: [u8; 4] = [0x63, 0x64, 0x65, 0x66];

/// A block does not say which one it is, so each is read twice.
fn read_blocks(link: &mut Link, commands: &[u8]) -> Exchanged<Vec<u8>> {
    let mut bytes = Vec::with_capacity(4 * commands.len());
    for &command in commands {
        let read = |link: &mut Link| match link.smbus_read_block(command, 4)? {
            block if block.len() == 4 => Ok(block),
            _ => Err(corrupt("the key has the wrong length")),
        };
        bytes.extend(link.agreed(read)?);
    }
    Ok(bytes)
}

impl KeyCommands for SubclassPages {
    fn read(&self, device: &mut Device) -> Result<Vec<u8>> {
        Ok(device.secretly("read the keys", |_, link| read_blocks(link, &KEY_BLOCKS))?)
    }

    fn write(&self, device: &mut Device, _: Permit, keys: &Keys, held: &Keys) -> Result<()> {
        for (command, (_, key)) in KEY_BLOCKS
            .into_iter()
            .zip(keys.differing_from(held).pairs())
        {
            if let Some(block) = key.map(|key| KeyOrder::AsSent.to_bytes(key)) {
                device.secretly("write the keys", |_, link| {
                    write_key_block(link, command, &block)
                })?;
            }
        }
        Ok(())
    }

    fn write_sha1(&self, device: &mut Device, _: Permit, wire: &Sha1Key, _: Route) -> Result<()> {
        for (command, block) in SHA1_BLOCKS.into_iter().zip(wire.chunks(4)) {
            device.secretly("write the SHA-1 key", |_, link| {
                write_key_block(link, command, block)
            })?;
        }
        Ok(())
    }
}

impl Authenticator for SubclassPages {
    fn digest(&self, device: &mut Device, challenge: &Message) -> Result<Message> {
        smbus::digest(device, challenge)
    }

    fn shown_key(&self, device: &mut Device) -> Result<Option<Sha1Key>> {
        let bytes = device.secretly("read the SHA-1 key", |_, link| {
            read_blocks(link, &SHA1_BLOCKS)
        })?;
        Ok(Zeroizing::new(bytes).last_chunk().copied())
    }
}
