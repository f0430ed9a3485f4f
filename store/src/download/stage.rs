//! Puts the staged copy in the state that writers rely on, whatever a kill or a meddler left.
//!
//! In that state every folder exists, the owner can write to everything, and there is no symlink, no file with
//! a second name and nothing that the listing lacks. Files appear as they are first written.

use std::{fs::File, io, os::fd::AsFd, path::Path};

use ratecast_proto::manifest::{Entry, Kind, Listing};
use rustix::fs::{AtFlags, Mode, Stat};

use super::DATA;
use crate::{
    StoreError,
    compare::{Sighting, same_type, survey},
    error::Context,
    sys,
    tree::{Access, Tree},
};

/// What the staged copy already takes.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Usage {
    /// Bytes allocated to files.
    pub(super) bytes: u64,
    pub(super) inodes: u64,
}

/// Creates or mends the staged copy in `partial`, which messages call `target`.
pub(super) fn prepare(partial: &File, listing: &Listing, target: &Path) -> Result<(Tree, Usage), StoreError> {
    let mut usage = Usage::default();
    let stat = sys::stat(partial, DATA).cannot("prepare", target)?;
    mend(partial, DATA.as_bytes(), &listing.root(), stat.as_ref(), &mut usage).cannot("prepare", target)?;
    let tree = Tree::open(partial, DATA.as_bytes(), listing, Access::Write, target)?;
    survey(&tree, listing, |path, sighting| {
        let mended = match sighting {
            Sighting::Listed(entry, stat) => mend(&tree, path, &entry, stat, &mut usage),
            Sighting::Extra => sys::remove_all(&tree, path),
            Sighting::Unreadable(cause) => Err(cause),
        };
        mended.map(|()| true).map_err(|cause| StoreError::io("prepare", &sys::join(target, path), cause))
    })?;
    Ok((tree, usage))
}

/// Every folder on the way to `path` has been mended already, so none is a symlink.
fn mend(
    base: impl AsFd,
    path: &[u8],
    entry: &Entry<'_>,
    stat: Option<&Stat>,
    usage: &mut Usage,
) -> io::Result<()> {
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
        let needed = if is_folder { 0o700 } else { 0o600 };
        if sys::permissions(stat) & needed != needed {
            rustix::fs::chmodat(base, path, sys::mode(needed), AtFlags::empty())?;
        }
        usage.bytes += if is_folder { 0 } else { stat.st_blocks as u64 * 512 };
    } else {
        if stat.is_some() {
            sys::remove_all(&base, path)?;
        }
        if is_folder {
            rustix::fs::mkdirat(base, path, Mode::RWXU)?;
        }
    }
    usage.inodes += u64::from(usable.is_some() || is_folder);
    Ok(())
}
