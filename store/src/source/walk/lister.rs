//! Reads the metadata of the names that a walk has found, and builds the outline from it.

use std::{
    collections::{BTreeMap, HashMap},
    io::{self, Read},
    os::fd::AsFd,
};

use bytes::Bytes;
use cap_std::fs::Dir;
use ratecast_content::{Attributes, ContentError, Outline, OutlineBuilder};
use ratecast_proto::{
    Manifest, ManifestError,
    manifest::{Entry, Kind, Mtime},
};
use rustix::fs::{Access, AtFlags, FileType, Stat};

use super::{Found, Walked};
use crate::{
    StoreError,
    error::show,
    parallel,
    source::{
        identity::Identity,
        losses::Losses,
        origin::{Held, Location, Origin},
        spool::Spool,
        xattrs,
    },
    sys,
};

/// `/proc` gives its files a size of 0, and `/sys` that of a page, which is this at most.
const MAX_MADE_UP_SIZE: u64 = 64 << 10;
/// The most that is read of a file whose size is made up. Some, such as a process's page map, have no useful end.
const MAX_SNAPSHOT_LEN: u64 = 256 << 20;

pub(super) struct Lister<'a> {
    location: &'a Location,
    /// The root, if it is a folder.
    root: Option<&'a Dir>,
    archive: bool,
    user: u32,
    spool: Spool<'a>,
    builder: OutlineBuilder,
    identities: Vec<Identity>,
    held: BTreeMap<u32, Held>,
    /// The first entry of each file that has several names.
    first_names: HashMap<FileKey, u32>,
    /// For each device seen so far, whether its file system makes its files up as they are read.
    virtual_devices: BTreeMap<u64, bool>,
    skipped: Vec<String>,
    losses: Losses,
}

/// A finished list, which lacks only its location.
pub(super) struct Listed {
    outline: Outline,
    identities: Vec<Identity>,
    held: BTreeMap<u32, Held>,
    skipped: Vec<String>,
    warnings: Vec<String>,
}

/// Stands for a file's device, inode, size and mtime. Two names that differ in any are sent as two files.
#[derive(PartialEq, Eq, Hash)]
struct FileKey([u8; 16]);

struct Metadata {
    stat: Stat,
    attribute_names: Vec<Bytes>,
}

impl<'a> Lister<'a> {
    pub(super) fn new(
        location: &'a Location,
        root: Option<&'a Dir>,
        archive: bool,
        spool: Spool<'a>,
    ) -> Self {
        Self {
            location,
            root,
            archive,
            user: rustix::process::geteuid().as_raw(),
            spool,
            builder: OutlineBuilder::default(),
            identities: Vec::new(),
            held: BTreeMap::new(),
            first_names: HashMap::new(),
            virtual_devices: BTreeMap::new(),
            skipped: Vec::new(),
            losses: Losses::default(),
        }
    }

    /// Lists standard input, a pipe or a device as the one file of the source.
    pub(super) fn push_stream(&mut self, root: &Found, stat: &Stat, held: Held) -> Result<(), StoreError> {
        let (mode, mtime) = match sys::file_type(stat) {
            FileType::RegularFile => (sys::permissions(stat) & 0o777, sys::mtime(stat)),
            // Whoever may not read the disk should not read its image.
            FileType::BlockDevice => (sys::permissions(stat) & 0o644, sys::mtime(stat)),
            _ => (0o644, now()),
        };
        let entry = Entry { depth: 0, name: &root.name, kind: Kind::File { size: held.len }, mode, mtime };
        self.builder.push(&entry, None, None).map_err(|cause| refused(self.location, cause))?;
        self.identities.push(Identity::of(stat));
        self.held.insert(0, held);
        Ok(())
    }

    pub(super) fn push_batch(&mut self, batch: &[Found]) -> Result<(), StoreError> {
        let all = parallel::small_jobs(batch.len(), |number| {
            let path = &batch[number].path;
            self.metadata(path).map(Some).map_err(|cause| self.location.unreadable(path, cause))
        })?;
        for (found, metadata) in batch.iter().zip(&all) {
            let (path, stat) = (&found.path[..], &metadata.stat);
            match (sys::file_type(stat), self.root) {
                (file_type, _) if file_type.is_dir() != found.is_folder => {
                    return Err(StoreError::SourceChanged { path: sys::join(&self.location.given, path) });
                }
                (FileType::Directory, _) => self.push(found, Kind::Folder, metadata, None)?,
                (FileType::RegularFile, _) => self.push_file(found, metadata)?,
                (FileType::Symlink, Some(root)) => {
                    let target = rustix::fs::readlinkat(root, path, Vec::new());
                    let target = target.map_err(|cause| self.location.unreadable(path, cause))?;
                    self.push(found, Kind::Symlink { target: target.as_bytes() }, metadata, None)?;
                }
                (FileType::Socket, _) => self.skip(path, "socket")?,
                (FileType::Fifo, _) => self.skip(path, "FIFO")?,
                _ => self.skip(path, "device")?,
            }
        }
        Ok(())
    }

    pub(super) fn finish(self, excludes: &[String]) -> Result<Listed, StoreError> {
        let Self { location, builder, mut identities, held, first_names, skipped, losses, .. } = self;
        drop(first_names);
        identities.shrink_to_fit();
        let outline = builder.finish(excludes.into()).map_err(|cause| refused(location, cause))?;
        Ok(Listed { outline, identities, held, skipped, warnings: losses.warnings(&location.given) })
    }

