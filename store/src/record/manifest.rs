//! The record of a copy that arrived with a manifest: its content id, then its encoding.

use std::{
    fs::File,
    io::{self, Read, Write},
    sync::atomic::{AtomicU32, Ordering},
};

use bytes::Bytes;
use ratecast_proto::{ContentId, Manifest};

use super::Inspection;
use crate::{
    Change, StoreError,
    output::Area,
    parallel, sys,
    tree::{self, Tree},
};

const ID_LEN: usize = size_of::<ContentId>();

pub(super) fn write(folder: &File, manifest: &Manifest) -> io::Result<()> {
    let mut file = sys::create(folder, Area::Manifests.name())?;
    file.write_all(&manifest.id().0)?;
    file.write_all(manifest.encoded())
}

/// The manifest in `file`, if it is undamaged.
pub(super) fn read(file: File) -> io::Result<Option<Manifest>> {
    let len = file.metadata()?.len();
    if !(ID_LEN..=ID_LEN + Manifest::MAX_ENCODED_LEN).contains(&usize::try_from(len).unwrap_or(0)) {
        return Ok(None);
    }
    let mut bytes = Vec::with_capacity(len as usize);
    file.take(len).read_to_end(&mut bytes)?;
    let mut id = Bytes::from(bytes);
    let manifest = Manifest::decode(id.split_off(ID_LEN.min(id.len()))).ok();
    Ok(manifest.filter(|manifest| manifest.id().0 == *id))
}

/// The wanted files to blame for the blocks that fail their hashes, once each and in order.
pub(crate) fn changed_files(
    manifest: &Manifest,
    tree: &Tree,
    inspection: &Inspection<'_>,
) -> Result<Vec<(u32, Change)>, StoreError> {
    let (listing, geometry) = (manifest.listing(), manifest.geometry());
    let files_in = |block| listing.pieces(geometry.block_range(block)).map(|piece| piece.entry);
    let blocks =
        Vec::from_iter((0..geometry.blocks()).filter(|&block| files_in(block).any(inspection.wanted)));
    // Each ends at 0 if the file's pieces in shared blocks are intact.
    let residues: Vec<_> =
        (0..listing.count()).map(|entry| AtomicU32::new(manifest.fingerprint(entry))).collect();
    let bad_blocks = parallel::blocks(geometry, &blocks, |block, buffer| {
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
        let is_bad = !manifest.check_block(block, buffer);
        // A block that is all one file's leaves no doubt about whom to blame.
        let mut files = files_in(block);
        let only_file = files.next().filter(|_| is_bad && unreadable.is_empty() && files.next().is_none());
        (inspection.watch)(only_file)?;
        Ok(is_bad.then_some((block, unreadable)))
    })?;

    let mut changed = Vec::new();
    for (block, unreadable) in bad_blocks {
        let mut suspects: Vec<_> = files_in(block).collect();
        let has_residue = |entry: &u32| residues[*entry as usize].load(Ordering::Relaxed) != 0;
        // When nothing singles a file out, none in the block can be vouched for.
        if !unreadable.is_empty() || suspects.iter().any(has_residue) {
            suspects.retain(has_residue);
        }
        changed.extend(unreadable);
        changed.extend(suspects.into_iter().map(|entry| (entry, Change::Content)));
    }
    changed.retain(|&(entry, _)| (inspection.wanted)(entry));
    changed.sort_by_key(|(entry, change)| (*entry, *change == Change::Content));
    changed.dedup_by_key(|(entry, _)| *entry);
    Ok(changed)
}
