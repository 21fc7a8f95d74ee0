//! Profiles and drivers against TI's tables and the bytes of real chips.

use std::collections::HashMap;

use serde_json::{Value, json};

use crate::harness::{Bench, shared};

type Row = HashMap<String, String>;

fn table(path: &str) -> Vec<Row> {
    let mut reader = csv::ReaderBuilder::new()
        .delimiter(b'\t')
        .quoting(false)
        .flexible(true)
        .from_path(shared(path))
        .unwrap();
    let names = reader.headers().unwrap().clone();
    reader
        .records()
        .map(|record| {
            names
                .iter()
                .map(String::from)
                .zip(record.unwrap().iter().map(String::from))
                .collect()
        })
        .collect()
}

fn number(text: &str) -> Option<f64> {
    match text.to_lowercase().strip_prefix("0x") {
        Some(digits) => u32::from_str_radix(digits, 16).ok().map(f64::from),
        None => text.parse().ok(),
    }
}

#[track_caller]
fn assert_same(ours: &Value, theirs: &str, what: &str) {
    match (ours.as_f64(), number(theirs)) {
        (Some(ours), Some(theirs)) => assert!(
            (ours - theirs).abs() <= theirs.abs() * 1e-6,
            "{what}: {ours} and {theirs}"
        ),
        _ => assert_eq!(ours, theirs, "{what}"),
    }
}

/// A profile's placed rows, by address.
fn rows(chip: &str) -> HashMap<String, Value> {
    let all = Bench::new(chip).json("params")["parameters"]
        .as_array()
        .unwrap()
        .clone();
    all.into_iter()
        .filter_map(|row| Some((row["address"].as_str()?.to_owned(), row)))
        .collect()
}

/// `I2` and `i16` are the same; so are `U1` and `h8`, and `U2` and `date`.
#[track_caller]
fn assert_same_type(ours: &Value, theirs: &str) {
    let (letter, size) = theirs.split_at(1);
    let bits = size.parse::<u32>().unwrap() * 8;
    let same = match letter {
        "U" | "H" => vec![format!("u{bits}"), format!("h{bits}"), "date".into()],
        "S" => vec![format!("s{size}")],
        _ => vec![format!("{}{bits}", letter.to_lowercase())],
    };
    assert!(
        same.iter().any(|ty| ours["type"] == **ty),
        "{ours} is not {theirs}"
    );
}

#[test]
#[ignore = "needs the corpus"]
fn the_bq769x2_profiles_equal_the_map() {
    for (chip, count) in [("bq769142", 268), ("bq76952", 272), ("bq76942", 260)] {
        let (ours, column) = (rows(chip), format!("name_{}", chip.to_uppercase()));
        let map: Vec<Row> = table("maps/bq769x2.tsv")
            .into_iter()
            .filter(|row| row[&column].len() > 1)
            .collect();
        assert_eq!((ours.len(), map.len()), (count, count));
        for theirs in map {
            let (row, name) = (
                &ours[&theirs["address"]],
                format!(
                    "{}:{}:{}",
                    theirs["class"], theirs["subclass"], theirs[&column]
                ),
            );
            assert_eq!(row["name"], name);
            assert_same_type(row, &theirs["trm_type"]);
            let mut limits = [&row["min"]["raw"], &row["max"]["raw"]];
            limits.sort_by(|a, b| a.as_f64().unwrap().total_cmp(&b.as_f64().unwrap()));
            assert_same(limits[0], &theirs["trm_min"], &name);
            assert_same(limits[1], &theirs["trm_max"], &name);
            // The BQ769142 ships with its two idle inputs masked, whatever its table says.
            let shipped = if chip == "bq769142" && name.ends_with("Vcell Mode") {
                "0xAFFF"
            } else {
                &theirs["trm_default_raw"]
            };
            if row["kind"] != "secret" {
                assert_same(&row["default"]["raw"], shipped, &name);
            }
        }
    }
}

