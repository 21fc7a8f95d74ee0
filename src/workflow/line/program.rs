//! Running the user's programs: with no shell, and never for ever.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use crate::device::Watch;
use crate::error::{Code, Error, Result};
use crate::formats::MAX_FILE;
use crate::formats::template::Values;

/// How much of the end of a program's output is read.
const TAIL: u64 = 16 << 10;

/// Where a program is: a path counts from `folder`, and a bare name is looked for on `PATH`.
pub fn find(name: &str, folder: &Path) -> Result<PathBuf> {
    let is_path = name.contains(std::path::is_separator);
    let folders: Vec<PathBuf> = match is_path {
        true => vec![folder.into()],
        false => std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()).collect(),
    };
    let names = [
        name.to_owned(),
        format!("{name}{}", std::env::consts::EXE_SUFFIX),
    ];
    let found = (folders.iter())
        .flat_map(|folder| names.iter().map(|name| folder.join(name)))
        .find(|path| is_executable(path));
    found
        .and_then(|path| std::path::absolute(path).ok())
        .ok_or_else(|| {
            let hint = match (folder.join(name).is_file(), is_path) {
                (true, true) => "make the file executable".into(),
                (true, false) => format!("write ./{name} for the one beside the recipe"),
                (false, _) => "a path counts from the recipe, and there is no shell".into(),
            };
            Error::new(Code::File, format!("there is no program {name:?}")).hint(hint)
        })
}

fn is_executable(path: &Path) -> bool {
    #[cfg(unix)]
    let may_run =
        |about: &std::fs::Metadata| std::os::unix::fs::MetadataExt::mode(about) & 0o111 != 0;
    #[cfg(not(unix))]
    let may_run = |_| true;
    path.metadata()
        .is_ok_and(|about| about.is_file() && may_run(&about))
}

/// One run of a program.
pub struct Call<'a> {
    /// Its name, then its arguments.
    pub words: &'a [String],
    /// Where it runs.
    pub folder: &'a Path,
    /// It finds `serial` in `GAUGECTL_UNIT_SERIAL`, and so on.
    pub values: &'a Values,
    pub timeout: Duration,
}

impl Call<'_> {
    /// The last line that it printed, if it exits with 0 in time.
    pub fn run(&self, watch: &Watch) -> Result<String> {
        let (name, arguments) =
            (self.words.split_first()).ok_or(Error::usage("no program is named"))?;
        let failure = |why: String| Error::refused(format!("{name} {why}"));
        let broken = |cause: io::Error| failure(format!("cannot be run: {cause}"));
        let mut command = Command::new(find(name, self.folder)?);
        command
            .args(arguments)
            .current_dir(Path::new(".").join(self.folder));
        for (name, value) in self.values {
            command.env(format!("GAUGECTL_UNIT_{}", name.to_uppercase()), value);
        }
        // Pipes would keep us waiting for whatever the program leaves running.
        let outputs = [
            tempfile::tempfile().map_err(broken)?,
            tempfile::tempfile().map_err(broken)?,
        ];
        let [stdout, stderr] = &outputs;
        command.stdin(Stdio::null());
        command.stdout(stdout.try_clone().map_err(broken)?);
        command.stderr(stderr.try_clone().map_err(broken)?);
        let mut child = command.spawn().map_err(broken)?;
        let ended = self.await_exit(&mut child, &outputs, watch);
        if ended.is_err() && child.kill().is_ok() {
            let _ = child.wait();
        }
        match ended {
            Ok(status) if status.success() => last_line(stdout).map_err(broken),
            Ok(status) => {
                watch.check()?;
                let said = [stderr, stdout]
                    .into_iter()
                    .flat_map(last_line)
                    .find(|line| !line.is_empty());
                let said = said.map_or(String::new(), |line| format!(": {line:.200}"));
                Err(failure(format!("failed ({status}){said}")))
            }
            Err(why) => watch.check().and(Err(failure(why))),
        }
    }

    fn await_exit(
        &self,
        child: &mut Child,
        outputs: &[File],
        watch: &Watch,
    ) -> std::result::Result<ExitStatus, String> {
        let start = Instant::now();
        loop {
            if let Some(status) = child
                .try_wait()
                .map_err(|cause| format!("was lost: {cause}"))?
            {
                return Ok(status);
            }
            if start.elapsed() > self.timeout || watch.check().is_err() {
                return Err(format!(
                    "did not end within {:?}, and was killed",
                    self.timeout
                ));
            }
            if outputs
                .iter()
                .flat_map(File::metadata)
                .any(|about| about.len() > MAX_FILE)
            {
                return Err("printed without end, and was killed".into());
            }
            let pause =
                (start.elapsed() / 10).clamp(Duration::from_millis(1), Duration::from_millis(20));
            std::thread::park_timeout(pause);
        }
    }
}

fn last_line(mut file: &File) -> io::Result<String> {
    let mut bytes = Vec::new();
    file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(TAIL)))?;
    file.take(TAIL).read_to_end(&mut bytes)?;
    let text = String::from_utf8_lossy(&bytes);
    Ok(text
        .trim()
        .lines()
        .last()
        .unwrap_or_default()
        .trim()
        .to_owned())
}
