//! What is kept of each delivered copy. It serves `verify`, and tells what ratecast put in a target from what others did.

mod catalog;
mod manifest;
mod stamps;

use std::{
    fs::File,
    io::{self, BufReader, Read, Seek},
    path::Path,
    sync::Arc,
};

use ratecast_content::{Catalog, Outline, scans::ScanReader};
use ratecast_proto::{
    ContentId, Manifest,
    manifest::{Kind, Listing},
};
use rustix::fs::{OFlags, Stat};

pub(crate) use self::{
    catalog::{Summary, open_scan},
    stamps::{Stamps, identity},
};
use crate::{
    Change, StoreError,
    error::Context,
    output::{Area, Output, Turn},
    sys::{self, At},
    tree::{Access, Tree},
};

/// The folders that hold a part of a record, each under the copy's name. The parts are committed in this order.
pub(crate) const AREAS: [Area; 4] = [Area::Stamps, Area::Scans, Area::Catalogs, Area::Manifests];

/// What a copy holds.
pub(crate) enum Contents {
    Manifest(Arc<Manifest>),
    /// A catalog that is complete, and so has an id.
    Catalog {
        catalog: Arc<Catalog>,
        id: ContentId,
    },
    /// A catalog that was loaded from a record. Its spans stay on disk.
    Saved {
        outline: Arc<Outline>,
        id: ContentId,
        scan: File,
    },
}

/// Which files to read, in a search for changes.
pub(crate) struct Inspection<'a> {
    pub(crate) wanted: &'a (dyn Fn(u32) -> bool + Sync),
    /// Is called after each read, with any file that is now known to differ. An error ends the search.
    pub(crate) watch: &'a (dyn Fn(Option<u32>) -> Result<(), StoreError> + Sync),
}

impl Contents {
    pub(crate) fn id(&self) -> ContentId {
        match self {
            Self::Manifest(manifest) => manifest.id(),
            Self::Catalog { id, .. } | Self::Saved { id, .. } => *id,
        }
    }

    pub(crate) fn listing(&self) -> &Listing {
        match self {
            Self::Manifest(manifest) => manifest.listing(),
            Self::Catalog { catalog, .. } => catalog.outline().listing(),
            Self::Saved { outline, .. } => outline.listing(),
        }
    }

    /// The patterns of the paths that the sender left out.
    pub(crate) fn excludes(&self) -> &[String] {
        match self {
            Self::Manifest(_) => &[],
            Self::Catalog { catalog, .. } => catalog.outline().excludes(),
            Self::Saved { outline, .. } => outline.excludes(),
        }
    }

    /// The wanted files of `tree` that do not hold what they should, in order.
    pub(crate) fn changed_files(
        &self,
        tree: &Tree,
        inspection: &Inspection<'_>,
    ) -> Result<Vec<(u32, Change)>, StoreError> {
        match self {
            Self::Manifest(manifest) => manifest::changed_files(manifest, tree, inspection),
            Self::Catalog { catalog, .. } => {
                catalog::changed_files(catalog.outline(), catalog::scan_of(catalog), tree, inspection)
            }
            Self::Saved { outline, scan, .. } => {
                let mut scan: &File = scan;
                scan.rewind().cannot("read the record of", tree.path())?;
                let records =
                    ScanReader::new(BufReader::new(scan)).into_iter().flatten().map(|(_, saved)| saved);
                catalog::changed_files(outline, records, tree, inspection)
            }
        }
    }

    fn write(&self, folder: &File) -> io::Result<()> {
        match self {
            Self::Manifest(manifest) => manifest::write(folder, manifest),
            Self::Catalog { catalog, id } => catalog::write(folder, catalog, *id),
            Self::Saved { .. } => Err(io::Error::other("it is saved already")),
        }
    }

