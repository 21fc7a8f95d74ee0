//! Seal states, keys and Security Settings.

use super::*;
use crate::profile::Security::{FullAccess, Sealed, Unsealed};

const UNSEAL: [u16; 2] = [0x0414, 0x3672];
const FULL_ACCESS: [u16; 2] = [0xFFFF, 0xFFFF];

impl Host {
    fn key(&self, words: [u16; 2]) -> crate::profile::Security {
        for word in words {
            self.command(word);
        }
        self.chip.inspect().security
    }
}

#[test]
fn each_level_takes_its_own_key_and_opens_its_own_doors() {
    let host = Host::new("security=sealed");
    assert_eq!(host.word(0x12) >> 8 & 3, 3);
    assert_eq!(host.ask(COV_THRESHOLD), None);
    assert_eq!(host.key(FULL_ACCESS), Sealed);
    assert_eq!(host.key([UNSEAL[1], UNSEAL[0]]), Sealed);
    assert_eq!(host.key(UNSEAL), Unsealed);
    host.configure(&[(COV_THRESHOLD, &[84])]);
    assert_eq!((host.byte_at(COV_THRESHOLD), host.ask(0x0035)), (86, None));
    assert_eq!(host.key(FULL_ACCESS), FullAccess);
    assert_eq!(
        host.ask(0x0035).unwrap(),
        [0x04, 0x14, 0x36, 0x72, 0xFF, 0xFF, 0xFF, 0xFF]
    );
}

#[test]
fn a_key_fails_if_it_is_slow_or_interrupted() {
    let host = Host::new("security=sealed");
    host.command(UNSEAL[0]);
    host.wait_ms(4100);
    host.command(UNSEAL[1]);
    host.command(UNSEAL[0]);
    host.write(&[0x66, 0x00]);
    host.command(UNSEAL[1]);
    assert_eq!(host.chip.inspect().security, Sealed);
}

#[test]
fn the_seal_bit_acts_on_leaving_config_update_and_only_ram_holds_it() {
    let host = Host::new("");
    host.configure(&[(SECURITY_SETTINGS, &[0b101])]);
    assert_eq!(host.key(UNSEAL), Sealed, "PERM_SEAL");
    host.set("power-cycle", 300);
    assert_eq!(host.chip.inspect().security, FullAccess);
}

#[test]
fn lock_cfg_bars_config_update_and_full_access() {
    let host = Host::new("");
    host.configure(&[(SECURITY_SETTINGS, &[0b010])]);
    host.command(SET_CFGUPDATE);
    assert!(!host.chip.inspect().in_special_mode);
    host.command(0x0030);
    host.key(UNSEAL);
    assert_eq!(host.key(FULL_ACCESS), Unsealed);
}

#[test]
fn the_static_signature_covers_settings_and_not_calibration() {
    let host = Host::new("");
    let before = host.ask(0x0005).unwrap();
    host.configure(&[(0x9180, &[1, 2]), (0x91E0, &[before[0], before[1] & 0x7F])]);
    assert_eq!(host.ask(0x0005).unwrap(), [before[0], before[1] & 0x7F]);
    host.configure(&[(COV_THRESHOLD, &[84])]);
    assert_eq!(host.ask(0x0005).unwrap()[1] & 0x80, 0x80);
}
