//! Tests that run the binary as a user would.

mod bench;
mod bridges;
mod calibrate;
mod check;
mod comparators;
mod configure;
mod confirm;
mod diagnose;
mod docs;
mod dry_run_consent;
mod files;
mod files_corpus;
mod ground_truth;
mod guards;
mod harness;
mod hazards;
mod identify;
mod import;
mod import_corpus;
mod inputs;
mod instruments;
mod key_rules;
mod learned;
mod lessons;
mod line;
mod one_path;
mod otp;
#[cfg(unix)]
mod outputs;
mod profiles;
mod readings;
mod revisions;
mod roles;
mod security;
mod selftest;
mod shell;
mod shunt;
mod spi;
mod state;
mod stored;
mod stream;
#[cfg(unix)]
mod terminal;
mod unmapped;
mod variants;
mod wired;
