//! Finding out, by a challenge, which SHA-1 key a chip holds.

use crate::device::{Device, Response};
use crate::error::{Error, Result};
use crate::keys::Sha1Key;

/// The place of the first of these keys that the chip holds, and the answer that decided it.
pub(super) fn which_key(
    device: &mut Device,
    keys: &[Sha1Key],
) -> Result<(Option<usize>, Response)> {
    let mut ask = || -> Result<(Option<usize>, Response)> {
        let response = device.challenge()?;
        Ok((keys.iter().position(|key| response.fits(key)), response))
    };
    match ask()? {
        // A lost or damaged challenge spoils a good chip's digest, but never makes a false one fit.
        (None, _) => ask(),
        found => Ok(found),
    }
}

/// Whether the chip holds the SHA-1 key of the keys in use. It is not unsealed for this.
pub fn authenticate(device: &mut Device) -> Result<(bool, Response)> {
    if !device.authenticates() {
        let name = device.profile.name();
        return Err(Error::refused(format!(
            "a {name} has no SHA-1 authentication"
        )));
    }
    let key = device.sha1_key()?.ok_or_else(|| {
        Error::usage("there is no SHA-1 key to check the chip against").hint(
            "pass --keys FILE with authentication = \"32 hex digits\" in it, or --keys default for \
             TI's factory key",
        )
    })?;
    let (found, response) = which_key(device, &[key])?;
    Ok((found.is_some(), response))
}
