//! The checks of the link: which chip answers, whether its replies are intact, and how fast.

use std::time::Duration;

use super::{Finding, judged, skipped};
use crate::device::{Device, FirmwareSupport};
use crate::error::Result;
use crate::profile::{Group, Profile, Reading, Security, Source};

const ROUNDS: usize = 8;
/// SMBus lets a chip stretch the clock for 25 ms, and a USB bridge adds its own delay.
const SLOWEST: Duration = Duration::from_millis(100);

fn group(profile: &Profile, group: Group, open: Security) -> impl Iterator<Item = &Reading> {
    profile
        .readings()
        .filter(move |row| row.group == Some(group) && row.needs <= open)
}

pub fn identity(device: &Device) -> Finding {
    let answer = device.answer;
    let name = device.profile.name();
    let (fits, how) = match device.firmware_support() {
        FirmwareSupport::Known => (true, "accepts"),
        FirmwareSupport::Unconfirmed => (true, "accepts as unconfirmed"),
        FirmwareSupport::Unknown => (false, "does not know"),
    };
    let found = format!(
        "device 0x{:04X} with firmware {}",
        answer.device, answer.firmware
    );
    judged(fits, format!("{found}, which the {name} profile {how}"))
}

/// Asks the same question again and again: every reply must pass its checks and be the same.
pub fn framing(device: &mut Device) -> Result<Finding> {
    let profile = device.profile.clone();
    let mut identity = group(&profile, Group::Identity, device.security());
    let Some(steady) = identity.find(|row| matches!(row.source, Source::Sub(_))) else {
        return Ok(skipped("the profile has no identity reading to repeat"));
    };
    let retries_before = device.link.retries;
    let mut replies = Vec::new();
    for _ in 0..ROUNDS {
        device.watch.check()?;
        replies.push(device.value(steady)?);
    }
    replies.dedup();
    let failures = device.link.retries - retries_before;
    let name = &steady.name;
    if failures > 0 {
        let reason =
            format!("{failures} of the exchanges for {name} failed their check or went unanswered");
        return Ok(judged(false, reason));
    }
    if replies.len() > 1 {
        return Ok(judged(
            false,
            format!("{name} reads differently from one time to the next"),
        ));
    }
    let Some(guard) = profile.reply_proof(device.link.checked) else {
        return Ok(skipped(format!(
            "{} is off, by --no-pec or in this adapter",
            profile.link_check().name()
        )));
    };
    Ok(judged(true, format!("{ROUNDS} replies, each with {guard}")))
}

pub fn reply_time(device: &mut Device) -> Result<Finding> {
    let profile = device.profile.clone();
    let Some(reading) = &profile.roles.voltage else {
        return Ok(skipped("the profile names no voltage reading"));
    };
    let mut slowest = Duration::ZERO;
    for _ in 0..3 {
        let pause = device.poll_interval();
        device.link.wait(pause);
        let start = device.link.now();
        device.fetch(reading.source, reading.end(), &reading.name)?;
        slowest = slowest.max(device.link.now().saturating_sub(start));
    }
    let took = slowest.as_secs_f64() * 1e3;
    let limit = SLOWEST.as_millis();
    Ok(judged(
        slowest <= SLOWEST,
        format!("a reading took up to {took:.1} ms, of the {limit} ms expected at most"),
    ))
}

/// A signature is the slowest thing that a chip does without writing.
pub fn busy_time(device: &mut Device) -> Result<Finding> {
    let profile = device.profile.clone();
    let Some(signature) = group(&profile, Group::Signature, device.security()).next() else {
        return Ok(skipped(format!(
            "no signature can be read while the chip is {}",
            device.security()
        )));
    };
    let retries_before = device.link.retries;
    let start = device.link.now();
    device.value(signature)?;
    let took = device.link.now().saturating_sub(start).as_secs_f64() * 1e3;
    let in_time = device.link.retries == retries_before;
    let how = if in_time {
        "at the first try"
    } else {
        "only after retries"
    };
    Ok(judged(
        in_time,
        format!("{} came in {took:.1} ms, {how}", signature.name),
    ))
}
