//! What is recorded of a `--trace` file: the bytes and the waits, without the comments.

use crate::scenario::sha256;

/// The transfers after this many are recorded as a count and a hash.
const SHOWN: usize = 28;

/// Starts the line that lists the transfers which carry a random challenge or its digest.
const RANDOM: &str = "random transfers:";

/// One line for each transfer. A wait before it is written in front, in microseconds.
pub fn transfers(trace: &str) -> Vec<String> {
    let mut bus_free_at = 0;
    let mut transfers = Vec::new();
    for line in trace.lines().filter(|line| !line.starts_with('#')) {
        let (start, rest) = line.split_once(' ').unwrap();
        let (bytes, comment) = rest.split_once(" ; ").unwrap();
        let (_, took) = comment.rsplit_once('(').unwrap();
        let start: i64 = start.replace('.', "").parse().unwrap();
        let took: i64 = took.trim_end_matches(" us)").parse().unwrap();
        transfers.push(match start - bus_free_at {
            0 => bytes.to_owned(),
            wait => format!("+{wait} {bytes}"),
        });
        bus_free_at = start + took;
    }
    transfers
}

/// The positions at which runs of the same command differ.
pub fn random_in(runs: &[&[String]]) -> Vec<usize> {
    (0..runs[0].len())
        .filter(|&n| runs.iter().any(|run| run.get(n) != runs[0].get(n)))
        .collect()
}

/// The positions that [`record`] was given.
pub fn random_of(recorded: &[String]) -> Vec<usize> {
    let list = recorded.iter().find_map(|line| line.strip_prefix(RANDOM));
    let numbers = list.unwrap_or("").split_whitespace();
    numbers.map(|number| number.parse().unwrap()).collect()
}

/// The lines that go into a file in `traces/`. A random transfer keeps its wait, its address, its
/// register and its length.
pub fn record(transfers: &[String], random: &[usize]) -> Vec<String> {
    let mut lines = Vec::new();
    for (position, transfer) in transfers.iter().enumerate() {
        let mut words: Vec<&str> = transfer.split(' ').collect();
        if random.contains(&position) {
            let head = if transfer.starts_with('+') { 4 } else { 3 };
            words[head..].fill("??");
        }
        let runs = words.chunk_by(|a, b| a == b).map(|run| match run.len() {
            1..4 => run.join(" "),
            count => format!("{}x{count}", run[0]),
        });
        lines.push(runs.collect::<Vec<_>>().join(" "));
    }
    if lines.len() > SHOWN + 1 {
        let rest = lines.split_off(SHOWN);
        let hash = sha256(rest.join("\n"));
        lines.push(format!("and {} more, sha256 {hash}", rest.len()));
    }
    if !random.is_empty() {
        let positions: Vec<String> = random.iter().map(usize::to_string).collect();
        lines.push(format!("{RANDOM} {}", positions.join(" ")));
    }
    lines
}

#[test]
fn bytes_and_waits_count_but_comments_do_not() {
    let trace =
        "0.000000 W 10 3E 01 00 ; ask (380 us)\n0.001380 R 10 40 11 92 76 ; read (480 us)\n";
    assert_eq!(
        transfers(trace),
        ["W 10 3E 01 00", "+1000 R 10 40 11 92 76"]
    );

    let mut long = vec!["W 10 3E 01 00".to_owned(); 100];
    let released = record(&long, &[]);
    long[99] = "W 10 3E 02 00".to_owned();
    assert_ne!(record(&long, &[]), released);
}
