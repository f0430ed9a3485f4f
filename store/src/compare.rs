//! Holds what is on disk against a listing, without reading any file's contents.

use std::{
    fmt, io,
    os::fd::AsFd,
    path::{Path, PathBuf},
};

use ratecast_proto::manifest::{Entry, Kind, Listing, STATE_FOLDER};
use rustix::fs::{FileType, Stat};

use crate::{
    StoreError,
    error::{Context, show},
    sys,
    tree::{Access, Tree, open_below},
};

/// One way in which a copy departs from its manifest. Its `Display` is safe to print.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Difference {
    /// The entry's path, starting with the transfer's name.
    pub path: PathBuf,
    /// What is different.
    pub change: Change,
}

/// What is different about an entry. Mtimes are not compared.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Change {
    /// A file has other bytes, or another length.
    Content,
    /// It is not there. What a missing folder held is not listed apart.
    Missing,
    /// It is there and not in the manifest.
    Extra,
    /// It is another kind of entry: a symlink for a file, say.
    Type,
    /// It has other permission bits.
    Mode {
        /// The bits that it was given.
        expected: u16,
        /// The bits that it has.
        found: u16,
    },
    /// A symlink points elsewhere.
    LinkTarget,
    /// It cannot be read, for this reason.
    Unreadable(String),
}

impl Difference {
    pub(crate) fn new(listing: &Listing, below_root: &[u8], change: Change) -> Self {
        Self { path: sys::join(sys::as_path(listing.root().name), below_root), change }
    }
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", show(&self.path), self.change)
    }
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Content => f.write_str("content differs"),
            Self::Missing => f.write_str("missing"),
            Self::Extra => f.write_str("extra"),
            Self::Type => f.write_str("type differs"),
            Self::Mode { expected, found } => write!(f, "mode is {found:o}, not {expected:o}"),
            Self::LinkTarget => f.write_str("link target differs"),
            Self::Unreadable(cause) => write!(f, "unreadable: {cause}"),
        }
    }
}

/// The mode that a copy of `entry` gets: the source's, without setuid and setgid.
pub(crate) fn granted_mode(entry: &Entry<'_>) -> u16 {
    entry.mode & 0o1777
}

pub(crate) fn same_type(entry: &Entry<'_>, stat: &Stat) -> bool {
    matches!(
        (entry.kind, sys::file_type(stat)),
        (Kind::Folder, FileType::Directory)
            | (Kind::File { .. }, FileType::RegularFile)
            | (Kind::Symlink { .. }, FileType::Symlink)
    )
}

/// Compares the copy in `parent`, which messages call `path`, with `listing`.
///
/// `report` gets each difference, and ends the comparison by returning an error. The copy is returned open if
/// its root has the right type.
pub(crate) fn compare(
    parent: impl AsFd,
    path: &Path,
    listing: &Listing,
    mut report: impl FnMut(Difference) -> Result<(), StoreError>,
) -> Result<Option<Tree>, StoreError> {
    let mut report = |path: &[u8], change| report(Difference::new(listing, path, change));
    let root = listing.root();
    if !compare_entry(&root, sys::stat(&parent, root.name).cannot("read", path)?.as_ref(), |change| {
        report(b"", change)
    })? {
        return Ok(None);
    }
    let tree = match Tree::open(parent, root.name, listing, Access::Read, path) {
        Err(StoreError::Io { cause, .. }) => {
            return report(b"", Change::Unreadable(cause.to_string())).map(|()| None);
        }
        other => other?,
    };
    survey(&tree, listing, |path, sighting| {
        match sighting {
            Sighting::Listed(entry, stat) => {
                let same_type = compare_entry(&entry, stat, |change| report(path, change))?;
                if let (true, Kind::Symlink { target }) = (same_type, entry.kind)
                    && !rustix::fs::readlinkat(&tree, path, Vec::new())
                        .is_ok_and(|found| found.as_bytes() == target)
                {
                    report(path, Change::LinkTarget)?;
                }
                return Ok(same_type);
            }
            // A peer's own state is never sent, so it is no part of a copy either.
            Sighting::Extra if sys::as_path(path).ends_with(STATE_FOLDER) => {}
            Sighting::Extra => report(path, Change::Extra)?,
            Sighting::Unreadable(cause) => report(path, Change::Unreadable(cause.to_string()))?,
        }
        Ok(false)
    })?;
    Ok(Some(tree))
}

/// Returns whether the entry is there with the right type.
fn compare_entry(
    entry: &Entry<'_>,
    stat: Option<&Stat>,
    mut report: impl FnMut(Change) -> Result<(), StoreError>,
) -> Result<bool, StoreError> {
    let Some(stat) = stat.filter(|stat| same_type(entry, stat)) else {
        return report(if stat.is_some() { Change::Type } else { Change::Missing }).map(|()| false);
    };
    if matches!(entry.kind, Kind::File { size } if size != stat.st_size as u64) {
        report(Change::Content)?;
    }
    let (expected, found) = (granted_mode(entry), sys::permissions(stat));
    if found != expected && found != entry.mode && !matches!(entry.kind, Kind::Symlink { .. }) {
        report(Change::Mode { expected, found })?;
    }
    Ok(true)
}

/// What a survey found at one path.
pub(crate) enum Sighting<'a> {
    /// An entry of the listing, with whatever has its name on disk.
    Listed(Entry<'a>, Option<&'a Stat>),
    /// A name that the listing lacks.
    Extra,
    Unreadable(io::Error),
}

/// Visits each path below the root of `tree` that is in `listing`, on disk, or both.
///
/// A listed folder is entered if `visit` returns true, which it may only do for a real folder.
pub(crate) fn survey(
    tree: &Tree,
    listing: &Listing,
    mut visit: impl FnMut(&[u8], Sighting<'_>) -> Result<bool, StoreError>,
) -> Result<(), StoreError> {
    let Some(root) = tree.folder() else { return Ok(()) };
    // For each folder entered: its path with a final slash, and the names in it that are still to be seen.
    let mut stack = vec![(Vec::new(), sys::list(root).cannot("read", tree.path())?)];
    for entry in listing.entries().skip(1).map(|(_, entry)| Some(entry)).chain([None]) {
        let depth = entry.map_or(0, |entry| entry.depth);
        if depth > stack.len() {
            continue;
        }
        for (prefix, unseen) in stack.drain(depth..).rev() {
            for (name, _) in unseen.iter().rev() {
                visit(&[&prefix[..], name].concat(), Sighting::Extra)?;
            }
        }
        let (Some(entry), Some((prefix, unseen))) = (entry, stack.last_mut()) else { break };
        while let Some((name, _)) = unseen.pop_if(|(name, _)| **name < *entry.name) {
            visit(&[&prefix[..], &name].concat(), Sighting::Extra)?;
        }
        let path = [&prefix[..], entry.name].concat();
        let present = unseen.pop_if(|(name, _)| **name == *entry.name).is_some();
        let enter = match if present { sys::stat(root, &path) } else { Ok(None) } {
            Ok(stat) => visit(&path, Sighting::Listed(entry, stat.as_ref()))?,
            Err(cause) => visit(&path, Sighting::Unreadable(cause)).map(|_| false)?,
        };
        if enter && entry.kind == Kind::Folder {
            match open_below(root, &path, Access::Read).and_then(sys::list) {
                Ok(names) => stack.push(([&path[..], b"/"].concat(), names)),
                Err(cause) => drop(visit(&path, Sighting::Unreadable(cause))?),
            }
        }
    }
    Ok(())
}
