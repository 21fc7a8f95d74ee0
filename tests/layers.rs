//! The rules of `docs/architecture.md` that the compiler does not check.

use std::path::{Path, PathBuf};

/// Each source file of the product, with its top-level module and its code.
fn sources() -> Vec<(String, PathBuf, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut paths = vec![root.clone()];
    let mut all = Vec::new();
    while let Some(path) = paths.pop() {
        let short = path.strip_prefix(&root).unwrap().to_owned();
        if short.to_string_lossy().contains("test") {
            continue;
        }
        if path.is_dir() {
            paths.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
            continue;
        }
        let text = std::fs::read_to_string(&path).unwrap();
        let lines = text.lines().take_while(|&line| line != "mod tests {");
        let code = Vec::from_iter(lines.filter(|line| !line.trim().starts_with("//"))).join("\n");
        let module = short
            .iter()
            .next()
            .unwrap()
            .to_string_lossy()
            .replace(".rs", "");
        all.push((module, short, code));
    }
    all
}

/// The modules in the first table of the page, from the top.
fn layers() -> Vec<&'static str> {
    let rows = include_str!("../docs/architecture.md")
        .lines()
        .skip_while(|line| !line.starts_with("| `"));
    let cells = rows.map_while(|row| row.split('|').nth(1));
    let names = cells.flat_map(|cell| cell.split('`').skip(1).step_by(2));
    names
        .map(|name| name.trim_end_matches(".rs").trim_end_matches('/'))
        .collect()
}

#[test]
fn imports_point_down_the_table() {
    let layers = layers();
    for (module, path, code) in sources() {
        let Some(own) = layers.iter().position(|&layer| layer == module) else {
            assert!(
                ["lib", "main", "corpus"].contains(&module.as_str()),
                "{module} is not in the table"
            );
            continue;
        };
        for above in &layers[..own] {
            assert!(
                !code.contains(&format!("crate::{above}::")),
                "{path:?} uses {above}"
            );
        }
    }
}

#[test]
fn nothing_above_the_device_knows_a_family_or_writes_a_file() {
    let layers = layers();
    let device = layers.iter().position(|&layer| layer == "device").unwrap();
    for (module, path, code) in sources() {
        let mut forbidden = Vec::new();
        if layers[..device].contains(&module.as_str()) {
            forbidden.extend(["Family::", ".family.", "CONFIG_UPDATE", "CFGUPDATE"]);
        }
        // The simulator saves its own state, and an adapter keeps a lock file.
        if !["effects", "sim", "bus"].contains(&module.as_str()) {
            forbidden.extend([
                "fs::write",
                "fs::remove",
                "fs::create",
                "File::create",
                ".write(true)",
            ]);
        }
        for word in forbidden {
            assert!(!code.contains(word), "{path:?} has {word}");
        }
    }
}
