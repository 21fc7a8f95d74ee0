//! The frames of an update, beside those that bqStudio has sent to real chips.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use gaugectl::testing::{
    self, Adapter, Bus, BusError, MadeUpFirmware, Request, Simulator, Transfer,
};

use crate::flash::firmware;
use crate::harness::{Bench, shared};

/// A transfer as the captures give it: `W` or `C`, then the command and the data.
#[derive(Debug, Clone, PartialEq, Eq)]
struct Frame(char, Vec<u8>);

struct Recorder(Simulator, Arc<Mutex<Vec<Frame>>>);

impl Bus for Recorder {
    fn adapter(&self) -> &Adapter {
        self.0.adapter()
    }

    fn transfer(&mut self, transfer: &Transfer) -> Result<Vec<u8>, BusError> {
        let reply = self.0.transfer(transfer)?;
        self.1.lock().unwrap().push(match transfer.request {
            Request::Write { register, data } => Frame('W', [&[register], data].concat()),
            Request::Read { register, .. } => Frame('C', [&[register], &reply[..]].concat()),
            other => panic!("{other:?}"),
        });
        Ok(reply)
    }

    fn now(&self) -> Duration {
        self.0.now()
    }

    fn wait(&mut self, time: Duration) {
        self.0.wait(time);
    }
}

const ENTER: [u8; 5] = [0x44, 0x02, 0x00, 0x0F, 0x41];
const START: [u8; 2] = [0x08, 0x11];

/// Our frames, from the entry into ROM mode to the start of the firmware.
fn ours(chip: &str, srec: &str) -> Vec<Frame> {
    let bench = Bench::new(chip);
    bench.write("new.srec", srec);
    let frames = Arc::default();
    let bus = Recorder(
        testing::simulator(chip, "", None).unwrap(),
        Arc::clone(&frames),
    );
    let file = bench.path("new.srec").display().to_string();
    let words = ["gaugectl", "flash", &file, "--keep", "none", "--yes"].map(String::from);
    let allow = ["--allow", "permanent-fail,shutdown,unprotected-cells"].map(String::from);
    let words = [&words[..], &allow].concat();
    let output = testing::execute(
        &words,
        Box::new(bus),
        Arc::default(),
        &bench.path("backups"),
    );
    let frames = frames.lock().unwrap();
    let place = |bytes: &[u8]| {
        frames
            .iter()
            .position(|frame| *frame == Frame('W', bytes.into()))
    };
    let (first, last) = place(&ENTER)
        .zip(place(&START))
        .unwrap_or_else(|| panic!("{output:?}"));
    frames[first..=last].to_vec()
}

fn captured(name: &str) -> Vec<Frame> {
    let path = shared(&format!("corpus/firmware/{name}_flash-capture.txt"));
    let frame = |line: &str| {
        let (kind, bytes) = line
            .split_once(": 16 ")
            .filter(|(kind, _)| kind.len() == 1)?;
        Some(Frame(
            kind.chars().next()?,
            hex::decode(bytes.replace(' ', "")).ok()?,
        ))
    };
    let text = std::fs::read_to_string(path).unwrap();
    text.lines().filter_map(frame).collect()
}

/// The numbers of the rows that this command writes.
fn rows(frames: &[Frame], command: [u8; 2]) -> Vec<u16> {
    let writes = frames
        .iter()
        .filter(|it| it.0 == 'W' && it.1.starts_with(&command));
    writes
        .map(|it| u16::from_le_bytes([it.1[2], it.1[3]]))
        .collect()
}

/// Replies that depend on TI's code or on a chip's registers are compared by their command alone.
fn masked(mut frames: Vec<Frame>, commands: &[u8]) -> Vec<Frame> {
    for Frame(kind, bytes) in &mut frames {
        if *kind == 'C' && commands.contains(&bytes[0]) {
            bytes.truncate(1);
        }
    }
    frames
}

#[test]
fn the_start_mark_of_a_bq78350_is_in_the_last_row_written() {
    let frames = ours("bq78350-r1", &firmware("bq78350-r1", &[]).srec());
    let expected = Vec::from_iter((2..0x300).chain([1, 0]));
    assert_eq!(rows(&frames, [0x05, 0x62]), expected);
}

