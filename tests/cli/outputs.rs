//! What commands may do to files: nothing on a dry run, nothing to an input, and never half.

use std::collections::BTreeMap;
use std::os::unix::fs::{FileTypeExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::harness::{Bench, project};
use crate::line::{line, run};

const KEYS: &str = "unseal = [0x0414, 0x3672]\nfull_access = [0xFFFF, 0xFFFF]\n";

/// Every file and folder below this one, apart from the simulated chips.
fn tree(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut all = BTreeMap::new();
    for path in folder
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path())
    {
        let name = path.file_name().unwrap().to_string_lossy().into_owned();
        if path.is_dir() {
            all.extend(tree(&path));
        }
        if !name.starts_with("chip.json") && !name.starts_with("1.json") {
            all.insert(path.clone(), std::fs::read(path).unwrap_or_default());
        }
    }
    all
}

/// A BQ769142 on a programming fixture, with an input of each kind.
fn furnished() -> Bench {
    let bench = Bench::with("bq769142", "stack=11V");
    bench.write("s.toml", "chip = 'bq769142'\n'COV:Threshold' = '4.25 V'\n");
    bench.write("k.toml", KEYS);
    bench.write("new-keys.toml", "unseal = [0xA101, 0xB102]\n");
    for (name, sample) in [
        ("p.toml", "profiles/bq769142.toml"),
        ("r.jsonl", "tests/stored/1/record.jsonl"),
    ] {
        bench.write(name, std::fs::read(project(sample)).unwrap());
    }
    bench.run("dump -o five.gg.csv --include secret").exits(0);
    bench
        .run("convert five.gg.csv all.gg.csv --all-columns --include secret")
        .exits(0);
    bench.run("convert s.toml s.gm.fs").exits(0);
    bench
}

#[test]
fn a_dry_run_writes_no_file_but_its_trace() {
    let bench = furnished();
    for name in ["old.toml", "old.csv", "old.svg"] {
        bench.write(name, "old");
    }
    let before = tree(&bench.path(""));
    for command in [
        "dump -o old.toml",
        "dump -o new.toml",
        "log --count 2 -o old.csv --plot old.svg",
        "report r.jsonl -o old.csv",
        "convert s.toml old.toml",
        "profile import all.gg.csv --like bq769142 -o old.toml",
        "man pages",
        "calibrate voltage --cells 785mV --point first",
        "calibrate offset",
        "apply s.toml",
        "stream s.gm.fs",
        "keys set new-keys.toml",
        "otp program s.toml",
        "raw write memory 0x9278 54",
        "selftest",
    ] {
        bench.run(&format!("--dry-run {command}")).exits(0);
        assert_eq!(tree(&bench.path("")), before, "{command}");
    }
    bench
        .run("--dry-run dump -o old.toml --trace t")
        .exits(0)
        .says("Would save");
    assert!(bench.read("t").starts_with("# gaugectl trace"));
    bench.run("--dry-run dump -o missing/x.toml").exits(2);
}

#[test]
fn a_dry_run_of_a_line_keeps_the_files_of_real_units() {
    let bench = line(
        &["dump -o {serial}.toml", "log --count 1 -o {serial}.csv"],
        "",
    );
    bench.write("7.toml", "archived");
    let before = tree(&bench.path(""));
    run(&bench, &[""], "--dry-run --serial-from 7").exits(0);
    assert_eq!(tree(&bench.path("")), before);
}

#[test]
fn an_output_is_never_one_of_the_inputs() {
    let bench = furnished();
    symlink("k.toml", bench.path("link.toml")).unwrap();
    std::fs::hard_link(bench.path("k.toml"), bench.path("hard.toml")).unwrap();
    let backup = bench.json("set CUV:Delay=1s")["backup"].to_string();
    let before = tree(&bench.path(""));
    for command in [
        "--keys k.toml dump -o k.toml",
        "--keys k.toml dump -o ./link.toml",
        "--keys k.toml dump -o hard.toml",
        "--keys k.toml --dry-run dump -o k.toml",
        "--keys k.toml --trace k.toml info",
        "--keys k.toml log --count 1 -o k.toml",
        "--profile p.toml dump -o p.toml",
        "--profile p.toml convert s.toml p.toml",
        "--trace s.toml apply s.toml",
        "--trace s.toml verify s.toml",
        "--trace s.toml otp check s.toml",
        "--trace s.gm.fs stream s.gm.fs",
        "--trace r.jsonl verify r.jsonl",
        "--trace new-keys.toml keys set new-keys.toml",
        "--trace chip.json info",
        &format!("--trace {backup} restore {backup}"),
        "report r.jsonl -o r.jsonl",
        "convert s.toml s.toml",
        "profile import all.gg.csv --like bq769142 -o all.gg.csv",
    ] {
        bench.run(command).exits(2).says("is an input");
        assert_eq!(tree(&bench.path("")), before, "{command}");
    }
    bench
        .run("--trace x.toml dump -o ./x.toml")
        .exits(2)
        .says("named twice");
    bench.run("--trace t info").exits(0);
    bench
        .offline("--bus replay:t --trace t info")
        .exits(2)
        .says("is an input");
}

