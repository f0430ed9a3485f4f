//! Holds what is on disk against a listing, without reading any file's contents.

use std::{
    cmp::Ordering,
    fmt,
    fs::File,
    io,
    os::{fd::AsFd, unix::ffi::OsStringExt},
    path::{Path, PathBuf},
};

use ratecast_proto::manifest::{Entry, Kind, Listing, STATE_FOLDER};
use rustix::fs::{AtFlags, FileType, Stat};

use crate::{
    StoreError,
    error::{Context, show},
    excludes::Excludes,
    record::Stamps,
    sys,
    tree::{Access, Tree, open_below},
    walk::{self, Step},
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
    /// It has another owner, or other extended attributes.
    Attributes,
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
            Self::Attributes => f.write_str("owner or extended attributes differ"),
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

/// Orders paths below a root as a listing does.
pub(crate) fn path_order(one: &[u8], other: &[u8]) -> Ordering {
    let is_slash = |byte: &u8| *byte == b'/';
    one.split(is_slash).cmp(other.split(is_slash))
}

/// The paths that are never sent, and so are no part of a copy: those that the sender left out, and state folders.
pub(crate) struct Foreign(Option<Excludes>);

impl Foreign {
    /// Patterns that do not parse match nothing.
    pub(crate) fn new(excludes: &[String]) -> Self {
        Self(Excludes::parse(excludes).ok())
    }

    pub(crate) fn contains(&self, path: &[u8], is_folder: bool) -> bool {
        !path.is_empty()
            && ((is_folder && sys::as_path(path).ends_with(STATE_FOLDER))
                || self.0.as_ref().is_some_and(|excludes| excludes.matches(path, is_folder)))
    }

    /// Whether the unlisted `path` of `root` is foreign, or is a folder that is there only to hold such paths.
    fn explains(&self, root: &File, path: &[u8]) -> bool {
        let mut is_empty = false;
        let walked = walk::walk(root, path, |place, step| {
            let below = sys::join(sys::as_path(path), place.path).into_os_string().into_vec();
            let is_folder = match step {
                Step::Entry(stat) => sys::is_folder(stat),
                Step::Mount => {
                    matches!(sys::stat(place.folder, place.name), Ok(Some(stat)) if sys::is_folder(&stat))
                }
                Step::Left if !is_empty => return Ok(false),
                Step::Left | Step::Failed(_) => return Err(()),
            };
            let is_foreign = self.contains(&below, is_folder);
            is_empty = !is_foreign;
            if is_foreign || matches!(step, Step::Entry(_)) && is_folder { Ok(!is_foreign) } else { Err(()) }
        });
        walked.is_ok()
    }
}

/// What a copy is held against.
pub(crate) struct Expected<'a> {
    pub(crate) listing: &'a Listing,
    pub(crate) excludes: &'a [String],
    /// The stamps of this listing's delivery. What they vouch for counts as right, whatever its mode.
    pub(crate) stamps: &'a Stamps,
}

/// A copy whose root has the right type.
pub(crate) struct Compared {
    pub(crate) tree: Tree,
    /// How its entries stand now.
    pub(crate) stamps: Stamps,
    /// For each entry, whether it is as it was delivered and this user may not read it.
    pub(crate) closed: Vec<bool>,
    /// The entries that have another mtime.
    pub(crate) other_mtimes: Vec<u32>,
}

