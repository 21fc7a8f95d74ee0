//! Commands on a chip whose replies keep going wrong.

use std::time::Duration;

use gaugectl::testing::{Adapter, Bus, BusError, Output, Request, Transfer, crc8};

use super::faults::Faulty;
use super::garble::{draw, garble};
use super::unit::Unit;

/// Far more than any command makes.
const MOST_TRANSFERS: usize = 200_000;

/// Passes each reply, with its transfer's number, through a function.
struct Noisy<F> {
    chip: Faulty,
    transfers: usize,
    spoil: F,
}

impl<F: Fn(usize, &Transfer, Vec<u8>) -> Vec<u8> + Send> Bus for Noisy<F> {
    fn adapter(&self) -> &Adapter {
        self.chip.adapter()
    }

    fn transfer(&mut self, transfer: &Transfer) -> Result<Vec<u8>, BusError> {
        self.transfers += 1;
        assert!(
            self.transfers < MOST_TRANSFERS,
            "{} never ends",
            transfer.meaning
        );
        let reply = self.chip.transfer(transfer)?;
        Ok(if reply.is_empty() {
            reply
        } else {
            (self.spoil)(self.transfers, transfer, reply)
        })
    }

    fn now(&self) -> Duration {
        self.chip.now()
    }

    fn wait(&mut self, time: Duration) {
        self.chip.wait(time);
    }
}

/// Runs a command line on a noisy bus, and counts its transfers.
fn run(
    unit: &Unit,
    line: &str,
    spoil: impl Fn(usize, &Transfer, Vec<u8>) -> Vec<u8> + Send + 'static,
) -> (Output, usize) {
    let (output, seen) = unit.run_through(line, None, |chip| Noisy {
        chip,
        transfers: 0,
        spoil,
    });
    (output.unwrap(), seen.len())
}

/// The reply with a right CRC after each byte, or else with a right PEC after its word or block.
fn signed(transfer: &Transfer, mut reply: Vec<u8>, each_byte: bool) -> Vec<u8> {
    let Request::Read { register, .. } = transfer.request else {
        return reply;
    };
    let head = [
        transfer.address.write_byte(),
        register,
        transfer.address.read_byte(),
    ];
    if each_byte {
        for (index, pair) in reply.chunks_exact_mut(2).enumerate() {
            pair[1] = crc8(&[if index == 0 { &head } else { &[] }, &pair[..1]]);
        }
        return reply;
    }
    let end = match reply[..] {
        [_, _, _] | [] => 2,
        [count, ..] => 1 + usize::from(count),
    };
    if end < reply.len() {
        reply[end] = crc8(&[&head, &reply[..end]]);
    }
    reply
}

#[test]
fn garbled_replies_neither_panic_nor_loop() {
    const LINES: [&str; 16] = [
        "info",
        "status --all",
        "diagnose",
        "log --count 2 -o @/log.csv",
        "selftest --trace @/trace",
        "dump --include calibration,identity,history -o @/all.gg.csv",
        "set SETTING",
        "restore",
        "calibrate voltage --cells 3.66V",
        "calibrate temperature --temperature 26C",
        "calibrate offset",
        "otp program @/otp.toml",
        "command reset",
        "--keys default auth",
        "--keys default keys set @/keys.toml",
        "seal",
    ];
    // Set `GAUGECTL_FUZZ_ROUNDS` for a longer search.
    let rounds = std::env::var("GAUGECTL_FUZZ_ROUNDS").map_or(2, |n| n.parse().unwrap());
    let (monitor, gauge) = ("CUV:Delay=1s", "'Data:Device Name=noise'");
    let (mut passed, mut failed) = (0, 0);
    for (chip, options, setting, each_byte) in [
        ("bq769142", "stack=11V", monitor, Some(true)),
        ("bq769142", "wire=spi,crc=off", monitor, None),
        ("bq76952", "", monitor, None),
        ("bq40z60", "", gauge, Some(false)),
        ("bq78350-r1", "", gauge, Some(false)),
        ("bq78350-r1", "adapter=smbus", gauge, None),
        ("bq20z45", "", gauge, Some(false)),
        ("bq20z45", "adapter=smbus", gauge, None),
        ("bq28z560", "", gauge, None),
    ] {
        for round in 0..rounds {
            let unit = Unit::new(chip, options);
            unit.write("keys.toml", "unseal = [0xA101, 0xB102]");
            unit.write("otp.toml", "'COV:Delay' = '1 s'");
            for line in LINES {
                let line = format!("--yes {}", line.replace("SETTING", setting));
                println!("{chip} {options}, round {round}: {line}");
                let seed = draw((chip, options, round, &line));
                let (output, _) = run(&unit, &line, move |_, transfer, reply| {
                    // The same reply is spoilt the same way, so that reading twice is no help.
                    let luck = draw((seed, transfer.meaning, &reply));
                    if draw(luck) % [4, 12, 40][seed % 3] != 0 {
                        return reply;
                    }
                    match (garble(&reply, luck), each_byte) {
                        (reply, Some(each_byte)) if luck % 5 != 0 => {
                            signed(transfer, reply, each_byte)
                        }
                        (reply, _) => reply,
                    }
                });
                assert!(
                    !output
                        .text
                        .contains(|c: char| c.is_control() && !"\r\n".contains(c))
                );
                *(if output.error.is_none() {
                    &mut passed
                } else {
                    &mut failed
                }) += 1;
            }
        }
    }
    assert!(passed > 0 && failed > 0);
}

#[test]
fn a_read_that_fails_its_check_is_made_again_from_its_address() {
    for chip in ["bq40z60", "bq20z45", "bq769142"] {
        let unit = Unit::new(chip, "");
        let (output, _) = run(&unit, "dump", |number, _, mut reply| {
            reply[1] ^= u8::from(number % 11 == 0);
            reply
        });
        assert!(output.error.is_none(), "{chip}: {:?}", output.error);
        // The first line has the time.
        let rows = |output: Output| output.text.split_once('\n').unwrap().1.to_owned();
        assert_eq!(rows(output), rows(unit.sound("dump").unwrap()), "{chip}");
    }
}

#[test]
fn replies_of_all_ones_are_tried_a_few_times_and_never_believed() {
    for chip in ["bq769142", "bq76952", "bq40z60", "bq20z45", "bq28z560"] {
        let unit = Unit::new(chip, "");
        let (output, transfers) = run(&unit, "status", |_, _, reply| vec![0xFF; reply.len()]);
        assert!(matches!(output.exit_status(), 3 | 4), "{chip}: {output:?}");
        assert!((2..2000).contains(&transfers), "{chip}: {transfers}");
    }
}

#[test]
fn a_lasting_pec_error_names_its_likely_causes_and_stops_at_identification() {
    let unit = Unit::new("bq40z60", "");
    let (output, _) = run(&unit, "set CUV:Threshold=2.7V", |_, transfer, mut reply| {
        assert!(!transfer.meaning.contains("flash"), "{}", transfer.meaning);
        reply[1] ^= 1;
        reply
    });
    assert_eq!(output.exit_status(), 3);
    let said = output.json()["error"].to_string();
    for words in ["PEC", "other host or device", "i2c-gpio", "USB bridge"] {
        assert!(said.contains(words), "{said}");
    }
}
