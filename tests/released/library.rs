//! Every public item of release 0.1.0, used as another crate would use it.

use std::fmt::{Debug, Display};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;

use embedded_hal::i2c::{ErrorKind, ErrorType, I2c, NoAcknowledgeSource, Operation};
use gaugectl::{
    Change, Code, Consent, Device, Error, Profile, Report, Result, Security, Settings,
    SimulatedPins, Value,
};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use crate::scenario::data;

/// Fails to compile unless each type has these traits.
macro_rules! implements {
    ($($type:ty: [$($traits:tt)*];)*) => {
        $(const _: fn() = || {
            fn check<T: $($traits)* + Send + Unpin + 'static>() {}
            check::<$type>();
        };)*
    };
}

implements! {
    Device: [Sized];
    Profile: [Debug + Sync + UnwindSafe + RefUnwindSafe];
    Settings: [Debug + Clone + Default + Sync + UnwindSafe + RefUnwindSafe];
    Report: [Debug + Clone + Default + Sync + UnwindSafe + RefUnwindSafe];
    Change: [Debug + Clone + Serialize + Sync + UnwindSafe + RefUnwindSafe];
    Value: [Debug + Clone + PartialEq + Display + Serialize + Sync + UnwindSafe + RefUnwindSafe];
    Consent: [Debug + Copy + Sync + UnwindSafe + RefUnwindSafe];
    Code: [Debug + Copy + Eq + Serialize + Sync + UnwindSafe + RefUnwindSafe];
    Error: [std::error::Error + Clone + Serialize + Sync + UnwindSafe + RefUnwindSafe];
    Security: [Debug + Copy + Default + Ord + Display + Serialize + DeserializeOwned + Sync];
}

fn open(chip: &str, options: &str) -> (Arc<Profile>, Device) {
    let profile: Arc<Profile> = Profile::builtin(chip).unwrap();
    let device: Result<Device> = Device::open(&format!("sim:{chip}{options}"), profile.clone());
    (profile, device.unwrap())
}

fn code<T>(result: std::result::Result<T, Error>) -> Code {
    result.err().expect("this should have failed").code
}

/// `apply` saves its backups where the environment says, and a test cannot change its own
/// environment safely. So the test runs again in a child process, with a scratch folder.
fn with_scratch_backups(name: &str, test: fn()) {
    const MARK: &str = "GAUGECTL_TEST_CHILD";
    if std::env::var_os(MARK).is_some() {
        return test();
    }
    let folder = tempfile::tempdir().unwrap();
    let output = Command::new(std::env::current_exe().unwrap())
        .args(["--exact", &format!("library::{name}")])
        .env(MARK, "1")
        .env("XDG_STATE_HOME", folder.path())
        .output()
        .unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    assert!(text.contains("ok. 1 passed"), "{text}");
}

#[test]
fn profiles_are_built_in_or_parsed() {
    let profile = Profile::builtin("bq40z60").unwrap();
    let name: &str = profile.name();
    assert_eq!(name, "bq40z60");
    assert_eq!(code(Profile::builtin("bq1")), Code::Usage);

    let text = std::fs::read_to_string(data("inputs/profile.toml")).unwrap();
    let own: Arc<Profile> = Profile::parse(&text, "profile.toml").unwrap();
    assert_eq!(own.name(), "ours");
    assert_eq!(code(Profile::parse("[chip", "bad.toml")), Code::File);
}

#[test]
fn a_device_is_read_by_name() {
    let (profile, mut chip) = open("bq769142", "");
    assert!(Arc::ptr_eq(chip.profile(), &profile));
    assert_eq!(chip.security(), Security::FullAccess);

    let threshold: Value = chip.get("COV:Threshold").unwrap();
    assert_eq!(threshold.to_string(), "4351.6 mV");
    assert_eq!(threshold.to("mV"), Some(4351.6));
    assert_eq!(threshold.to("A"), None);
    assert_eq!(
        json!(threshold),
        json!({ "raw": 86, "value": 4351.6, "unit": "mV" })
    );
    assert_ne!(chip.get("Cell 1 Voltage").unwrap(), threshold);
    assert_eq!(chip.get("Power Config.SLEEP").unwrap().to_string(), "1");
    assert_eq!(code(chip.get("No Such Name")), Code::Usage);
    assert!(chip.get("Unseal Key Step 1").is_err());

    let warnings: Vec<String> = chip.take_warnings();
    assert_eq!(warnings, [""; 0]);
    let closed: Result<()> = chip.close();
    closed.unwrap();
}

