//! A golden image arrives whole, or the job says that it did not.

mod chemistry;
mod exports;
mod real;
mod reset;
mod unnamed;
mod unplaced;

use serde_json::Value;

use crate::harness::Bench;

/// Where a gauge keeps its chemistry.
#[derive(Clone, Copy)]
struct Gauge {
    chip: &'static str,
    tables: usize,
    len: usize,
    signature: usize,
    /// A byte of the settings area that has no name.
    unnamed: usize,
    /// A capacity that it learns.
    learned: &'static str,
}

const BQ78350: Gauge = Gauge {
    chip: "bq78350-r1",
    tables: 0x4340,
    len: 226,
    signature: 0x4063,
    unnamed: 0x45F4,
    learned: "Learned Full Charge Capacity",
};
const BQ40Z50: Gauge = Gauge {
    chip: "bq40z50-r2",
    tables: 0x46C0,
    len: 290,
    signature: 0x4068,
    unnamed: 0x4823,
    learned: "Qmax Pack",
};
const BQ40Z60: Gauge = Gauge {
    chip: "bq40z60",
    tables: 0x4640,
    len: 226,
    signature: 0x4063,
    unnamed: 0x4758,
    learned: "Qmax Pack",
};
const LATER_FIRMWARE: [Gauge; 4] = [
    Gauge {
        chip: "bq40z50-r3",
        tables: 0x4880,
        unnamed: 0x49C0,
        ..BQ40Z50
    },
    Gauge {
        chip: "bq40z50-r5",
        tables: 0x4A00,
        signature: 0x40A5,
        unnamed: 0x4B40,
        ..BQ40Z50
    },
    Gauge {
        chip: "bq78350-r2",
        unnamed: 0x4300,
        ..BQ78350
    },
    Gauge {
        chip: "bq78350-r3",
        unnamed: 0x4300,
        ..BQ78350
    },
];
const GAUGES: [Gauge; 3] = [BQ78350, BQ40Z50, BQ40Z60];

/// The bytes of a .bin file.
#[derive(Clone, PartialEq, Debug)]
struct Image(Vec<u8>);

impl Image {
    fn of(bench: &Bench) -> Self {
        bench.run("dump -o seen.bin --keys default").exits(0);
        let image = file(bench, "seen.bin");
        // A bq78350 keeps running counters here.
        if image.0.len() == 0x800 {
            return image.with(0x4750, &[0xFF; 8]);
        }
        image
    }

    fn with(mut self, address: usize, bytes: &[u8]) -> Self {
        self.0[address - 0x4000..][..bytes.len()].copy_from_slice(bytes);
        self
    }

    fn at(&self, address: usize, len: usize) -> &[u8] {
        &self.0[address - 0x4000..][..len]
    }

    /// With made-up tables of this ChemID, signed with their sum.
    fn with_chemistry(self, gauge: Gauge, id: u16) -> Self {
        let bytes = |word: u16| {
            if gauge.chip.starts_with("bq78350") {
                word.to_be_bytes()
            } else {
                word.to_le_bytes()
            }
        };
        let voltages = (1..gauge.len as u16 / 2).map(|i| 4200 - i * (3 + id % 5));
        let tables = Vec::from_iter([id].into_iter().chain(voltages).flat_map(bytes));
        let sum = tables.iter().map(|&byte| u16::from(byte)).sum::<u16>() & 0x7FFF;
        self.with(gauge.tables, &tables)
            .with(gauge.signature, &bytes(sum))
    }

    fn save(&self, bench: &Bench, name: &str) {
        bench.write(name, &self.0);
    }
}

/// A gauge with ChemID 1210 and that image as `old.bin`, and one with ChemID 0418 as `golden.bin`.
fn pack(gauge: Gauge) -> Bench {
    let bench = Bench::new(gauge.chip);
    let blank = Image::of(&bench);
    let old = blank.clone().with_chemistry(gauge, 0x1210);
    old.save(&bench, "old.bin");
    blank
        .with_chemistry(gauge, 0x0418)
        .save(&bench, "golden.bin");
    bench.run("dump -o keys.bin --include secret").exits(0);
    let with_keys = file(&bench, "keys.bin").with_chemistry(gauge, 0x1210);
    with_keys.save(&bench, "keys.bin");
    bench.adjust("image=keys.bin");
    bench
}

fn file(bench: &Bench, name: &str) -> Image {
    Image(std::fs::read(bench.path(name)).unwrap())
}

fn raw(bench: &Bench, name: &str) -> i64 {
    bench.get(name)["raw"].as_i64().unwrap()
}

fn names(report: &Value) -> Vec<&str> {
    let changes = report["changes"].as_array().unwrap().iter();
    changes.map(|it| it["name"].as_str().unwrap()).collect()
}

/// Runs a command that must succeed, and gives whether it reset the gauge.
#[track_caller]
fn resets(bench: &Bench, line: &str) -> bool {
    bench.run(&format!("{line} --trace trace")).exits(0);
    let has_reset = bench.read("trace").contains("send DeviceReset");
    std::fs::remove_file(bench.path("trace")).unwrap();
    has_reset
}
