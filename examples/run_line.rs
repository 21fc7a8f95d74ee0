//! Runs a production line on four simulated fixtures: `cargo run --example run_line`.

use gaugectl::job::{Apply, Calibrate, Expect, Seal};
use gaugectl::line::{Event, Line};
use gaugectl::{Consent, Options};

fn main() -> anyhow::Result<()> {
    let mut line = Line::default();
    line.count_serials_from("1000")?;
    line.step("give the serial", |serial| {
        Ok(Apply::assignments(
            serial.map(|serial| format!("Serial Number={serial}")),
        ))
    });
    line.step("calibrate the cells", |_| Calibrate::cells(&["3.7V"]));
    line.step("check the flags", |_| Ok(Expect::new(["SafetyStatus=0"])));
    line.step("seal", |_| Ok(Seal));

    let mut options = Options::default();
    options
        .buses
        .extend((1..=4).map(|seed| format!("sim:bq78350-r1,seed={seed}")));
    options.consent = Consent::Given;

    let report = line.run(options, |event| match event {
        Event::Finished(unit) => match unit.failure() {
            None => println!("PASS {}", unit.serial().unwrap_or_default()),
            Some((step, why)) => println!("FAIL at {step}: {why}"),
        },
        Event::Warning(warning) => eprintln!("warning: {warning}"),
        _ => {}
    })?;
    println!("{} units passed.", report.passed);
    Ok(())
}
