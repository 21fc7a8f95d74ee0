//! Readings, calibration and protections, alike on every gauge.

use super::super::lookup::ProfileIndex;
use super::{GAUGES, Rig};
use crate::profile::{Family, Security};

impl Rig {
    fn role(&self, role: &Option<std::sync::Arc<crate::profile::Reading>>) -> f64 {
        self.reading(&role.as_ref().unwrap().name) as f64
    }

    fn cell(&self, index: usize) -> f64 {
        self.reading(&self.profile.roles.cell_voltages[index].name) as f64
    }

    fn fets(&self) -> [bool; 2] {
        let roles = &self.profile.roles;
        [&roles.charge_fet, &roles.discharge_fet]
            .map(|fet| self.flag(&fet.as_ref().unwrap().to_string()))
    }

    /// Hands the FETs to the firmware.
    fn enable_fets(&self) {
        self.send(if self.profile.chip.family == Family::BlockAccess {
            0x0022
        } else {
            0x0021
        });
    }

    fn mean(&self, read: impl Fn(&Self) -> f64) -> f64 {
        let sample = |_| {
            self.wait(1000);
            read(self)
        };
        (0..4).map(sample).sum::<f64>() / 4.0
    }

    /// Cell 1, the current and the temperature.
    fn measured(&self) -> [f64; 3] {
        [
            self.mean(|rig| rig.cell(0)),
            self.mean(|rig| rig.role(&rig.profile.roles.current)),
            self.mean(|rig| rig.reading("Temperature") as f64),
        ]
    }
}

#[test]
fn an_ideal_unit_is_healthy_and_reads_its_bench_once_a_second() {
    for chip in GAUGES {
        let rig = Rig::new(chip, "current=-2A");
        assert_eq!(rig.truth().security, Security::FullAccess);
        assert_eq!(rig.measured(), [3700.0, -2000.0, 2982.0], "{chip}");
        assert_eq!(rig.fets(), [false; 2], "{chip}");
        rig.enable_fets();
        assert_eq!(rig.fets(), [true; 2], "{chip}");

        rig.pins.set("cells=3.8V").unwrap();
        assert_eq!(rig.cell(0), 3700.0);
        rig.wait(1000);
        assert_eq!(rig.cell(0), 3800.0);
    }
}

#[test]
fn another_shunt_scales_the_current() {
    let rig = Rig::new("bq78350-r1", "current=-2A,shunt=2mOhm");
    assert_eq!(rig.reading("Current"), -4000);
}

#[test]
fn the_documented_corrections_converge_and_their_opposites_do_not() {
    let rows = [
        ("bq40z60", "Cell Gain", "External2 Temp Offset"),
        ("bq40z50-r2", "Cell Gain", "External1 Temp Offset"),
        ("bq78350-r1", "Cell1 Offset", "T1 Temp Offset"),
        ("bq20z45", "Ref Voltage", "Ext1 Temp Offset"),
        ("bq28z560", "Pack V Offset", "Ext Temp Offset"),
    ];
    for (chip, voltage_row, temperature_row) in rows {
        let lookup = ProfileIndex::new(Rig::new(chip, "").profile.clone());
        let default = |name| lookup.row(name).unwrap().default.number().unwrap();
        let mut worst = [0.0f64; 3];
        for seed in 0..12 {
            let options = format!("seed={seed},current=-2A");
            // With one sensor on, Temperature() is that sensor.
            let sensor = (chip == "bq40z60")
                .then_some([("Temperature Enable", 4.0), ("Temperature Mode", 0.0)]);
            let rig = |settings: &[_]| {
                let all = [settings, sensor.as_ref().map_or(&[], |rows| rows)].concat();
                Rig::with_settings(chip, &options, &all)
            };
            let [mv, ma, kelvin] = rig(&[]).measured();
            let errors = |sign: f64| {
                let voltage = match voltage_row {
                    "Cell1 Offset" => sign * (mv - 3700.0),
                    "Pack V Offset" => sign * (3700.0 - mv),
                    gain => default(gain) * (3700.0 / mv).powf(sign),
                };
                let gain = default("CC Gain") * (-2000.0 / ma).powf(sign);
                assert!(
                    sign < 0.0 || lookup.row("CC Gain").unwrap().admits(gain),
                    "{chip} {seed}"
                );
                let settings = [
                    (voltage_row, voltage),
                    ("CC Gain", gain),
                    (temperature_row, sign * (2982.0 - kelvin)),
                ];
                let [mv, ma, kelvin] = rig(&settings).measured();
                [mv - 3700.0, ma + 2000.0, kelvin - 2982.0].map(f64::abs)
            };
            let [mv, ma, kelvin] = errors(1.0);
            assert!(
                mv <= 1.5 && ma <= 4.0 && kelvin <= 1.5,
                "{chip} {seed}: {mv} {ma} {kelvin}"
            );
            for (worst, error) in worst.iter_mut().zip(errors(-1.0)) {
                *worst = worst.max(error);
            }
        }
        assert!(
            worst[0] > 30.0 && worst[1] > 100.0 && worst[2] > 30.0,
            "{chip}: {worst:?}"
        );
    }
}

