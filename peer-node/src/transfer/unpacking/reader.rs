//! Reads a source's log at a peer: it builds the catalog, finds what the disk lacks, and learns the pack's blocks.

use std::sync::Arc;

use bytes::Bytes;
use ratecast_content::{
    Catalog, ContentError, OutlineReader, Row, Span,
    log::{self, Record},
};
use ratecast_store::Resumed;
use ratecast_wire::{RangeSet, control::Content};

use super::blocks::PackBlocks;
use crate::{AssemblyOptions, Disk, job::Failure};

/// Calls block, so it moves into a job for each batch of pieces.
pub(crate) struct Reader {
    disk: Arc<dyn Disk>,
    content: Content,
    options: AssemblyOptions,
    outline: OutlineReader,
    /// Present once the outline is whole.
    blocks: Option<Arc<PackBlocks>>,
    /// The chunks that the peer lacks and that are in no block yet.
    unpacked: RangeSet,
    /// The chunks that are in a block. None is in two, which bounds the memory that rows take.
    packed: RangeSet,
    totals: Totals,
}

/// What a batch of pieces has brought.
#[derive(Debug, Default)]
pub(crate) struct News {
    /// Each new block's length, and whether the peer needs it.
    pub(super) blocks: Vec<(usize, bool)>,
    /// What the peer already has of those blocks.
    pub(super) resumed: Resumed,
}

/// Byte counts, as far as the log has been read.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Totals {
    /// The part of the stream whose spans are known, and the rest.
    known: u64,
    unknown: u64,
    /// Chunks that the disk had.
    pub(super) reused: u64,
    /// Chunks that it lacked, and those of them that are in no block yet.
    lacked: u64,
    unpacked: u64,
    /// The blocks that hold the others, and all the chunks in those blocks.
    pub(super) needed: u64,
    needed_expanded: u64,
}

impl Totals {
    /// The bytes of blocks that the peer will have needed in the end, if the rest is like what it has seen.
    pub(super) fn estimate(&self) -> u64 {
        let share = |part: u64, whole: u64| if whole == 0 { 1.0 } else { part as f64 / whole as f64 };
        let to_pack = self.unpacked as f64 + self.unknown as f64 * share(self.lacked, self.known);
        self.needed + (to_pack * share(self.needed, self.needed_expanded)).ceil() as u64
    }

    /// Whether every block that the peer needs is known.
    pub(super) fn is_final(&self) -> bool {
        self.unknown == 0 && self.unpacked == 0
    }

    pub(super) fn lacks_any(&self) -> bool {
        self.lacked > 0
    }
}

impl Reader {
    pub(super) fn new(disk: Arc<dyn Disk>, content: Content, options: AssemblyOptions) -> Self {
        let totals = Totals { unknown: content.size, ..Totals::default() };
        let (outline, unpacked, packed) = Default::default();
        Self { disk, content, options, outline, blocks: None, unpacked, packed, totals }
    }

    pub(super) fn blocks(&self) -> Option<&Arc<PackBlocks>> {
        self.blocks.as_ref()
    }

    pub(super) fn unpacked(&self) -> &RangeSet {
        &self.unpacked
    }

    pub(super) fn totals(&self) -> Totals {
        self.totals
    }

    /// Reads the next pieces, whose signatures have been checked.
    pub(super) fn read(&mut self, pieces: &[Bytes]) -> Result<News, Failure> {
        let mut news = News::default();
        for piece in pieces {
            match (log::open(piece)?, self.blocks.clone()) {
                (Record::Outline { part, last, checksum }, None) => {
                    self.outline.push(&part)?;
                    if last {
                        self.assemble(checksum)?;
                    }
                }
                (Record::Spans(spans), Some(blocks)) => self.absorb(&blocks, &spans)?,
                (Record::Rows(rows), Some(blocks)) => {
                    rows.into_iter().try_for_each(|row| self.add_row(&blocks, row, &mut news))?
                }
                _ => return Err(ContentError::Invalid("its parts are out of order").into()),
            }
        }
        Ok(news)
    }

    fn assemble(&mut self, checksum: bool) -> Result<(), Failure> {
        let outline = std::mem::take(&mut self.outline).finish()?;
        let Content { id, name, size, .. } = &self.content;
        if (outline.id(), outline.name(), outline.listing().size()) != (*id, name, *size) {
            return Err(ContentError::Invalid("it is not what the source announced").into());
        }
        let catalog = Arc::new(Catalog::new(Arc::new(outline)));
        let options = AssemblyOptions { checksum, ..self.options };
        let assembly = self.disk.assemble(catalog.clone(), options)?;
        self.blocks = Some(Arc::new(PackBlocks::new(catalog, assembly, options.relay_only)));
        Ok(())
    }

    fn absorb(&mut self, blocks: &PackBlocks, spans: &[Span]) -> Result<(), Failure> {
        let (catalog, totals) = (blocks.catalog(), &mut self.totals);
        let first = catalog.chunk_count();
        let stream = catalog.append(spans)?;
        let expected = self.content.packing.and_then(|packing| packing.expected);
        if catalog.id().zip(expected).is_some_and(|(id, expected)| id != expected) {
            return Err(ContentError::Invalid("it is not the version that the fleet keeps").into());
        }
        (totals.known, totals.unknown) = (stream.end, self.content.size - stream.end);
        totals.reused += catalog.bytes_in(first..catalog.chunk_count());
        for chunks in blocks.absorb(stream)?.ranges() {
            let bytes = catalog.bytes_in(chunks.clone());
            totals.reused -= bytes;
            totals.lacked += bytes;
            totals.unpacked += bytes;
            self.unpacked.insert(chunks.clone());
        }
        Ok(())
    }

    fn add_row(&mut self, blocks: &PackBlocks, row: Row, news: &mut News) -> Result<(), Failure> {
        let (catalog, totals) = (blocks.catalog(), &mut self.totals);
        row.check(catalog)?;
        for range in &row.chunks {
            if self.packed.first_from(range.start).is_some_and(|chunk| chunk < range.end) {
                return Err(ContentError::Invalid("a chunk is in two blocks").into());
            }
            self.packed.insert(range.clone());
        }
        let expanded = row.expanded_len(catalog) as u64;
        let held = row.chunks.iter().flat_map(|range| self.unpacked.gaps(range.clone()));
        let lacked = expanded - held.map(|chunks| catalog.bytes_in(chunks)).sum::<u64>();
        if lacked > 0 {
            row.chunks.iter().for_each(|range| self.unpacked.remove(range.clone()));
            totals.unpacked -= lacked;
            totals.needed += u64::from(row.len);
            totals.needed_expanded += expanded;
        }
        news.blocks.push((row.len as usize, lacked > 0));
        Ok(blocks.add(row, lacked > 0, &mut news.resumed)?)
    }
}
