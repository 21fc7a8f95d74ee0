//! Which keys a chip has, and which values it forbids. No message names a value.

use crate::error::{Code, Error, Result};
use crate::keys::Keys;
use crate::profile::{Family, Profile, Source};

/// Every family's commands start here, and not all of them are documented.
const LEAST_WORD: u16 = 0x0100;
/// Starts a gauge's boot ROM, whether or not its manual says so.
const ROM_MODE: u16 = 0x0F00;

/// Those of the keys that this family has.
pub fn applicable(family: Family, keys: &Keys) -> Keys {
    Keys {
        pf_clear: keys.pf_clear.filter(|_| family == Family::SubclassPages),
        authentication: keys.authentication.filter(|_| family != Family::Subcommand),
        ..*keys
    }
}

fn forbidden(why: String) -> Error {
    Error::new(Code::File, why)
        .hint("words from 0xA000 to 0xEFFF, all different, suit every chip; nothing was written")
}

/// Refuses keys that the chip forbids, alone or side by side.
/// Only `new` ones answer for their words.
pub fn check(profile: &Profile, new: &Keys, held: &Keys) -> Result<()> {
    let (chip, family) = (profile.name(), profile.chip.family);
    let is_command = |word: &u16| {
        *word == ROM_MODE && family != Family::Subcommand
            || profile.commands.iter().any(|c| c.runs_on(*word))
            || (profile.readings.iter()).any(|r| r.source == Source::Sub(*word))
    };
    for (name, key) in new.differing_from(&Keys::factory()).pairs() {
        let why = match key {
            Some(key) if key.iter().any(is_command) => {
                format!("has a word that is also a command of the {chip}, and would run as one")
            }
            Some(key) if key.iter().any(|&word| word < LEAST_WORD) => {
                format!("has a word below 0x{LEAST_WORD:04X}, where the {chip} keeps its commands")
            }
            Some([first, second]) if first == second && family == Family::Subcommand => {
                format!("has the same word twice, which the {chip} forbids")
            }
            _ => continue,
        };
        return Err(forbidden(format!("the {name} key {why}")));
    }
    if family == Family::ControlBlock && new.authentication == Some([0; 16]) {
        let why =
            format!("a SHA-1 key of all zeros tells the {chip} to use its secure memory instead");
        return Err(Error::new(Code::File, why).hint("choose a random key; nothing was written"));
    }
    let all = new.or(held);
    let why = match (family, all.unseal.zip(all.full_access)) {
        (Family::BlockAccess, Some((unseal, full))) if unseal[0] == full[0] => {
            "the unseal and full_access keys start with the same word"
        }
        (Family::Subcommand, Some((unseal, full))) if unseal == full => {
            "the unseal and full_access keys are the same"
        }
        _ if all.pf_clear.is_some() && [all.unseal, all.full_access].contains(&all.pf_clear) => {
            "the pf_clear key is the same as a key that opens the chip"
        }
        _ => return Ok(()),
    };
    Err(forbidden(format!(
        "{why}, and a {chip} could not tell them apart"
    )))
}
