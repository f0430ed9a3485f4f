//! A source as version 1 knows it: one manifest, with the hash of every block of the stream.

use std::{
    collections::BTreeSet,
    path::Path,
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicU32, Ordering},
    },
    time::SystemTime,
};

use ratecast_content::FileData;
use ratecast_proto::Manifest;

use super::{
    Progress, Source, SourceOptions,
    origin::{Condition, Origin},
};
use crate::{StoreError, parallel, tree};

/// A file or folder that has been hashed from end to end. It holds none of its files open between calls.
#[derive(Debug)]
pub struct PlainSource {
    origin: Arc<Origin>,
    manifest: Arc<Manifest>,
}

impl PlainSource {
    /// [Opens](Source::open) `path` with no option but `excludes`, and [hashes](Source::plain) it.
    pub fn scan(path: &Path, excludes: &[String], progress: Progress<'_>) -> Result<Self, StoreError> {
        let options = SourceOptions { excludes: excludes.into(), ..SourceOptions::default() };
        Source::open(path, &options, progress)?.plain(progress)
    }

    pub(super) fn hash(origin: Arc<Origin>, progress: Progress<'_>) -> Result<Self, StoreError> {
        let (listing, geometry) = (origin.outline().listing(), origin.outline().geometry());
        let reader = origin.reader()?;
        let fingerprints: Vec<_> = (0..listing.count()).map(|_| AtomicU32::new(0)).collect();
        let (hashed, grown) = (Mutex::new(0), Mutex::new(BTreeSet::new()));
        let hashes = parallel::all_blocks(geometry, |block, buffer| {
            buffer.reserve_exact(geometry.block_len(block));
            for piece in listing.pieces(geometry.block_range(block)) {
                let (start, read_at) = (buffer.len(), SystemTime::now());
                // Checking after the read keeps two versions of one file from sharing a manifest.
                let condition = reader.with_file(piece.entry, |file| {
                    file.read(piece.offset, piece.len, buffer)?;
                    file.condition(read_at)
                })?;
                match condition {
                    Condition::Unchanged(_) => {}
                    Condition::Grown => {
                        _ = grown.lock().unwrap_or_else(PoisonError::into_inner).insert(piece.entry)
                    }
                    Condition::Changed => return Err(origin.changed(piece.entry)),
                }
                let fingerprint = tree::fingerprint(geometry, block, &buffer[start..]);
                fingerprints[piece.entry as usize].fetch_xor(fingerprint, Ordering::Relaxed);
            }
            let hash = Manifest::hash_block(buffer);
            // The lock is held through the call, so that the figures never go back.
            let mut hashed = hashed.lock().unwrap_or_else(PoisonError::into_inner);
            *hashed += buffer.len() as u64;
            if progress(*hashed, geometry.size()) { Ok(Some(hash)) } else { Err(origin.location().aborted()) }
        })?;
        let fingerprints = fingerprints.into_iter().map(AtomicU32::into_inner);
        let manifest = Manifest::new(listing.clone(), geometry, fingerprints, &hashes)
            .map_err(|cause| StoreError::Manifest { path: origin.location().given.clone(), cause })?;
        let source = Self { origin, manifest: Arc::new(manifest) };
        source.check_grown(&grown.into_inner().unwrap_or_else(PoisonError::into_inner))?;
        Ok(source)
    }

    /// What was found. The same tree always gives the same manifest.
    pub fn manifest(&self) -> &Arc<Manifest> {
        &self.manifest
    }

    /// Reads `block` into the empty `data`, and checks its hash. The result has room to be padded to a whole symbol.
    pub fn read_block(&self, block: u32, mut data: Vec<u8>) -> Result<Vec<u8>, StoreError> {
        let (listing, geometry) = (self.manifest.listing(), self.manifest.geometry());
        if block >= geometry.blocks() {
            let path = self.origin.location().given.clone();
            return Err(StoreError::Misuse { path, reason: "the block is past the end" });
        }
        let (reader, pieces) = (self.origin.reader()?, || listing.pieces(geometry.block_range(block)));
        data.reserve_exact(geometry.symbols(block) as usize * geometry.symbol_size());
        for piece in pieces() {
            reader.with_file(piece.entry, |file| file.read(piece.offset, piece.len, &mut data))?;
        }
        if self.manifest.check_block(block, &data) {
            return Ok(data);
        }
        let changed = pieces().find(|piece| {
            let condition = || reader.with_file(piece.entry, |file| file.condition(SystemTime::now()));
            piece.len == data.len() || !matches!(condition(), Ok(Condition::Unchanged(_)))
        });
        Err(self.origin.changed(changed.map_or(0, |piece| piece.entry)))
    }

    /// Reads the files that have `grown` a second time. If their hashes hold, they were only appended to.
    fn check_grown(&self, grown: &BTreeSet<u32>) -> Result<(), StoreError> {
        if grown.is_empty() {
            return Ok(());
        }
        let (listing, geometry) = (self.manifest.listing(), self.manifest.geometry());
        parallel::all_blocks(geometry, |block, buffer| {
            if listing.pieces(geometry.block_range(block)).any(|piece| grown.contains(&piece.entry)) {
                *buffer = self.read_block(block, std::mem::take(buffer))?;
            }
            Ok::<Option<()>, StoreError>(None)
        })?;
        grown.iter().for_each(|&entry| self.origin.warn_of_growth(entry));
        Ok(())
    }
}
