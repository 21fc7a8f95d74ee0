//! Faults in ROM mode. No backup can be restored there, so the promises are other ones.

use std::collections::BTreeMap;
use std::fmt::Write;

use gaugectl::testing::{Inspection, MadeUpFirmware, Memory, Output};
use gaugectl::{Profile, Security};

use super::ensure;
use super::faults::{Mishap, Seen};
use super::unit::Unit;

const FLASH: &str = "--keys default flash @/new.srec --yes";
const STREAM: &str = "stream @/new.bq.fs --yes";
/// Of a long run of rows, so many transfers at each end are taken, and every `ROW_STRIDE`th.
const ENDS: usize = 7;
const ROW_STRIDE: usize = 101;

/// An update of one chip to another version, by `flash` or by a stream.
struct Update {
    chip: &'static str,
    firmware: MadeUpFirmware,
    srec: String,
    stream: Option<String>,
}

impl Update {
    fn new(chip: &'static str, new: &str) -> Self {
        let firmware = MadeUpFirmware::new(Profile::builtin(new).unwrap());
        Self {
            srec: firmware.srec(),
            stream: None,
            chip,
            firmware,
        }
    }

    fn prepare(&self) -> Unit {
        let unit = Unit::new(self.chip, "");
        unit.write("new.srec", &self.srec);
        unit.sound("set 'Serial Number=4660' 'CC Offset=60'")
            .unwrap();
        match &self.stream {
            Some(stream) => unit.write("new.bq.fs", stream),
            None => unit.adjust("security=sealed"),
        }
        unit
    }

    fn line(&self) -> &'static str {
        if self.stream.is_some() { STREAM } else { FLASH }
    }

    fn prove(&self, chip: &Inspection, expected: &Memory) -> Result<(), String> {
        ensure(
            !chip.rom.active && chip.rom.program == self.firmware.program(),
            "the new program does not run",
        )?;
        ensure(
            chip.rom.information == self.firmware.information(),
            "the information block is not the file's",
        )?;
        ensure(
            chip.memory == *expected,
            "its data flash is not as it should be",
        )
    }
}

/// The transfers to inject at. The rows of a long run are all handled alike, so they are sampled.
fn places(transfers: &[Seen]) -> Vec<usize> {
    let is_row = |at: usize| {
        let starts = [
            "write program",
            "read the sum of program",
            "write data flash",
            "read 0x",
        ];
        transfers.get(at).is_some_and(|seen| {
            starts.iter().any(|start| seen.meaning.starts_with(start)) || seen.bytes.len() > 32
        })
    };
    let is_inside = |at: usize| (at.saturating_sub(ENDS)..=at + ENDS).all(is_row);
    let all = 0..transfers.len();
    all.filter(|&at| !is_inside(at) || at % ROW_STRIDE == 0)
        .collect()
}

fn sweep(update: &Update, stride: usize) {
    let unit = update.prepare();
    let before = unit.inspect().memory;
    let (output, transfers) = unit.run(update.line(), None);
    assert!(output.as_ref().unwrap().error.is_none(), "{output:?}");
    let after = unit.inspect().memory;
    assert_ne!(before, after);

    let (mut broken, mut endings) = (Vec::new(), BTreeMap::<Option<u8>, usize>::new());
    for (turn, mishap) in Mishap::ALL.into_iter().enumerate() {
        let places = places(&transfers).into_iter();
        let places = places.filter(|&at| mishap.fits(&transfers[at]));
        for at in places.skip(turn * 5 % stride).step_by(stride) {
            let unit = update.prepare();
            let output = unit.run(update.line(), Some((at, mishap))).0;
            let status = output.as_ref().map(Output::exit_status);
            *endings.entry(status).or_default() += 1;
            let seen = &transfers[at];
            if let Err(why) = judge(update, &unit, [&before, &after], (at, mishap, seen), status) {
                let error = output.and_then(|output| output.error).map(|it| it.message);
                let meaning = &seen.meaning;
                broken.push(format!(
                    "{mishap:?} at {at} ({meaning}), exit {status:?}: {why} {error:?}"
                ));
            }
        }
    }
    let name = format!("`{}` on {}", update.line(), update.chip);
    let runs: usize = endings.values().sum();
    println!(
        "{name}: {} transfers, {runs} runs, {endings:?}",
        transfers.len()
    );
    assert!(broken.is_empty(), "{name}:\n{}", broken.join("\n"));
}

