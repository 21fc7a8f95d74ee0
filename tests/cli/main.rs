//! Tests that run the binary as a user would.

mod docs;
mod harness;
