//! The copies that ratecast has delivered to an output folder: listing, checking, serving and deleting them.

use std::collections::BTreeSet;

use ratecast_proto::{
    ContentId,
    manifest::{Kind, STATE_FOLDER},
};

use super::{Area, ChunkedCopy, DeliveredCopy, Output, OutputDir, PlainCopy, Turn};
use crate::{
    Change, Difference, StoreError,
    compare::Expected,
    error::Context,
    publish,
    record::{self, Contents, Delivered, Record},
    sys, target,
    tree::{Access, Tree},
};

impl OutputDir {
    /// The name and version of each delivered copy whose name is still taken, in the order of names.
    ///
    /// Nothing inside a copy is looked at, so this is quick whatever their sizes.
    pub fn copies(&self) -> Result<Vec<(Vec<u8>, ContentId)>, StoreError> {
        // Only a transfer is a reason to make a folder anew that somebody has taken away.
        if !self.state_path.is_dir() {
            return Ok(Vec::new());
        }
        let (output, mut copies) = (self.current()?, Vec::new());
        let recorded = [output.list(Area::Manifests)?, output.list(Area::Catalogs)?];
        for name in BTreeSet::from_iter(recorded.into_iter().flatten()) {
            if sys::stat(&output.folder, &name).cannot("read", &output.target(&name))?.is_some() {
                let id = record::load_id(output.state(), &name).cannot("read", &self.state_path)?;
                copies.extend(id.map(|id| (name.into_vec(), id)));
            }
        }
        Ok(copies)
    }

    /// Returns true if `name` is a copy that ratecast delivered and nobody has changed, and false if it is free.
    ///
    /// Anything else is [`StoreError::Edited`] or [`StoreError::NotDelivered`]. Only files that have been touched since
    /// they arrived are read.
    pub fn check_untouched(&self, name: &[u8]) -> Result<bool, StoreError> {
        let output = self.current()?;
        let turn = output.turn(name)?;
        Ok(untouched(&output, &turn, name, Excluded::Ignore)?.is_some())
    }

    /// Opens the copy of `name`, if it is the version `content` and nobody has changed it.
    pub fn open_copy(&self, name: &[u8], content: ContentId) -> Result<DeliveredCopy, StoreError> {
        let output = self.current()?;
        let (turn, path) = (output.turn(name)?, output.target(name));
        let delivered = untouched(&output, &turn, name, Excluded::Ignore)?;
        let Some(delivered) = delivered.filter(|delivered| delivered.contents().id() == content) else {
            return Err(StoreError::Unsuitable { path, reason: "that version of it is not here" });
        };
        let tree = Tree::open(&output.folder, name, delivered.listing(), Access::Read, &path)?;
        match delivered.contents() {
            Contents::Manifest(manifest) => Ok(DeliveredCopy::Plain(PlainCopy::new(manifest.clone(), tree))),
            Contents::Saved { outline, .. } => {
                let scan = record::open_scan(output.state(), name).ok_or(StoreError::NoManifest { path })?;
                let state = self.state_path.clone();
                Ok(DeliveredCopy::Chunked(ChunkedCopy::new(content, outline.clone(), scan, tree, state)))
            }
            Contents::Catalog { .. } => Err(tree.misuse("a record that was loaded has a whole catalog")),
        }
    }

    /// Deletes the copy of `name` and its record, if it holds nothing but what ratecast delivered.
    pub fn delete_copy(&self, name: &[u8]) -> Result<(), StoreError> {
        let output = self.current()?;
        let turn = output.turn(name)?;
        if let Some(delivered) = untouched(&output, &turn, name, Excluded::Count)? {
            target::check_replaceable(&output, name)?;
            if let Some(set_aside) = publish::retract(&output, &turn, name, &delivered)? {
                tracing::warn!("{set_aside}");
            }
        }
        record::AREAS.into_iter().rev().try_for_each(|area| output.remove(area, name))
    }
}

/// What to make of the peer's own files under paths that the sender left out.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Excluded {
    Ignore,
    Count,
}

/// The confirmed record of `name`, or `None` if nothing has that name.
fn untouched(
    output: &Output,
    _: &Turn<'_>,
    name: &[u8],
    excluded: Excluded,
) -> Result<Option<Delivered>, StoreError> {
    let path = output.target(name);
    // The name comes from the coordinator, and no manifest has vetted it.
    if name.contains(&b'/') || [&b""[..], b".", b"..", STATE_FOLDER.as_bytes()].contains(&name) {
        return Err(StoreError::NotDelivered { path });
    }
    if sys::stat(&output.folder, name).cannot("read", &path)?.is_none() {
        return Ok(None);
    }
    let Some(record) = Record::load(output.state(), name).cannot("read the record of", &path)? else {
        return Err(StoreError::NotDelivered { path });
    };
    let edited = |difference| StoreError::Edited { path: path.clone(), difference };
    let excludes = if excluded == Excluded::Ignore { record.contents.excludes() } else { &[] };
    let expected = Expected { listing: record.contents.listing(), excludes, stamps: &record.stamps };
    expected.compare(&output.folder, &path, |difference| Err(edited(difference)))?;

    let delivered = record.confirm(&output.folder, &path);
    let listing = delivered.listing();
    let changed = listing
        .entries()
        .find(|(number, entry)| matches!(entry.kind, Kind::File { .. }) && !delivered.is_confirmed(*number));
    match changed.map(|(number, _)| Difference::new(listing, &listing.path(number), Change::Content)) {
        Some(difference) => Err(edited(difference)),
        None => Ok(Some(delivered)),
    }
}
