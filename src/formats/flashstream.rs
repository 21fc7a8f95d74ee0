//! TI's FlashStream: a script of bus transfers.

/// Whether a line starts as a step of a stream does.
pub(super) fn is_step(line: &str) -> bool {
    line.split_once(':').is_some_and(|(word, _)| {
        ["W", "C", "R", "X", "SWC", "SWW", "SWB", "SCL"].contains(&&*word.trim().to_uppercase())
    })
}
