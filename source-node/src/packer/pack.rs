//! The blocks that a source has packed, and the blocking work of making and reading them.

use std::{
    ops::Range,
    sync::{Arc, PoisonError, RwLock},
};

use ratecast_content::{Catalog, Outline, Packed, Row, Span};
use ratecast_wire::{Manifest, RangeSet, blocks::BlockIndex};

use crate::{Blocks, DiskError};

/// The tree that a source sends. Calls block.
pub trait Files: Send + Sync {
    /// The tree's entries.
    fn outline(&self) -> Arc<Outline>;
    /// Reads on, and returns the next spans of the catalog.
    fn next_spans(&self) -> Result<Vec<Span>, DiskError>;
    /// Appends a part of the stream to `buffer`, unchecked.
    fn read(&self, stream: Range<u64>, buffer: &mut Vec<u8>) -> Result<(), DiskError>;
    /// The error that names the file at this place in the stream as changed.
    fn changed(&self, stream_offset: u64) -> DiskError;
    /// Keeps a compressed block and returns where, or `None` if there is no room for it. Calls never overlap.
    fn spool(&self, frame: &[u8]) -> Option<u64>;
    /// Appends `len` bytes that were spooled at `place` to `buffer`.
    fn unspool(&self, place: u64, len: usize, buffer: &mut Vec<u8>) -> Result<(), DiskError>;
    /// Hashes the whole tree for a plain transfer, unless `proceed` says to stop.
    fn plain(
        &self,
        proceed: &(dyn Fn() -> bool + Sync),
    ) -> Result<(Arc<Manifest>, Arc<dyn Blocks>), DiskError>;
}

/// A pack as its source has it. Compressed blocks are spooled, and the others are read from the files again.
pub(super) struct Pack {
    files: Arc<dyn Files>,
    catalog: Catalog,
    /// Each block's row, and where it is spooled.
    blocks: RwLock<Vec<(Row, Option<u64>)>>,
}

impl Pack {
    pub(super) fn new(files: Arc<dyn Files>) -> Self {
        Self { catalog: Catalog::new(files.outline()), files, blocks: RwLock::default() }
    }

    pub(super) fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    /// Adds the next spans to the catalog, and returns them.
    pub(super) fn scan(&self) -> Result<Vec<Span>, DiskError> {
        let spans = self.files.next_spans()?;
        match self.catalog.append(&spans) {
            Ok(known) if !known.is_empty() => Ok(spans),
            _ => Err(self.files.changed(self.catalog.known())),
        }
    }

    /// Whether to make a block of `chunks` now. Too few for a whole block wait, if there are more to come.
    pub(super) fn is_worth_a_block(&self, chunks: &RangeSet, more_to_come: bool) -> bool {
        let least = if more_to_come { self.catalog.outline().geometry().full_block_len() as u64 } else { 1 };
        let mut lens = chunks.ranges().iter().cloned().flatten().map(|chunk| self.catalog.chunk(chunk).0.len);
        lens.try_fold(0, |sum, len| Some(sum + u64::from(len)).filter(|&sum| sum < least)).is_none()
    }

    /// Makes a block of the first chunks of `queue`, takes them out of it, and returns the block's row and the
    /// bytes in its chunks. `buffer` is scratch space.
    pub(super) fn add_block(
        &self,
        queue: &mut RangeSet,
        may_compress: bool,
        buffer: &mut Vec<u8>,
    ) -> Result<(Row, usize), DiskError> {
        let read = |chunks, buffer: &mut Vec<u8>| self.read_chunks(chunks, buffer);
        let Packed { row, frame, expanded } =
            ratecast_content::pack(&self.catalog, queue.ranges(), may_compress, buffer, read)?;
        let mut place = None;
        if let Some(frame) = frame {
            self.check_chunks(&row, buffer)?;
            place = self.files.spool(&frame);
            if place.is_none() {
                return self.add_block(queue, false, buffer);
            }
        }
        queue.remove(0..row.chunks.last().map_or(0, |last| last.end));
        self.blocks.write().unwrap_or_else(PoisonError::into_inner).push((row.clone(), place));
        Ok((row, expanded))
    }

    fn read_chunks(&self, chunks: Range<u32>, buffer: &mut Vec<u8>) -> Result<(), DiskError> {
        self.catalog.locate(chunks).into_iter().try_for_each(|part| self.files.read(part, buffer))
    }

    fn check_chunks(&self, row: &Row, data: &[u8]) -> Result<(), DiskError> {
        let wrong = row.first_mismatch(&self.catalog, data);
        wrong.map_or(Ok(()), |chunk| Err(self.files.changed(self.catalog.chunk(chunk).1)))
    }
}

impl Blocks for Pack {
    fn read_block(&self, block: BlockIndex, mut buffer: Vec<u8>) -> Result<Vec<u8>, DiskError> {
        let (row, place) =
            self.blocks.read().unwrap_or_else(PoisonError::into_inner)[block.0 as usize].clone();
        let Some(place) = place else {
            row.chunks.iter().try_for_each(|chunks| self.read_chunks(chunks.clone(), &mut buffer))?;
            return self.check_chunks(&row, &buffer).map(|()| buffer);
        };
        self.files.unspool(place, row.len as usize, &mut buffer)?;
        match row.matches(&self.catalog, &buffer) {
            true => Ok(buffer),
            false => {
                Err(DiskError::Damaged("the temporary file of compressed data was damaged on disk".into()))
            }
        }
    }
}