    fn load(state: &File, name: &[u8]) -> io::Result<Option<Self>> {
        if let Some(file) = open_part(state, Area::Manifests, name)? {
            return Ok(manifest::read(file)?.map(|manifest| Self::Manifest(Arc::new(manifest))));
        }
        let parts = Summary::load(state, name)?.zip(open_part(state, Area::Scans, name)?);
        Ok(parts.and_then(|((summary, rest), scan)| {
            Some(Self::Saved { outline: Arc::new(summary.read_outline(rest)?), id: summary.id, scan })
        }))
    }
}

/// What was delivered under a name, and how it stood on disk.
pub(crate) struct Record {
    pub(crate) contents: Contents,
    pub(crate) stamps: Stamps,
}

impl Record {
    /// The record of `name` in the state folder `state`, if there is one and it is undamaged.
    pub(crate) fn load(state: &File, name: &[u8]) -> io::Result<Option<Self>> {
        let contents = Contents::load(state, name)?.filter(|contents| contents.listing().root().name == name);
        Ok(contents.map(|contents| Self {
            stamps: load_stamps(state, name, contents.id(), contents.listing().count()),
            contents,
        }))
    }

    /// Whether this is what is kept of its name, undamaged.
    fn is_kept(&self, state: &File) -> bool {
        let (id, listing) = (self.contents.id(), self.contents.listing());
        let name = listing.root().name;
        load_stamps(state, name, id, listing.count()) == self.stamps
            && match &self.contents {
                Contents::Catalog { catalog, .. } => catalog::is_saved(state, catalog, id),
                _ => Contents::load(state, name).ok().flatten().is_some_and(|kept| kept.id() == id),
            }
    }

    /// Writes this into `folder`, to be [committed](commit) from there. A full disk thus shows before any rename.
    pub(crate) fn prepare(&self, folder: &File) -> io::Result<()> {
        self.contents.write(folder)?;
        self.stamps.write(&sys::create(folder, Area::Stamps.name())?, self.contents.id())
    }

    /// Writes the stamps into a prepared record again, which takes no more space.
    pub(crate) fn update_stamps(&self, folder: &File) -> io::Result<()> {
        let mut file = sys::open(folder, Area::Stamps.name(), OFlags::WRONLY)?;
        file.rewind()?;
        self.stamps.write(&file, self.contents.id())
    }

    /// Makes this the record of its name, for a copy that is in place already.
    pub(crate) fn keep(&self, output: &Output, turn: &Turn<'_>) -> Result<(), StoreError> {
        let (name, tag) = (self.contents.listing().root().name, turn.tag().to_string());
        if self.is_kept(output.state()) {
            return Ok(());
        }
        let kept = sys::ensure_folder(output.area(Area::Publishing)?, &tag)
            .and_then(|folder| self.prepare(&folder).map(|()| folder))
            .cannot("keep the record of", &output.target(name))
            .and_then(|folder| commit(output, &folder, name));
        kept.and(output.remove(Area::Publishing, &tag))
    }

    /// Finds out which files of the copy in `parent` are still as they were delivered, reading those that it must.
    pub(crate) fn confirm(mut self, parent: &File, path: &Path) -> Delivered {
        let listing = self.contents.listing();
        let mut confirmed = vec![false; listing.count() as usize];
        let name = listing.root().name;
        let tree = Tree::open(parent, name, listing, Access::Read, path);
        if let Ok(tree) = tree.or_else(|_| Tree::unreadable(parent, name, path)) {
            let (mut doubtful, mut fresh) = (Vec::new(), Stamps::blank(0));
            for (number, entry) in listing.entries() {
                let (Kind::File { size }, Ok(Some(stat))) = (entry.kind, tree.stat(listing, number)) else {
                    continue;
                };
                if self.stamps.vouch_for(number, &stat) {
                    confirmed[number as usize] = true;
                } else if crate::compare::same_type(&entry, &stat) && stat.st_size as u64 == size {
                    if doubtful.is_empty() {
                        fresh = Stamps::blank(listing.count());
                    }
                    doubtful.push(number);
                    fresh.set(number, &stat);
                }
            }
            let wanted = |entry| doubtful.binary_search(&entry).is_ok();
            let inspection = Inspection { wanted: &wanted, watch: &|_| Ok(()) };
            if !doubtful.is_empty()
                && let Ok(changed) = self.contents.changed_files(&tree, &inspection)
            {
                for entry in doubtful {
                    if changed.binary_search_by_key(&entry, |&(entry, _)| entry).is_err()
                        && let Ok(Some(stat)) = tree.stat(listing, entry)
                        && fresh.vouch_for(entry, &stat)
                    {
                        self.stamps.set(entry, &stat);
                        confirmed[entry as usize] = true;
                    }
                }
            }
        }
        Delivered { record: self, confirmed }
    }
}

