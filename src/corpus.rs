//! Real files and bytes, for the ignored tests. They belong to others, and are not in the project.

/// A file of the corpus, by its path there.
pub fn read(name: &str) -> Vec<u8> {
    let corpus = concat!(env!("CARGO_MANIFEST_DIR"), "/../shared/corpus");
    std::fs::read(format!("{corpus}/{name}")).unwrap()
}

pub fn text(name: &str) -> String {
    String::from_utf8(read(name)).unwrap()
}
