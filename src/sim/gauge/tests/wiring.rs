//! Cells that stay on their inputs, whatever the settings count.

use super::*;

#[test]
fn a_low_cell_count_leaves_the_top_cell_unprotected() {
    for (configuration, counted) in [(0x12, false), (0x13, true)] {
        let settings = [("DA Configuration", f64::from(configuration))];
        let rig = Rig::with_settings("bq40z50-r2", "inputs=1-4", &settings);
        rig.send(0x0022);
        rig.settle("cells=3.7V/3.7V/3.7V/4.5V");
        assert_eq!(rig.word(0x3C), if counted { 4500 } else { 0 });
        assert_eq!(rig.reading("BAT Voltage"), 15600);
        assert_eq!(rig.truth().unprotected_inputs.is_empty(), counted);
        assert_eq!(rig.truth().charge_fet, !counted);
    }
}

// SLUUBD3E, "AFE Cell Map": each bit is one input of the front end.
#[test]
fn the_cell_map_chooses_among_the_inputs() {
    let bench = "inputs=1-2/5,cells=3.1V/3.2V/3.3V";
    for (map, third, left_out) in [(0x13, 3300, vec![]), (0x07, 0, vec![5])] {
        let rig = Rig::with_settings("bq78350-r1", bench, &[("AFE Cell Map", f64::from(map))]);
        assert_eq!([0x3F, 0x3E, 0x3D].map(|r| rig.word(r)), [3100, 3200, third]);
        assert_eq!(rig.truth().unprotected_inputs, left_out);
    }
}

#[test]
fn every_gauge_shows_its_fets() {
    for chip in GAUGES {
        let rig = Rig::new(chip, "");
        let fets = || (rig.truth().charge_fet, rig.truth().discharge_fet);
        assert_eq!(fets(), (false, false), "{chip}");
        let has_block_access = rig.profile.chip.memory.is_some();
        rig.send(if has_block_access { 0x0022 } else { 0x0021 });
        assert_eq!(fets(), (true, true), "{chip}");
    }
}

// SLUUBK0B 14.1.22 and SLUUBD3E 12.1.1.
#[test]
fn a_flat_cell_drives_an_enabled_fuse() {
    for (chip, mask) in [("bq40z50-r2", "PF Fuse A"), ("bq78350-r1", "PF SAFE A")] {
        for (features, blows) in [(0x0140, true), (0x0040, false)] {
            let settings = [
                ("Mfg Status init", f64::from(features)),
                ("Enabled PF A", 1.0),
                (mask, 1.0),
            ];
            let rig = Rig::with_settings(chip, "physics=full", &settings);
            assert!(!rig.truth().permanent_fail, "{chip}");
            rig.settle("cells=3.7V/3.7V/1V");
            assert!(rig.truth().permanent_fail, "{chip}");
            assert_eq!(rig.truth().fuse_blown, blows, "{chip}");
        }
    }
}

// SLUUBD3E 4.4 and 4.5.
#[test]
fn a_bq78350_fails_on_its_cell_voltages_whatever_enabled_pf_says() {
    for (bench, flag) in [
        ("cells=3.7V/3.7V/1V", "PFStatus.SUV"),
        ("cells=4.7V", "PFStatus.SOV"),
    ] {
        for (physics, fails) in [("physics=full", true), ("physics=basic", false)] {
            let rig = Rig::with_settings("bq78350-r1", physics, &[]);
            rig.settle(bench);
            assert_eq!(rig.flag(flag), fails, "{bench} {physics}");
        }
    }
}
