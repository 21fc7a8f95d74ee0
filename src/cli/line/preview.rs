//! What a command tells about itself before any unit is touched.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use sha2::{Digest, Sha256};

use crate::cli::{Command, Session};
use crate::device::Plan;
use crate::effects::Warnings;
use crate::error::{Code, Error, Result};
use crate::files;
use crate::formats::Settings;
use crate::keys::KeyFile;
use crate::profile::{Memory, Profile, Security, hex};
use crate::workflow::target::{Selection, Target};

/// A file as it was when the recipe was checked.
#[derive(Debug, Clone)]
pub struct Pinned {
    path: PathBuf,
    /// As the record names it. A keys file has none: its hash would help to guess it.
    pub name: Option<String>,
    pub hash: String,
}

impl Pinned {
    pub fn new(path: PathBuf, name: Option<String>) -> Result<Self> {
        let hash = hex(&Sha256::digest(files::read(&path)?));
        Ok(Self { path, name, hash })
    }

    pub fn check_unchanged(&self) -> Result<()> {
        if Self::new(self.path.clone(), None)?.hash == self.hash {
            return Ok(());
        }
        let message = format!("{} has changed since the run began", self.path.display());
        Err(Error::new(Code::File, message).hint("start the run again, so that it is checked"))
    }
}

/// What one step relies on and does.
#[derive(Debug, Clone, Default)]
pub struct Needs {
    pub files: Vec<Pinned>,
    /// What it does that cannot be undone.
    pub irreversible: Vec<String>,
    /// It gets no consent, even from `--yes`, and does without what would need it.
    pub is_restrained: bool,
    /// Afterwards the chip may no longer give what needs this much access.
    pub hides: Option<Security>,
    /// The fields of its JSON that hold no secret and belong in the record.
    pub results: &'static [&'static str],
}

/// A recipe's steps, played through on a chip as shipped that is not there.
pub struct Preview {
    /// It has the step's options, and no bus.
    pub session: Session,
    pub profile: Arc<Profile>,
    /// Of the step that is being checked.
    pub needs: Needs,
    /// What the chip holds after the steps so far.
    pub memory: Memory,
    pub(super) settings: HashMap<PathBuf, Settings>,
}

impl Preview {
    /// Notes a file that the step reads, and gives its path.
    pub fn file(&mut self, name: &Path) -> Result<PathBuf> {
        let (path, name) = (self.session.path(name), name.display().to_string());
        self.needs
            .files
            .push(Pinned::new(path.clone(), Some(name))?);
        Ok(path)
    }

    /// Checks a keys file that the step reads; `word` may be `default`.
    pub fn keys(&mut self, word: &str, path: &Path) -> Result<KeyFile> {
        if word != "default" {
            self.needs.files.push(Pinned::new(path.into(), None)?);
        }
        self.session.key_file(word, path)
    }

    /// The settings of a file that the step reads, which no fixture will have to parse again.
    pub fn settings(&mut self, name: &Path) -> Result<Settings> {
        let path = self.file(name)?;
        if let Some(settings) = self.settings.get(&path) {
            return Ok(settings.clone());
        }
        let settings = files::read_document(&path)?.settings(&self.profile)?;
        self.settings.insert(path, settings.clone());
        Ok(settings)
    }

    /// Checks every name and value, and gives their bytes.
    pub fn resolve(&self, settings: &Settings, selection: &Selection) -> Result<Memory> {
        // The step gives its warnings when it runs.
        Target::new(&self.profile, settings, selection).resolve(&self.memory, &Warnings::default())
    }

    /// Checks settings that the step writes.
    pub fn write(&mut self, settings: &Settings, selection: &Selection) -> Result<()> {
        let plan = Plan {
            wanted: self.resolve(settings, selection)?,
            held: self.memory.clone(),
        };
        self.memory.overlay(&plan.wanted);
        self.needs
            .irreversible
            .extend(plan.irreversible(&self.profile));
        plan.check_confirmed(&self.profile, self.session.effects().unconfirmed)
    }

    /// Checks a file that the step writes.
    pub fn output(&self, name: &Path) -> Result<()> {
        let path = Path::new(".").join(self.session.path(name));
        match path.parent().is_some_and(Path::is_dir) {
            true => Ok(()),
            false => Err(Error::io(
                "write",
                name,
                std::io::Error::other("its folder does not exist"),
            )),
        }
    }
}

impl Command {
    /// Finds, without a chip, every mistake that can be found so.
    pub(super) fn check(&self, preview: &mut Preview) -> Result<()> {
        match self {
            Self::Status(status) if !status.watch => Ok(()),
            Self::Info(_) | Self::Diagnose(_) | Self::Selftest(_) | Self::Unseal(_) => Ok(()),
            Self::Log(command) => command.check(preview),
            Self::Raw(command) => command.check(preview),
            Self::Expect(command) => command.check(preview),
            Self::Get(command) => command.check(preview),
            Self::Set(command) => command.check(preview),
            Self::Dump(command) => command.check(preview),
            Self::Apply(command) => command.check(preview),
            Self::Verify(command) => command.check(preview),
            Self::Diff(command) => command.check(preview),
            Self::Calibrate(command) => command.check(preview),
            Self::Keys(command) => command.check(preview),
            Self::Auth(command) => command.check(preview),
            Self::Otp(command) => command.check(preview),
            Self::Seal(command) => command.check(preview),
            Self::Stream(command) => command.check(preview),
            Self::Send(command) => command.check(preview),
            Self::Check(_) | Self::Decode(_) | Self::Params(_) => self
                .run(&mut preview.session)
                .and_then(|output| output.error.map_or(Ok(()), Err)),
            _ => Err(Error::usage("this command cannot be a step")
                .hint("a step works on one unit and comes to an end")),
        }
    }
}
