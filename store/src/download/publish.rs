//! Turns a fully written staged copy into the target.
//!
//! Until the rename, the journal stands and the next `begin` mends the staged copy. From the rename on, the
//! next `begin` finds an identical target and runs [`conclude`] again.

use std::{fs::File, io, num::NonZeroU64, os::fd::AsFd};

use cap_std::fs::Dir;
use ratecast_proto::{
    Manifest,
    manifest::{Entry, Kind, Listing, Piece},
};
use rustix::{
    fs::{Advice, AtFlags, FileType, RenameFlags},
    io::Errno,
};

use super::{DATA, Download, Partial};
use crate::{
    StoreError,
    compare::granted_mode,
    error::Context,
    kept,
    output::{Output, partial_name},
    parallel, sys,
    tree::{Access, Tree},
};

/// Where an old target goes, in the partial folder, on a file system that cannot exchange two names.
const REPLACED: &str = "replaced";
/// Smaller writes are cheaper when the kernel gathers them.
const EARLY_FLUSH_LEN: usize = 256 << 10;

pub(super) fn publish(download: &Download, partial: &Partial) -> Result<(), StoreError> {
    let Download { output, manifest, tree, .. } = download;
    let (listing, target) = (manifest.listing(), tree.path());
    partial.reserve.release_all();
    kept::prepare(&partial.folder, manifest).cannot("keep the manifest of", target)?;
    seal_files(tree, manifest, partial.fresh)?;
    let synced = match tree.folder() {
        Some(root) => {
            seal_folders(tree, root, listing)?;
            rustix::fs::syncfs(root)
        }
        None => rustix::fs::fsync(tree),
    };
    synced.inspect_err(|_| evict(tree, listing)).cannot("flush", target)?;
    tree.stop_writing();

    match rename(&partial.folder, &output.folder, manifest.name(), download.options.overwrite) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
            return Err(StoreError::TargetAppeared { path: target.into() });
        }
        other => other.cannot("publish", target)?,
    }
    conclude(output, manifest, tree, &partial.folder, interim_mode(&listing.root()).is_some())
}

/// The steps after the rename. The manifest has been prepared in `partial`.
pub(super) fn conclude(
    output: &Output,
    manifest: &Manifest,
    tree: &Tree,
    partial: &File,
    mode_pending: bool,
) -> Result<(), StoreError> {
    if mode_pending {
        let mode = sys::mode(granted_mode(&manifest.listing().root()));
        rustix::fs::fchmod(tree, mode)
            .and_then(|()| rustix::fs::fsync(tree))
            .cannot("publish", tree.path())?;
    }
    kept::commit(partial, &output.manifests, manifest).cannot("keep the manifest of", tree.path())?;
    output.folder.sync_all().cannot("flush", &output.path)?;
    // The copy is safe. What cannot be removed now, `remove_abandoned` tries again and reports.
    let _ = sys::remove_all(&output.partials, partial_name(manifest));
    Ok(())
}

/// The mode that a root has until it is renamed, if not its own: only a writable folder can change parents.
pub(super) fn interim_mode(root: &Entry<'_>) -> Option<u16> {
    (root.kind == Kind::Folder && root.mode & 0o700 != 0o700).then(|| granted_mode(root) | 0o700)
}

/// Whether writing `piece` completes a file that stays writable, which is then sealed while it is open anyway.
pub(super) fn is_sealed_early(entry: &Entry<'_>, piece: Piece) -> bool {
    piece.len as u64 == entry.size() && entry.mode & 0o600 == 0o600
}

/// Sends a large piece on its way to the disk, so that publishing has little left to wait for.
pub(super) fn start_flushing(file: &File, piece: Piece) {
    if piece.len >= EARLY_FLUSH_LEN {
        // This starts writing dirty pages without waiting, and leaves them cached since they are not clean yet.
        let _ = rustix::fs::fadvise(file, piece.offset, NonZeroU64::new(piece.len as u64), Advice::DontNeed);
    }
}

/// Gives a file or folder its mtime and its mode.
pub(super) fn seal(file: impl AsFd, entry: &Entry<'_>) -> io::Result<()> {
    rustix::fs::futimens(&file, &sys::timestamps(entry.mtime))?;
    Ok(rustix::fs::fchmod(file, sys::mode(granted_mode(entry)))?)
}

