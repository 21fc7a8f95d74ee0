//! The promise to scripts and to Rust programs: what release 0.1.0 did, every later release does.
//!
//! Each file in `scenarios/` is a list of commands with what the released binary answered, and the
//! file of the same name in `traces/` holds their bus transfers. `README.md` in this folder says
//! what must stay equal, and how to record again.

mod corrected;
mod json;
mod library;
mod scenario;
mod trace;

macro_rules! scenarios {
    ($($name:ident)*) => {
        $(
            #[test]
            fn $name() {
                scenario::test(stringify!($name));
            }
        )*

        #[test]
        fn every_scenario_file_has_a_test() {
            let names = [$(stringify!($name)),*];
            for file in std::fs::read_dir(scenario::data("scenarios")).unwrap() {
                let path = file.unwrap().path();
                let name = path.file_stem().unwrap().to_str().unwrap();
                assert!(names.contains(&name), "add {name} to the list in main.rs");
            }
        }
    };
}

scenarios! {
    offline
    bq769142_read bq769142_write bq769142_security bq769142_calibrate bq769142_line
    bq769142_otp bq769142_wires
    bq40z60_read bq40z60_write bq40z60_security bq40z60_calibrate bq40z60_line
    bq78350_read bq78350_write bq78350_security bq78350_calibrate bq78350_line
    bq20z45_read bq20z45_write bq20z45_security bq20z45_calibrate bq20z45_line
    bq28z560_read bq28z560_write bq28z560_security bq28z560_calibrate bq28z560_line
    siblings adapters
}