    fn metadata(&self, path: &[u8]) -> io::Result<Metadata> {
        let (full_path, follow) = (sys::join(&self.location.real, path), self.location.follow_links);
        let (folder, name) = match self.root.filter(|_| !path.is_empty()) {
            Some(root) => (root.as_fd(), sys::as_path(path)),
            None => (rustix::fs::CWD, &*full_path),
        };
        let stat = rustix::fs::statat(
            folder,
            name,
            if follow { AtFlags::empty() } else { AtFlags::SYMLINK_NOFOLLOW },
        )?;
        // A file that cannot be read fails the send now, before any peer has heard of it.
        let owner_reads = stat.st_uid == self.user && stat.st_mode & 0o400 != 0;
        if sys::file_type(&stat).is_file() && stat.st_size > 0 && !owner_reads {
            let denied = rustix::fs::accessat(folder, name, Access::READ_OK, AtFlags::empty()).is_err();
            // Only opening it has the last word, since `access` knows nothing of capabilities.
            denied.then(|| self.location.open(self.root, path)).transpose()?;
        }
        let attribute_names = match xattrs::names(&full_path, follow) {
            // They would only be counted for a warning.
            Err(_) if !self.archive => Vec::new(),
            names => names?,
        };
        Ok(Metadata { stat, attribute_names })
    }

    fn push_file(&mut self, found: &Found, metadata: &Metadata) -> Result<(), StoreError> {
        let (stat, number) = (&metadata.stat, self.identities.len() as u32);
        if let Some(held) = self.snapshot(&found.path, stat)? {
            self.push(found, Kind::File { size: held.len }, metadata, None)?;
            self.held.insert(number, held);
            return Ok(());
        }
        let first = (stat.st_nlink > 1).then(|| *self.first_names.entry(FileKey::of(stat)).or_insert(number));
        self.push(
            found,
            Kind::File { size: stat.st_size as u64 },
            metadata,
            first.filter(|&first| first != number),
        )
    }

    /// Copies the file if its size is made up, since only reading it then shows what it holds.
    fn snapshot(&mut self, path: &[u8], stat: &Stat) -> Result<Option<Held>, StoreError> {
        let may_be_virtual = self.virtual_devices.get(&stat.st_dev) != Some(&false);
        if stat.st_blocks > 0 || stat.st_size as u64 > MAX_MADE_UP_SIZE || !may_be_virtual {
            return Ok(None);
        }
        let unreadable = |cause| self.location.unreadable(path, cause);
        let full_path = sys::join(&self.location.real, path);
        let has_no_storage = || rustix::fs::statvfs(&full_path).is_ok_and(|system| system.f_blocks == 0);
        if !*self.virtual_devices.entry(stat.st_dev).or_insert_with(has_no_storage) {
            return Ok(None);
        }
        let file = self.location.open(self.root, path).map_err(unreadable)?;
        let path = sys::join(&self.location.given, path);
        let held = self.spool.copy(file.take(MAX_SNAPSHOT_LEN), &path)?;
        if held.len == MAX_SNAPSHOT_LEN {
            let reason = "it has no true size, and gives 256 MiB or more; pipe it to `ratecast send -`";
            return Err(StoreError::Unsuitable { path, reason });
        }
        Ok(Some(held))
    }

    fn push(
        &mut self,
        found: &Found,
        kind: Kind<'_>,
        metadata: &Metadata,
        same_as: Option<u32>,
    ) -> Result<(), StoreError> {
        let Metadata { stat, attribute_names } = metadata;
        let (mode, mtime) = (sys::permissions(stat), sys::mtime(stat));
        let entry = Entry { depth: found.depth, name: &found.name, kind, mode, mtime };
        self.losses.count_link(&entry, &found.path);
        let attributes = if self.archive {
            let full_path = sys::join(&self.location.real, &found.path);
            let extended = xattrs::values(&full_path, self.location.follow_links, attribute_names);
            let extended = extended.map_err(|cause| self.location.unreadable(&found.path, cause))?;
            Some(Attributes { uid: stat.st_uid, gid: stat.st_gid, extended })
        } else {
            self.losses.count_attributes(&entry, &found.path, attribute_names);
            None
        };
        self.builder
            .push(&entry, same_as, attributes.as_ref())
            .map_err(|cause| refused(self.location, cause))?;
        self.identities.push(Identity::of(stat));
        Ok(())
    }

    fn skip(&mut self, path: &[u8], kind: &str) -> Result<(), StoreError> {
        if self.skipped.len() == Manifest::MAX_ENTRIES as usize {
            return Err(refused(self.location, ManifestError::TooManyEntries.into()));
        }
        self.skipped.push(format!("{} ({kind})", show(&sys::join(&self.location.given, path))));
        Ok(())
    }
}

impl Listed {
    pub(super) fn at(self, location: Location) -> Walked {
        let Self { outline, identities, held, skipped, warnings } = self;
        Walked { origin: Origin::new(location, outline, identities, held), skipped, warnings }
    }
}

impl FileKey {
    fn of(stat: &Stat) -> Self {
        let Mtime { seconds, nanoseconds } = sys::mtime(stat);
        let fields = [stat.st_dev, stat.st_ino, stat.st_size as u64, seconds as u64, nanoseconds.into()];
        let hash = blake3::hash(fields.map(u64::to_le_bytes).as_flattened());
        Self(std::array::from_fn(|at| hash.as_bytes()[at]))
    }
}

fn refused(location: &Location, cause: ContentError) -> StoreError {
    let path = location.given.clone();
    match cause {
        ContentError::Listing(cause) => StoreError::Manifest { path, cause },
        ContentError::Invalid(reason) => StoreError::Unsuitable { path, reason },
        ContentError::Encoding(_) => StoreError::Misuse { path, reason: "its outline does not decode" },
    }
}

fn now() -> Mtime {
    let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
    Mtime { seconds: now.as_secs().cast_signed(), nanoseconds: now.subsec_nanos() }
}
