//! Balancing that the host commands (SLUUCF2C 10.1).

use super::*;

const CB_ACTIVE_CELLS: u16 = 0x0083;
const CB_SET_LVL: u16 = 0x0084;
const CBSTATUS1: u16 = 0x0085;
const BALANCING_CONFIGURATION: u16 = 0x9335;

fn awake(options: &str) -> Host {
    let host = Host::new(&format!("physics=full,{options}"));
    host.configure(&[NEVER_SLEEP]);
    host
}

/// Asks for these cells, and returns those that are balanced a little over a second later.
fn balance(host: &Host, cells: u16) -> u16 {
    host.put(CB_ACTIVE_CELLS, &cells.to_le_bytes());
    host.wait_ms(1300);
    u16::from_le_bytes(host.ask(CB_ACTIVE_CELLS).unwrap().try_into().unwrap())
}

#[test]
fn balancing_starts_within_a_second_and_lasts_one_interval() {
    let host = awake("");
    host.put(CB_ACTIVE_CELLS, &[0x03, 0x00]);
    assert_eq!(host.truth().balancing, 0);
    host.wait_ms(19_500);
    assert_eq!(host.truth().balancing, 0x0003);
    assert_eq!(host.ask(CBSTATUS1).unwrap(), [18, 0]);
    host.wait_ms(3000);
    assert_eq!(host.truth().balancing, 0);
}

#[test]
fn cb_no_cmd_is_obeyed_with_full_physics_only() {
    for (physics, balanced) in [("full", 0), ("basic", 2)] {
        let host = awake(&format!("physics={physics}"));
        host.configure(&[(BALANCING_CONFIGURATION, &[0x10])]);
        assert_eq!(balance(&host, 2), balanced);
    }
}

#[test]
fn inputs_that_are_not_counted_are_not_balanced() {
    let host = awake("");
    host.configure(&[(VCELL_MODE, &[0x03, 0x80])]);
    assert_eq!(balance(&host, 0x0006), 0x0002);
}

#[test]
fn temperature_faults_and_config_update_stop_balancing() {
    for bench in ["temperature=61C", "temperature=-21C", "current=-11A"] {
        let host = awake("");
        assert_eq!(balance(&host, 2), 2);
        host.set(bench, 1000);
        assert_eq!(host.truth().balancing, 0, "{bench}");
        assert_eq!(balance(&host, 2), 0, "{bench}");
    }
    let host = awake("");
    balance(&host, 2);
    host.command(SET_CFGUPDATE);
    assert_eq!(host.truth().balancing, 0);
}

#[test]
fn an_over_voltage_fault_allows_balancing() {
    let host = awake("cells=4.5V");
    host.wait_ms(2000);
    assert_eq!(host.read(0x03, 1), [0x08]);
    assert_eq!(balance(&host, 2), 2);
}

// SLUUCF2C table 10-3.
#[test]
fn a_sleeping_chip_balances_only_with_cb_sleep() {
    for (configuration, balanced, sleeps) in [(0x00, 0, true), (0x04, 2, true), (0x0C, 2, false)] {
        let host = Host::new("physics=full");
        host.configure(&[(BALANCING_CONFIGURATION, &[configuration])]);
        host.wait_ms(3000);
        assert_eq!(balance(&host, 2), balanced);
        assert_eq!(host.word(0x12) < 0, sleeps);
    }
}

// SLUUCF2C table 10-1 and 13.3.11.6.
#[test]
fn a_level_chooses_the_highest_cells_that_are_not_neighbours() {
    let host = awake("cells=4V/4.1V/3.7V/3.95V/3.7V/3.92V");
    host.configure(&[(0x933A, &[2])]);
    host.put(CB_SET_LVL, &3900u16.to_le_bytes());
    host.wait_ms(1300);
    assert_eq!(host.truth().balancing, 0b1010);
}
