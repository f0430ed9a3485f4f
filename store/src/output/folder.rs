//! One output folder, open and locked, and the layout of its state folder.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{self, Read, Write},
    path::{Path, PathBuf},
    sync::{Arc, Mutex, PoisonError},
};

use ratecast_content::FileData;
use ratecast_proto::{ContentId, manifest::STATE_FOLDER, text::printable};
use rustix::fs::{FileType, OFlags};

use super::{
    Tag, Turn, Turns,
    lock::{self, Lock},
};
use crate::{
    SetAside, StoreError,
    error::Context,
    publish, record,
    sparse::Reader,
    staging::DATA,
    sys,
    walk::{self, MountId, Step},
};

/// The contents of the `layout` file.
const LAYOUT: &[u8] = b"1\n";

/// A folder in the state folder.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Area {
    Partials,
    Manifests,
    Catalogs,
    Scans,
    Packs,
    Stamps,
    Publishing,
    Aside,
}

impl Area {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Partials => "partial",
            Self::Manifests => "manifests",
            Self::Catalogs => "catalogs",
            Self::Scans => "scans",
            Self::Packs => "packs",
            Self::Stamps => "stamps",
            Self::Publishing => "publishing",
            Self::Aside => "aside",
        }
    }
}

/// The folder that `path` led to when it was opened. Downloads that began in it stay in it.
#[derive(Debug)]
pub(crate) struct Output {
    pub(crate) path: PathBuf,
    pub(crate) folder: File,
    state: File,
    pub(super) holder: Arc<Holder>,
}

/// What this process has once for each state folder, however often that is opened.
#[derive(Debug)]
pub(super) struct Holder {
    lock: Lock,
    turns: Turns,
    /// What was set aside while finishing the work of a killed process, until a sender can be told.
    untold: Mutex<BTreeMap<Tag, SetAside>>,
}

impl Output {
    /// Opens `path`, and locks it unless one of `holders` has done so.
    pub(super) fn open(
        path: &Path,
        mut holders: impl Iterator<Item = Arc<Holder>>,
    ) -> Result<Self, StoreError> {
        fs::create_dir_all(path).cannot("create the folder", path)?;
        let folder = File::open(path).cannot("open", path)?;
        let state_path = path.join(STATE_FOLDER);
        let state = sys::ensure_folder(&folder, STATE_FOLDER).cannot("create the folder", &state_path)?;
        let lock = sys::stat(&state, lock::FILE).cannot("lock", path)?;
        let holder = match lock.and_then(|stat| holders.find(|holder| holder.lock.is_on(&stat))) {
            Some(holder) => holder,
            None => {
                let lock = Lock::take(&state, path)?;
                Arc::new(Holder { lock, turns: Turns::default(), untold: Mutex::default() })
            }
        };
        let found = read_or_set_layout(&state).cannot("set up", &state_path)?;
        if found != LAYOUT {
            return Err(StoreError::Layout { path: state_path, found: printable(found.trim_ascii()) });
        }
        let output = Self { path: path.into(), folder, state, holder };
        output.area(Area::Partials).and_then(|_| output.area(Area::Manifests))?;
        Ok(output)
    }

    /// Whether the path still leads to this folder, and that still has this state folder.
    pub(crate) fn is_current(&self) -> bool {
        let check = || -> io::Result<bool> {
            let now = File::open(&self.path)?;
            let lock = sys::stat(&now, format!("{STATE_FOLDER}/{}", lock::FILE))?;
            Ok(MountId::of(&now, b"")? == MountId::of(&self.folder, b"")?
                && sys::same_file(&rustix::fs::fstat(&now)?, &rustix::fs::fstat(&self.folder)?)
                && lock.is_some_and(|stat| self.holder.lock.is_on(&stat)))
        };
        check().unwrap_or(false)
    }

    pub(crate) fn ensure_current(&self) -> Result<(), StoreError> {
        if self.is_current() { Ok(()) } else { Err(StoreError::OutputMoved { path: self.path.clone() }) }
    }

    /// Gives the real cause of `error`, if that is that the folder went away under a download.
    pub(crate) fn explain(&self, error: StoreError) -> StoreError {
        self.ensure_current().err().unwrap_or(error)
    }

    pub(crate) fn state(&self) -> &File {
        &self.state
    }

    pub(crate) fn turns(&self) -> &Turns {
        &self.holder.turns
    }

    /// Opens `area`, creating it if it is missing.
    pub(crate) fn area(&self, area: Area) -> Result<File, StoreError> {
        sys::ensure_folder(&self.state, area.name()).cannot("set up", &self.path_in(area, b""))
    }

