//! Averaging fresh conversions: raw counts, and the ordinary readings.

use std::time::Duration;

use super::channel::{Average, Channel, Observation};
use super::job::{Job, lacks};
use super::modes;
use crate::device::Device;
use crate::error::{Error, Result};
use crate::profile::{Counts, Reading};

/// The pause between two looks at a conversion counter.
const COUNTER_POLL: Duration = Duration::from_millis(20);
/// The pause between two looks for the effect of a write.
const EFFECT_POLL: Duration = Duration::from_millis(100);
/// The conversion under way when something changed is mixed, so the next is the first to count.
const SETTLING: u8 = 2;

/// The first measurement of each channel.
pub fn survey(device: &mut Device, job: &Job) -> Result<Vec<Observation>> {
    let mut from_output = vec![None; job.channels.len()];
    let place = |channel: &Channel| match channel.counts {
        Some(Counts::Output(code, byte)) => Some((code, byte)),
        _ => None,
    };
    let places = job.channels.iter().map(place);
    let first = places.clone().flatten().next();
    if let Some((code, _)) = first {
        let (slots, bytes): (Vec<_>, Vec<usize>) = (from_output.iter_mut().zip(places))
            .filter_map(|(slot, place)| Some((slot, place.filter(|place| place.0 == code)?.1)))
            .unzip();
        let averages = output(device, code, &bytes, job.conversions)?;
        (slots.into_iter().zip(averages)).for_each(|(slot, counts)| *slot = Some(counts));
    } else {
        // What the chip holds now may date from before the source was set.
        rest(device, job.refresh)?;
    }
    let counted = job.brief || from_output.iter().all(Option::is_some);
    let mut seen = look(device, job, if counted { 1 } else { job.looks })?;
    for (seen, counts) in seen.iter_mut().zip(from_output) {
        seen.counts = seen.counts.or(counts);
    }
    Ok(seen)
}

/// Averages the counts at these places of a gauge's raw output.
pub fn output(device: &mut Device, code: u16, bytes: &[usize], n: usize) -> Result<Vec<Average>> {
    let profile = device.profile.clone();
    let commands = profile.calibration.output.as_ref();
    let commands = commands.ok_or_else(|| lacks(&profile, "raw counts"))?;
    modes::with_output(device, commands, |device| {
        let mut latest = device.start_output(code)?;
        let mut samples = vec![Vec::new(); bytes.len()];
        for done in 0..n {
            device.watch.step("measuring", done, n)?;
            let steps = if done == 0 { SETTLING } else { 1 };
            advance(device, latest.counter, steps, |device| {
                latest = device.poll_output(code)?;
                Ok(latest.counter)
            })?;
            for (samples, &byte) in samples.iter_mut().zip(bytes) {
                samples.push(latest.count(byte)?);
            }
        }
        Ok(samples.iter().map(|samples| Average::of(samples)).collect())
    })
}

/// Waits until the ordinary readings can show a write. Each channel has its reading from before,
/// and how far that should move.
pub fn await_effect(device: &mut Device, job: &Job, moves: &[(f64, f64)]) -> Result<()> {
    let table = &device.profile.calibration;
    let (patience, gap) = (millis(table.patience_ms), millis(table.gap_ms));
    let witness = (job.channels.iter().zip(moves))
        .filter(|(channel, (_, by))| by.abs() > channel.tolerance + 2.0 * channel.resolution)
        .max_by(|a, b| a.1.1.abs().total_cmp(&b.1.1.abs()));
    let Some((channel, &(from, by))) = witness else {
        return rest(device, job.refresh);
    };
    modes::allow_sleep(device, false)?;
    let start = device.link.now();
    loop {
        rest(device, EFFECT_POLL.max(gap))?;
        let waited = device.link.now().saturating_sub(start);
        let value = device.value(channel.reading)?;
        let now = channel.number(&value).unwrap_or(from);
        let has_moved = (now - from).abs() >= by.abs() / 2.0;
        let has_arrived = !channel.misses(now, channel.tolerance);
        // A sleeping gauge refreshes its readings only every so many seconds.
        if has_moved && (has_arrived || waited > job.refresh) || waited > patience.max(job.refresh)
        {
            return rest(device, gap);
        }
    }
}

