//! SHUTDOWN, DEEPSLEEP, and what a change of mode does to Manufacturing Status.

use super::*;

const SEAL: u16 = 0x0030;

// SLUUCF2C 7.5.
#[test]
fn a_shutdown_waits_for_its_delays_unless_it_is_sent_twice() {
    let begin = || {
        let host = Host::new("physics=full");
        // The FETs go off after 2 s, and the chip after 4 s.
        host.configure(&[(0x9252, &[8, 16])]);
        host.command(FET_ENABLE);
        host.command(SHUTDOWN);
        host
    };
    let host = begin();
    for expected in [(true, false), (false, false), (false, true)] {
        host.wait_ms(1500);
        let truth = host.truth();
        assert_eq!((truth.discharge_fet, truth.shut_down), expected);
    }
    let host = begin();
    host.command(SHUTDOWN);
    assert!(host.truth().shut_down);
}

// SLUUCF2C 7.5, last paragraph.
#[test]
fn a_high_ld_pin_holds_a_soft_shutdown_and_must_fall_before_it_wakes_the_chip() {
    let host = Host::new("physics=full,load=48V");
    host.command(SHUTDOWN);
    host.wait_ms(2000);
    assert!(host.truth().soft_shutdown && !host.answers());
    host.set("load=0V", 1000);
    assert!(host.truth().shut_down && !host.truth().soft_shutdown);
    host.set("load=48V", 1000);
    assert!(host.answers());
}

// SLUUCF2C 7.5 and 13.3.2.1.
#[test]
fn a_thermistor_on_ts2_holds_a_soft_shutdown_without_shut_ts2() {
    for (power_config, soft) in [(0x2982u16, true), (0x3982, false)] {
        let host = Host::new("");
        host.configure(&[(0x92FE, &[0x07]), (0x9234, &power_config.to_le_bytes())]);
        host.command(SHUTDOWN);
        host.wait_ms(1000);
        assert!(host.truth().shut_down);
        assert_eq!(host.truth().soft_shutdown, soft);
    }
}

// SLUUCF2C 7.4.
#[test]
fn readings_are_stale_in_deep_sleep_until_a_charger_ends_it() {
    let host = Host::new("physics=full");
    host.command(DEEPSLEEP);
    host.command(DEEPSLEEP);
    host.set("cells=3V", 10_000);
    assert!(host.truth().deep_sleep);
    assert_eq!(host.word(0x14), 3700);
    host.set("pack=60V", 1000);
    assert_eq!(host.word(0x14), 3000);
}

// SLUUCF2C 13.3.10.1.
#[test]
fn manufacturing_status_is_reloaded_unless_the_silicon_keeps_it() {
    let keeps = "physics=full,quirk=keeps-manufacturing-status";
    let cases: [(&str, &[u16], u16); 8] = [
        ("physics=full", &[SET_CFGUPDATE], 0x40),
        ("physics=full", &[SEAL], 0x40),
        ("physics=full", &[RESET], 0x40),
        ("", &[SET_CFGUPDATE, EXIT_CFGUPDATE], 0x40),
        ("", &[SEAL], 0x50),
        (keeps, &[SET_CFGUPDATE, EXIT_CFGUPDATE], 0x50),
        (keeps, &[SEAL], 0x50),
        (keeps, &[RESET], 0x40),
    ];
    for (options, commands, status) in cases {
        let host = Host::new(options);
        host.command(FET_ENABLE);
        for &command in commands {
            host.command(command);
        }
        let truth = host.truth();
        assert_eq!(
            truth.manufacturing_status,
            Some(status),
            "{options} {commands:X?}"
        );
        assert_eq!(truth.discharge_fet, status == 0x50);
    }
}
