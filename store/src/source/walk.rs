//! Lists a source in manifest order. One thread reads folders, and all of them read the entries' metadata.

use std::{fs::File, os::unix::ffi::OsStrExt};

use ratecast_proto::{
    ManifestError,
    manifest::{Entry, Kind, Listing, ListingBuilder, STATE_FOLDER},
};
use rustix::fs::{FileType, Stat};

use super::{Excludes, Location, absence_is_change};
use crate::{
    StoreError,
    error::{Context, show},
    parallel, sys,
};

/// Entries whose metadata is read together: enough to share out, and little to hold.
const BATCH: usize = 4096;

/// Returns the listing, and a line for each entry that cannot be sent.
pub(super) fn list(
    location: &Location,
    name: &[u8],
    excludes: &Excludes,
    proceed: &dyn Fn() -> bool,
) -> Result<(Listing, Vec<String>), StoreError> {
    let path = &location.given;
    let stat = rustix::fs::stat(&location.real).cannot("read", path)?;
    let mut walk = Walk { location, builder: ListingBuilder::default(), skipped: Vec::new() };
    match sys::file_type(&stat) {
        FileType::RegularFile => walk.push(0, name, Kind::File { size: stat.st_size as u64 }, &stat)?,
        FileType::Directory => {
            walk.push(0, name, Kind::Folder, &stat)?;
            let root = sys::open_folder(rustix::fs::CWD, location.real.as_os_str().as_bytes());
            walk.descend(&root.cannot("read", path)?, excludes, proceed)?;
        }
        _ => {
            let reason = "it is a socket, device or pipe; copy its data to a file and send that";
            return Err(StoreError::Unsuitable { path: path.clone(), reason });
        }
    }
    Ok((walk.builder.finish().map_err(|cause| location.refused(cause))?, walk.skipped))
}

struct Walk<'a> {
    location: &'a Location,
    builder: ListingBuilder,
    skipped: Vec<String>,
}

/// An entry whose metadata has not been read yet.
struct Found {
    path: Vec<u8>,
    name: Box<[u8]>,
    depth: usize,
    is_folder: bool,
}

impl Walk<'_> {
    fn descend(
        &mut self,
        root: &File,
        excludes: &Excludes,
        proceed: &dyn Fn() -> bool,
    ) -> Result<(), StoreError> {
        let mut stack = vec![(Vec::new(), sys::list(root).cannot("read", &self.location.given)?)];
        let mut batch = Vec::new();
        while let Some((prefix, children)) = stack.last_mut() {
            let Some((name, mut file_type)) = children.pop() else {
                stack.pop();
                continue;
            };
            let path = [prefix.as_slice(), &name].concat();
            if file_type == FileType::Unknown {
                file_type = sys::file_type(&stat(self.location, root, &path)?);
            }
            let is_folder = file_type == FileType::Directory;
            if (is_folder && *name == *STATE_FOLDER.as_bytes()) || excludes.matches(&path, is_folder) {
                continue;
            }
            let depth = stack.len();
            if is_folder {
                let children = sys::open_folder(root, &path).and_then(sys::list);
                let children = children.map_err(|cause| unreadable(self.location, &path, cause))?;
                stack.push(([&path[..], b"/"].concat(), children));
            }
            batch.push(Found { path, name, depth, is_folder });
            if batch.len() == BATCH {
                self.push_batch(root, &batch)?;
                batch.clear();
                if !proceed() {
                    return Err(self.location.aborted());
                }
            }
        }
        self.push_batch(root, &batch)
    }

    fn push_batch(&mut self, root: &File, batch: &[Found]) -> Result<(), StoreError> {
        let location = self.location;
        let stats =
            parallel::small_jobs(batch.len(), |number| stat(location, root, &batch[number].path).map(Some))?;
        for (Found { path, name, depth, is_folder }, stat) in batch.iter().zip(&stats) {
            let full_path = || sys::join(&location.given, path);
            match sys::file_type(stat) {
                file_type if (file_type == FileType::Directory) != *is_folder => {
                    return Err(StoreError::SourceChanged { path: full_path() });
                }
                FileType::Directory => self.push(*depth, name, Kind::Folder, stat)?,
                FileType::RegularFile => {
                    self.push(*depth, name, Kind::File { size: stat.st_size as u64 }, stat)?
                }
                FileType::Symlink => {
                    let target = rustix::fs::readlinkat(root, &path[..], Vec::new());
                    let target = target.map_err(|cause| unreadable(location, path, cause.into()))?;
                    self.push(*depth, name, Kind::Symlink { target: target.as_bytes() }, stat)?;
                }
                FileType::Socket => self.skip(&full_path(), "socket")?,
                FileType::Fifo => self.skip(&full_path(), "FIFO")?,
                _ => self.skip(&full_path(), "device")?,
            }
        }
        Ok(())
    }

    fn push(&mut self, depth: usize, name: &[u8], kind: Kind<'_>, stat: &Stat) -> Result<(), StoreError> {
        let entry = Entry { depth, name, kind, mode: sys::permissions(stat), mtime: sys::mtime(stat) };
        self.builder.push(&entry).map_err(|cause| self.location.refused(cause))
    }

    fn skip(&mut self, path: &std::path::Path, kind: &str) -> Result<(), StoreError> {
        if self.skipped.len() == ratecast_proto::Manifest::MAX_ENTRIES as usize {
            return Err(self.location.refused(ManifestError::TooManyEntries));
        }
        self.skipped.push(format!("{} ({kind})", show(path)));
        Ok(())
    }
}

fn stat(location: &Location, root: &File, path: &[u8]) -> Result<Stat, StoreError> {
    let stat = rustix::fs::statat(root, path, rustix::fs::AtFlags::SYMLINK_NOFOLLOW);
    stat.map_err(|cause| unreadable(location, path, cause.into()))
}

fn unreadable(location: &Location, path: &[u8], cause: std::io::Error) -> StoreError {
    absence_is_change(StoreError::io("read", &sys::join(&location.given, path), cause))
}
