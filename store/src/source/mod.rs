//! The sending side: describes a path with a manifest, and serves its blocks.

mod walk;

use std::{
    fs::{self, File},
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicU32, Ordering},
    },
};

use ratecast_proto::{Geometry, Manifest, ManifestError, manifest::Listing};

use crate::{
    StoreError,
    error::Context,
    excludes::Excludes,
    parallel, sys,
    tree::{self, Access, Tree},
};

/// A scanned file or folder. It holds no file open between calls.
#[derive(Debug)]
pub struct Source {
    location: Location,
    manifest: Arc<Manifest>,
    skipped: Vec<String>,
}

#[derive(Debug)]
struct Location {
    /// The path as the user gave it, for messages.
    given: PathBuf,
    /// The same without symlinks, so that repointing one does not disturb a transfer.
    real: PathBuf,
}

impl Source {
    /// Lists and hashes `path` on all cores, leaving out `.ratecast` folders and what `excludes` match.
    ///
    /// A symlink given as `path` is followed, and arrives under the link's name. `excludes` are written like
    /// the lines of a `.gitignore`. `progress` gets the bytes hashed and the total, which is 0 until the
    /// listing is complete, and returns false to abort.
    pub fn scan(
        path: &Path,
        excludes: &[String],
        progress: &(dyn Fn(u64, u64) -> bool + Sync),
    ) -> Result<Self, StoreError> {
        let excludes = Excludes::parse(excludes)?;
        let location = Location { given: path.into(), real: fs::canonicalize(path).cannot("read", path)? };
        let (_, name) = sys::split(path)?;
        let (listing, skipped) = walk::list(&location, &name, &excludes, &|| progress(0, 0))?;
        let manifest = Arc::new(hash(&location, listing, progress)?);
        Ok(Self { location, manifest, skipped })
    }

    /// What was found. The same tree always gives the same manifest.
    pub fn manifest(&self) -> &Arc<Manifest> {
        &self.manifest
    }

    /// The sockets, devices and FIFOs that were left out, as printable lines.
    pub fn skipped(&self) -> &[String] {
        &self.skipped
    }

    /// Reads `block` into the empty `data`, and checks its hash. The result has room to be padded to a whole symbol.
    pub fn read_block(&self, block: u32, mut data: Vec<u8>) -> Result<Vec<u8>, StoreError> {
        let listing = self.manifest.listing();
        let tree = self.location.open(listing)?;
        if tree.read_block(&self.manifest, block, &mut data)? {
            return Ok(data);
        }
        let changed = listing.pieces(self.manifest.geometry().block_range(block)).find(|piece| {
            let unchanged = |file: &File| is_unchanged(file, listing, piece.entry);
            piece.len == self.manifest.geometry().block_len(block)
                || !tree.with_entry(listing, piece.entry, Access::Read, unchanged).unwrap_or(false)
        });
        Err(StoreError::SourceChanged { path: tree.path_of(listing, changed.map_or(0, |piece| piece.entry)) })
    }
}

impl Location {
    fn open(&self, listing: &Listing) -> Result<Tree, StoreError> {
        let real = self.real.as_os_str().as_bytes();
        Tree::open(rustix::fs::CWD, real, listing, Access::Read, &self.given).map_err(absence_is_change)
    }

    fn refused(&self, cause: ManifestError) -> StoreError {
        StoreError::Manifest { path: self.given.clone(), cause }
    }

    fn aborted(&self) -> StoreError {
        StoreError::Aborted { path: self.given.clone() }
    }
}

fn hash(
    location: &Location,
    listing: Listing,
    progress: &(dyn Fn(u64, u64) -> bool + Sync),
) -> Result<Manifest, StoreError> {
    let geometry =
        Geometry::for_size(listing.size()).ok_or_else(|| location.refused(ManifestError::TooLarge))?;
    let tree = location.open(&listing)?;
    let fingerprints: Vec<_> = (0..listing.count()).map(|_| AtomicU32::new(0)).collect();
    let hashed = Mutex::new(0);
    let hashes = parallel::all_blocks(geometry, |block, buffer| {
        buffer.reserve_exact(geometry.block_len(block));
        for piece in listing.pieces(geometry.block_range(block)) {
            let start = buffer.len();
            // Checking after the read keeps two versions of one file from sharing a manifest.
            let unchanged = tree.with_entry(&listing, piece.entry, Access::Read, |file| {
                sys::read_onto(file, piece.offset, piece.len, buffer)?;
                is_unchanged(file, &listing, piece.entry)
            });
            if !unchanged.map_err(absence_is_change)? {
                return Err(StoreError::SourceChanged { path: tree.path_of(&listing, piece.entry) });
            }
            let fingerprint = tree::fingerprint(geometry, block, &buffer[start..]);
            fingerprints[piece.entry as usize].fetch_xor(fingerprint, Ordering::Relaxed);
        }
        let hash = Manifest::hash_block(buffer);
        // The lock is held through the call, so that the figures never go back.
        let mut hashed = hashed.lock().unwrap_or_else(PoisonError::into_inner);
        *hashed += buffer.len() as u64;
        if progress(*hashed, geometry.size()) { Ok(Some(hash)) } else { Err(location.aborted()) }
    })?;
    let fingerprints = fingerprints.into_iter().map(AtomicU32::into_inner);
    Manifest::new(listing, geometry, fingerprints, &hashes).map_err(|cause| location.refused(cause))
}

fn is_unchanged(file: &File, listing: &Listing, entry: u32) -> std::io::Result<bool> {
    let (stat, entry) = (rustix::fs::fstat(file)?, listing.entry(entry));
    Ok(stat.st_size as u64 == entry.size() && sys::mtime(&stat) == entry.mtime)
}

/// Whatever was listed and cannot be found any more has changed.
fn absence_is_change(error: StoreError) -> StoreError {
    match (error.is_absence(), error) {
        (true, StoreError::Io { path, .. }) => StoreError::SourceChanged { path },
        (_, error) => error,
    }
}