/// Averages `n` refreshes of the ordinary readings, with the counts that are readings too.
pub fn look(device: &mut Device, job: &Job, n: usize) -> Result<Vec<Observation>> {
    let profile = device.profile.clone();
    let counter = profile.calibration.counter.as_deref();
    let readings: Vec<&Reading> = (job.channels.iter())
        .flat_map(|channel| [Some(channel.reading), channel.counts_reading()])
        .flatten()
        .collect();
    modes::allow_sleep(device, false)?;
    let mut samples = vec![(Vec::new(), Vec::new()); job.channels.len()];
    let mut last_round = device.link.now();
    for done in 0..n {
        device.watch.step("measuring", done, n)?;
        if done > 0 {
            let since = device.link.now().saturating_sub(last_round);
            rest(device, job.refresh.saturating_sub(since))?;
        }
        last_round = device.link.now();
        if let Some(counter) = counter {
            let read =
                |device: &mut Device| Ok(device.value(counter)?.raw.int().unwrap_or(0) as u8);
            let from = read(device)?;
            advance(device, from, if done == 0 { SETTLING } else { 1 }, read)?;
        }
        let mut values = round(device, &readings)?.into_iter();
        for (channel, (numbers, counts)) in job.channels.iter().zip(&mut samples) {
            let number = values.next().flatten().and_then(|v| channel.number(&v));
            numbers.push(number.ok_or_else(|| {
                let message = format!("the chip gave no value for {}", channel.name());
                Error::bad_reply(message)
            })?);
            if channel.counts_reading().is_some() {
                counts.extend(values.next().flatten().and_then(|v| v.raw.number()));
            }
        }
    }
    device.watch.done();
    let observe = |(numbers, counts): &(Vec<f64>, Vec<f64>)| Observation {
        reading: Average::of(numbers),
        counts: (!counts.is_empty()).then(|| Average::of(counts)),
    };
    Ok(samples.iter().map(observe).collect())
}

/// Takes each reading once, with the rest after it that the chip's watchdog needs.
fn round(device: &mut Device, readings: &[&Reading]) -> Result<Vec<Option<crate::profile::Value>>> {
    let gap = millis(device.profile.calibration.gap_ms);
    if gap.is_zero() {
        return device.sample(readings);
    }
    let mut values = Vec::new();
    for reading in readings {
        values.extend(device.sample(&[reading])?);
        rest(device, gap)?;
    }
    Ok(values)
}

/// Polls a counter until it has gone `steps` beyond `from`.
fn advance(
    device: &mut Device,
    from: u8,
    steps: u8,
    mut read: impl FnMut(&mut Device) -> Result<u8>,
) -> Result<()> {
    let patience = millis(device.profile.calibration.patience_ms);
    let (mut since, mut last) = (device.link.now(), from);
    for _ in 0..u16::MAX {
        rest(device, COUNTER_POLL)?;
        let counter = read(device)?;
        if counter.wrapping_sub(from) >= steps {
            return Ok(());
        }
        if std::mem::replace(&mut last, counter) != counter {
            since = device.link.now();
        } else if device.link.now().saturating_sub(since) > patience {
            break;
        }
    }
    Err(
        Error::refused("the readings are stale: the chip's conversion counter stands still").hint(
            "a chip measures little or nothing in sleep or deep sleep; `gaugectl status` shows its \
             mode",
        ),
    )
}

/// Waits, unless Ctrl-C has been pressed.
pub fn rest(device: &mut Device, time: Duration) -> Result<()> {
    device.watch.check()?;
    device.link.wait(time);
    device.watch.check()
}

fn millis(ms: u32) -> Duration {
    Duration::from_millis(ms.into())
}
