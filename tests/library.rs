//! The library, used as another program would use it. These tests need no `cli` feature.

use std::error::Error as _;
use std::path::PathBuf;

use gaugectl::job::{
    Apply, Burn, Calibrate, Dump, Expect, Get, Kind, Restore, Seal, SetKeys, Unseal, Verify,
};
use gaugectl::line::{Event, Line};
use gaugectl::{Code, Consent, Device, KeySource, Options, Profile, Security, Session};
use tempfile::TempDir;

/// A folder with a simulated chip that lasts from one session to the next.
struct Bench(TempDir, &'static str);

impl Bench {
    fn new(chip: &'static str, conditions: &str) -> Self {
        let bench = Self(TempDir::new().unwrap(), chip);
        bench.adjust(conditions);
        bench
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, text: &str) -> PathBuf {
        std::fs::write(self.path(name), text).unwrap();
        self.path(name)
    }

    fn bus(&self) -> String {
        format!("sim:{},state={}", self.1, self.path("chip.json").display())
    }

    /// Changes the simulator's options, and gives the chip's security state.
    fn adjust(&self, conditions: &str) -> Security {
        let bus = format!("{},{conditions}", self.bus());
        Device::open(&bus, Profile::builtin(self.1).unwrap())
            .unwrap()
            .security()
    }

    fn options(&self) -> Options {
        let mut options = Options::on_bus(&self.bus());
        options.backups = Some(self.path("backups"));
        options
    }

    fn session(&self, change: impl FnOnce(&mut Options)) -> Session {
        let mut options = self.options();
        change(&mut options);
        Session::new(options)
    }
}

fn volts(session: &mut Session, name: &str) -> f64 {
    session.run(&Get::new([name])).unwrap().parameters[0]
        .value
        .to("V")
        .unwrap()
}

#[test]
fn keys_open_a_sealed_chip_which_is_sealed_again_even_if_the_session_is_dropped() {
    let bench = Bench::new("bq40z60", "security=sealed");
    let job = Apply::assignments(["CUV:Threshold=2.7V"]);
    assert_eq!(
        bench.session(|_| {}).run(&job).unwrap_err().error.code,
        Code::Sealed
    );
    let mut session = bench.session(|options| options.keys = Some(KeySource::Factory));
    assert!(session.run(&job).unwrap().changed);
    assert_eq!(volts(&mut session, "CUV:Threshold"), 2.7);
    assert!(session.run(&Restore::default()).unwrap().changed());
    assert_eq!(volts(&mut session, "CUV:Threshold"), 2.5);
    drop(session);
    assert_eq!(bench.adjust(""), Security::Sealed);
}

#[test]
fn a_dry_run_changes_neither_the_chip_nor_a_file() {
    let bench = Bench::new("bq40z60", "");
    let mut session = bench.session(|options| options.dry_run = true);
    assert!(
        session
            .run(&Apply::assignments(["CUV:Threshold=2.7V"]))
            .unwrap()
            .changed
    );
    assert_eq!(volts(&mut session, "CUV:Threshold"), 2.5);
    assert_eq!(session.run(&Seal).unwrap().security, Security::FullAccess);
    assert!(
        session
            .take_warnings()
            .iter()
            .any(|warning| warning.contains("will need consent"))
    );
    let mut dump = Dump::default();
    dump.file = Some(bench.path("pack.toml"));
    assert!(!session.run(&dump).unwrap().bytes.is_empty());
    assert!(!bench.path("pack.toml").exists() && !bench.path("backups").exists());
}

#[test]
fn a_dump_verifies_and_a_difference_is_a_failure_with_its_report() {
    let bench = Bench::new("bq78350-r1", "");
    let mut session = bench.session(|_| {});
    let mut dump = Dump::default();
    dump.file = Some(bench.path("pack.toml"));
    dump.kinds.include.push(Kind::Identity);
    let dumped = session.run(&dump).unwrap().parameters;
    assert!(dumped.iter().any(|row| row.name.ends_with("Serial Number")));
    let verify = Verify::file(bench.path("pack.toml")).unwrap();
    session.run(&verify).unwrap();
    session
        .run(&Apply::assignments(["Serial Number=77"]))
        .unwrap();
    let failure = session.run(&verify).unwrap_err();
    assert_eq!(failure.error.code, Code::Mismatch);
    assert!(
        failure.report.unwrap().differences.changes[0]
            .name()
            .ends_with("Serial Number")
    );
    session
        .run(&Apply::file(bench.path("pack.toml")).unwrap())
        .unwrap();
    session.run(&verify).unwrap();
}

#[test]
fn each_calibration_brings_its_reading_to_the_reference() {
    let bench = Bench::new("bq40z60", "seed=1,temperature=30C");
    let cells = Expect::new(["Cell 1 Voltage=3698mV..3702mV"]);
    let mut session = bench.session(|_| {});
    assert_eq!(session.run(&cells).unwrap_err().error.code, Code::Mismatch);
    for job in [
        Calibrate::cells(&["3.7V"]).unwrap(),
        Calibrate::pack("11.1V").unwrap(),
        Calibrate::temperature("30C", &[]).unwrap(),
    ] {
        assert!(session.run(&job).unwrap().backup.is_some(), "{job:?}");
    }
    session.run(&Calibrate::offset()).unwrap();
    session.run(&cells).unwrap();
    session.close().unwrap();
    bench.adjust("current=-2A");
    let mut current = Calibrate::current("-2A").unwrap();
    current.set_tolerance("0.3%").unwrap();
    let report = serde_json::json!(session.run(&current).unwrap());
    assert_eq!(report["calibration"][0]["tolerance"], 6.0);
    session
        .run(&Expect::new(["Current=-2006mA..-1994mA"]))
        .unwrap();
    assert_eq!(Calibrate::current("2V").unwrap_err().code, Code::Usage);
}

#[test]
fn a_first_seal_needs_consent_and_only_the_new_keys_open_the_chip() {
    let bench = Bench::new("bq78350-r1", "");
    let keys = KeySource::File(bench.write("keys.toml", "unseal = [0xA101, 0xB102]"));
    let mut session = bench.session(|_| {});
    session.run(&SetKeys::new(keys.clone())).unwrap();
    assert_eq!(
        session.run(&Seal).unwrap_err().error.code,
        Code::NeedsConsent
    );
    session.close().unwrap();
    bench
        .session(|options| options.consent = Consent::Given)
        .run(&Seal)
        .unwrap();
    let open = |keys| {
        bench
            .session(|options| options.keys = Some(keys))
            .run(&Unseal(Security::Unsealed))
    };
    open(keys).unwrap();
    assert_eq!(bench.adjust(""), Security::Unsealed);
    bench.adjust("security=sealed");
    assert_eq!(
        open(KeySource::Factory).unwrap_err().error.code,
        Code::WrongKey
    );
}

#[test]
fn a_burn_needs_consent_and_outlasts_a_power_cycle() {
    let bench = Bench::new("bq769142", "stack=11V");
    let file = bench.write("pack.toml", "'COV:Threshold' = '4.25 V'");
    let mut burn = Burn::file(&file).unwrap();
    burn.set_manufacturer_data("SN7").unwrap();
    assert_eq!(
        bench.session(|_| {}).run(&burn).unwrap_err().error.code,
        Code::NeedsConsent
    );
    let consenting = || bench.session(|options| options.consent = Consent::Given);
    let locking =
        Burn::file(bench.write("lock.toml", "'Security Settings.LOCK_CFG' = true")).unwrap();
    assert_eq!(
        consenting().run(&locking).unwrap_err().error.code,
        Code::NeedsConsent
    );
    let report = consenting().run(&burn).unwrap();
    assert!(report.changed && report.verified);
    bench.adjust("power-cycle");
    bench
        .session(|_| {})
        .run(&Verify::file(file).unwrap())
        .unwrap();
}

#[test]
fn a_session_takes_a_device_that_is_already_open() {
    let bench = Bench::new("bq40z60", "");
    let device = Device::open(&bench.bus(), Profile::builtin("bq40z60").unwrap()).unwrap();
    let options = Options::default();
    let interrupt = options.interrupt.clone();
    let mut session = Session::with_device(device, options);
    assert_eq!(volts(&mut session, "CUV:Threshold"), 2.5);
    interrupt.store(true, std::sync::atomic::Ordering::Relaxed);
    assert_eq!(
        session.run(&Dump::default()).unwrap_err().error.code,
        Code::Interrupted
    );
}

#[test]
fn a_device_differs_from_a_shunt_only_if_its_gain_is_far_from_it() {
    let bench = Bench::new("bq40z60", "");
    let profile = Profile::builtin("bq40z60").unwrap();
    let mut device = Device::open(&bench.bus(), profile.clone()).unwrap();
    for (shunt, differing) in [("5.2 mOhm", 0), ("2 mOhm", 2)] {
        let file = bench.write("unit.toml", &format!("shunt = '{shunt}'"));
        let settings = gaugectl::Settings::from_file(&profile, file).unwrap();
        assert_eq!(device.compare(&settings).unwrap().changes.len(), differing);
    }
}

#[test]
fn an_error_keeps_its_source() {
    let error = Apply::file("no such file").err().unwrap();
    let cause = error.source().unwrap().downcast_ref::<std::io::Error>();
    assert_eq!(cause.unwrap().kind(), std::io::ErrorKind::NotFound);
    let mut options = Options::on_bus("sim:bq40z60");
    options.set_address(0x0C).unwrap();
    let failure = Session::new(options)
        .run(&Get::new(["Voltage"]))
        .unwrap_err();
    assert!(failure.error.code == Code::NoAnswer && failure.source().is_some());
}

fn serialising_line(bench: &Bench, name: &'static str) -> Line {
    let mut line = Line::default();
    line.step("serial", move |serial| {
        Ok(Apply::assignments([format!("{name}={}", serial.unwrap())]))
    });
    line.step("cells", |_| Ok(Expect::new(["Cell 1 Voltage>3V"])));
    line.step("seal", |_| Ok(Seal));
    line.count_serials_from("100").unwrap();
    line.record = Some(bench.path("units.jsonl"));
    line
}

#[test]
fn a_line_is_checked_first_and_then_reports_each_unit() {
    let bench = Bench::new("bq78350-r1", "");
    let mut options = bench.options();
    options.buses.push("sim:bq78350-r1,cells=2.9V".into());
    let refusal = |name| {
        serialising_line(&bench, name)
            .run(options.clone(), |_| {})
            .unwrap_err()
    };
    assert!(refusal("Cereal Number").error.message.contains("Cereal"));
    assert_eq!(refusal("Serial Number").error.code, Code::NeedsConsent);
    options.consent = Consent::Given;
    let mut units = Vec::new();
    let outcome = serialising_line(&bench, "Serial Number").run(options, |event| {
        if let Event::Finished(unit) = event {
            units.push(unit.clone());
        }
    });
    let report = outcome.unwrap_err().report.unwrap();
    assert_eq!((report.passed, report.failed), (1, 1));
    units.sort_by_key(|unit| !unit.ok);
    assert_eq!((units[0].serial(), units[0].failure()), (Some("100"), None));
    assert_eq!(units[1].failure().unwrap().0, "cells");
    assert_eq!(bench.adjust(""), Security::Sealed);
    assert_eq!(
        std::fs::read_to_string(bench.path("units.jsonl"))
            .unwrap()
            .lines()
            .count(),
        2
    );
}

#[cfg(feature = "cli")]
#[test]
fn a_line_takes_its_steps_from_a_recipe() {
    let bench = Bench::new("bq78350-r1", "");
    let recipe = bench.write("line.toml", "steps = ['set CUV:Threshold=2.7V']");
    assert_eq!(
        Line::from_recipe(recipe)
            .run(bench.options(), |_| {})
            .unwrap()
            .passed,
        1
    );
    assert_eq!(volts(&mut bench.session(|_| {}), "CUV:Threshold"), 2.7);
}