#[test]
fn a_wrong_absent_or_sealed_chip_is_an_error() {
    let profile = Profile::builtin("bq40z60").unwrap();
    let open_as_bq40z60 = |bus| code(Device::open(bus, profile.clone()));
    assert_eq!(open_as_bq40z60("sim:bq78350-r1"), Code::WrongChip);
    assert_eq!(open_as_bq40z60("sim:bq40z60,absent"), Code::NoAnswer);
    assert_eq!(open_as_bq40z60("nonsense"), Code::Usage);

    let (_, mut chip) = open("bq40z60", ",security=sealed");
    assert_eq!(chip.security(), Security::Sealed);
    let error = chip.get("CUV:Threshold").unwrap_err();
    let Error {
        code,
        message,
        hint,
        ..
    } = error.clone();
    let _: (&String, &Option<String>) = (&message, &hint);
    assert_eq!(code, Code::Sealed);
    assert_eq!(error.to_string(), message);
    assert_eq!(
        json!(error),
        json!({ "code": "sealed", "message": message, "hint": hint })
    );
}

#[test]
fn settings_are_compared_and_applied_on_every_family() {
    with_scratch_backups("settings_are_compared_and_applied_on_every_family", || {
        for name in ["bq769142", "bq40z60", "bq78350-r1", "bq20z45", "bq28z560"] {
            let (profile, mut chip) = open(name, "");
            let path = data(&format!("inputs/{name}.toml"));
            let settings: Settings = Settings::from_file(&profile, path).unwrap();

            let before: Report = chip.compare(&settings).unwrap();
            assert!(!before.changes.is_empty() && before.backup.is_none());
            let applied: Report = chip.apply(&settings, Consent::Withheld).unwrap();
            let Report {
                changes, backup, ..
            } = applied;
            let (changes, backup): (Vec<Change>, Option<PathBuf>) = (changes, backup);
            assert_eq!(json!(changes), json!(before.changes));
            assert!(backup.unwrap().is_file());
            assert!(chip.compare(&settings).unwrap().changes.is_empty());
        }
    });
}

#[test]
fn a_change_has_its_name_and_both_values() {
    let (profile, mut chip) = open("bq769142", "");
    let settings = Settings::from_assignments(&profile, &[String::from("COV:Threshold=4.25V")]);
    let report = chip.compare(&settings).unwrap();
    let change: &Change = &report.changes[0];
    assert_eq!(change.name(), "Protections:COV:Threshold");
    let (from, to): &(Value, Value) = change.values().unwrap();
    assert_eq!([from.to("mV"), to.to("mV")], [Some(4351.6), Some(4250.4)]);
    assert_eq!(
        json!(change),
        json!({ "name": change.name(), "from": from, "to": to })
    );
    assert_eq!(chip.take_warnings().len(), 1, "4.25 V lies between steps");
    assert!(chip.take_warnings().is_empty());
    assert!(Report::default().changes.is_empty());
}

#[test]
fn bad_settings_are_refused() {
    let (profile, mut chip) = open("bq769142", "");
    let too_high = Settings::from_assignments(&profile, &["COV:Threshold=9V"]);
    assert_eq!(code(chip.apply(&too_high, Consent::Given)), Code::Usage);
    assert_eq!(code(Settings::from_file(&profile, "absent")), Code::File);

    let other = Profile::builtin("bq40z60").unwrap();
    let foreign = Settings::from_assignments(&other, &["CUV:Threshold=2.8V"]);
    assert_eq!(code(chip.compare(&foreign)), Code::WrongChip);
    assert_eq!(code(chip.apply(&foreign, Consent::Given)), Code::WrongChip);
}