#[test]
#[ignore = "needs the corpus"]
fn the_gauges_profiles_have_every_row_of_their_maps() {
    for (chip, count) in [
        ("bq40z60", 549),
        ("bq40z50-r2", 769),
        ("bq78350-r1", 469),
        ("bq20z45", 351),
        ("bq28z560", 244),
    ] {
        let ours = rows(chip);
        assert_eq!(ours.len(), count, "{chip}");
        for theirs in table(&format!("maps/{chip}.tsv"))
            .iter()
            .filter(|row| row.get("offset").is_none_or(|at| at != "unplaced"))
        {
            let first = || theirs["offset"].split(['-', '–']).next().unwrap();
            let address = theirs
                .get("address")
                .cloned()
                .unwrap_or_else(|| format!("{}/{}", theirs["subclass_id"], first()));
            assert_same_type(&ours[&address], &theirs["type"]);
        }
    }
    let all = Bench::new("bq40z60").json("params")["parameters"]
        .as_array()
        .unwrap()
        .clone();
    assert_eq!(
        all.iter().filter(|row| row["address"].is_null()).count(),
        // Mfg Status init has been placed since that list was made.
        table("maps/bq40z60_unplaced.tsv").len() - 1
    );
}

fn from_image(chip: &str, image: &str) -> Bench {
    Bench::with(
        chip,
        &format!("image={}", shared(&format!("corpus/images/{image}"))),
    )
}

#[test]
#[ignore = "needs the corpus"]
fn real_images_read_as_the_maps_say() {
    for (chip, image, column) in [
        ("bq40z60", "bq40z60_factory_4000.bin", "dump_value"),
        ("bq40z50-r2", "bq40z50-r2_default_4000.bin", "image_value"),
    ] {
        let (bench, places) = (from_image(chip, image), rows(chip));
        let dump = bench.json("dump --include calibration,identity,history");
        let values: HashMap<&str, &Value> = dump["parameters"]
            .as_array()
            .unwrap()
            .iter()
            .map(|row| (row["name"].as_str().unwrap(), &row["raw"]))
            .collect();
        for theirs in table(&format!("maps/{chip}.tsv")) {
            let name = places[&theirs["address"]]["name"].as_str().unwrap();
            assert_same(values[name], &theirs[column], name);
        }
        bench.run("dump -o copy.bin").exits(0);
        assert_eq!(
            std::fs::read(bench.path("copy.bin")).unwrap(),
            std::fs::read(shared(&format!("corpus/images/{image}"))).unwrap()
        );
    }
    let pack = from_image("bq78350-r1", "bq78350-r1_pack_4000.bin");
    assert_eq!(pack.get("Protections:CUV:Threshold")["value"], 2500);
    assert_eq!(
        (
            &pack.get("Protections:OCD:Threshold")["value"],
            &pack.get("Protections:OCD:Threshold")["unit"]
        ),
        (&json!(-15000), &json!("mA"))
    );
}

#[test]
#[ignore = "needs the corpus"]
fn read_requests_equal_those_of_bqstudio() {
    for (chip, capture) in [
        ("bq40z50-r2", "bq40z50_current-calibration.txt"),
        ("bq78350-r1", "bq78350_voltage-calibration.txt"),
    ] {
        let (bench, captured) = (
            Bench::new(chip),
            std::fs::read_to_string(shared(&format!("corpus/captures/{capture}"))).unwrap(),
        );
        let first = rows(chip)["0x4000"]["name"].as_str().unwrap().to_owned();
        bench
            .run(&format!("get '{first}' ManufacturingStatus --trace t"))
            .exits(0);
        for request in ["44 02 00 40 AB", "44 02 57 00 0B"] {
            assert!(
                captured.contains(&format!("W {request}"))
                    && bench.read("t").contains(&format!("W 16 {request} ;")),
                "{chip}: {request}"
            );
        }
    }
}

#[test]
#[ignore = "needs the corpus"]
fn real_float_bytes_show_what_tis_software_showed() {
    for vector in table("corpus/vectors/xemics_float.tsv")
        .iter()
        .filter(|row| !row["mohm_shown_by_TI_software"].is_empty())
    {
        let bench = Bench::new(if vector["chip"].starts_with("bq20z") {
            "bq20z45"
        } else {
            "bq28z560"
        });
        let (field, bytes) = (
            &vector["field"],
            vector["bytes"]
                .as_bytes()
                .chunks(2)
                .map(|pair| str::from_utf8(pair).unwrap())
                .collect::<Vec<_>>(),
        );
        bench
            .run(&format!(
                "set '{field}=raw:{}' --trace t",
                vector["decoded"]
            ))
            .exits(0);
        assert!(bench.read("t").contains(&bytes.join(" ")), "{vector:?}");
        let shown = bench.get(field)["value"].as_f64().unwrap();
        assert!(
            (shown - number(&vector["mohm_shown_by_TI_software"]).unwrap()).abs() < 0.0005,
            "{vector:?}: {shown}"
        );
    }
}
