//! Lists `profiles/*.toml`, so that adding a chip takes no Rust.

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
    let rows: String = names
        .iter()
        .map(|name| {
            let path = format!("/profiles/{name}.toml");
            format!("({name:?}, include_str!(concat!(env!(\"CARGO_MANIFEST_DIR\"), {path:?}))),")
        })
        .collect();
    fs::write(
        Path::new(&env::var("OUT_DIR")?).join("profiles.rs"),
        format!("&[{rows}]"),
    )?;
    Ok(())
}
