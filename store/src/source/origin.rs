//! Where the bytes of a listed source are, and whether they have held still.

use std::{
    collections::BTreeMap,
    fs::File,
    io,
    os::unix::fs::FileExt,
    path::PathBuf,
    sync::Arc,
    thread,
    time::{Duration, Instant, SystemTime},
};

use cap_std::fs::{Dir, OpenOptions, OpenOptionsExt};
use ratecast_content::{FileData, Outline, scans::Stamp};
use rustix::{
    fs::{CWD, Mode, OFlags, SeekFrom},
    io::Errno,
};

use super::identity::{self, Identity};
use crate::{
    StoreError,
    error::{Context, show},
    sys,
};

/// A FIFO put in a file's place would block an ordinary open for ever.
const READ: OFlags = OFlags::NONBLOCK.union(OFlags::CLOEXEC).union(OFlags::NOCTTY);
/// How long a lease is waited for. The kernel takes one away after 45 s, unless `fs.lease-break-time` says otherwise.
const LEASE_PATIENCE: Duration = Duration::from_secs(300);
const LEASE_POLL: Duration = Duration::from_millis(20);
/// An append sets the mtime before the size, so a file that shows only a new mtime is looked at again after this.
const APPEND_TIME: Duration = Duration::from_millis(100);

/// The path of a source.
#[derive(Debug)]
pub(super) struct Location {
    /// The path as the user gave it, for messages.
    pub(super) given: PathBuf,
    /// The same without symlinks, so that repointing one does not disturb a transfer.
    pub(super) real: PathBuf,
    pub(super) follow_links: bool,
}

/// Bytes that are read through a file that stays open, and not through their path: a device, or a temporary copy.
#[derive(Debug, Clone)]
pub(super) struct Held {
    pub(super) file: Arc<File>,
    pub(super) start: u64,
    pub(super) len: u64,
}

/// An outline, with what it takes to find each of its files again.
pub(super) struct Origin {
    location: Location,
    outline: Arc<Outline>,
    /// By entry.
    identities: Vec<Identity>,
    held: BTreeMap<u32, Held>,
    listed_at: SystemTime,
}

/// Opens the files of an [`Origin`]. It holds the root folder open, so it is kept only for one job.
pub(super) struct Reader<'a> {
    origin: &'a Origin,
    root: Option<Dir>,
}

/// One open file of a source.
pub(super) struct SourceFile<'a> {
    origin: &'a Origin,
    entry: u32,
    file: &'a File,
    start: u64,
}

/// How a file compares with its entry.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Condition {
    /// It is as listed. It has a stamp if that vouches for what was read.
    Unchanged(Option<Stamp>),
    /// It is the same file, and longer. Only a second reading can show that its start has stayed the same.
    Grown,
    Changed,
}

impl Location {
    pub(super) fn unreadable(&self, below: &[u8], cause: impl Into<io::Error>) -> StoreError {
        let path = sys::join(&self.given, below);
        match StoreError::io("read", &path, cause) {
            // Whatever was listed and cannot be found any more has changed.
            error if error.is_absence() => StoreError::SourceChanged { path },
            error => error,
        }
    }

    pub(super) fn aborted(&self) -> StoreError {
        StoreError::Aborted { path: self.given.clone() }
    }

    pub(super) fn open_folder(&self) -> io::Result<Dir> {
        let flags = READ | OFlags::DIRECTORY | OFlags::NOFOLLOW;
        Ok(Dir::from_std_file(rustix::fs::open(&self.real, flags, Mode::empty())?.into()))
    }

    /// Opens `below` in `root`, or the source itself if it is no folder.
    ///
    /// Unless links are followed, no change to the tree can lead this out of it.
    pub(super) fn open(&self, root: Option<&Dir>, below: &[u8]) -> io::Result<File> {
        let open = || match root {
            None => Ok(rustix::fs::openat(CWD, &self.real, READ | OFlags::NOFOLLOW, Mode::empty())?.into()),
            Some(root) if self.follow_links => {
                Ok(rustix::fs::openat(root, below, READ, Mode::empty())?.into())
            }
            Some(root) => {
                let mut options = OpenOptions::new();
                options.read(true).custom_flags((READ | OFlags::NOFOLLOW).bits().cast_signed());
                root.open_with(sys::as_path(below), &options).map(cap_std::fs::File::into_std)
            }
        };
        // The first attempt tells the holder of a lease, such as Samba or nfsd, to give it up.
        let began = Instant::now();
        loop {
            match open() {
                Err(error)
                    if error.kind() == io::ErrorKind::WouldBlock && began.elapsed() < LEASE_PATIENCE =>
                {
                    thread::sleep(LEASE_POLL);
                }
                opened => return opened,
            }
        }
    }
}

impl Origin {
    pub(super) fn new(
        location: Location,
        outline: Outline,
        identities: Vec<Identity>,
        held: BTreeMap<u32, Held>,
    ) -> Self {
        Self { location, outline: Arc::new(outline), identities, held, listed_at: SystemTime::now() }
    }

