//! What the checks before and after a write cost, against release 0.1.0, which had none of them.

use anyhow::Result;

use crate::wire::Cost;
use crate::{Desk, goal};

const MOST_ADDED: usize = 15;

const FETS_BY_SETTING: &str = "set Mfg_Status_Init.FET_EN=1";
const FETS_BY_COMMAND: &str = "command FET_ENABLE on";
const MONITOR_FAILS: &str = "set Enabled_PF_A=0x5F Enabled_PF_B=0x18 \
    Protection_Configuration.PF_FUSE=1 Shutdown_Cell_Voltage=2V";
const HELD_OFF: &str = "set Mfg_Status_Init.FET_EN=1; command ALL_FETS_OFF";
const FAILS_ON: &str = "command pf-enable on";

/// The chip, the commands that prepare it, the write, and its transfers in a trace of that release.
const WRITES: [(&str, &str, &str, usize); 16] = [
    ("bq769142", "info", "set COV:Threshold=4.2V", 89),
    ("bq769142", FETS_BY_COMMAND, "set OTC:Threshold=50C", 87),
    ("bq769142", FETS_BY_SETTING, MONITOR_FAILS, 93),
    ("bq769142", HELD_OFF, "set OTC:Threshold=50C", 87),
    ("bq76952", HELD_OFF, "set OTC:Threshold=50C", 96),
    ("bq76952", "info", "set COV:Threshold=4.2V", 98),
    ("bq76952", FETS_BY_COMMAND, "set OTC:Threshold=50C", 96),
    (
        "bq76952",
        FETS_BY_SETTING,
        "set Shutdown_Stack_Voltage=30V",
        98,
    ),
    ("bq76952", FETS_BY_SETTING, MONITOR_FAILS, 102),
    ("bq40z60", FAILS_ON, "set Enabled_PF_A=0x1F", 43),
    ("bq40z50-r2", FAILS_ON, "set Enabled_PF_A=0x1F", 28),
    (
        "bq40z50-r2,inputs=1-4",
        "info",
        "set DA_Configuration.CC=3",
        24,
    ),
    ("bq78350-r1", FAILS_ON, "set Enabled_PF_A=0x1F", 30),
    (
        "bq78350-r1,inputs=1/2/5/6/7/10",
        "info",
        "set AFE_Cell_Map=0x0273",
        26,
    ),
    (
        "bq20z45",
        "command gauging --yes",
        "set SUV_Time=2s SOV_Time=2s",
        39,
    ),
    ("bq28z560", "info", "set Terminate_Voltage=3.1V", 63),
];

pub fn added_transfers() -> Result<bool> {
    println!("\ntransfers that the checks add to a write");
    let mut most = 0;
    for (chip, preparation, write, released) in WRITES {
        let desk = Desk::new()?;
        for line in preparation.split("; ") {
            desk.trace(chip, line)?;
        }
        let transfers = Cost::of_trace(&desk.trace(chip, write)?).transfers;
        let added = transfers.saturating_sub(released);
        println!("  {added:>4} to {released:>3} on a {chip}: {write:.48}");
        most = most.max(added);
    }
    Ok(goal(
        format!("{most} at the most; at most {MOST_ADDED}"),
        most <= MOST_ADDED,
    ))
}
