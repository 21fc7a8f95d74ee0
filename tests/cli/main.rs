//! Tests that run the binary as a user would.

mod bridges;
mod docs;
mod files;
mod files_corpus;
mod harness;
mod stream;
