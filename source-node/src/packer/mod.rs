//! Reads a tree, packs the chunks that peers ask for, and writes both into the log that peers fetch.

mod batches;
mod pack;

use std::{collections::VecDeque, ops::Range, sync::Arc};

use bytes::Bytes;
use ratecast_content::{
    Catalog, Compression, Row, Span,
    log::{Log, MAX_ROWS, Record, Signer},
};
use ratecast_wire::RangeSet;

pub use self::pack::Files;
use self::{
    batches::{Batch, Batches},
    pack::Pack,
};
use crate::{Blocks, DiskError};

/// The source's state machine for one published tree. It outlives the transfers of that tree.
///
/// One task scans and one packs, side by side. [`Self::poll_task`] hands them out.
pub struct Packer {
    pack: Arc<Pack>,
    signer: Arc<Signer>,
    checksum: bool,
    log: Log,
    /// The chunks of the catalog whose spans are in the log, and whether that is all of them.
    logged_chunks: u32,
    scanned: bool,
    scanning: bool,
    packing: bool,
    /// Chunks to pack, in groups that the same peers lack. The last groups may name chunks that are not known yet.
    groups: VecDeque<RangeSet>,
    /// The chunks that are in a group or in a block.
    taken: RangeSet,
    batches: Batches,
    block_lens: Vec<u32>,
}

/// Blocking work for a [`Packer`].
pub struct Task {
    pack: Arc<Pack>,
    work: Work,
}

enum Work {
    Outline {
        signer: Arc<Signer>,
        checksum: bool,
    },
    Scan,
    /// Packs from the start of `chunks`. If more of their group is still to be scanned, a short rest waits for it.
    Pack {
        chunks: RangeSet,
        more_to_come: bool,
        batch: Batch,
    },
}

/// The result of a [`Task`].
pub struct Product(Made);

enum Made {
    Outline(Vec<Bytes>),
    Spans { spans: Vec<Span>, chunk_count: u32, complete: bool },
    Blocks { rows: Vec<Row>, expanded: u64, batch: Batch },
}

impl Packer {
    /// A packer whose log is signed with the key that follows from the secret `seed`. With `checksum`, it asks
    /// peers to read their files again.
    pub fn new(files: Arc<dyn Files>, compression: Compression, checksum: bool, seed: &[u8; 32]) -> Self {
        let pack = Arc::new(Pack::new(files));
        Self {
            scanned: pack.catalog().is_complete(),
            pack,
            signer: Arc::new(Signer::new(seed)),
            checksum,
            log: Log::default(),
            logged_chunks: 0,
            scanning: false,
            packing: false,
            groups: VecDeque::new(),
            taken: RangeSet::default(),
            batches: Batches::new(compression),
            block_lens: Vec::new(),
        }
    }

    /// The key that peers check the log with.
    pub fn key(&self) -> [u8; 32] {
        self.signer.key()
    }

    /// The log so far.
    pub fn log(&self) -> &Log {
        &self.log
    }

    /// The catalog so far.
    pub fn catalog(&self) -> &Catalog {
        self.pack.catalog()
    }

    /// Where the blocks can be read.
    pub fn blocks(&self) -> Arc<dyn Blocks> {
        self.pack.clone()
    }

    /// The length of each block so far.
    pub fn block_lens(&self) -> &[u32] {
        &self.block_lens
    }

    /// Queues the chunks of each group that have not been asked for before.
    pub fn want(&mut self, groups: Vec<Vec<Range<u32>>>) {
        for ranges in groups {
            let mut group = RangeSet::default();
            ranges.into_iter().flat_map(|range| self.taken.gaps(range)).for_each(|gap| group.insert(gap));
            group.ranges().iter().for_each(|range| self.taken.insert(range.clone()));
            self.groups.extend((!group.is_empty()).then_some(group));
        }
    }

    /// The next work to do. Its result goes to [`Self::finish`].
    pub fn poll_task(&mut self) -> Option<Task> {
        let work = self.next_scan().or_else(|| self.next_pack())?;
        Some(Task { pack: self.pack.clone(), work })
    }

