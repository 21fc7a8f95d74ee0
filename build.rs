//! Lists `profiles/*.toml`, so that adding a chip takes no Rust, and turns each into JSON, which
//! parses several times faster at start-up.

use std::{env, error::Error, fs, path::Path};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=profiles");
    let mut names: Vec<String> = Vec::new();
    for entry in fs::read_dir("profiles")? {
        let file = entry?.file_name();
        names.extend(
            file.to_str()
                .and_then(|f| f.strip_suffix(".toml"))
                .map(String::from),
        );
    }
    names.sort();
    let mut rows = String::new();
    for name in names {
        let text = fs::read_to_string(format!("profiles/{name}.toml"))?;
        let mut tables: toml::Table = text.parse().map_err(|error| format!("{name}: {error}"))?;
        let whole = serde_json::to_string(&tables)?;
        tables.retain(|table, _| table == "format" || table == "chip");
        if let Some(toml::Value::Table(chip)) = tables.get_mut("chip") {
            // It names rows, and they are gone.
            chip.remove("remove");
        }
        let chip = serde_json::to_string(&tables)?;
        rows += &format!(
            "BuiltIn {{ name: {name:?}, text: {text:?}, whole: {whole:?}, chip: {chip:?} }},"
        );
    }
    fs::write(
        Path::new(&env::var("OUT_DIR")?).join("profiles.rs"),
        format!("&[{rows}]"),
    )?;
    Ok(())
}