    pub(super) fn location(&self) -> &Location {
        &self.location
    }

    pub(super) fn outline(&self) -> &Arc<Outline> {
        &self.outline
    }

    /// Whether the whole source is a device or a copy, of which no stamp can say whether it has changed.
    pub(super) fn is_held(&self) -> bool {
        self.held.contains_key(&0)
    }

    /// Whether `entry` had `stamp` when it was listed.
    pub(super) fn had_stamp(&self, entry: u32, stamp: &Stamp) -> bool {
        !self.held.contains_key(&entry) && self.identities[entry as usize].has_stamp(stamp)
    }

    pub(super) fn reader(&self) -> Result<Reader<'_>, StoreError> {
        let is_folder = self.outline.listing().root().kind == ratecast_proto::manifest::Kind::Folder;
        let root = is_folder.then(|| self.location.open_folder()).transpose();
        Ok(Reader { origin: self, root: root.map_err(|cause| self.location.unreadable(b"", cause))? })
    }

    pub(super) fn changed(&self, entry: u32) -> StoreError {
        StoreError::SourceChanged { path: self.path_of(entry) }
    }

    /// Tells the user that only the start of a file that has [grown](Condition::Grown) is sent.
    pub(super) fn warn_of_growth(&self, entry: u32) {
        let (path, size) = (show(&self.path_of(entry)), self.outline.listing().entry(entry).size());
        tracing::warn!("{path} is growing, so the copies get only the {size} bytes that it had at the start");
    }

    fn path_of(&self, entry: u32) -> PathBuf {
        sys::join(&self.location.given, &self.outline.listing().path(entry))
    }
}

impl std::fmt::Debug for Origin {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.location.given.fmt(f)
    }
}

impl Reader<'_> {
    /// Runs `job` on the open file `entry`, and closes it again.
    pub(super) fn with_file<T>(
        &self,
        entry: u32,
        job: impl FnOnce(&SourceFile<'_>) -> io::Result<T>,
    ) -> Result<T, StoreError> {
        let origin = self.origin;
        if let Some(held) = origin.held.get(&entry) {
            let file = SourceFile { origin, entry, file: &held.file, start: held.start };
            return job(&file).cannot("read", &origin.path_of(entry));
        }
        let below = origin.outline.listing().path(entry);
        let file = origin.location.open(self.root.as_ref(), &below);
        file.and_then(|file| job(&SourceFile { origin, entry, file: &file, start: 0 }))
            .map_err(|cause| origin.location.unreadable(&below, cause))
    }
}

impl SourceFile<'_> {
    /// How the file is now. Asking after a read that began at `read_at` shows whether that saw one version of it.
    pub(super) fn condition(&self, read_at: SystemTime) -> io::Result<Condition> {
        let Self { origin, entry, file, .. } = *self;
        if origin.held.contains_key(&entry) {
            return Ok(Condition::Unchanged(None));
        }
        let (listed, mut stat) = (origin.outline.listing().entry(entry), rustix::fs::fstat(file)?);
        if stat.st_size as u64 == listed.size() {
            if sys::mtime(&stat) == listed.mtime {
                let vouches =
                    |stamp: &Stamp| origin.had_stamp(entry, stamp) && identity::is_settled(stamp, read_at);
                return Ok(Condition::Unchanged(Some(identity::stamp(&stat)).filter(vouches)));
            }
            thread::sleep(APPEND_TIME);
            stat = rustix::fs::fstat(file)?;
        }
        // A new file can get the inode number of one that was just removed.
        let is_new = file.metadata()?.created().is_ok_and(|created| created > origin.listed_at);
        let is_same_file = origin.identities[entry as usize].has_inode_of(&stat) && !is_new;
        Ok(if is_same_file && stat.st_size as u64 > listed.size() {
            Condition::Grown
        } else {
            Condition::Changed
        })
    }
}

impl FileData for SourceFile<'_> {
    fn read(&self, offset: u64, len: usize, buffer: &mut Vec<u8>) -> io::Result<()> {
        let before = buffer.len();
        buffer.reserve(len);
        // Reading into unzeroed memory fills all of the spare capacity, so it pays only if little is left over.
        if buffer.capacity() - before - len <= len / 16 {
            return sys::read_onto(self.file, self.start + offset, len, buffer);
        }
        buffer.resize(before + len, 0);
        self.file.read_exact_at(&mut buffer[before..], self.start + offset)
    }

    fn skip_hole(&self, offset: u64) -> u64 {
        let data = match rustix::fs::seek(self.file, SeekFrom::Data(self.start + offset)) {
            // The rest of the file is a hole.
            Err(Errno::NXIO) => rustix::fs::seek(self.file, SeekFrom::End(0)),
            other => other,
        };
        data.map_or(offset, |data| data.saturating_sub(self.start))
    }
}