    /// The names in `area`, which need not exist.
    pub(crate) fn list(&self, area: Area) -> Result<Vec<Box<[u8]>>, StoreError> {
        let names: Vec<(_, FileType)> = match sys::open_folder(&self.state, area.name()).and_then(sys::list) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            other => other.cannot("read", &self.path_in(area, b""))?,
        };
        Ok(names.into_iter().rev().map(|(name, _)| name).collect())
    }

    pub(crate) fn path_in(&self, area: Area, name: impl AsRef<[u8]>) -> PathBuf {
        sys::join(&self.path.join(STATE_FOLDER).join(area.name()), name.as_ref())
    }

    pub(crate) fn target(&self, name: &[u8]) -> PathBuf {
        sys::join(&self.path, name)
    }

    /// Removes `name` from `area`, with everything in it.
    pub(crate) fn remove(&self, area: Area, name: impl AsRef<[u8]>) -> Result<(), StoreError> {
        match sys::open_folder(&self.state, area.name()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            other => other.and_then(|folder| walk::remove_all(&folder, &name)),
        }
        .cannot("remove", &self.path_in(area, name))
    }

    /// When in doubt, it has.
    pub(super) fn has_saved_anything(&self) -> bool {
        let is_empty = |area| self.list(area).is_ok_and(|names| names.is_empty());
        // Space that is only reserved reads as a hole.
        let holds_no_data = |partial: &[u8]| {
            let staged = [Area::Partials.name().as_bytes(), partial, DATA].join(&b'/');
            let walked = walk::walk(&self.state, &staged, |place, step| match step {
                Step::Entry(stat) if sys::file_type(stat) == FileType::RegularFile => {
                    let file = sys::open(place.folder, place.name, OFlags::RDONLY).map_err(drop)?;
                    if Reader(&file).skip_hole(0) < stat.st_size as u64 { Err(()) } else { Ok(false) }
                }
                Step::Entry(_) | Step::Left => Ok(true),
                Step::Mount | Step::Failed(_) => Err(()),
            });
            walked.is_ok()
        };
        !(record::AREAS.into_iter().chain([Area::Aside, Area::Publishing, Area::Packs]).all(is_empty)
            && self.list(Area::Partials).is_ok_and(|names| names.iter().all(|name| holds_no_data(name))))
    }

    /// Waits for the turn of `name`, and finishes any publishing of it that was cut short.
    pub(crate) fn turn(&self, name: &[u8]) -> Result<Turn<'_>, StoreError> {
        let turn = self.turns().wait_for(Tag::of(name));
        self.recover(&turn)?;
        Ok(turn)
    }

    pub(super) fn recover(&self, turn: &Turn<'_>) -> Result<(), StoreError> {
        if let Some(set_aside) = publish::recover(self, turn)? {
            tracing::warn!("{set_aside}");
            self.holder.untold.lock().unwrap_or_else(PoisonError::into_inner).insert(turn.tag(), set_aside);
        }
        Ok(())
    }

    /// What recovery has set aside under this name since the last call.
    pub(crate) fn take_untold(&self, turn: &Turn<'_>) -> Option<SetAside> {
        self.holder.untold.lock().unwrap_or_else(PoisonError::into_inner).remove(&turn.tag())
    }

    /// Removes the partial folder or pack `name` unless a download has it, and returns whether it did.
    pub(crate) fn remove_idle(&self, turn: &Turn<'_>, area: Area, name: &str) -> Result<bool, StoreError> {
        if turn.is_receiving(area, name) {
            return Ok(false);
        }
        self.remove(area, name).map(|()| true)
    }

    /// The partial folders or packs of the turn's name that no download has, except for `spared`.
    pub(crate) fn idle_others(&self, turn: &Turn<'_>, area: Area, spared: &str) -> Vec<String> {
        let names = self.list(area).unwrap_or_default().into_iter();
        let mut names = Vec::from_iter(names.map(|name| String::from_utf8_lossy(&name).into_owned()));
        names.retain(|name| {
            name != spared
                && parse_partial_name(name).is_some_and(|(tag, _)| tag == turn.tag())
                && !turn.is_receiving(area, name)
        });
        names
    }

    /// Removes them. Leftovers that cannot be removed cost only space, and the sweep reports them.
    pub(crate) fn remove_others(&self, turn: &Turn<'_>, area: Area, spared: &str) {
        for name in self.idle_others(turn, area, spared) {
            let _ = self.remove(area, name);
        }
    }
}

/// The name of the folder that holds the partial data of the version `id` of `name`.
pub(crate) fn partial_name(name: &[u8], id: ContentId) -> String {
    format!("{}-{id}", Tag::of(name))
}

pub(super) fn parse_partial_name(partial: &str) -> Option<(Tag, ContentId)> {
    let (tag, id) = partial.split_once('-')?;
    Some((Tag::starting(tag.as_bytes())?, ContentId::from_hex(id)?))
}

fn read_or_set_layout(state: &File) -> io::Result<Vec<u8>> {
    let mut file = sys::open(state, "layout", OFlags::RDWR | OFlags::CREATE)?;
    let mut found = Vec::new();
    if (&file).take(32).read_to_end(&mut found)? == 0 {
        file.write_all(LAYOUT)?;
        found.extend(LAYOUT);
    }
    Ok(found)
}
