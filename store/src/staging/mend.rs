//! Puts the staged copy in the state that writers rely on, whatever a kill or a meddler left.
//!
//! In that state every folder exists, the owner can write to everything, and there is no symlink, no file with
//! a second name and nothing that the listing lacks. Files appear as they are first written, except on a file
//! system that is particular about names, where making them all is the one sure test of those.

use std::{fs::File, io, os::fd::AsFd, path::Path};

use ratecast_proto::manifest::{Entry, Kind, Listing};
use rustix::fs::{Mode, OFlags, Stat};

use super::{Abilities, DATA, abilities};
use crate::{
    StoreError,
    compare::{Sighting, same_type, survey},
    error::Context,
    sys,
    tree::{Access, Tree},
    walk,
};

/// What the staged copy already takes.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Usage {
    /// Bytes allocated to files.
    pub(crate) bytes: u64,
    pub(crate) inodes: u64,
}

/// Creates or mends the staged copy in `partial`, which messages call `target`.
pub(super) fn prepare(
    partial: &File,
    listing: &Listing,
    target: &Path,
    abilities: Abilities,
) -> Result<(Tree, Usage), StoreError> {
    let mut mender = Mender { abilities, usage: Usage::default() };
    let stat = sys::stat(partial, DATA).cannot("prepare", target)?;
    mender.mend(partial, DATA, &listing.root(), stat.as_ref()).cannot("prepare", target)?;
    let tree = Tree::open(partial, DATA, listing, Access::Write, target)?;
    let root = tree.as_fd().try_clone_to_owned().map(File::from).cannot("prepare", target)?;
    survey(&tree, listing, |path, sighting| {
        let mended = match sighting {
            Sighting::Listed(_, entry, stat) => mender.mend(&root, path, &entry, stat),
            Sighting::Extra => walk::remove_all(&root, path),
            Sighting::Unreadable(cause) => Err(cause),
        };
        mended.map(|()| true).map_err(|cause| match abilities.any_name {
            true => StoreError::io("prepare", &sys::join(target, path), cause),
            false => abilities::refusal(&sys::join(target, path), cause),
        })
    })?;
    if !abilities.any_name {
        survey(&tree, listing, |path, sighting| match sighting {
            Sighting::Listed(_, _, None) => Err(abilities::renamed(&sys::join(target, path))),
            Sighting::Listed(_, Entry { kind: Kind::Symlink { .. }, .. }, _) => {
                sys::unlink(&root, path).map(|()| false).cannot("prepare", target)
            }
            _ => Ok(true),
        })?;
    }
    Ok((tree, mender.usage))
}

struct Mender {
    abilities: Abilities,
    usage: Usage,
}

impl Mender {
    /// Every folder on the way to `path` has been mended already, so none is a symlink.
    fn mend(&mut self, base: &File, path: &[u8], entry: &Entry<'_>, stat: Option<&Stat>) -> io::Result<()> {
        let usable = stat.filter(|stat| {
            same_type(entry, stat)
                && match entry.kind {
                    Kind::Folder => true,
                    Kind::File { size } => stat.st_nlink == 1 && stat.st_size as u64 <= size,
                    Kind::Symlink { .. } => false,
                }
        });
        let is_folder = entry.kind == Kind::Folder;
        if let Some(stat) = usable {
            let (needed, found) = (if is_folder { 0o700 } else { 0o600 }, sys::permissions(stat));
            if found & needed != needed {
                sys::chmod(base, path, found | needed)?;
            }
            self.usage.bytes += if is_folder { 0 } else { stat.st_blocks as u64 * 512 };
        } else {
            if stat.is_some() {
                walk::remove_all(base, path)?;
            }
            if is_folder {
                rustix::fs::mkdirat(base, path, Mode::RWXU)?;
            } else if !self.abilities.any_name {
                sys::open(base, path, OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL)?;
            }
        }
        self.usage.inodes += u64::from(usable.is_some() || is_folder || !self.abilities.any_name);
        Ok(())
    }
}
