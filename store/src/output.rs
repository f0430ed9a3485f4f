//! The output folder: its lock, its layout, and the removal of state that nothing needs.

use std::{
    fs::{self, File, TryLockError},
    io::{self, Read, Write},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

use ratecast_proto::{ContentId, Manifest, manifest::STATE_FOLDER, text::printable};
use rustix::fs::OFlags;

use crate::{
    Download, Options, Resumed, StoreError,
    claims::{Claim, Claims},
    error::Context,
    journal, kept, sys,
};

/// The contents of the `layout` file.
const LAYOUT: &[u8] = b"1\n";
const PARTIALS: &str = "partial";

/// A folder that transfers arrive in. It stays locked until it, its clones and their downloads are dropped.
#[derive(Debug, Clone)]
pub struct OutputDir(Arc<Output>);

#[derive(Debug)]
pub(crate) struct Output {
    pub(crate) path: PathBuf,
    pub(crate) state_path: PathBuf,
    pub(crate) folder: File,
    pub(crate) partials: File,
    pub(crate) manifests: File,
    pub(crate) claims: Claims,
    _lock: Lock,
}

impl OutputDir {
    /// Creates `dir` and `dir/.ratecast` as needed, and locks them against other processes.
    pub fn open(dir: &Path) -> Result<Self, StoreError> {
        fs::create_dir_all(dir).cannot("create the folder", dir)?;
        let folder = File::open(dir).cannot("open", dir)?;
        let state_path = dir.join(STATE_FOLDER);
        let state = sys::ensure_folder(&folder, STATE_FOLDER).cannot("create the folder", &state_path)?;
        let lock = Lock::take(&state, dir)?;
        let found = read_or_set_layout(&state).cannot("set up", &state_path)?;
        if found != LAYOUT {
            return Err(StoreError::Layout { path: state_path, found: printable(found.trim_ascii()) });
        }
        Ok(Self(Arc::new(Output {
            partials: sys::ensure_folder(&state, PARTIALS).cannot("set up", &state_path)?,
            manifests: sys::ensure_folder(&state, kept::FOLDER).cannot("set up", &state_path)?,
            path: dir.into(),
            state_path,
            folder,
            claims: Claims::default(),
            _lock: lock,
        })))
    }

    /// `dir/.ratecast`, which only its owner can enter. Names that the layout does not use are left alone.
    pub fn state_dir(&self) -> &Path {
        &self.0.state_path
    }

    /// Starts or resumes receiving `manifest`, and says what is already there.
    ///
    /// An earlier [`Download`] of the same content is closed, and partial data of other versions of the same
    /// name is removed unless they are being received.
    pub fn begin(
        &self,
        manifest: Arc<Manifest>,
        options: Options,
    ) -> Result<(Download, Resumed), StoreError> {
        let (tag, id) = (name_tag(manifest.name()), manifest.id());
        // Leftovers that cannot be removed cost only space, which is checked next.
        let _ = self.0.remove_partials(|name, other| name.starts_with(&tag) && other != id);
        Download::begin(self.0.clone(), manifest, options)
    }

    /// Removes partial data that was last written over `older_than` ago, and returns how many transfers had any.
    ///
    /// Transfers in `keep` and those being received are spared. Manifests of that age whose copies have been
    /// deleted go too.
    pub fn remove_abandoned(&self, keep: &[ContentId], older_than: Duration) -> Result<usize, StoreError> {
        let output = &self.0;
        let is_old = |folder: &File, name: &[u8]| {
            let modified =
                sys::open(folder, name, OFlags::RDONLY).and_then(|file| file.metadata()?.modified());
            modified.ok().map(|time| SystemTime::now().duration_since(time).unwrap_or_default() >= older_than)
        };
        for (name, _) in sys::list(&output.manifests).cannot("read", &output.state_path)? {
            if matches!(sys::stat(&output.folder, &name), Ok(None))
                && is_old(&output.manifests, &name) == Some(true)
            {
                sys::remove_all(&output.manifests, &name).cannot("clean up", &output.state_path)?;
            }
        }
        output.remove_partials(|name, id| {
            let journal = format!("{name}/{}", journal::FILE);
            !keep.contains(&id) && is_old(&output.partials, journal.as_bytes()).unwrap_or(true)
        })
    }
}

impl Output {
    pub(crate) fn partial_path(&self, name: &str) -> PathBuf {
        self.state_path.join(PARTIALS).join(name)
    }

    /// Removes each idle partial folder that `doomed` picks. One that resists does not save the others.
    fn remove_partials(&self, doomed: impl Fn(&str, ContentId) -> bool) -> Result<usize, StoreError> {
        let mut outcome = Ok(0);
        for (name, _) in sys::list(&self.partials).cannot("read", &self.state_path)? {
            let name = String::from_utf8_lossy(&name);
            let Some(id) = name.split_once('-').and_then(|(_, id)| ContentId::from_hex(id)) else { continue };
            let claim = Arc::new(Claim::default());
            let _removing = claim.exclusive();
            if doomed(&name, id) && self.claims.take_idle(id, &claim) {
                let removed =
                    sys::remove_all(&self.partials, &*name).cannot("remove", &self.partial_path(&name));
                outcome = outcome.and_then(|count| removed.map(|()| count + 1));
            }
        }
        outcome
    }
}

/// The name of the folder that holds the partial data of `manifest`.
pub(crate) fn partial_name(manifest: &Manifest) -> String {
    format!("{}-{}", name_tag(manifest.name()), manifest.id())
}

/// What the partial folders of all versions of one name start with.
fn name_tag(name: &[u8]) -> String {
    format!("{:.16}", blake3::hash(name).to_hex())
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

/// The kernel releases it when the process dies, so it is never stale.
#[derive(Debug)]
struct Lock(File);

impl Lock {
    fn take(state: &File, dir: &Path) -> Result<Self, StoreError> {
        let file = sys::open(state, "lock", OFlags::RDWR | OFlags::CREATE).cannot("lock", dir)?;
        match file.try_lock() {
            Ok(()) => Ok(Self(file)),
            Err(TryLockError::WouldBlock) => Err(StoreError::Locked { path: dir.into() }),
            Err(TryLockError::Error(cause)) => Err(StoreError::io("lock", dir, cause)),
        }
    }
}

impl Drop for Lock {
    /// Closing is not enough while a child process that is being started shares the descriptor.
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}
