//! Configures, calibrates and seals one pack: `cargo run --example prepare_pack [BUS]`.
//!
//! Without a bus it works on a simulated bq78350-R1. A real pack needs its cells at 3.7 V, and its
//! first seal cannot be undone.

use anyhow::Context;
use gaugectl::job::{Apply, Calibrate, Expect, Seal};
use gaugectl::{Consent, KeySource, Options, Session};

/// Asks on the terminal before anything that cannot be undone.
fn ask(act: &str) -> bool {
    println!("{act}. Type yes to go ahead.");
    let answer = std::io::stdin().lines().next();
    answer.is_some_and(|line| line.is_ok_and(|line| line.trim() == "yes"))
}

fn main() -> anyhow::Result<()> {
    let bus = std::env::args().nth(1);
    let mut options = Options::on_bus(bus.as_deref().unwrap_or("sim:bq78350-r1,seed=1"));
    options.chip = Some("bq78350-r1".into());
    options.keys = Some(KeySource::Factory);
    options.consent = if bus.is_some() {
        Consent::Ask(ask)
    } else {
        Consent::Given
    };
    let mut session = Session::new(options);

    let written = session.run(&Apply::assignments([
        "CUV:Threshold=2.7V",
        "COV:Threshold=4.25V",
    ]))?;
    let calibrated = session
        .run(&Calibrate::cells(&["3.7V"])?)
        .context("the cells are not calibrated")?;
    for change in written
        .differences
        .changes
        .iter()
        .chain(&calibrated.changes)
    {
        if let Some((old, new)) = change.values() {
            println!("{}: {old} -> {new}", change.name());
        }
    }
    session.run(&Expect::new(["SafetyStatus=0"]))?;
    println!("The pack is {}.", session.run(&Seal)?.security);

    session.close()?;
    for warning in session.take_warnings() {
        eprintln!("warning: {warning}");
    }
    Ok(())
}
