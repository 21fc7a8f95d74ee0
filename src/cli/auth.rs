//! `auth`: check that a pack holds a SHA-1 key.

use clap::Args;

use super::line::Preview;
use super::table::paragraph;
use super::{Output, Session};
use crate::error::{Code, Error, Result};
use crate::profile::hex;
use crate::workflow::auth::authenticate;

/// Send a random challenge, and check the answer against the SHA-1 key in --keys
#[derive(Debug, Clone, Args)]
#[command(after_help = "Example:\n  gaugectl --bus i2c:1 --keys keys.toml auth")]
pub struct Auth {}

impl Auth {
    pub fn check(&self, preview: &mut Preview) -> Result<()> {
        preview.needs.results = &["authentic"];
        match preview.session.options.keys {
            Some(_) => Ok(()),
            None => {
                Err(Error::usage("`auth` needs a key").hint("give the step or the run --keys FILE"))
            }
        }
    }

    pub fn run(&self, session: &mut Session) -> Result<Output> {
        let (authentic, response) = authenticate(session.device()?)?;
        let output = match authentic {
            true => Output::new(paragraph("Authentic: the chip holds this SHA-1 key.")),
            false => Error::new(
                Code::Mismatch,
                "not authentic: the chip does not hold this SHA-1 key",
            )
            .hint("the pack has another key, or is not genuine")
            .into(),
        };
        Ok(output
            .with("authentic", authentic)
            .with("challenge", hex(&response.challenge))
            .with("digest", hex(&response.digest)))
    }
}
