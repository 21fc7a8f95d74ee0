//! `adapters`: the buses and bridges on this computer.

use clap::Args;

use super::Output;
use super::table::{Table, paragraph};
use crate::bus;

/// List attached buses and bridges; sends nothing to a chip
#[derive(Debug, Clone, Args)]
#[command(after_help = "Example:\n  gaugectl adapters")]
pub struct Adapters {}

impl Adapters {
    pub fn run(&self) -> Output {
        let attached = bus::attached();
        let mut table = Table::new(&["--bus", "Adapter"]);
        for adapter in &attached {
            table.row([&adapter.bus, &adapter.description]);
        }
        let mut output = Output::new(if attached.is_empty() {
            paragraph("No adapter is attached. --bus sim:bq769142 needs no hardware.")
        } else {
            table.to_string()
        });
        output.warnings.extend(bus::unlisted().map(String::from));
        output.with("adapters", attached)
    }
}