#[test]
fn a_line_never_overwrites_its_own_files() {
    for (step, options) in [
        ("dump -o line.toml", ""),
        ("dump -o golden.toml", ""),
        ("dump -o k.toml", "--keys k.toml"),
        ("log --count 1 -o units.jsonl", ""),
        ("log --count 1 -o serials.csv", "--serial-list serials.csv"),
        ("info", "--trace line.toml"),
        ("info", "--trace golden.toml"),
        ("info", "--trace units.jsonl"),
    ] {
        let bench = line(&["apply golden.toml", step], "");
        bench.write("golden.toml", "'CUV:Delay' = '3 s'\n");
        bench.write("k.toml", KEYS);
        bench.write("serials.csv", "1\n");
        let before = tree(&bench.path(""));
        run(&bench, &[""], options).exits(2).says("another name");
        assert_eq!(tree(&bench.path("")), before, "{step} {options}");
    }
}

#[test]
fn a_file_that_cannot_be_written_whole_stays_as_it_was() {
    let bench = furnished();
    bench.write("old.toml", "old");
    bench.write("old.svg", "old");
    let before = tree(&bench.path(""));
    for command in [
        "dump -o old.toml",
        "convert s.toml old.toml",
        "report r.jsonl -o old.toml",
        "profile import all.gg.csv --like bq769142 -o old.toml",
        "log --count 1 --plot old.svg",
    ] {
        // With a file size limit of 0 and its signal ignored, every write fails as on a full disk.
        let script = format!("trap '' XFSZ; ulimit -f 0; exec \"$0\" --bus sim:bq769142 {command}");
        let mut shell = Command::new("sh");
        shell
            .args(["-c", &script, env!("CARGO_BIN_EXE_gaugectl")])
            .current_dir(bench.path(""));
        assert_eq!(shell.output().unwrap().status.code(), Some(2), "{command}");
        assert_eq!(tree(&bench.path("")), before, "{command}");
    }
}

#[test]
fn a_replaced_file_keeps_its_links_and_permissions_unless_it_gets_keys() {
    let bench = Bench::new("bq769142");
    let mode = || {
        bench
            .path("real.toml")
            .metadata()
            .unwrap()
            .permissions()
            .mode()
            & 0o777
    };
    bench.write("real.toml", "old");
    std::fs::set_permissions(bench.path("real.toml"), PermissionsExt::from_mode(0o640)).unwrap();
    symlink("real.toml", bench.path("link.toml")).unwrap();
    bench.run("dump -o link.toml").exits(0);
    assert!(bench.path("link.toml").is_symlink() && bench.read("real.toml").contains("bq769142"));
    assert_eq!(mode(), 0o640);
    bench.run("dump -o link.toml --include secret").exits(0);
    assert_eq!(mode(), 0o600);
}

#[test]
fn pipes_and_devices_work_as_outputs() {
    let bench = furnished();
    let pipe = bench.path("pipe.toml");
    assert!(
        Command::new("mkfifo")
            .arg(&pipe)
            .status()
            .unwrap()
            .success()
    );
    let reader = std::thread::spawn(move || std::fs::read_to_string(pipe).unwrap());
    bench.run("dump -o pipe.toml").exits(0);
    assert!(reader.join().unwrap().contains("bq769142"));
    assert!(
        bench
            .path("pipe.toml")
            .metadata()
            .unwrap()
            .file_type()
            .is_fifo()
    );
    bench
        .run("log --count 1 -o /dev/null --trace /dev/null")
        .exits(0);
    // The shell's own file must get the bytes, and not a new file of the same name.
    let file = std::fs::File::create(bench.path("out")).unwrap();
    let mut command = bench.command("report r.jsonl -o /dev/stdout");
    assert!(
        command
            .stdout(file.try_clone().unwrap())
            .status()
            .unwrap()
            .success()
    );
    assert_eq!(
        file.metadata().unwrap().len(),
        bench.path("out").metadata().unwrap().len()
    );
}
