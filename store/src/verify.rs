//! Checks a published copy against the record kept beside it.

use std::{
    collections::BTreeSet,
    fs::File,
    io,
    path::{Path, PathBuf},
};

use ratecast_proto::{ContentId, manifest::STATE_FOLDER};

use crate::{
    Change, Difference, StoreError,
    compare::{Compared, Expected},
    error::Context,
    record::{Inspection, Record},
    sys,
};

/// The outcome of [`verify`].
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Verdict {
    /// The manifest that the copy was held against.
    pub id: ContentId,
    /// The bytes in that manifest's files.
    pub bytes: u64,
    /// The folders, files and symlinks in it, the root included.
    pub entries: u64,
    /// Everything that differs, ordered by path.
    pub differences: Vec<Difference>,
}

impl Verdict {
    /// Whether the copy is as it was received.
    pub fn is_intact(&self) -> bool {
        self.differences.is_empty()
    }
}

/// Reads a received file or folder again, and lists how it differs from what was delivered.
///
/// A file that was delivered with a mode that keeps this user out is taken to be intact if nothing has touched it.
/// This takes no lock and changes nothing, so it can run beside a peer.
pub fn verify(path: &Path) -> Result<Verdict, StoreError> {
    let (parent, name) = sys::split(path)?;
    let state_path = parent.join(STATE_FOLDER);
    let record = match File::open(&state_path).and_then(|state| Record::load(&state, &name)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => None,
        other => other.cannot("read", &state_path)?,
    };
    let Some(Record { contents, stamps }) = record else {
        path.symlink_metadata().cannot("read", path)?;
        return Err(StoreError::NoManifest { path: path.into() });
    };
    let listing = contents.listing();
    let expected = Expected { listing, excludes: contents.excludes(), stamps: &stamps };
    let mut differences = Vec::new();
    let compared = expected.compare(&File::open(&parent).cannot("read", &parent)?, path, |difference| {
        differences.push(difference);
        Ok(())
    })?;
    if let Some(Compared { tree, closed, .. }) = compared {
        let explained: BTreeSet<PathBuf> = differences
            .iter()
            .filter(|difference| !matches!(difference.change, Change::Mode { .. }))
            .map(|difference| difference.path.clone())
            .collect();
        let inspection = Inspection { wanted: &|entry| !closed[entry as usize], watch: &|_| Ok(()) };
        let changed = contents
            .changed_files(&tree, &inspection)?
            .into_iter()
            .map(|(entry, change)| Difference::new(listing, &listing.path(entry), change));
        differences
            .extend(changed.filter(|file| !file.path.ancestors().any(|above| explained.contains(above))));
    }
    differences.sort_by(|a, b| a.path.cmp(&b.path));
    Ok(Verdict { id: contents.id(), bytes: listing.size(), entries: listing.count().into(), differences })
}
