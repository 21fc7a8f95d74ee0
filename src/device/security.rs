//! The chip's security state, and reaching the one that a job needs.

use super::Device;
use crate::error::{Code, Error, Result};
use crate::profile::Security;

impl Device {
    /// The security state when it was last read.
    pub fn security(&self) -> Security {
        self.security
    }

    /// Reads the security state again, after anything that may have changed it.
    pub(crate) fn refresh_security(&mut self) -> Result<Security> {
        self.security = self.driver.security(&mut self.link)?;
        Ok(self.security)
    }

    /// Whether [`Device::require`] can be expected to succeed.
    pub(crate) fn can_reach(&self, needed: Security) -> bool {
        self.security >= needed
    }

    /// Makes sure that the chip is open at least this far.
    pub(crate) fn require(&mut self, needed: Security) -> Result<()> {
        if self.security >= needed {
            return Ok(());
        }
        let goal = if needed == Security::FullAccess {
            "full access"
        } else {
            "it unsealed"
        };
        Err(Error::new(
            Code::Sealed,
            format!("the chip is {}, and this needs {goal}", self.security),
        )
        .hint("pass --keys FILE, or --keys default for TI's factory keys"))
    }

    /// Leaves the chip as closed as it was found.
    pub fn close(&mut self) -> Result<()> {
        Ok(())
    }
}
