//! Checks a published copy against the manifest kept beside it.

use std::{
    collections::BTreeSet,
    fs::File,
    path::{Path, PathBuf},
    sync::atomic::{AtomicU32, Ordering},
};

use ratecast_proto::{ContentId, Manifest};

use crate::{
    Change, Difference, StoreError,
    compare::compare,
    error::Context,
    kept, parallel, sys,
    tree::{self, Tree},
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

/// Reads a received file or folder again, and lists how it differs from the manifest it arrived with.
///
/// This takes no lock and changes nothing, so it can run beside a peer.
pub fn verify(path: &Path) -> Result<Verdict, StoreError> {
    let (parent, name) = sys::split(path)?;
    let Some(manifest) = kept::load(&parent, &name)? else {
        path.symlink_metadata().cannot("read", path)?;
        return Err(StoreError::NoManifest { path: path.into() });
    };
    let listing = manifest.listing();
    let mut differences = Vec::new();
    let tree = compare(File::open(&parent).cannot("read", &parent)?, path, listing, |difference| {
        differences.push(difference);
        Ok(())
    })?;
    if let Some(tree) = tree {
        let explained: BTreeSet<PathBuf> = differences
            .iter()
            .filter(|difference| !matches!(difference.change, Change::Mode { .. }))
            .map(|difference| difference.path.clone())
            .collect();
        let changed = changed_files(&tree, &manifest)?
            .into_iter()
            .map(|(entry, change)| Difference::new(listing, &listing.path(entry), change));
        differences
            .extend(changed.filter(|file| !file.path.ancestors().any(|above| explained.contains(above))));
    }
    differences.sort_by(|a, b| a.path.cmp(&b.path));
    Ok(Verdict { id: manifest.id(), bytes: listing.size(), entries: listing.count().into(), differences })
}

/// The files to blame for the blocks that fail their hashes, once each.
fn changed_files(tree: &Tree, manifest: &Manifest) -> Result<Vec<(u32, Change)>, StoreError> {
    let (listing, geometry) = (manifest.listing(), manifest.geometry());
    // Each ends at 0 if the file's pieces in shared blocks are intact.
    let residues: Vec<_> =
        (0..listing.count()).map(|entry| AtomicU32::new(manifest.fingerprint(entry))).collect();
    let bad_blocks = parallel::all_blocks(geometry, |block, buffer| {
        let mut unreadable = Vec::new();
        buffer.reserve_exact(geometry.block_len(block));
        for piece in listing.pieces(geometry.block_range(block)) {
            let start = buffer.len();
            match tree.read_piece(listing, piece, buffer) {
                Ok(()) => {
                    let fingerprint = tree::fingerprint(geometry, block, &buffer[start..]);
                    residues[piece.entry as usize].fetch_xor(fingerprint, Ordering::Relaxed);
                }
                Err(StoreError::Io { cause, .. }) => {
                    unreadable.push((piece.entry, Change::Unreadable(cause.to_string())));
                }
                Err(other) => return Err(other),
            }
        }
        Ok((!manifest.check_block(block, buffer)).then_some((block, unreadable)))
    })?;

    let mut changed = Vec::new();
    for (block, unreadable) in bad_blocks {
        let mut suspects: Vec<_> =
            listing.pieces(geometry.block_range(block)).map(|piece| piece.entry).collect();
        let has_residue = |entry: &u32| residues[*entry as usize].load(Ordering::Relaxed) != 0;
        // When nothing singles a file out, none in the block can be vouched for.
        if !unreadable.is_empty() || suspects.iter().any(has_residue) {
            suspects.retain(has_residue);
        }
        changed.extend(unreadable);
        changed.extend(suspects.into_iter().map(|entry| (entry, Change::Content)));
    }
    changed.sort_by_key(|(entry, change)| (*entry, *change == Change::Content));
    changed.dedup_by_key(|(entry, _)| *entry);
    Ok(changed)
}