fn judge(
    update: &Update,
    unit: &Unit,
    [before, after]: [&Memory; 2],
    (at, mishap, seen): (usize, Mishap, &Seen),
    status: Option<u8>,
) -> Result<(), String> {
    let chip = unit.inspect();
    let is_flash = update.stream.is_none();
    ensure(!chip.rom.dead && !chip.fuse_blown, "the chip is dead")?;
    ensure(!chip.rom.reserved_written, "TI's own flash was changed")?;
    if is_flash {
        ensure(
            !chip.rom.has_mark || chip.rom.program_is_whole,
            "a power cycle would start half a program",
        )?;
        let as_wrong_key = seen.meaning.ends_with(" key") && status == Some(4);
        ensure(
            !mishap.is_glitch() || as_wrong_key || status == Some(0),
            "a single glitch failed the unit",
        )?;
    }
    match status {
        Some(0) => {}
        Some(1..=5) => {
            let is_unchanged = !chip.rom.active && !chip.rom.flash_changed;
            return ensure(is_unchanged && chip.memory == *before, "not as it was");
        }
        // A stream saves nothing, so the pack can get back only a whole file.
        _ if !is_flash => return unit.sound(&format!("{FLASH} --keep none")).map(drop),
        _ => {
            // A process that is killed before it has saved anything leaves the chip unsealed.
            if at % 2 == 0 || !chip.entered_rom {
                unit.adjust("power-cycle");
            }
            unit.sound(FLASH)?;
        }
    }
    let chip = unit.inspect();
    update.prove(&chip, after)?;
    ensure(
        !is_flash || chip.security == Security::Sealed,
        "left unsealed",
    )?;
    ensure(
        unit.count_files("backups/flash-unfinished") == 0,
        "its data still waits",
    )
}

/// A stream of what `flash` sends in ROM mode, in which each read is a compare.
fn by_stream(mut update: Update) -> Update {
    let unit = update.prepare();
    let transfers = unit.run(&format!("{FLASH} --keep none"), None).1;
    let place = |meaning| {
        transfers
            .iter()
            .position(|it| it.meaning == meaning)
            .unwrap()
    };
    // The read after the start shows that the firmware runs.
    let transfers = &transfers[place("send ROM mode")..=place("start the firmware") + 1];
    let mut text = String::new();
    for (index, seen) in transfers.iter().enumerate() {
        let kind = if seen.is_write { 'W' } else { 'C' };
        let bytes = Vec::from_iter(seen.bytes.iter().map(|byte| format!("{byte:02X}")));
        let next = transfers.get(index + 1);
        let pause = next.map_or(1000, |next| (next.time - seen.time).as_millis());
        writeln!(text, "{kind}: 16 {}\nX: {pause}", bytes.join(" ")).unwrap();
    }
    update.stream = Some(text);
    update
}

macro_rules! sweeps {
    ($($name:ident: $update:expr;)*) => {
        mod sample {
            use super::*;
            $(#[test]
            fn $name() {
                sweep(&$update, 47);
            })*
        }

        mod every_transfer {
            use super::*;
            $(#[test]
            #[ignore = "takes minutes without --release"]
            fn $name() {
                sweep(&$update, 1);
            })*
        }
    };
}

sweeps! {
    flash_bq40z50: Update::new("bq40z50-r2", "bq40z50-r3");
    flash_bq78350: Update::new("bq78350-r1", "bq78350-r2");
    stream_in_rom_mode: by_stream(Update::new("bq40z50-r2", "bq40z50-r3"));
}