#[test]
fn protections_turn_their_fet_off_and_recover() {
    let cases = [
        ("bq40z60", "cells=4.35V", "SafetyStatus.COV", [false, true]),
        (
            "bq40z50-r2",
            "cells=2.4V",
            "SafetyStatus.CUV",
            [true, false],
        ),
        (
            "bq40z50-r2",
            "current=-7A",
            "SafetyStatus.OCD1",
            [true, false],
        ),
        (
            "bq40z50-r2",
            "temperature=-5C",
            "SafetyStatus.UTD",
            [true, false],
        ),
        (
            "bq40z50-r2",
            "temperature=70C",
            "SafetyStatus.OTD",
            [true, true],
        ),
        (
            "bq78350-r1",
            "cells=4.35V",
            "SafetyStatus.COV",
            [false, true],
        ),
        (
            "bq78350-r1",
            "current=-7A",
            "SafetyStatus.OCD",
            [true, false],
        ),
        ("bq20z45", "cells=4.55V", "SafetyStatus.COV", [false, true]),
        (
            "bq20z45",
            "cells=4.35V,temperature=5C",
            "SafetyStatus.COV",
            [false, true],
        ),
        ("bq20z45", "current=-7A", "SafetyStatus.OCD", [true, false]),
        (
            "bq20z45",
            "temperature=65C",
            "SafetyStatus.OT1D",
            [true, false],
        ),
        ("bq28z560", "current=-7A", "Flags.OC", [true, false]),
        (
            "bq28z560",
            "temperature=58C,current=1A",
            "Flags.OT",
            [false, true],
        ),
    ];
    for (chip, bench, flag, fets) in cases {
        let rig = Rig::new(chip, "");
        rig.enable_fets();
        rig.pins.set(bench).unwrap();
        rig.wait(1000);
        assert!(!rig.flag(flag), "{chip} {bench}: before its delay");
        rig.wait(7000);
        assert_eq!((rig.flag(flag), rig.fets()), (true, fets), "{chip} {bench}");
        rig.settle("cells=3.7V,current=0.5A,temperature=25C");
        assert_eq!(
            (rig.flag(flag), rig.fets()),
            (false, [true; 2]),
            "{chip} {bench}"
        );
    }
}

#[test]
fn a_protection_obeys_its_settings() {
    let trips =
        |settings: &[_]| Rig::with_settings("bq78350-r1", "", settings).flag("SafetyStatus.COV");
    assert!(trips(&[("COV:Threshold", 3650.0)]));
    assert!(!trips(&[
        ("COV:Threshold", 3650.0),
        ("Enabled Protections A", 253.0)
    ]));
}

#[test]
fn a_permanent_fail_outlasts_its_cause_and_a_reset() {
    let settings = [("Enabled PF A", 2.0), ("Mfg Status init", 80.0)];
    let rig = Rig::with_settings("bq40z50-r2", "cells=4.6V", &settings);
    rig.settle("cells=3.7V,power-cycle");
    assert!(rig.flag("PFStatus.SOV") && rig.flag("OperationStatus.PF"));
    assert_eq!(rig.fets(), [false; 2]);
}

// SLUUBK0B 14.16, and BatteryMode in SLUU313A.
#[test]
fn capm_turns_capacities_into_energies() {
    for chip in ["bq40z50-r2", "bq40z60", "bq78350-r1", "bq20z45"] {
        let rig = Rig::new(chip, "physics=full,cells=3.6V");
        let capacities = || [0x0F, 0x10, 0x18].map(|command| rig.word(command));
        assert_eq!(capacities(), [2200, 4400, 4400], "{chip}");
        rig.write(&[0x03, 0x81, 0x80]);
        assert_eq!(capacities(), [3168, 6336, 6336], "{chip}");
    }
}

// SLUUBD3E 17.28.
#[test]
fn a_large_current_is_clipped_unless_the_firmware_has_ipscale() {
    for (firmware, steps) in [("1.04", i16::MIN), ("2.02", -6000)] {
        let options = format!("physics=full,current=-60A,firmware={firmware}");
        let settings = [("Specification Information", f64::from(0x1031))];
        let rig = Rig::with_settings("bq78350-r1", &options, &settings);
        assert_eq!(rig.word(0x0A) as i16, steps);
    }
}
