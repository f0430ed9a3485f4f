//! A file or folder on disk, seen as the byte stream that a listing describes.

use std::{
    fs::File,
    io,
    ops::Range,
    os::fd::{AsFd, BorrowedFd},
    path::{Path, PathBuf},
    sync::{PoisonError, RwLock},
};

use cap_std::fs::{Dir, OpenOptions, OpenOptionsExt};
use ratecast_proto::{
    Geometry, Manifest,
    manifest::{Kind, Listing, Piece},
};
use rustix::fs::OFlags;

use crate::{StoreError, error::Context, sys};

/// An open root. It stays usable when the root is renamed, and no path opened through it can leave it.
pub(crate) struct Tree {
    root: Root,
    /// What messages call the root.
    path: PathBuf,
}

enum Root {
    File { reader: File, writer: RwLock<Option<File>> },
    Folder(Dir),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    Read,
    /// Creates a file that is missing.
    Write,
}

impl Tree {
    /// Opens `name` in `parent` as the root of `listing`.
    pub(crate) fn open(
        parent: impl AsFd,
        name: &[u8],
        listing: &Listing,
        access: Access,
        path: &Path,
    ) -> Result<Self, StoreError> {
        let open_file = || {
            let writer =
                (access == Access::Write).then(|| sys::open(&parent, name, OFlags::WRONLY | OFlags::CREATE));
            let writer = RwLock::new(writer.transpose()?);
            Ok(Root::File { reader: sys::open(&parent, name, OFlags::RDONLY)?, writer })
        };
        let root = match listing.root().kind {
            Kind::Folder => sys::open_folder(&parent, name).map(Dir::from_std_file).map(Root::Folder),
            _ => open_file(),
        };
        Ok(Self { root: root.cannot("open", path)?, path: path.into() })
    }

    /// Holds a root that this user may not read. Every read of it fails.
    pub(crate) fn unreadable(parent: impl AsFd, name: &[u8], path: &Path) -> Result<Self, StoreError> {
        let reader = sys::open(parent, name, OFlags::PATH).cannot("open", path)?;
        Ok(Self { root: Root::File { reader, writer: RwLock::new(None) }, path: path.into() })
    }

    /// The status of `entry`, or `None` if it is missing.
    pub(crate) fn stat(&self, listing: &Listing, entry: u32) -> io::Result<Option<rustix::fs::Stat>> {
        match entry {
            0 => Ok(Some(rustix::fs::fstat(self)?)),
            _ => sys::stat(self, listing.path(entry)),
        }
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn path_of(&self, listing: &Listing, entry: u32) -> PathBuf {
        sys::join(&self.path, &listing.path(entry))
    }

    /// The root, if it is a folder.
    pub(crate) fn folder(&self) -> Option<&Dir> {
        match &self.root {
            Root::Folder(folder) => Some(folder),
            Root::File { .. } => None,
        }
    }

    /// Runs `job` on the open `entry`, a file or a folder, and closes it again.
    pub(crate) fn with_entry<T>(
        &self,
        listing: &Listing,
        entry: u32,
        access: Access,
        job: impl FnOnce(&File) -> io::Result<T>,
    ) -> Result<T, StoreError> {
        let result = match &self.root {
            Root::File { reader, .. } if access == Access::Read => job(reader),
            Root::File { writer, .. } => {
                let writer = writer.read().unwrap_or_else(PoisonError::into_inner);
                writer.as_ref().ok_or_else(|| io::Error::other("it is closed")).and_then(job)
            }
            Root::Folder(folder) => {
                open_below(folder, &listing.path(entry), access).and_then(|file| job(&file))
            }
        };
        let action = if access == Access::Read { "read" } else { "write" };
        result.map_err(|cause| StoreError::io(action, &self.path_of(listing, entry), cause))
    }

    /// Closes a root file for writing. Linux refuses to run a program that anyone holds open for that.
    pub(crate) fn stop_writing(&self) {
        if let Root::File { writer, .. } = &self.root {
            *writer.write().unwrap_or_else(PoisonError::into_inner) = None;
        }
    }

    /// Appends `piece` to `buffer`.
    pub(crate) fn read_piece(
        &self,
        listing: &Listing,
        piece: Piece,
        buffer: &mut Vec<u8>,
    ) -> Result<(), StoreError> {
        self.with_entry(listing, piece.entry, Access::Read, |file| {
            sys::read_onto(file, piece.offset, piece.len, buffer)
        })
    }

    /// Appends `range` of the stream to `buffer`.
    pub(crate) fn read(
        &self,
        listing: &Listing,
        range: Range<u64>,
        buffer: &mut Vec<u8>,
    ) -> Result<(), StoreError> {
        buffer.reserve_exact((range.end - range.start) as usize);
        listing.pieces(range).try_for_each(|piece| self.read_piece(listing, piece, buffer))
    }

    /// Reads `block` into the empty `buffer`, and says whether it is all there and has the right hash.
    pub(crate) fn read_block(
        &self,
        manifest: &Manifest,
        block: u32,
        buffer: &mut Vec<u8>,
    ) -> Result<bool, StoreError> {
        let geometry = manifest.geometry();
        if block >= geometry.blocks() {
            return Err(self.misuse("the block is past the end"));
        }
        buffer.reserve_exact(geometry.symbols(block) as usize * geometry.symbol_size());
        match self.read(manifest.listing(), geometry.block_range(block), buffer) {
            Ok(()) => Ok(manifest.check_block(block, buffer)),
            Err(error) if error.is_absence() => Ok(false),
            Err(error) => Err(error),
        }
    }

    pub(crate) fn misuse(&self, reason: &'static str) -> StoreError {
        StoreError::Misuse { path: self.path.clone(), reason }
    }

    pub(crate) fn damaged(&self) -> StoreError {
        StoreError::Damaged { path: self.path.clone() }
    }
}

impl AsFd for Tree {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match &self.root {
            Root::File { reader, .. } => reader.as_fd(),
            Root::Folder(folder) => folder.as_fd(),
        }
    }
}

/// Opens `path`, which is empty for `folder` itself.
pub(crate) fn open_below(folder: &Dir, path: &[u8], access: Access) -> io::Result<File> {
    let writing = access == Access::Write;
    let mut options = OpenOptions::new();
    options.read(!writing).write(writing).create(writing).mode(0o600);
    options.custom_flags(sys::SAFE_OPEN.bits().cast_signed());
    let path = if path.is_empty() { b"." } else { path };
    Ok(folder.open_with(sys::as_path(path), &options)?.into_std())
}

/// What `data`, one piece of `block`, adds to its file's [fingerprint](Manifest::fingerprint).
pub(crate) fn fingerprint(geometry: Geometry, block: u32, data: &[u8]) -> u32 {
    if data.len() == geometry.block_len(block) { 0 } else { crc32fast::hash(data) }
}
