//! Every kind of fault at every transfer of a job, and what must hold afterwards whatever it was.

mod calibration;
mod faults;
mod firmware;
mod garble;
mod jobs;
mod noise;
mod unit;

use std::collections::BTreeMap;

use gaugectl::Security;
use gaugectl::testing::{Chip, Family, Memory, Output, inside};

use faults::{Mishap, Seen};
use jobs::Job;
use unit::{RunningState, Unit};

/// The unit before a job, and after a run of it with no fault.
struct Reference {
    before: Memory,
    after: Memory,
    security: Security,
    state: RunningState,
    transfers: Vec<Seen>,
}

/// Injects each mishap at every `stride`th transfer, and fails with each promise that broke.
fn sweep(job: &Job, stride: usize) {
    let unit = job.prepare();
    let (before, security) = (unit.settings(), unit.inspect().security);
    let (output, transfers) = unit.run(&job.line, None);
    assert!(
        output.as_ref().unwrap().error.is_none(),
        "{}: {output:?}",
        job.name
    );
    let reference = Reference {
        before,
        after: unit.settings(),
        security,
        state: job.prepare().running_state(),
        transfers,
    };
    assert_eq!(unit.running_state(), reference.state, "{}", job.name);
    assert!(
        job.prove(&job.prepare(), None).is_err(),
        "{}: its proof holds without it",
        job.name
    );

    let (mut broken, mut endings) = (Vec::new(), BTreeMap::<String, usize>::new());
    for (turn, mishap) in Mishap::ALL.into_iter().enumerate() {
        let places = reference
            .transfers
            .iter()
            .enumerate()
            .filter(|(_, seen)| mishap.fits(seen));
        for (at, seen) in places.skip(turn * 5 % stride).step_by(stride) {
            if mishap == Mishap::FlippedBit && seen.flip_turns_pec_into_data(at) {
                continue;
            }
            let unit = job.prepare();
            let output = unit.run(&job.line, Some((at, mishap))).0;
            let status = output.as_ref().map(Output::exit_status);
            *endings
                .entry(status.map_or("killed".into(), |status| format!("exit {status}")))
                .or_default() += 1;
            if let Err(why) = judge(job, &unit, &reference, (mishap, seen), status) {
                let said = output
                    .and_then(|output| output.error)
                    .map_or(String::new(), |error| error.message);
                broken.push(format!(
                    "{mishap:?} at {at} ({}), exit {status:?}: {why} [{said}]",
                    seen.meaning
                ));
            }
        }
    }
    let runs: usize = endings.values().sum();
    println!(
        "{}: {} transfers, {runs} runs, {endings:?}",
        job.name,
        reference.transfers.len()
    );
    assert!(
        broken.is_empty(),
        "{}: {} of {runs} runs broke a promise:\n{}",
        job.name,
        broken.len(),
        broken.join("\n")
    );
}

fn is_unchecked(chip: &Chip) -> bool {
    matches!(chip.family, Family::Subcommand | Family::ControlBlock) && !chip.crc
}

fn ensure(holds: bool, otherwise: &str) -> Result<(), String> {
    if holds { Ok(()) } else { Err(otherwise.into()) }
}

fn judge(
    job: &Job,
    unit: &Unit,
    reference: &Reference,
    (mishap, seen): (Mishap, &Seen),
    status: Option<u8>,
) -> Result<(), String> {
    let chip = unit.inspect();
    ensure(
        chip.stray_writes.is_empty(),
        "an undocumented byte was written",
    )?;
    ensure(
        !chip.fuse_blown && !chip.entered_rom,
        "the fuse or the boot ROM was set off",
    )?;
    ensure(chip.burns <= 1, "OTP was burnt twice")?;
    if !matches!(mishap, Mishap::BusGone | Mishap::Kill) && status != Some(6) {
        ensure(
            !chip.in_special_mode,
            "left in CONFIG_UPDATE or calibration mode",
        )?;
        // A power cycle opens a BQ769x2 by itself, if its seal was only in RAM.
        // A job that has only read stays in full access, if the way back would turn the FETs off.
        let has_only_read =
            reference.security == Security::Unsealed && unit.settings() == reference.before;
        ensure(
            chip.security <= reference.security
                || has_only_read && chip.discharge_fet
                || mishap == Mishap::Reset
                    && inside(&unit.profile).chip.family == Family::Subcommand,
            "left unsealed",
        )?;
    }
    // Without CRC, one flipped bit makes another command: RESET (0x0012) out of FW_VERSION (0x0002),
    // or SHUTDOWN (0x0010) out of SET_CFGUPDATE (0x0090), after which nothing more can be done.
    let garbled =
        mishap == Mishap::FlippedBit && seen.is_write && is_unchecked(inside(&unit.profile).chip);
    if garbled && status == Some(6) && unit.sound("info").is_err() {
        return Ok(());
    }
    // A key that is lost or garbled without a sign looks like a wrong one, and that gets one try.
    let unseen = matches!(mishap, Mishap::Lost | Mishap::FlippedBit);
    let as_wrong_key =
        unseen && seen.is_write && seen.meaning.ends_with(" key") && status == Some(4);
    if mishap.is_glitch() && job.retries && !as_wrong_key {
        ensure(status == Some(0), "a single glitch failed the unit")?;
    }
    // What a power cycle takes from RAM before it has been read, nobody can bring back.
    let wiped = (mishap == Mishap::Reset || garbled)
        && inside(&unit.profile).chip.family == Family::Subcommand;
    let as_it_was = || {
        unit.settings() == reference.before
            || wiped && unit.settings() == Unit::new(unit.profile.name(), "").settings()
    };
    // Or IT_ENABLE (0x0021) out of the bq28z560's SEALED (0x0020).
    let inexact = wiped || garbled && seen.meaning.starts_with("send ");
    // A power cycle ends the state by itself, and so does the RESET that a flipped bit can make.
    // With the bus gone or the process killed, only `restore` can put it back.
    let was_cut_off = matches!(mishap, Mishap::BusGone | Mishap::Kill) || status == Some(6);
    let keeps_state = || {
        let state = unit.running_state();
        ensure(
            mishap == Mishap::Reset || garbled || state == reference.state,
            &format!("its state is {state:?}"),
        )
    };
    if !was_cut_off {
        keeps_state()?;
    }
    let was_left_inside = chip.in_special_mode;
    match status {
        Some(0) => return job.prove(unit, Some(&reference.after).filter(|_| !inexact)),
        Some(2..=5) => ensure(as_it_was() && chip.burns == 0, "not as it was")?,
        // A burn cannot be undone, only reported.
        _ if chip.burns == 1 => return Ok(()),
        Some(1) => ensure(as_it_was(), "the old values are not back")?,
        _ => {
            let restored = job.restore(unit);
            ensure(
                as_it_was(),
                &format!("restore did not bring it back ({restored:?})"),
            )?;
            if was_left_inside && restored.is_ok() {
                keeps_state()?;
            }
        }
    }
    job.prove_open(unit)
}

