//! Calibrations that the chip carries out and stores by itself, behind a backup of ours.

use std::cell::Cell;
use std::time::Duration;

use super::channel::number_in;
use super::job::{Job, row};
use super::meter::rest;
use super::modes::{guarded, is_on, send, switch};
use super::procedure::Procedure;
use crate::device::Device;
use crate::effects::Permit;
use crate::error::{Code, Error, Result};
use crate::profile::{Command, Comparator, Flag, Routines, Security, Source, Span};

/// What each step into or out of calibration mode takes, and a write to flash.
const STEP: Duration = Duration::from_millis(100);
/// A routine that has not shown its flag by then was never started, or is over.
const START: Duration = Duration::from_secs(3);
/// The board offset takes about 35 s on this family.
const LONGEST_ROUTINE: Duration = Duration::from_secs(90);
/// The code with which a comparator follows its ordinary setting.
const NO_OVERRIDE: u16 = 0xFFFF;

impl Procedure<'_> {
    /// Has the chip measure and store its current offsets, then proves them.
    pub fn run_routines(&mut self, job: &mut Job, routines: &Routines) -> Result<()> {
        let profile = self.device.profile.clone();
        let mut spans: Vec<Span> = Vec::new();
        for name in &routines.rows {
            spans.extend(row(&profile, name)?.span());
        }
        let mut held = self.ledger.found.clone();
        self.device.check_flash_takes_writes(&mut held)?;
        let seen = self.survey(job)?;
        if self.ledger.effects.is_dry_run() {
            (self.device)
                .warn("the chip works the offsets out itself, so a dry run cannot show them");
            return Ok(());
        }
        self.ledger.protect(self.device, &spans)?;
        let before: Vec<f64> = seen.iter().map(|seen| seen.reading.mean).collect();
        let mut verdict = Ok(());
        // Nothing confirms the command that saves, so a miss earns a second run.
        for _ in 0..2 {
            (self.ledger).measure(self.device, |device| in_calibration_mode(device, routines))?;
            let stored = self.device.read(spans.clone())?.only(spans.clone());
            self.ledger.now.overlay(&stored);
            let readings = self.measure_again(job, &self.ledger.now.clone(), &before)?;
            verdict = self.verdict(job, &readings);
            if verdict.is_ok() {
                break;
            }
        }
        verdict
    }

    /// Has the chip set a comparator to its top cell, which must be at the reference before and
    /// after.
    pub fn set_comparator(&mut self, job: &mut Job, comparator: &Comparator) -> Result<()> {
        let profile = self.device.profile.clone();
        let (row, command) = (row(&profile, &comparator.row)?, &comparator.command);
        let seen = self.survey(job)?;
        if self.ledger.effects.is_dry_run() {
            (self.device).warn("the chip works the code out itself, so a dry run cannot show it");
            return Ok(());
        }
        (self.ledger).protect(self.device, row.span().as_slice())?;
        let search = |device: &mut Device| {
            device.require(Security::FullAccess)?;
            device.enter_write_mode(Permit::TEMPORARY_MODE)?;
            let reply = device.fetch(Source::Sub(command.code), 2, &command.name)?;
            Ok((crate::link::word(&reply)?, device.read(row.span())?))
        };
        let attempt = |device: &mut Device| {
            let leave = |device: &mut Device| device.leave_write_mode();
            let (code, stored) =
                guarded(device, "CONFIG_UPDATE, with its FETs off", search, leave)?;
            if code == NO_OVERRIDE || f64::from(code) != number_in(&row, &stored) {
                let message = format!("{} found no threshold at this voltage", command.name);
                return Err(Error::new(Code::OutOfTolerance, message));
            }
            Ok(stored.only(row.span()))
        };
        let stored = attempt(self.device).or_else(|error| match error.code {
            Code::Interrupted | Code::WrongKey => Err(error),
            _ => (self.device.await_restart()).and_then(|()| attempt(self.device)),
        })?;
        self.ledger.now.overlay(&stored);
        let before: Vec<f64> = seen.iter().map(|seen| seen.reading.mean).collect();
        let readings = self.measure_again(job, &self.ledger.now.clone(), &before)?;
        self.verdict(job, &readings)?;
        self.device.warn(format!(
            "{} no longer counts, until {} is set to 0xFFFF again. The chip cannot report where \
             the comparator now trips, so test that on the bench",
            comparator.threshold.name,
            row.short_name()
        ));
        Ok(())
    }
}

fn in_calibration_mode(device: &mut Device, routines: &Routines) -> Result<()> {
    let step = |device: &mut Device, command: &Command, on: bool| {
        let pause = device.poll_interval().max(STEP);
        rest(device, pause).and_then(|()| switch(device, command, on))
    };
    let shows = |device: &mut Device, command: &Command| {
        rest(device, device.poll_interval().max(STEP)).and_then(|()| is_on(device, command))
    };
    // The data sheet does not say that the register with the toggle's flag follows it at once.
    let toggled_unseen = Cell::new(false);
    let work = |device: &mut Device| {
        if !shows(device, &routines.enable)? {
            send(device, &routines.enable)?;
            device.link.wait(STEP);
            send(device, &routines.enter)?;
            device.link.wait(device.poll_interval().max(STEP));
            toggled_unseen
                .set(is_on(device, &routines.enter)? && !is_on(device, &routines.enable)?);
        }
        if !toggled_unseen.get() {
            step(device, &routines.enable, true)?;
            step(device, &routines.enter, true)?;
        }
        for (command, flag) in &routines.run {
            rest(device, STEP)?;
            run(device, command, flag)?;
            send(device, &routines.save)?;
            // Reading during a write to flash has corrupted it, so Ctrl-C waits too.
            device.link.wait(STEP);
        }
        Ok(())
    };
    guarded(device, "calibration mode", work, |device| {
        step(device, &routines.exit, false)?;
        let unseen = toggled_unseen.take();
        if shows(device, &routines.enable)? {
            step(device, &routines.enable, false)?;
        } else if unseen {
            send(device, &routines.enable)?;
        }
        rest(device, device.poll_interval().max(STEP))
    })
}

/// Starts a routine, and waits for its flag to set and to clear.
fn run(device: &mut Device, command: &Command, flag: &Flag) -> Result<()> {
    let name = &command.name;
    send(device, command)?;
    let (start, mut has_started) = (device.link.now(), false);
    let mut pause = STEP;
    loop {
        rest(device, pause)?;
        // A flag takes two reads on this link.
        pause = 2 * device.poll_interval().max(STEP);
        let (is_running, waited) = (device.flag(flag)?, device.link.now().saturating_sub(start));
        has_started |= is_running;
        if has_started && !is_running {
            return Ok(());
        }
        if !has_started && waited > START {
            device.warn(format!(
                "the chip never showed {flag}, so only the readings speak for {name}"
            ));
            return Ok(());
        }
        if waited > LONGEST_ROUTINE {
            return Err(Error::refused(format!("the chip did not finish {name}")));
        }
    }
}
