//! Gives the entries of a staged copy their final modes and mtimes, and makes it durable.

use std::{fs::File, io, num::NonZeroU64};

use ratecast_proto::manifest::{Entry, Kind, Listing, Piece};
use rustix::fs::{Advice, AtFlags};

use super::Archive;
use crate::{
    StoreError,
    compare::granted_mode,
    error::Context,
    parallel,
    record::Stamps,
    staging::Abilities,
    sys,
    tree::{Access, Tree},
};

/// Smaller writes are cheaper when the kernel gathers them.
const EARLY_FLUSH_LEN: usize = 256 << 10;
/// Files whose statuses are held at once.
const BATCH: usize = 4096;

/// Whether writing `piece` completes a file that stays writable, which is then sealed while it is open anyway.
pub(crate) fn is_sealed_early(entry: &Entry<'_>, piece: Piece) -> bool {
    piece.len as u64 == entry.size() && entry.mode & 0o600 == 0o600
}

/// Sends a large piece on its way to the disk, so that publishing has little left to wait for.
pub(crate) fn start_flushing(file: &File, piece: Piece) {
    if piece.len >= EARLY_FLUSH_LEN {
        // This starts writing dirty pages without waiting, and leaves them cached since they are not clean yet.
        let _ = rustix::fs::fadvise(file, piece.offset, NonZeroU64::new(piece.len as u64), Advice::DontNeed);
    }
}

/// Sets as much of each entry's metadata as the file system keeps.
#[derive(Clone, Copy)]
pub(crate) struct Sealer<'a> {
    pub(crate) listing: &'a Listing,
    pub(crate) abilities: Abilities,
    pub(crate) archive: Option<&'a Archive>,
}

impl Sealer<'_> {
    /// Gives the open file `number` its mtime and its mode.
    pub(crate) fn seal(&self, file: &File, number: u32) -> io::Result<()> {
        self.seal_adding(file, number, 0).map(drop)
    }

    /// Seals with `more` bits of mode than are due, and returns the mode that is due.
    fn seal_adding(&self, file: &File, number: u32, more: u16) -> io::Result<u16> {
        sys::kill_point();
        let entry = self.listing.entry(number);
        let mut mode = granted_mode(&entry);
        if entry.kind == Kind::Folder {
            // As with `cp -r`, a folder stays setgid if it has inherited that.
            mode |= sys::permissions(&rustix::fs::fstat(file)?) & 0o2000;
        }
        if let Some(archive) = self.archive {
            mode |= entry.mode & archive.apply(file, number);
        }
        if self.abilities.sets_times {
            rustix::fs::futimens(file, &sys::timestamps(entry.mtime))?;
        }
        match rustix::fs::fchmod(file, sys::mode(mode | more)) {
            Err(cause) if self.abilities.keeps_modes => Err(cause.into()),
            _ => Ok(mode),
        }
    }

    /// Creates the empty files, and seals every file that is not `sealed` yet.
    pub(crate) fn seal_files(&self, tree: &Tree, sealed: &[bool]) -> Result<(), StoreError> {
        let files = self.listing.entries().filter(|(_, entry)| matches!(entry.kind, Kind::File { .. }));
        let unsealed: Vec<_> =
            files.map(|(number, _)| number).filter(|&number| !sealed[number as usize]).collect();
        parallel::small_jobs(unsealed.len(), |job| {
            let number = unsealed[job];
            tree.with_entry(self.listing, number, Access::Write, |file| self.seal(file, number))?;
            Ok(None::<()>)
        })
        .map(drop)
    }

    /// Stamps the files, creates the symlinks now that nothing is left to write through one, and seals the folders.
    ///
    /// Only a writable folder can change parents, so this returns any mode that the root must get afterwards.
    pub(super) fn seal_rest(&self, tree: &Tree, stamps: &mut Stamps) -> Result<Option<u16>, StoreError> {
        let listing = self.listing;
        stamps.keeps_modes = self.abilities.keeps_modes;
        stamps.archived = self.archive.is_some();
        self.stamp_files(tree, stamps)?;
        let Some(root) = tree.folder() else { return Ok(None) };
        for (number, entry) in listing.entries() {
            if let Kind::Symlink { target } = entry.kind {
                let (path, times) = (listing.path(number), sys::timestamps(entry.mtime));
                root.symlink_contents(sys::as_path(target), sys::as_path(&path))
                    .cannot("create the link", &sys::join(tree.path(), &path))?;
                self.archive.inspect(|archive| archive.apply_to_link(tree, &path, number));
                // Some file systems keep no times for links.
                let _ = rustix::fs::utimensat(root, &path[..], &times, AtFlags::SYMLINK_NOFOLLOW);
            }
        }
        let (mut found, mut mode) = (1, 0);
        for (number, _) in listing.entries().rev().filter(|(_, entry)| entry.kind == Kind::Folder) {
            tree.with_entry(listing, number, Access::Read, |folder| {
                found += sys::list(folder)?.len();
                mode = self.seal_adding(folder, number, if number == 0 { 0o700 } else { 0 })?;
                stamps.set(number, &rustix::fs::fstat(folder)?);
                Ok(())
            })?;
        }
        // Files were deleted or added behind our back.
        if found != listing.count() as usize {
            return Err(tree.damaged());
        }
        Ok((self.abilities.keeps_modes && mode & 0o700 != 0o700).then_some(mode))
    }

    fn stamp_files(&self, tree: &Tree, stamps: &mut Stamps) -> Result<(), StoreError> {
        let listing = self.listing;
        for first in (0..listing.count()).step_by(BATCH) {
            let stats = parallel::small_jobs(BATCH.min((listing.count() - first) as usize), |job| {
                let number = first + job as u32;
                let Kind::File { size } = listing.entry(number).kind else { return Ok(None) };
                match tree.stat(listing, number).cannot("read", tree.path())? {
                    Some(stat) if stat.st_size as u64 == size && stat.st_nlink > 0 => {
                        Ok(Some((number, stat)))
                    }
                    _ => Err(tree.damaged()),
                }
            })?;
            stats.iter().for_each(|(number, stat)| stamps.set(*number, stat));
        }
        Ok(())
    }
}

/// Makes the staged copy durable.
pub(super) fn flush(tree: &Tree, listing: &Listing) -> Result<(), StoreError> {
    let synced = match tree.folder() {
        Some(root) => rustix::fs::syncfs(root),
        None => rustix::fs::fsync(tree),
    };
    synced.inspect_err(|_| evict(tree, listing)).cannot("flush", tree.path())
}

/// After a failed flush, memory can hold data that the disk lacks. A resume must hash what the disk has.
fn evict(tree: &Tree, listing: &Listing) {
    for (number, _) in listing.entries().filter(|(_, entry)| entry.size() > 0) {
        let evict = |file: &File| Ok(rustix::fs::fadvise(file, 0, None, Advice::DontNeed)?);
        let _ = tree.with_entry(listing, number, Access::Read, evict);
    }
}