impl Expected<'_> {
    /// Compares the copy in `parent`, which messages call `path`.
    ///
    /// `report` gets each difference, and ends the comparison by returning an error.
    pub(crate) fn compare(
        &self,
        parent: &File,
        path: &Path,
        mut report: impl FnMut(Difference) -> Result<(), StoreError>,
    ) -> Result<Option<Compared>, StoreError> {
        let (listing, root) = (self.listing, self.listing.root());
        let mut report = |path: &[u8], change| report(Difference::new(listing, path, change));
        let stat = sys::stat(parent, root.name).cannot("read", path)?;
        let Some(stat) = self.compare_entry(0, stat.as_ref(), |change| report(b"", change))? else {
            return Ok(None);
        };
        let root_is_closed = self.is_closed(0, stat, parent, root.name);
        let tree = match Tree::open(parent, root.name, listing, Access::Read, path) {
            _ if root_is_closed => Tree::unreadable(parent, root.name, path)?,
            Err(StoreError::Io { cause, .. }) => {
                return report(b"", Change::Unreadable(cause.to_string())).map(|()| None);
            }
            other => other?,
        };
        let mut stamps = Stamps::blank(listing.count());
        stamps.keeps_modes = self.stamps.keeps_modes;
        let (mut closed, mut other_mtimes) = (vec![false; listing.count() as usize], Vec::new());
        let mut note = |number: u32, stat: &Stat, is_closed: bool| {
            let entry = listing.entry(number);
            stamps.set(number, stat);
            other_mtimes.extend((sys::mtime(stat) != entry.mtime).then_some(number));
            if is_closed {
                closed[number as usize] = true;
                for inside in
                    (number + 1..listing.count()).take_while(|&at| listing.entry(at).depth > entry.depth)
                {
                    closed[inside as usize] = true;
                    stamps.copy_from(inside, self.stamps);
                }
            }
        };
        note(0, stat, root_is_closed);
        let (foreign, folder) = (Foreign::new(self.excludes), tree.as_fd().try_clone_to_owned());
        let folder = File::from(folder.cannot("read", path)?);
        survey(&tree, listing, |path, sighting| {
            match sighting {
                Sighting::Listed(number, entry, stat) => {
                    let Some(stat) = self.compare_entry(number, stat, |change| report(path, change))? else {
                        return Ok(false);
                    };
                    if let Kind::Symlink { target } = entry.kind
                        && !rustix::fs::readlinkat(&tree, path, Vec::new())
                            .is_ok_and(|found| found.as_bytes() == target)
                    {
                        report(path, Change::LinkTarget)?;
                    }
                    let is_closed = self.is_closed(number, stat, &folder, path);
                    note(number, stat, is_closed);
                    return Ok(!is_closed);
                }
                Sighting::Extra if foreign.explains(&folder, path) => {}
                Sighting::Extra => report(path, Change::Extra)?,
                Sighting::Unreadable(cause) => report(path, Change::Unreadable(cause.to_string()))?,
            }
            Ok(false)
        })?;
        Ok(Some(Compared { tree, stamps, closed, other_mtimes }))
    }

    /// Returns `stat` if the entry is there with the right type.
    fn compare_entry<'a>(
        &self,
        number: u32,
        stat: Option<&'a Stat>,
        mut report: impl FnMut(Change) -> Result<(), StoreError>,
    ) -> Result<Option<&'a Stat>, StoreError> {
        let entry = self.listing.entry(number);
        let Some(stat) = stat.filter(|stat| same_type(&entry, stat)) else {
            return report(if stat.is_some() { Change::Type } else { Change::Missing }).map(|()| None);
        };
        if matches!(entry.kind, Kind::File { size } if size != stat.st_size as u64) {
            report(Change::Content)?;
        }
        let (expected, found) = (granted_mode(&entry), sys::permissions(stat));
        let is_right = match entry.kind {
            Kind::Symlink { .. } => true,
            Kind::Folder if found == expected | 0o2000 => true,
            _ => found == expected || found == entry.mode,
        };
        if !is_right && self.stamps.keeps_modes && !self.stamps.vouch_for(number, stat) {
            report(Change::Mode { expected, found })?;
        }
        Ok(Some(stat))
    }

    /// Whether the entry was delivered with a mode that keeps this user out, and is untouched since.
    fn is_closed(&self, number: u32, stat: &Stat, folder: &File, path: &[u8]) -> bool {
        let (bits, access) = match sys::is_folder(stat) {
            true => (0o500, rustix::fs::Access::READ_OK | rustix::fs::Access::EXEC_OK),
            false => (0o400, rustix::fs::Access::READ_OK),
        };
        sys::permissions(stat) & bits != bits
            && self.stamps.vouch_for(number, stat)
            && rustix::fs::accessat(folder, path, access, AtFlags::EACCESS).is_err()
    }
}

/// What a survey found at one path.
pub(crate) enum Sighting<'a> {
    /// An entry of the listing and its number, with whatever has its name on disk.
    Listed(u32, Entry<'a>, Option<&'a Stat>),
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
    for entry in listing.entries().skip(1).map(Some).chain([None]) {
        let depth = entry.map_or(0, |(_, entry)| entry.depth);
        if depth > stack.len() {
            continue;
        }
        for (prefix, unseen) in stack.drain(depth..).rev() {
            for (name, _) in unseen.iter().rev() {
                visit(&[&prefix[..], name].concat(), Sighting::Extra)?;
            }
        }
        let (Some((number, entry)), Some((prefix, unseen))) = (entry, stack.last_mut()) else { break };
        while let Some((name, _)) = unseen.pop_if(|(name, _)| **name < *entry.name) {
            visit(&[&prefix[..], &name].concat(), Sighting::Extra)?;
        }
        let path = [&prefix[..], entry.name].concat();
        let present = unseen.pop_if(|(name, _)| **name == *entry.name).is_some();
        let enter = match if present { sys::stat(root, &path) } else { Ok(None) } {
            Ok(stat) => visit(&path, Sighting::Listed(number, entry, stat.as_ref()))?,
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