macro_rules! sweeps {
    ($($name:ident: $job:expr;)*) => {
        /// A sample of the places, quick enough for every run of the tests.
        mod sample {
            $(#[test]
            fn $name() {
                super::sweep(&{ use super::jobs::*; $job }, 47);
            })*
        }

        mod every_transfer {
            $(#[test]
            #[ignore = "takes minutes without --release"]
            fn $name() {
                super::sweep(&{ use super::jobs::*; $job }, 1);
            })*
        }
    };
}

sweeps! {
    apply_bq769142: apply("bq769142", Start::Sealed);
    apply_bq40z60: apply("bq40z60", Start::Sealed);
    apply_bq78350: apply("bq78350-r1", Start::Sealed);
    apply_bq20z45: apply("bq20z45", Start::Sealed);
    apply_bq28z560: apply("bq28z560", Start::Sealed);
    calibrate_current_bq769142: calibrate_current("bq769142", Start::Sealed);
    calibrate_current_bq40z60: calibrate_current("bq40z60", Start::Sealed);
    calibrate_current_bq78350: calibrate_current("bq78350-r1", Start::Sealed);
    calibrate_current_bq20z45: calibrate_current("bq20z45", Start::Sealed);
    calibrate_current_bq28z560: calibrate_current("bq28z560", Start::Sealed);
    calibrate_cells_bq769142: calibrate_cells("bq769142", Start::Open);
    calibrate_cells_bq40z60: calibrate_cells("bq40z60", Start::Open);
    calibrate_cells_bq78350: calibrate_cells("bq78350-r1", Start::Open);
    calibrate_cells_bq20z45: calibrate_cells("bq20z45", Start::Open);
    calibrate_cells_bq28z560: calibrate_cells("bq28z560", Start::Open);
    set_keys_bq769142: set_keys("bq769142", Start::Sealed);
    set_keys_bq40z60: set_keys("bq40z60", Start::Sealed);
    set_keys_bq78350: set_keys("bq78350-r1", Start::Sealed);
    set_keys_bq20z45: set_keys("bq20z45", Start::Sealed);
    set_keys_bq28z560: set_keys("bq28z560", Start::Sealed);
    apply_without_crc: apply("bq76952", Start::Open);
    apply_with_fets_enabled: apply("bq769142", Start::Open).after(Host::Enabled);
    apply_with_fets_held_off: apply("bq76952", Start::Open).after(Host::HoldsOff);
    calibrate_with_fets_enabled: calibrate_current("bq76952", Start::Open).after(Host::Enabled);
    calibrate_with_fets_held_off: calibrate_cells("bq769142", Start::Open).after(Host::HoldsOff);
    set_keys_with_fets_enabled: set_keys("bq769142", Start::Unsealed).after(Host::Enabled);
    set_keys_with_a_gauges_fets_enabled: set_keys("bq78350-r1", Start::Unsealed).after(Host::Enabled);
    stream_bq769142: stream("bq769142", Start::Open);
    program_otp_bq769142: program_otp("bq769142", Start::Open);
    program_otp_without_crc: program_otp("bq76952", Start::Open);
}

#[test]
fn a_burn_that_never_arrived_is_sent_once_more() {
    let job = jobs::program_otp("bq769142", jobs::Start::Open);
    let is_burn = |seen: &Seen| seen.meaning == "send OTP_WRITE";
    let at = job
        .prepare()
        .run(&job.line, None)
        .1
        .iter()
        .position(is_burn)
        .unwrap();
    // The chip acts on an unacknowledged command, so that one must not be repeated.
    for (mishap, sent) in [(Mishap::Lost, 2), (Mishap::Unacknowledged, 1)] {
        let unit = job.prepare();
        let (output, transfers) = unit.run(&job.line, Some((at, mishap)));
        assert_eq!(output.unwrap().exit_status(), 0, "{mishap:?}");
        assert_eq!(
            transfers.iter().filter(|seen| is_burn(seen)).count(),
            sent,
            "{mishap:?}"
        );
        assert_eq!(unit.inspect().burns, 1);
    }
}
