//! REG0, REG1 and REG2 (SLUUCF2C 6.3).

use super::*;
use crate::bus::{Bus, Request, Transfer};

const REG12_CONFIG: u16 = 0x9236;
const REG0_CONFIG: u16 = 0x9237;
const REG12_CONTROL: u16 = 0x0098;

/// A chip whose REG1 runs at 3.3 V.
fn feeding_a_host(options: &str) -> Host {
    let host = Host::new(options);
    host.configure(&[(REG12_CONFIG, &[0x0D]), (REG0_CONFIG, &[0x01])]);
    host
}

fn changes(host: &Host) -> Vec<(u8, u16, u16)> {
    let changes = host.truth().regulator_changes.into_iter();
    changes.map(|c| (c.regulator, c.from_mv, c.to_mv)).collect()
}

// SLUUCF2C 6.3.1 and table 6-3.
#[test]
fn the_regulators_need_reg0_or_an_outside_supply() {
    let host = Host::new("");
    host.configure(&[(REG12_CONFIG, &[0x9D])]);
    assert_eq!(host.truth().regulators_mv, [0, 0]);
    host.set("regin=on", 0);
    assert_eq!(host.truth().regulators_mv, [3300, 2500]);
    assert_eq!(changes(&host), []);
}

// SLUUCF2C 6.3.2.
#[test]
fn each_change_to_a_running_regulator_is_recorded() {
    let host = feeding_a_host("");
    host.configure(&[(COV_THRESHOLD, &[84])]);
    assert_eq!(changes(&host), []);
    host.configure(&[(REG12_CONFIG, &[0x0F])]);
    host.put(REG12_CONTROL, &[0x1E]);
    assert_eq!(host.truth().regulators_mv, [0, 1800]);
    host.command(RESET);
    assert_eq!(
        changes(&host),
        [(1, 3300, 5000), (1, 5000, 0), (2, 1800, 0)]
    );
}

#[test]
fn a_power_cycle_is_not_recorded() {
    let host = feeding_a_host("");
    host.set("power-cycle", 300);
    assert_eq!(host.truth().regulators_mv, [0, 0]);
    assert_eq!(changes(&host), []);
}

// SLUUCF2C 7.4 and 13.3.2.2.
#[test]
fn deep_sleep_keeps_the_regulators_only_with_dpslp_ldo() {
    for (power_config, asleep_mv) in [(0x2982u16, 0), (0x2D82, 3300)] {
        let host = feeding_a_host("");
        host.configure(&[(0x9234, &power_config.to_le_bytes())]);
        host.command(DEEPSLEEP);
        host.command(DEEPSLEEP);
        assert_eq!(host.truth().regulators_mv[0], asleep_mv);
        host.command(EXIT_DEEPSLEEP);
        assert_eq!(host.truth().regulators_mv[0], 3300);
        assert_eq!(changes(&host).is_empty(), asleep_mv != 0);
    }
}

// SLUUCF2C 5.3.1.
#[test]
fn a_permanent_fail_turns_the_regulators_off_with_pf_regs() {
    let host = feeding_a_host("");
    host.configure(&[(0x92C0, &[0x02]), (0x925F, &[0x06, 0x00])]);
    host.set("cells=4.6V", 15_000);
    assert_eq!(changes(&host), [(1, 3300, 0)]);
    host.put(REG12_CONTROL, &[0x0D]);
    assert_eq!(host.truth().regulators_mv[0], 3300);
}

// SLUUCF2C, SPI Configuration[MISO_REG1].
#[test]
fn miso_stays_low_when_it_is_fed_from_a_reg1_that_is_off() {
    for (regin, unpowered) in [("off", true), ("on", false)] {
        let mut options = Options::parse(&format!("physics=full,wire=spi,regin={regin}")).unwrap();
        let settings = [(REG12_CONFIG, 0x0D), (0x923C, 0x60)];
        let settings = settings.map(|(at, byte)| (crate::profile::Address(at), byte));
        options.flash = Some(settings.into_iter().collect());
        let mut bus = Simulator::open("sim", builtin("bq76952").unwrap(), options).unwrap();
        let frame = Transfer {
            address: ADDRESS,
            request: Request::Frame(&[0x12, 0x00]),
            meaning: "",
            secret: false,
        };
        assert_eq!(bus.transfer(&frame).unwrap() == [0, 0], unpowered);
        assert_eq!(bus.handle().inspect().miso_unpowered, unpowered);
    }
}
