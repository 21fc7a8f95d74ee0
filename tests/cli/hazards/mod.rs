//! The hazard check. Each harmful case has a harmless twin, which must pass with the same flags.

mod burns;
mod gauges;
mod monitors;
mod paths;

use serde_json::json;

use crate::harness::{Bench, Run};

/// Permanent fail at a low cell, with the fuse.
const ARM_SUV: &str = "'Enabled PF A.SUV=1' 'Protection Configuration.PF_FUSE=1'";

impl Bench {
    /// Asserts that a command and its dry run are refused for these hazards, despite `--yes`.
    #[track_caller]
    fn refuses(&self, line: &str, hazards: &[&str]) -> Run {
        let before = self.settings();
        for flags in ["--yes --dry-run", "--yes"] {
            let run = self.run(&format!("--json {flags} {line}")).exits(4);
            let error = &run.json()["error"];
            assert_eq!(error["code"], "hazard", "{line}: {error}");
            assert_eq!(error["hazards"], json!(hazards), "{line}: {error}");
        }
        assert_eq!(self.settings(), before, "{line}");
        self.run(&format!("--yes {line}")).exits(4)
    }

    fn settings(&self) -> Vec<String> {
        let dump = self
            .run("dump --keys default --include calibration")
            .exits(0);
        let rows = dump.stdout.lines().filter(|line| !line.starts_with('#'));
        rows.map(String::from).collect()
    }

    #[track_caller]
    fn is_set(&self, flag: &str) -> bool {
        self.get(flag)["raw"] != 0
    }

    fn answers(&self) -> bool {
        self.run("info").status == 0
    }
}

fn wired(chip: &str, options: &str) -> Bench {
    Bench::with(chip, &format!("physics=full,{options}"))
}

#[test]
fn allow_takes_only_the_names_of_hazards() {
    let bench = Bench::new("bq76952");
    bench
        .run("--allow everything info")
        .exits(2)
        .says("unprotected-cells");
}
