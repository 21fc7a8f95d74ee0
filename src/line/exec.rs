//! Running the user's programs, with no shell and with a time limit.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use process_wrap::std::{ChildWrapper, CommandWrap};

use crate::device::Watch;
use crate::effects::Permit;
use crate::error::{Code, Error, Result};
use crate::formats::MAX_FILE;
use crate::formats::template::Values;

/// How much of the end of a program's output is read.
const TAIL: u64 = 16 << 10;

/// Where a program is: a path counts from `folder`, and a bare name is looked for on `PATH`.
fn find(name: &str, folder: &Path) -> Result<PathBuf> {
    let found = which::which_in(
        name,
        std::env::var_os("PATH"),
        std::path::absolute(Path::new(".").join(folder)).unwrap_or_default(),
    );
    let found = found.ok().and_then(|path| std::path::absolute(path).ok());
    found.ok_or_else(|| {
        let hint = if !folder.join(name).is_file() {
            "a path counts from the recipe, and there is no shell".into()
        } else if name.contains(std::path::is_separator) {
            "make the file executable".into()
        } else {
            format!("write ./{name} for the one beside the recipe")
        };
        Error::new(Code::File, format!("there is no program {name:?}")).hint(hint)
    })
}

/// Makes sure that a program is there. Gives its path if it is a script that is kept with the
/// recipe, and so one of the recipe's files.
pub fn script(name: &str, folder: &Path) -> Result<Option<PathBuf>> {
    let is_small = find(name, folder)?
        .metadata()
        .is_ok_and(|about| about.len() < 1 << 20);
    let is_local = name.contains(std::path::is_separator) && Path::new(name).is_relative();
    Ok((is_small && is_local).then(|| folder.join(name)))
}

/// The `exec` step.
#[derive(Debug, Clone)]
pub struct Exec {
    /// The program's name, then its arguments.
    pub words: Vec<String>,
    pub timeout: Duration,
}

impl Exec {
    pub fn script(&self, folder: &Path) -> Result<Option<PathBuf>> {
        self.words
            .first()
            .map_or(Ok(None), |name| script(name, folder))
    }

    /// The program may switch anything, so a dry run cannot run it.
    pub fn run(&self, folder: &Path, values: &Values, watch: &Watch, _: Permit) -> Result<String> {
        Call {
            words: &self.words,
            folder,
            values,
            timeout: self.timeout,
        }
        .run(watch)
    }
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
        let broken = |cause: io::Error| failure(format!("cannot be run: {cause}")).because(cause);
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
        let mut child = spawn_group(command).map_err(broken)?;
        let ended = self.await_exit(child.as_mut(), &outputs, watch);
        if ended.is_err() {
            // An error means that the group has just ended by itself.
            let _ = child.kill();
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
        child: &mut dyn ChildWrapper,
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

/// Starts a program so that a kill also ends its children. One that went on could switch a load
/// during the next unit.
fn spawn_group(command: Command) -> io::Result<Box<dyn ChildWrapper>> {
    let mut command = CommandWrap::from(command);
    #[cfg(unix)]
    command.wrap(process_wrap::std::ProcessGroup::leader());
    #[cfg(windows)]
    command.wrap(process_wrap::std::JobObject);
    command.spawn()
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
