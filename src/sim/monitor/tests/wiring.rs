//! Cells that stay on their inputs, whatever Vcell Mode says (SLUUCF2C 13.3.2.19).

use super::*;

#[test]
fn cells_stay_on_their_inputs() {
    let host = Host::with("bq769142", "crc=off,inputs=1-2/14,cells=3.1V/3.2V/3.3V");
    let readings = || [0x14, 0x16, 0x18, 0x32, 0x34].map(|register| host.word(register));
    assert_eq!(readings(), [3100, 3200, 0, 3300, 960]);
    assert!(host.truth().unprotected_inputs.is_empty());
    host.configure(&[(VCELL_MODE, &[0x07, 0x00])]);
    host.wait_ms(1000);
    assert_eq!(readings(), [3100, 3200, 0, 3300, 960]);
    assert_eq!(host.truth().unprotected_inputs, [14]);
    host.set("inputs=auto", 6000);
    assert_eq!(readings(), [3100, 3200, 3300, 0, 960]);
}

#[test]
fn an_input_that_the_chip_lacks_is_refused() {
    assert!(Host::with("bq76942", "").chip.set("inputs=1-11").is_err());
}

#[test]
fn a_cell_that_is_left_out_is_not_protected() {
    for (mask, trips) in [(0x8007u16, true), (0x8003, false)] {
        let host = Host::new("inputs=1-3/16,current=10mA");
        host.configure(&[NEVER_SLEEP, (VCELL_MODE, &mask.to_le_bytes())]);
        host.command(FET_ENABLE);
        host.set("cells=3.7V/3.7V/4.6V/3.7V", 2000);
        assert_eq!(host.truth().charge_fet, !trips);
        assert!(host.truth().discharge_fet);
    }
}

// SLUUCF2C 5.3.1 and 5.3.3.
#[test]
fn an_empty_input_that_is_counted_drives_the_fuse() {
    for (mask, fails) in [(0u16, true), (0x8FFF, false)] {
        let host = Host::new("inputs=1-12/16");
        let suv_with_fuse: [(u16, &[u8]); 2] = [(0x92C0, &[0x01]), (0x925F, &[0x12, 0x00])];
        host.configure(&[(VCELL_MODE, &mask.to_le_bytes())]);
        host.configure(&suv_with_fuse);
        host.wait_ms(10_000);
        assert_eq!(host.truth().permanent_fail, fails);
        host.set("power-cycle", 300);
        assert_eq!(host.truth().fuse_blown, fails);
    }
}

// SLUUCF2C 7.5.
#[test]
fn shutdown_cell_voltage_acts_on_counted_inputs_only() {
    for (mask, shuts_down) in [(0u16, true), (0x8FFF, false)] {
        let host = Host::new("inputs=1-12/16");
        let limit = 2400u16.to_le_bytes();
        host.configure(&[(VCELL_MODE, &mask.to_le_bytes()), (0x923F, &limit)]);
        host.wait_ms(3000);
        assert_eq!(host.truth().shut_down, shuts_down);
    }
}