/// Creates the empty files, and seals every file that is not known to be sealed.
fn seal_files(tree: &Tree, manifest: &Manifest, fresh: bool) -> Result<(), StoreError> {
    let (listing, geometry) = (manifest.listing(), manifest.geometry());
    let mut sealed = vec![false; listing.count() as usize];
    if fresh && tree.folder().is_some() {
        for piece in (0..geometry.blocks()).flat_map(|block| listing.pieces(geometry.block_range(block))) {
            sealed[piece.entry as usize] = is_sealed_early(&listing.entry(piece.entry), piece);
        }
    }
    let files = listing.entries().filter(|(_, entry)| matches!(entry.kind, Kind::File { .. }));
    let unsealed: Vec<_> =
        files.map(|(number, _)| number).filter(|&number| !sealed[number as usize]).collect();
    parallel::small_jobs(unsealed.len(), |job| {
        let entry = listing.entry(unsealed[job]);
        let whole = tree.with_entry(listing, unsealed[job], Access::Write, |file| {
            seal(file, &entry)?;
            let stat = rustix::fs::fstat(file)?;
            Ok(stat.st_size as u64 == entry.size() && stat.st_nlink > 0)
        })?;
        if whole { Ok(None::<()>) } else { Err(tree.damaged()) }
    })
    .map(drop)
}

/// Creates the symlinks, now that nothing is left to write through one, then seals folders from the inside out.
fn seal_folders(tree: &Tree, root: &Dir, listing: &Listing) -> Result<(), StoreError> {
    for (number, entry) in listing.entries() {
        if let Kind::Symlink { target } = entry.kind {
            let path = listing.path(number);
            let times = sys::timestamps(entry.mtime);
            root.symlink_contents(sys::as_path(target), sys::as_path(&path))
                .and_then(|()| Ok(rustix::fs::utimensat(root, &path[..], &times, AtFlags::SYMLINK_NOFOLLOW)?))
                .cannot("create the link", &sys::join(tree.path(), &path))?;
        }
    }
    let mut found = 1;
    for (number, mut entry) in listing.entries().rev().filter(|(_, entry)| entry.kind == Kind::Folder) {
        if number == 0 {
            entry.mode = interim_mode(&entry).unwrap_or(entry.mode);
        }
        found += tree.with_entry(listing, number, Access::Read, |folder| {
            let children = sys::list(folder)?.len();
            seal(folder, &entry).map(|()| children)
        })?;
    }
    // Files were deleted or added behind our back, or the file system takes two names for one.
    if found == listing.count() as usize { Ok(()) } else { Err(tree.damaged()) }
}

/// After a failed flush, memory can hold data that the disk lacks. A resume must hash what the disk has.
fn evict(tree: &Tree, listing: &Listing) {
    for (number, _) in listing.entries().filter(|(_, entry)| entry.size() > 0) {
        let evict = |file: &File| Ok(rustix::fs::fadvise(file, 0, None, Advice::DontNeed)?);
        let _ = tree.with_entry(listing, number, Access::Read, evict);
    }
}

/// Gives the staged copy its `name` in `output`. With `overwrite`, an old target ends up in `partial`.
fn rename(partial: &File, output: &File, name: &[u8], overwrite: bool) -> io::Result<()> {
    let rename_with = |flags| rustix::fs::renameat_with(partial, DATA, output, name, flags);
    let plain = || rename_with(RenameFlags::empty());
    let Some(old) = sys::stat(output, name)? else {
        return Ok(or_if_unsupported(rename_with(RenameFlags::NOREPLACE), plain)?);
    };
    if !overwrite {
        return Err(Errno::EXIST.into());
    }
    let is_folder = |stat: &rustix::fs::Stat| sys::file_type(stat) == FileType::Directory;
    if !is_folder(&old) && !sys::stat(partial, DATA)?.as_ref().is_some_and(is_folder) {
        return Ok(plain()?);
    }

    let set_old_mode = |mode| rustix::fs::chmodat(output, name, sys::mode(mode), AtFlags::empty());
    let old_mode = sys::permissions(&old);
    let unlocked = is_folder(&old) && old_mode & 0o200 == 0 && set_old_mode(old_mode | 0o200).is_ok();
    sys::remove_all(partial, REPLACED)?;
    let swapped = or_if_unsupported(rename_with(RenameFlags::EXCHANGE), || {
        rustix::fs::renameat(output, name, partial, REPLACED)?;
        plain().or_else(|error| rustix::fs::renameat(partial, REPLACED, output, name).and(Err(error)))
    });
    if swapped.is_err() && unlocked {
        let _ = set_old_mode(old_mode);
    }
    Ok(swapped?)
}

/// NFS and some FUSE file systems refuse every flag of `renameat2`.
fn or_if_unsupported(
    result: rustix::io::Result<()>,
    fallback: impl FnOnce() -> rustix::io::Result<()>,
) -> rustix::io::Result<()> {
    if matches!(result, Err(Errno::INVAL | Errno::NOSYS | Errno::OPNOTSUPP)) { fallback() } else { result }
}
