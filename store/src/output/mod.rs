//! The output folder, which is known by its path: whatever folder that leads to is the one that copies arrive in.

mod claims;
mod copies;
mod folder;
mod lock;
mod stand_in;
mod sweep;

use std::{
    io::{self, Read, Write},
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, PoisonError, Weak},
    time::Duration,
};

use ratecast_content::Catalog;
use ratecast_proto::{ContentId, Manifest, manifest::STATE_FOLDER};
use rustix::fs::OFlags;

use self::folder::Holder;
pub use self::stand_in::{ChunkedCopy, DeliveredCopy, PlainCopy};
pub(crate) use self::{
    claims::{Claim, Phase, Tag, Turn, Turns},
    folder::{Area, Output, partial_name},
};
use crate::{Assembly, Download, Options, Resumed, StoreError, error::Context, sys};

/// A folder that transfers arrive in. It stays locked until it, its clones and their downloads are dropped.
#[derive(Debug, Clone)]
pub struct OutputDir {
    state_path: PathBuf,
    opened: Arc<Mutex<Opened>>,
}

#[derive(Debug)]
struct Opened {
    latest: Arc<Output>,
    /// The locks of earlier folders, which downloads may still hold when one of them is moved back.
    holders: Vec<Weak<Holder>>,
    carried: Vec<Carried>,
}

/// A file that each new state folder gets.
struct Carried {
    name: &'static str,
    bytes: Vec<u8>,
}

impl OutputDir {
    /// Creates `dir` and `dir/.ratecast` as needed, and locks them against other processes.
    pub fn open(dir: &Path) -> Result<Self, StoreError> {
        let latest = Arc::new(Output::open(dir, std::iter::empty())?);
        let opened = Opened { latest, holders: Vec::new(), carried: Vec::new() };
        Ok(Self { state_path: dir.join(STATE_FOLDER), opened: Arc::new(Mutex::new(opened)) })
    }

    /// `dir/.ratecast`, which only its owner can enter. Names that the layout does not use are left alone.
    pub fn state_dir(&self) -> &Path {
        &self.state_path
    }

    /// Whether a clone of it exists. Work on one would make the state folder again if that were removed.
    pub fn is_shared(&self) -> bool {
        Arc::strong_count(&self.opened) > 1
    }

    /// Whether the state folder has anything worth keeping: a record, files set aside, or data to resume from.
    pub fn has_saved_anything(&self) -> bool {
        self.opened().latest.has_saved_anything()
    }

    /// Removes the state folder with all that is in it. The lock is held until it is gone.
    pub fn remove_state(self) -> Result<(), StoreError> {
        crate::walk::remove_all(&self.opened().latest.folder, STATE_FOLDER).cannot("remove", &self.state_path)
    }

    /// Remembers the small file `name` of the state folder, and gives it to any later state folder that lacks it.
    ///
    /// This is how a node keeps its key when the output folder is replaced under it.
    pub fn carry(&self, name: &'static str) -> Result<(), StoreError> {
        let (mut opened, mut bytes) = (self.opened(), Vec::new());
        sys::open(opened.latest.state(), name, OFlags::RDONLY)
            .and_then(|mut file| file.read_to_end(&mut bytes))
            .cannot("read", &self.state_path.join(name))?;
        opened.carried.push(Carried { name, bytes });
        Ok(())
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
        self.begin_while(manifest, options, &|| true)
    }

    /// Like [`begin`](Self::begin), but gives up hashing what is there once `proceed` returns false.
    pub fn begin_while(
        &self,
        manifest: Arc<Manifest>,
        options: Options,
        proceed: &(dyn Fn() -> bool + Sync),
    ) -> Result<(Download, Resumed), StoreError> {
        Download::begin(self.current()?, manifest, options, proceed)
    }

    /// Starts or resumes receiving the tree of `catalog`, whose blocks come from the pack with the key `pack`.
    ///
    /// The caller appends the spans to the catalog, and passes each new part to [`Assembly::absorb`]. An earlier
    /// [`Assembly`] of the same outline is closed. Partial data of other versions is reused and then removed.
    pub fn assemble(
        &self,
        catalog: Arc<Catalog>,
        pack: [u8; 32],
        options: Options,
    ) -> Result<Assembly, StoreError> {
        Assembly::begin(self.current()?, catalog, pack, options)
    }

    /// Removes partial data that was last written over `older_than` ago, and returns how many transfers had any.
    ///
    /// Transfers in `keep` and those being received are spared. What was set aside that long ago goes too, and so
    /// do records of that age whose copies have been deleted. Publishing that a kill cut short is finished.
    pub fn remove_abandoned(&self, keep: &[ContentId], older_than: Duration) -> Result<usize, StoreError> {
        // Only a transfer is a reason to make a folder anew that somebody has taken away.
        if !self.state_path.is_dir() {
            return Ok(0);
        }
        sweep::sweep(&*self.current()?, keep, older_than)
    }

    /// The folder that the path leads to now.
    pub(crate) fn current(&self) -> Result<Arc<Output>, StoreError> {
        let opened = &mut *self.opened();
        if !opened.latest.is_current() {
            opened.holders.retain(|holder| holder.strong_count() > 0);
            opened.holders.push(Arc::downgrade(&opened.latest.holder));
            let output = Output::open(&opened.latest.path, opened.holders.iter().filter_map(Weak::upgrade))?;
            for carried in &opened.carried {
                carried.restore(&output).cannot("write", &self.state_path.join(carried.name))?;
            }
            opened.latest = Arc::new(output);
        }
        Ok(opened.latest.clone())
    }

    fn opened(&self) -> MutexGuard<'_, Opened> {
        self.opened.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Carried {
    fn restore(&self, output: &Output) -> io::Result<()> {
        let (state, staged) = (output.state(), format!("{}.carried", self.name));
        if sys::stat(state, self.name)?.is_some() {
            return Ok(());
        }
        crate::walk::remove_all(state, &staged)?;
        let mut file = sys::create(state, &staged)?;
        file.write_all(&self.bytes)?;
        file.sync_all()?;
        sys::At(state, staged.as_bytes()).rename(sys::At(state, self.name.as_bytes()))
    }
}

impl std::fmt::Debug for Carried {
    /// The bytes may be a secret.
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.name)
    }
}