#[test]
fn what_cannot_be_undone_takes_consent() {
    with_scratch_backups("what_cannot_be_undone_takes_consent", || {
        let apply = |consent| {
            let (profile, mut chip) = open("bq769142", "");
            let settings = Settings::from_assignments(&profile, &["Security Settings.LOCK_CFG=on"]);
            chip.apply(&settings, consent)
        };
        assert_eq!(code(apply(Consent::Withheld)), Code::NeedsConsent);
        assert_eq!(code(apply(Consent::Ask(|_| false))), Code::NeedsConsent);
        apply(Consent::Ask(|act: &str| !act.is_empty())).unwrap();
        apply(Consent::Given).unwrap();
    });
}

/// A simulated chip behind the `embedded-hal` trait.
struct Master(SimulatedPins);

impl ErrorType for Master {
    type Error = ErrorKind;
}

impl I2c for Master {
    fn transaction(
        &mut self,
        address: u8,
        operations: &mut [Operation<'_>],
    ) -> std::result::Result<(), ErrorKind> {
        let answered = match operations {
            [Operation::Write(bytes)] => self.0.write(address, bytes),
            [Operation::Write(bytes), Operation::Read(reply)] => {
                let answer = self.0.read(address, bytes, reply.len());
                answer.map(|answer| reply.copy_from_slice(&answer))
            }
            _ => return Err(ErrorKind::Other),
        };
        answered.ok_or(ErrorKind::NoAcknowledge(NoAcknowledgeSource::Unknown))
    }
}

#[test]
fn any_embedded_hal_bus_serves() {
    let profile = Profile::builtin("bq769142").unwrap();
    let connect = |address: Option<u8>| {
        let master = Master(SimulatedPins::open("bq769142,address=0x09").unwrap());
        Device::on_i2c(master, profile.clone(), address, 16_usize)
    };
    let cell = connect(Some(0x09)).unwrap().get("Cell 1 Voltage").unwrap();
    assert_eq!(cell.to("mV"), Some(3700.0));
    assert_eq!(code(connect(None)), Code::NoAnswer);
    assert_eq!(code(connect(Some(0x80))), Code::Usage);
}

#[test]
fn each_code_keeps_its_name_and_exit_status() {
    let codes: [(Code, &str, u8); 17] = [
        (Code::Mismatch, "mismatch", 1),
        (Code::OutOfTolerance, "out_of_tolerance", 1),
        (Code::Usage, "usage", 2),
        (Code::File, "file", 2),
        (Code::Bus, "bus", 3),
        (Code::NoAnswer, "no_answer", 3),
        (Code::BadReply, "bad_reply", 3),
        (Code::Sealed, "sealed", 4),
        (Code::WrongKey, "wrong_key", 4),
        (Code::WrongChip, "wrong_chip", 4),
        (Code::WrongFirmware, "wrong_firmware", 4),
        (Code::LowVoltage, "low_voltage", 4),
        (Code::NeedsConsent, "needs_consent", 4),
        (Code::Refused, "refused", 4),
        (Code::Interrupted, "interrupted", 5),
        (Code::RolledBack, "rolled_back", 5),
        (Code::MayBeChanged, "may_be_changed", 6),
    ];
    for (code, name, status) in codes {
        assert_eq!(json!(code), name);
        assert_eq!(code.exit_status(), status);
    }
}

#[test]
fn security_states_keep_their_names_and_order() {
    let states = [Security::Sealed, Security::Unsealed, Security::FullAccess];
    assert!(states.is_sorted());
    assert_eq!(Security::default(), Security::Sealed);
    for state in states {
        // Programs may match on this enum without a catch-all arm.
        let (name, text) = match state {
            Security::Sealed => ("sealed", "sealed"),
            Security::Unsealed => ("unsealed", "unsealed"),
            Security::FullAccess => ("full_access", "full access"),
        };
        assert_eq!(json!(state), name);
        assert_eq!(state.to_string(), text);
        for spelling in [name.to_owned(), name.replace('_', "-")] {
            let parsed: Security = serde_json::from_value(json!(spelling)).unwrap();
            assert_eq!(parsed, state);
        }
    }
}
