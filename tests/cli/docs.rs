//! The `console` examples of the README and the manual, run as written.

#[test]
fn examples_in_the_docs_hold() {
    let state = tempfile::tempdir().unwrap();
    trycmd::TestCases::new()
        .env("XDG_STATE_HOME", state.path().display().to_string())
        .case("README.md")
        .case("docs/*.md");
}
