//! The yes that anything irreversible takes.

use crate::error::{Code, Error, Result};

/// Whether what cannot be undone may be done. Every workflow that can do such a thing demands one.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Consent {
    /// Refuse it.
    Withheld,
    /// Do it.
    Given,
    /// Put each such act, in words, to this function.
    Ask(fn(&str) -> bool),
}

impl Consent {
    /// Passes only with a yes to `act`, a clause that says what would happen and why it is for
    /// good.
    pub(crate) fn obtain(self, act: &str) -> Result<()> {
        match self {
            Self::Given => Ok(()),
            Self::Ask(ask) if ask(act) => Ok(()),
            Self::Ask(_) => Err(Error::new(
                Code::NeedsConsent,
                "not confirmed; nothing was changed",
            )),
            Self::Withheld => Err(Error::new(
                Code::NeedsConsent,
                format!("this needs consent: {act}"),
            )
            .hint("pass --yes to go ahead; nothing was changed")),
        }
    }
}
