//! Burning settings into one-time memory, and the rehearsal of a burn.
//!
//! This file resolves the settings and asks for consent. The procedure belongs to the chip's family.

pub use crate::device::otp::{Fixture, ManufacturerData, Origin, OtpReport, Proof, Reset};

use super::apply::prepare;
use super::target::Selection;
use crate::device::Device;
use crate::device::otp::{BurnActs, OtpOrder};
use crate::effects::{Consent, Effects, Permit};
use crate::error::Result;
use crate::formats::Settings;

/// What to burn, in addition to all that RAM holds already.
pub struct Request<'a> {
    pub settings: &'a Settings,
    pub selection: &'a Selection,
    pub data: Option<ManufacturerData>,
}

/// The consents for the two bits that lock a chip for ever. Consent to the burn does not cover them.
#[derive(Debug, Clone, Copy)]
pub struct LockConsents {
    pub permanent_seal: Consent,
    pub lock: Consent,
}

/// Makes every check of a burn, the chip's own included, and leaves RAM as it was.
pub fn check(device: &mut Device, request: &Request, effects: &Effects) -> Result<OtpReport> {
    run(device, request, Reset::Never, effects, &|acts| {
        warn_of_locks(acts, effects);
        Ok(None)
    })
}

/// Burns the file's values with the rest of RAM, unless OTP holds them already, and reads them
/// back. A dry run is a [`check`].
pub fn program(
    device: &mut Device,
    request: &Request,
    locks: LockConsents,
    reset: Reset,
    effects: &Effects,
) -> Result<OtpReport> {
    run(device, request, reset, effects, &|acts| {
        ask(acts, locks, effects)
    })
}

fn run(
    device: &mut Device,
    request: &Request,
    reset: Reset,
    effects: &Effects,
    permit: &dyn Fn(&BurnActs) -> Result<Option<Permit>>,
) -> Result<OtpReport> {
    let resolve = |device: &mut Device| {
        let prepared = prepare(device, request.settings, request.selection)?;
        let resolved = (prepared.plan.wanted, prepared.skipped);
        prepared.other_resistor.map_or(Ok(resolved), Err)
    };
    device.run_otp(&OtpOrder {
        resolve: &resolve,
        permit,
        data: request.data,
        reset,
        effects,
    })
}

/// Asks for consent to the burn, and then separately for each bit that locks the chip.
fn ask(acts: &BurnActs, locks: LockConsents, effects: &Effects) -> Result<Option<Permit>> {
    let mut burn = acts.burn.clone();
    // Warnings are shown at the end, which is too late for somebody who has to answer now.
    if matches!(effects.consent(), Consent::Ask(_)) && !effects.is_dry_run() {
        burn.extend(acts.hazards.iter().map(|hazard| format!("; {hazard}")));
    }
    let Some(permit) = effects.permit([burn])? else {
        warn_of_locks(acts, effects);
        return Ok(None);
    };
    for (act, consent, flag) in [
        (
            &acts.permanent_seal,
            locks.permanent_seal,
            "--allow-permanent-seal",
        ),
        (&acts.lock, locks.lock, "--allow-lock"),
    ] {
        let asked = effects.with_consent(consent).permit(act.clone());
        asked.map_err(|error| match consent {
            Consent::Withheld => error.hint(format!(
                "--yes does not cover this: pass {flag} too; nothing was changed"
            )),
            _ => error,
        })?;
    }
    Ok(Some(permit))
}

fn warn_of_locks(acts: &BurnActs, effects: &Effects) {
    for act in acts.permanent_seal.iter().chain(&acts.lock) {
        effects.warn(format!("this will need its own consent: {act}"));
    }
}
