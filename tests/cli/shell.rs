//! Completions and man pages. `.ci/shell` tries the scripts in real shells.

use crate::harness::{Bench, project};

/// What the binary tells bash for a line that ends at the cursor.
fn offered(bench: &Bench, line: &str) -> Vec<String> {
    let mut command = bench.command("completions bash --breaks=:=");
    let output = command
        .arg(format!("--line=gaugectl {line}"))
        .output()
        .unwrap();
    assert!(output.status.success());
    String::from_utf8(output.stdout)
        .unwrap()
        .lines()
        .map(String::from)
        .collect()
}

#[test]
fn the_kept_scripts_are_current() {
    for (shell, file) in [
        ("bash", "gaugectl.bash"),
        ("zsh", "_gaugectl"),
        ("fish", "gaugectl.fish"),
    ] {
        let kept = std::fs::read_to_string(project(&format!("completions/{file}"))).unwrap();
        assert_eq!(
            Bench::new("")
                .offline(&format!("completions {shell}"))
                .exits(0)
                .stdout,
            kept
        );
    }
}

#[test]
fn names_complete_however_they_are_quoted() {
    let bench = Bench::new("");
    for (line, expected) in [
        ("diagn", &["words", "diagnose"][..]),
        ("--json raw read me", &["words", "memory"]),
        (
            "--chip bq769142 calibrate temperature --sensor int",
            &["words", "internal"],
        ),
        ("log --dur", &["words", "--duration"]),
        ("log -o ", &["files"]),
        ("log --plot ", &["files"]),
        ("--bus sim:bq28", &["words", "bq28z560"]),
        (
            "--chip=bq783",
            &["words", "bq78350-r1", "bq78350-r2", "bq78350-r3"],
        ),
        ("get COV:Thr", &["words"]),
        ("--chip nonsense get COV:Thr", &["words"]),
        (
            "--chip bq769142 set COV:Rec",
            &["open", r"Recovery\ Hysteresis"],
        ),
        (
            "--chip bq769142 get 'COV:Rec",
            &["words", "COV:Recovery Hysteresis"],
        ),
        (
            "--chip bq769142 get cov:recovery\\ h",
            &["words", r"recovery\ hysteresis"],
        ),
        (
            "--chip bq769142 command FET_ENABLE o",
            &["words", "off", "on"],
        ),
        (
            "--bus sim:bq40z60,state=chip.json expect SafetyStatus.CO",
            &["open", "SafetyStatus.COT", "SafetyStatus.COV"],
        ),
        ("--chip bq40z60 log SafetySt", &["words", "SafetyStatus"]),
        ("--chip bq40z60 decode SafetySt", &["words", "SafetyStatus"]),
        ("--chip bq769142 params COV:Thr", &["words", "Threshold"]),
    ] {
        assert_eq!(offered(&bench, line), expected, "{line}");
    }
    assert!(!bench.path("chip.json").exists());
}

#[test]
fn the_chip_may_come_from_the_environment_or_after_the_cursor() {
    let (bench, line) = (
        Bench::new(""),
        "completions zsh '--line=gaugectl get COV:Thr'",
    );
    let output = bench
        .command(line)
        .env("GAUGECTL_CHIP", "bq76952")
        .output()
        .unwrap();
    assert_eq!(output.stdout, b"words\nCOV:Threshold\n");
    let run = bench.offline(&format!("{line} '--rest= --chip bq76952'"));
    assert_eq!(run.stdout, "words\nCOV:Threshold\n");
}

#[test]
fn each_command_has_a_man_page_with_its_example() {
    let bench = Bench::new("");
    bench.offline("man pages --dry-run").exits(0);
    assert!(!bench.path("pages").exists());
    bench.offline("man pages").exits(0);
    for page in ["gaugectl", "gaugectl-apply", "gaugectl-raw-read"] {
        let text = bench.read(&format!("pages/{page}.1"));
        assert!(text.contains(".SH EXAMPLES\n.nf\n\\&gaugectl "), "{text}");
    }
}
