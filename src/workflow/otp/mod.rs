//! Burning a BQ769x2's RAM into OTP, and the rehearsal of it.
//!
//! Once the fixture has been checked, the chip stays inside CONFIG_UPDATE until it is reset or its
//! RAM is as it was: leaving would let the new settings seal it, or act on the fixture's voltage.

mod burn;
mod fixture;
mod job;
mod ram;
mod report;

pub use fixture::Fixture;
pub use job::{ManufacturerData, Request};
pub use report::{Origin, Proof, Report};

use crate::device::Device;
use crate::effects::Consent;
use crate::effects::Effects;
use crate::error::{Code, Error, Result};
use job::Job;
use ram::Keeper;

/// The consents beyond that to the burn itself, each for a bit that shuts the chip for good.
#[derive(Debug, Clone, Copy)]
pub struct Shutting {
    pub permanent_seal: Consent,
    pub lock: Consent,
}

/// Whether the chip may be reset, which alone shows what its OTP holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reset {
    Allowed,
    Never,
}

/// Makes every check of a burn, the chip's own included, and leaves RAM as it was.
pub fn check(device: &mut Device, request: &Request, effects: &Effects) -> Result<Report> {
    conclude(device, request, effects, rehearse)
}

/// Burns the file's values with the rest of RAM, unless OTP holds them already, and reads them
/// back.
pub fn program(
    device: &mut Device,
    request: &Request,
    shutting: Shutting,
    reset: Reset,
    effects: &Effects,
) -> Result<Report> {
    if effects.is_dry_run() {
        return check(device, request, effects);
    }
    let attempt = |device: &mut Device, consented: bool| {
        conclude(device, request, effects, |device, job, report| {
            if !consented {
                job.obtain_consent(effects.consent(), shutting)?;
            }
            // The question may have been open for minutes.
            report.fixture = Some(fixture::await_fit(device, &job.otp)?);
            let keeper = Keeper::enter(device, job)?;
            report.list(job, &keeper.found, &keeper.goal);
            burn::run(device, job, keeper, reset, report)
        })
    };
    let report = attempt(device, false)?;
    // No answer, and a reset has shown OTP to be as it was: the command never arrived.
    let untouched = (report.failure.as_ref()).is_some_and(|failure| failure.code == Code::Mismatch);
    if !(report.burn_sent && report.result.is_none() && untouched) {
        return Ok(report);
    }
    device.warn(
        "OTP_WRITE got no answer and a reset showed that nothing was burnt, so the job was done \
         again",
    );
    attempt(device, true)
}

/// Does `work` on a chip and fixture that are fit for it. From there on, a failure comes with
/// the report, which says whether anything was burnt.
fn conclude(
    device: &mut Device,
    request: &Request,
    effects: &Effects,
    work: impl FnOnce(&mut Device, &Job, &mut Report) -> Result<()>,
) -> Result<Report> {
    let job = Job::prepare(device, request, effects)?;
    let mut report = Report::new(&job);
    report.failure = if job.is_locked() {
        burn::compare_locked(&job, &mut report)
    } else {
        job.fixture
            .check(&job.otp)
            .and_then(|()| work(device, &job, &mut report))
    }
    .err();
    report.address = device.link.address.get();
    Ok(report)
}

fn rehearse(device: &mut Device, job: &Job, report: &mut Report) -> Result<()> {
    for act in job.shutting_acts().into_iter().flatten() {
        device.warn(format!("this will need its own consent: {act}"));
    }
    let keeper = Keeper::enter(device, job)?;
    report.list(job, &keeper.found, &keeper.goal);
    // These bits could bar the way back. On a chip that is open they have never been burnt, so
    // the chip's answer is the same without them.
    let mut trial = keeper.goal.settings.clone();
    for bit in [&job.otp.lock, &job.otp.permanent_seal] {
        ram::copy_bit(bit, &keeper.found.settings, &mut trial);
    }
    match keeper.stage_and_check(device, &trial, report) {
        Ok(()) => keeper.put_back(device).map_err(|failure| {
            keeper.stranded(
                &Error::refused("the check passed and nothing was burnt"),
                &failure,
            )
        }),
        Err(cause) => Err(keeper.give_up(device, cause)),
    }
}
