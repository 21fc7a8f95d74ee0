//! Burning, and every reason for which the chip refuses to.

use super::*;

impl Host {
    /// The reply to OTP_WRITE. The chip is then reset.
    fn burn(&self, address: u16, data: &[u8]) -> Vec<u8> {
        self.command(SET_CFGUPDATE);
        self.put(address, data);
        let reply = self.ask(0x00A1).unwrap();
        self.command(RESET);
        reply
    }
}

#[test]
fn a_bit_changes_twice_and_no_more() {
    let host = Host::new("stack=11V");
    for value in [87, 86] {
        assert_eq!(host.burn(COV_THRESHOLD, &[value]), [0x80, 0, 0]);
        assert_eq!(host.byte_at(COV_THRESHOLD), value);
    }
    assert_eq!(host.burn(COV_THRESHOLD, &[87]), [0x08, 0x78, 0x92]);
    assert_eq!(
        (host.byte_at(COV_THRESHOLD), host.chip.inspect().burns),
        (86, 2)
    );
}

#[test]
fn the_bq769142_has_used_one_signature_and_one_change_of_vcell_mode() {
    let host = Host::with("bq769142", "stack=11V,crc=off");
    assert_eq!(host.burn(0x9304, &[0xFE])[0], 0x80);
    assert_eq!(host.burn(0x9304, &[0xFF]), [0x08, 0x04, 0x93]);
    let results: Vec<u8> = (0x91CA..0x91D1)
        .map(|address| host.burn(address, &[1])[0])
        .collect();
    assert_eq!(results, [0x80, 0x80, 0x80, 0x80, 0x80, 0x80, 0x10]);
}

#[test]
fn voltage_temperature_and_mode_each_have_their_bit() {
    for (bench, result) in [
        ("cells=3.7V", 0x01),
        ("stack=9V", 0x02),
        ("stack=11V,temperature=50C", 0x04),
    ] {
        let host = Host::new(bench);
        assert_eq!(host.ask(0x00A0).unwrap()[0], 0x20);
        assert_eq!(host.burn(COV_THRESHOLD, &[84])[0], result);
        assert_eq!(
            (host.byte_at(COV_THRESHOLD), host.chip.inspect().burns),
            (86, 0)
        );
    }
}

#[test]
fn the_voltage_is_judged_as_it_was_before_config_update() {
    let host = Host::new("");
    host.command(SET_CFGUPDATE);
    host.set("stack=11V", 6000);
    assert_eq!(
        (host.ask(0x00A0).unwrap()[0], host.word(0x12) & 0x80),
        (0x01, 0x80)
    );
}

#[test]
fn quirks_answer_without_burning() {
    for (quirk, result) in [
        ("otp-blank", 0x80),
        ("otp-not-ready", 0xFF),
        ("otp-no-signature", 0x10),
    ] {
        let host = Host::new(&format!("stack=11V,quirk={quirk}"));
        assert_eq!(host.burn(COV_THRESHOLD, &[84])[0], result);
        assert_eq!(host.byte_at(COV_THRESHOLD), 86);
    }
}

#[test]
fn manufacturer_data_lasts_only_once_it_is_burnt() {
    let host = Host::new("stack=11V");
    host.put(0x0070, b"lost");
    host.command(RESET);
    assert_eq!(host.ask(0x0070).unwrap(), [0; 32]);
    host.burn(0x0070, b"kept");
    assert_eq!(&host.ask(0x0070).unwrap()[..4], b"kept");
}

#[test]
fn a_permanent_fail_at_the_fixtures_voltage_burns_itself_in() {
    let host = Host::new("stack=11V");
    host.configure(&[
        (0x92C0, &[0x01]),
        (0x925F, &[0x22, 0]),
        (0x9343, &[0xC0, 0]),
    ]);
    host.wait_ms(7000);
    host.set("cells=3.7V,power-cycle", 300);
    assert_eq!(host.read(0x0B, 1), [0x01]);
    assert_eq!(host.ask(0x0053).unwrap(), [1, 0, 0, 0, 0]);
}
