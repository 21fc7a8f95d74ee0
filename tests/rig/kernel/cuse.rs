//! A character device whose ioctls are served from user space, after `<linux/fuse.h>`.

use std::fs::File;
use std::io::{Read, Write};

const FUSE_OPEN: u32 = 14;
const FUSE_INTERRUPT: u32 = 36;
const FUSE_IOCTL: u32 = 39;
const CUSE_INIT: u32 = 4096;
const RETRY: u32 = 4;

/// A call. The kernel copies only the memory that we ask for, and then makes the call again.
pub struct Ioctl<'a> {
    pub request: u32,
    pub argument: u64,
    pub copied: &'a [u8],
    /// How much memory we may write.
    pub room: u32,
}

/// A span of the caller's memory: an address and a length.
pub type Span = [u64; 2];

pub enum Reply {
    /// Asks for the call again, with these spans to read and that one to write.
    Again(Vec<Span>, Option<Span>),
    /// The result, or an errno below zero, and what to write.
    Done(i32, Vec<u8>),
}

/// Makes `/dev/NAME` and serves it for ever.
pub fn serve(name: &str, mut answer: impl FnMut(Ioctl) -> Reply) {
    let mut cuse = (File::options().read(true).write(true).open("/dev/cuse")).unwrap();
    let mut buffer = vec![0; 1 << 17];
    loop {
        let len = cuse.read(&mut buffer).unwrap();
        let (header, body) = buffer[..len].split_at(40);
        let reply = match word(header, 4) {
            CUSE_INIT => {
                // Protocol 7.31, unrestricted ioctls, the largest read and write, any device
                // number.
                let mut init = words(&[7, 31, 0, 1, 4096, 4096]);
                init.resize(72, 0);
                [init, format!("DEVNAME={name}\0").into_bytes()].concat()
            }
            FUSE_OPEN => vec![0; 16],
            FUSE_IOCTL => encode(answer(Ioctl {
                request: word(body, 12),
                argument: long(body, 16),
                room: word(body, 28),
                copied: &body[32..],
            })),
            FUSE_INTERRUPT => continue,
            _ => Vec::new(),
        };
        let head = words(&[16 + reply.len() as u32, 0]);
        cuse.write_all(&[&head, &header[8..16], &reply].concat())
            .unwrap();
    }
}

fn encode(reply: Reply) -> Vec<u8> {
    match reply {
        Reply::Done(result, data) => [words(&[result as u32, 0, 0, 0]), data].concat(),
        Reply::Again(read, written) => {
            let mut bytes = words(&[0, RETRY, read.len() as u32, written.is_some().into()]);
            bytes.extend(
                read.into_iter()
                    .chain(written)
                    .flatten()
                    .flat_map(u64::to_ne_bytes),
            );
            bytes
        }
    }
}

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_ne_bytes()).collect()
}

pub fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_ne_bytes(bytes[at..][..4].try_into().unwrap())
}

pub fn long(bytes: &[u8], at: usize) -> u64 {
    u64::from_ne_bytes(bytes[at..][..8].try_into().unwrap())
}
