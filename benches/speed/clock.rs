//! The figures that take a real clock.

use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use crate::{Desk, goal};

/// The median of so many runs, in ms.
fn median_ms(runs: usize, mut command: impl FnMut() -> Command) -> Result<f64> {
    let mut times = Vec::new();
    for _ in 0..runs {
        let mut command = command();
        let start = Instant::now();
        let status = command.stdout(Stdio::null()).status();
        times.push(start.elapsed().as_secs_f64() * 1000.0);
        let status = status.with_context(|| format!("cannot start {command:?}"))?;
        ensure!(status.success(), "{command:?} failed");
    }
    times.sort_by(f64::total_cmp);
    Ok(times[runs / 2])
}

pub fn start_up() -> Result<()> {
    const DECODE: &str = "--chip bq40z50-r5 decode SafetyStatus 2";
    let desk = Desk::new()?;
    println!("\nstart-up: {DECODE}");
    let ours = median_ms(301, || desk.command(DECODE))?;
    let empty = median_ms(301, || Command::new("/bin/true"))?;
    goal(
        format!(
            "{ours:.2} ms, {:.1} x an empty process ({empty:.2} ms); under 10",
            ours / empty
        ),
        ours < 10.0 * empty,
    );
    let timed = Command::new("/usr/bin/time")
        .args(["-f", "%M", env!("CARGO_BIN_EXE_gaugectl")])
        .args(DECODE.split(' '))
        .output();
    match timed.ok().and_then(|output| {
        String::from_utf8_lossy(&output.stderr)
            .trim()
            .parse::<f64>()
            .ok()
    }) {
        Some(kib) => {
            _ = goal(
                format!("{:.1} MB at most in memory; under 20", kib * 1024e-6),
                kib * 1024e-6 < 20.0,
            )
        }
        None => println!("  memory is not measured: that takes GNU time"),
    }
    Ok(())
}

pub fn fixtures() -> Result<()> {
    const RECIPE: &str = r#"
        chip = "bq78350-r1"
        steps = ["set CUV:Threshold=2.6V 'Serial Number={serial}'", "calibrate voltage --cells 3.7V", "expect SafetyStatus=0"]"#;
    let desk = Desk::new()?;
    std::fs::write(desk.path("recipe.toml"), RECIPE).context("cannot write the recipe")?;
    let time = |fixtures: u32| {
        let buses: String = (1..=fixtures)
            .map(|seed| format!(" --bus sim:bq78350-r1,realtime,seed={seed}"))
            .collect();
        median_ms(3, || {
            desk.command(&format!(
                "run recipe.toml --serial-from 1 --record units.jsonl{buses}"
            ))
        })
    };
    println!("\nrun: configure, calibrate and check a bq78350-r1, simulated in real time");
    let one = time(1)?;
    let many = time(32)?;
    goal(
        format!(
            "32 fixtures take {many:.0} ms, {:.2} x one ({one:.0} ms); at most 1.25",
            many / one
        ),
        many <= 1.25 * one,
    );
    Ok(())
}
