//! Checking a chip against a SHA-1 key.

use crate::device::{Device, Response};
use crate::error::{Error, Result};

/// Whether the chip holds the SHA-1 key of the keys in use. It is not unsealed for this.
pub fn authenticate(device: &mut Device) -> Result<(bool, Response)> {
    device.profile.check_authentication()?;
    let key = device.sha1_key()?.ok_or_else(|| {
        Error::usage("there is no SHA-1 key to check the chip against").hint(
            "pass --keys FILE with authentication = \"32 hex digits\" in it, or --keys default for \
             TI's factory key",
        )
    })?;
    let (found, response) = device.which_key(&[key])?;
    Ok((found.is_some(), response))
}
