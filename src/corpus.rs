//! Real files and bytes, for the ignored tests. They belong to others, and are not in the project.
//!
//! The corpus is a set of TI's exports, flash images of real packs, and bus captures. It does not
//! come with a clone. Those who have it keep it beside the project's folder, at the path below.
//! Only tests that are marked `#[ignore = "needs the corpus"]` read it, so `cargo test` needs none.

/// A file of the corpus, by its path there.
pub fn read(name: &str) -> Vec<u8> {
    let corpus = concat!(env!("CARGO_MANIFEST_DIR"), "/../shared/corpus");
    std::fs::read(format!("{corpus}/{name}")).unwrap()
}

pub fn text(name: &str) -> String {
    String::from_utf8(read(name)).unwrap()
}