    /// Takes the result of a task. `link_waits` says whether every block so far has been handed out.
    pub fn finish(&mut self, Product(made): Product, link_waits: bool) -> Result<(), DiskError> {
        match made {
            Made::Outline(pieces) => {
                self.scanning = false;
                pieces.iter().try_for_each(|piece| self.append(piece))
            }
            Made::Spans { spans, chunk_count, complete } => {
                (self.scanning, self.logged_chunks, self.scanned) = (false, chunk_count, complete);
                self.record(&Record::Spans(spans))
            }
            Made::Blocks { rows, expanded, batch } => {
                self.packing = false;
                self.batches.finish(
                    batch,
                    expanded,
                    rows.iter().map(|row| u64::from(row.len)).sum(),
                    link_waits,
                );
                for chunks in rows.iter().flat_map(|row| &row.chunks) {
                    self.groups.front_mut().into_iter().for_each(|group| group.remove(chunks.clone()));
                }
                self.block_lens.extend(rows.iter().map(|row| row.len));
                self.record(&Record::Rows(rows))
            }
        }
    }

    fn next_scan(&mut self) -> Option<Work> {
        let work = match self.log.count() {
            _ if self.scanning => return None,
            0 => Work::Outline { signer: self.signer.clone(), checksum: self.checksum },
            _ if self.scanned => return None,
            _ => Work::Scan,
        };
        self.scanning = true;
        Some(work)
    }

    /// Moves the first group that has enough to pack to the front.
    fn next_pack(&mut self) -> Option<Work> {
        if self.packing || self.log.count() == 0 {
            return None;
        }
        let unknown = self.logged_chunks..u32::MAX;
        if self.scanned {
            self.groups.iter_mut().for_each(|group| group.remove(unknown.clone()));
        }
        self.groups.retain(|group| !group.is_empty());
        let (place, chunks, more_to_come) = self.groups.iter().enumerate().find_map(|(place, group)| {
            let mut chunks = group.clone();
            chunks.remove(unknown.clone());
            let more_to_come = chunks.len() < group.len();
            self.pack.is_worth_a_block(&chunks, more_to_come).then_some((place, chunks, more_to_come))
        })?;
        self.groups.swap(0, place);
        self.packing = true;
        Some(Work::Pack { chunks, more_to_come, batch: self.batches.next() })
    }

    fn record(&mut self, record: &Record) -> Result<(), DiskError> {
        self.append(&self.signer.seal(self.log.count(), record))
    }

    fn append(&mut self, piece: &[u8]) -> Result<(), DiskError> {
        self.log.push(piece).map_err(|error| DiskError::Unsupported(format!("cannot send it: {error}")))
    }
}

impl Task {
    /// Does the work.
    pub fn run(self) -> Result<Product, DiskError> {
        let (pack, catalog) = (&self.pack, self.pack.catalog());
        Ok(Product(match self.work {
            Work::Outline { signer, checksum } => {
                let (mut parts, mut pieces) = (catalog.outline().parts().peekable(), Vec::new());
                while let Some(part) = parts.next() {
                    let record =
                        Record::Outline { part: part.into(), last: parts.peek().is_none(), checksum };
                    pieces.push(signer.seal(pieces.len() as u32, &record));
                }
                Made::Outline(pieces)
            }
            Work::Scan => {
                let spans = pack.scan()?;
                Made::Spans { spans, chunk_count: catalog.chunk_count(), complete: catalog.is_complete() }
            }
            Work::Pack { mut chunks, more_to_come, batch } => {
                let (mut rows, mut expanded, mut buffer) = (Vec::new(), 0, Vec::new());
                while rows.len() < MAX_ROWS
                    && expanded < batch.bytes
                    && pack.is_worth_a_block(&chunks, more_to_come)
                {
                    let (row, len) = pack.add_block(&mut chunks, batch.may_compress, &mut buffer)?;
                    rows.push(row);
                    expanded += len as u64;
                }
                Made::Blocks { rows, expanded, batch }
            }
        }))
    }
}