#[test]
#[ignore = "needs the corpus"]
fn the_frames_for_a_bq78350_are_those_of_bqstudio() {
    let mut firmware = firmware("bq78350-r1", &[]);
    firmware.data_flash =
        std::fs::read(shared("corpus/firmware/bq78350-r1_golden_4000.bin")).unwrap();
    let mut ours = ours("bq78350-r1", &firmware.srec());
    // The capture leaves out TI's code: every row but the last, and the writes of rows 0 and 1.
    let first_row = ours
        .iter()
        .position(|it| it.1.starts_with(&[0x05, 0x62]))
        .unwrap();
    ours.drain(first_row..first_row + 3 * (0x2FF - 2));
    let row_1 = first_row + 3;
    ours[row_1..row_1 + 6].rotate_left(3);
    ours.remove(row_1 + 3);
    ours.remove(row_1);
    let mut theirs = captured("bq78350-r1");
    for frames in [&mut ours, &mut theirs] {
        let sums_of_code = masked(frames.split_off(row_1), &[0x03]);
        frames.extend(sums_of_code);
    }
    assert_eq!(ours, theirs);
}

/// A firmware with the rows of data flash and of the information block that were captured.
fn like_the_captures(theirs: &[Frame]) -> String {
    let mut firmware: MadeUpFirmware = firmware("bq40z50-r2", &[]);
    firmware.version = 0x0402;
    firmware.data_flash.fill(0xFF);
    let mut information = firmware.information();
    information.resize(0x100, 0xFF);
    for Frame(_, bytes) in theirs.iter().filter(|it| it.0 == 'W' && it.1[1] == 0x22) {
        let at = usize::from(u16::from_le_bytes([bytes[2], bytes[3]]));
        let row = &bytes[4..36];
        match bytes[0] {
            0x0F => firmware.data_flash[at - 0x4000..][..32].copy_from_slice(row),
            // The mark and the checksum stay those of the made-up program.
            _ if at == 0 => information[4..32].copy_from_slice(&row[4..]),
            _ => information[at..][..32].copy_from_slice(row),
        }
    }
    let text = firmware.srec();
    let kept = text.lines().filter(|line| !line[4..].starts_with("0014"));
    let records = (0x14_0000_u32..).step_by(32).zip(information.chunks(32));
    let records = records.map(|(address, row)| {
        let bytes = [&[37][..], &address.to_be_bytes(), row].concat();
        let sum = bytes
            .iter()
            .fold(0, |sum: u8, &byte| sum.wrapping_add(byte));
        format!("S3{}{:02X}", hex::encode_upper(bytes), !sum)
    });
    Vec::from_iter(kept.map(String::from).chain(records)).join("\n")
}

#[test]
#[ignore = "needs the corpus"]
fn the_frames_for_a_bq40z50_are_those_of_bqstudio() {
    let mut theirs = captured("bq40z50");
    let mut ours = ours("bq40z50-r2", &like_the_captures(&theirs));
    let place = |frames: &[Frame], start: &[u8]| {
        let found = frames.iter().position(|frame| frame.1.starts_with(start));
        found.unwrap_or_else(|| panic!("no frame starts with {start:02X?}"))
    };

    // The file has the end of one capture's program and two checksums, and then the other's.
    let end_of_first = place(&theirs, &[0x12]);
    theirs.drain(end_of_first..end_of_first + 3);
    // After row 0, the capture shows its selection twice, once in the wrong order.
    let row_0 = place(&theirs, &[0x05, 0x22, 0x00]);
    theirs.drain(row_0 + 1..row_0 + 3);
    // The first read of the signature was garbled.
    theirs.insert(1, theirs[1].clone());

    // The captures leave out the program.
    let program = place(&ours, &[0x14]) + 1..place(&ours, &[0x12]);
    let program = Vec::from_iter(ours.drain(program));
    assert_eq!(
        rows(&program, [0x05, 0x22]),
        Vec::from_iter((0..12).map(|row| row * 32))
    );
    // Before the mark, we read the eight rows back and check the program again.
    let mark = place(&ours, &[0x05, 0x04]) - 2;
    let checks = ours.drain(mark - (8 * 3 + 1)..mark).map(|frame| frame.1[0]);
    assert_eq!(
        Vec::from_iter(checks),
        [[0x00, 0x1A, 0x03].repeat(8), vec![0x12]].concat()
    );

    // Two bytes of row 0 are the checksum of the program.
    for frames in [&mut ours, &mut theirs] {
        let row_0 = place(frames, &[0x05, 0x22, 0x00]);
        frames[row_0].1[6..8].fill(0);
    }
    let unknown = [0x03, 0x0B, 0x12, 0x13, 0x14];
    assert_eq!(masked(ours, &unknown), masked(theirs, &unknown));
}