/// A record that has just been held against its copy, which is about to be replaced.
pub(crate) struct Delivered {
    record: Record,
    confirmed: Vec<bool>,
}

impl Delivered {
    /// The record of `name`, confirmed against the copy in `parent`.
    pub(crate) fn load(output: &Output, parent: &File, name: &[u8]) -> Option<Self> {
        sys::stat(parent, name).ok()??;
        Some(Record::load(output.state(), name).ok()??.confirm(parent, &output.target(name)))
    }

    pub(crate) fn listing(&self) -> &Listing {
        self.record.contents.listing()
    }

    pub(crate) fn contents(&self) -> &Contents {
        &self.record.contents
    }

    /// Whether the file `entry` was found to hold what was delivered.
    pub(crate) fn is_confirmed(&self, entry: u32) -> bool {
        self.confirmed[entry as usize]
    }

    /// Whether the file with `stat` holds what was delivered as `entry`.
    ///
    /// Moving, linking and unlinking a confirmed file change its ctime, so that no longer counts.
    pub(crate) fn is_intact(&self, entry: u32, stat: &Stat) -> bool {
        let stamps = &self.record.stamps;
        if self.confirmed[entry as usize] {
            stamps.recognise(entry, stat)
        } else {
            stamps.vouch_for(entry, stat)
        }
    }
}

/// The version that was last delivered as `name`. Only the start of its record is read.
pub(crate) fn load_id(state: &File, name: &[u8]) -> io::Result<Option<ContentId>> {
    let Some(mut manifest) = open_part(state, Area::Manifests, name)? else {
        return Ok(Summary::load(state, name)?.map(|(summary, _)| summary.id));
    };
    let mut id = ContentId([0; 32]);
    Ok(manifest.read_exact(&mut id.0).ok().map(|()| id))
}

/// The stamps of the version `id` of `name`. They are blank if another version was delivered last.
pub(crate) fn load_stamps(state: &File, name: &[u8], id: ContentId, entries: u32) -> Stamps {
    let file = open_part(state, Area::Stamps, name).ok().flatten();
    file.and_then(|file| Stamps::read(&file, id, entries).ok()).unwrap_or_else(|| Stamps::blank(entries))
}

/// Moves what is still prepared in `folder` over the record of `name`.
pub(crate) fn commit(output: &Output, folder: &File, name: &[u8]) -> Result<(), StoreError> {
    let is_prepared = |area: Area| matches!(sys::stat(folder, area.name()), Ok(Some(_)));
    // A record of the other kind would hide this one, or outlive it.
    if is_prepared(Area::Catalogs) {
        output.remove(Area::Manifests, name)?;
    } else if is_prepared(Area::Manifests) {
        output.remove(Area::Catalogs, name).and_then(|()| output.remove(Area::Scans, name))?;
    }
    for area in AREAS.into_iter().filter(|&area| is_prepared(area)) {
        let moved = At(folder, area.name().as_bytes()).rename_over(At(&output.area(area)?, name));
        moved.cannot("keep the record of", &output.target(name))?;
    }
    Ok(())
}

fn open_part(state: &File, area: Area, name: &[u8]) -> io::Result<Option<File>> {
    match sys::open(state, [area.name().as_bytes(), b"/", name].concat(), OFlags::RDONLY) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}
