//! A pack's blocks at a peer. It turns the exchange's calls about blocks into calls about chunks.

use std::{
    ops::Range,
    path::PathBuf,
    sync::{
        Arc, Mutex, MutexGuard, PoisonError, RwLock,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use bytes::Bytes;
use ratecast_content::{Catalog, Row};
use ratecast_source_node::{Blocks, DiskError};
use ratecast_store::{Resumed, SavedRun};
use ratecast_wire::{RangeSet, blocks::BlockIndex};

use crate::{Assembly, Download};

/// Every minter of a block needs the very same bytes, and compressors differ. So a compressed block is kept as it
/// came. Any other is read back from the chunks in the copy, and takes no space of its own.
pub(super) struct PackBlocks {
    catalog: Arc<Catalog>,
    assembly: Arc<dyn Assembly>,
    /// Whether chunks go into a copy: the peer is more than a relay, and has not published yet.
    assembling: AtomicBool,
    blocks: RwLock<Vec<Arc<Block>>>,
    /// The chunks that are not in the copy yet.
    lacking: Mutex<RangeSet>,
}

struct Block {
    row: Row,
    /// Whether the peer lacked any of its chunks.
    needed: bool,
    /// Whether it is kept as it came.
    kept: AtomicBool,
}

impl PackBlocks {
    pub(super) fn new(catalog: Arc<Catalog>, assembly: Arc<dyn Assembly>, relay_only: bool) -> Self {
        let assembling = AtomicBool::new(!relay_only);
        Self { catalog, assembly, assembling, blocks: RwLock::default(), lacking: Mutex::default() }
    }

    pub(super) fn catalog(&self) -> &Arc<Catalog> {
        &self.catalog
    }

    pub(super) fn assembly(&self) -> &Arc<dyn Assembly> {
        &self.assembly
    }

    /// Takes what the disk already has of a newly known part of the stream, and returns the chunks that it lacks.
    pub(super) fn absorb(&self, stream: Range<u64>) -> Result<RangeSet, DiskError> {
        let lacks = self.assembly.absorb(stream)?;
        self.lack(lacks.ranges());
        Ok(lacks)
    }

    /// Appends a block, and adds what the peer already has of it to `resumed`.
    pub(super) fn add(&self, row: Row, needed: bool, resumed: &mut Resumed) -> Result<(), DiskError> {
        let mut blocks = self.blocks.write().unwrap_or_else(PoisonError::into_inner);
        let index = BlockIndex(blocks.len() as u32);
        let (kept, runs) = self.assembly.saved(index);
        let mut held = kept || (!needed && row.compressed.is_none());
        blocks.push(Arc::new(Block { row, needed, kept: kept.into() }));
        drop(blocks);
        // An earlier attempt kept the block without unpacking it, as a relay does.
        if kept && needed && self.assembling.load(SeqCst) {
            let data = self.read_block(index, Vec::new()).ok();
            held = data.map(|data| self.write_block(index, &data)).transpose()?.is_some();
        }
        if held {
            resumed.blocks.push(index.0)
        } else {
            resumed.runs.extend(runs)
        }
        Ok(())
    }

    fn block(&self, block: BlockIndex) -> Arc<Block> {
        self.blocks.read().unwrap_or_else(PoisonError::into_inner)[block.0 as usize].clone()
    }

    fn lacking(&self) -> MutexGuard<'_, RangeSet> {
        self.lacking.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn lack(&self, chunks: &[Range<u32>]) {
        let mut lacking = self.lacking();
        chunks.iter().for_each(|range| lacking.insert(range.clone()));
    }

    /// Writes those chunks of `row` that the copy lacks. `data` is all of its chunks, end to end.
    fn write_lacking(&self, row: &Row, mut data: &[u8]) -> Result<(), DiskError> {
        let len = |chunks: Range<u32>| self.catalog.bytes_in(chunks) as usize;
        for range in &row.chunks {
            let mut at = range.start;
            let next_lacking = |at| self.lacking().range_from(at).filter(|next| next.start < range.end);
            while let Some(chunks) = next_lacking(at).map(|next| next.start..next.end.min(range.end)) {
                let bytes;
                (bytes, data) = data[len(at..chunks.start)..].split_at(len(chunks.clone()));
                self.assembly.write_chunks(chunks.clone(), bytes)?;
                at = chunks.end;
                self.lacking().remove(chunks);
            }
            data = &data[len(at..range.end)..];
        }
        Ok(())
    }
}

impl Blocks for PackBlocks {
    fn read_block(&self, index: BlockIndex, mut buffer: Vec<u8>) -> Result<Vec<u8>, DiskError> {
        let block = self.block(index);
        let (row, kept) = (&block.row, block.kept.load(SeqCst) || block.row.compressed.is_some());
        let read = match kept {
            true => self.assembly.read_kept(index, &mut buffer),
            false => row
                .chunks
                .iter()
                .try_for_each(|chunks| self.assembly.read_chunks(chunks.clone(), &mut buffer)),
        };
        if read.is_ok() && row.matches(&self.catalog, &buffer) {
            return Ok(buffer);
        }
        if kept {
            self.assembly.forget(index)?;
        } else if block.needed {
            self.lack(&row.chunks);
        }
        let name = ratecast_wire::text::printable(self.catalog.outline().name());
        read.and(Err(DiskError::Damaged(format!("data of {name} was changed or damaged on disk"))))
    }
}

impl Download for PackBlocks {
    fn check_block(&self, block: BlockIndex, data: &[u8]) -> bool {
        self.block(block).row.matches(&self.catalog, data)
    }

    fn write_block(&self, index: BlockIndex, data: &[u8]) -> Result<(), DiskError> {
        let block = self.block(index);
        let unpack = block.needed && self.assembling.load(SeqCst);
        match (unpack, block.row.compressed) {
            (true, None) => {
                self.write_lacking(&block.row, data)?;
                block.kept.store(false, SeqCst);
                return self.assembly.forget(index);
            }
            (true, Some(_)) => {
                let chunks = block.row.expand(&self.catalog, data);
                let refused =
                    |error| DiskError::Unsupported(format!("the source's data is refused: {error}"));
                self.write_lacking(&block.row, &chunks.map_err(refused)?)?;
            }
            (false, _) => {}
        }
        block.kept.store(true, SeqCst);
        match self.assembly.keep(index, data) {
            // Space is reserved for the copy alone. A block that does not fit beside it cannot be passed on for long.
            Err(DiskError::Full(_)) if unpack => self.assembly.forget(index),
            kept => kept,
        }
    }

    fn save_runs(&self, runs: &[(SavedRun, Bytes)]) -> Result<(), DiskError> {
        self.assembly.save_runs(runs)
    }

    fn load_run(&self, run: &SavedRun) -> Result<Vec<u8>, DiskError> {
        self.assembly.load_run(run)
    }

    fn forget_block(&self, block: BlockIndex) -> Result<(), DiskError> {
        self.assembly.forget(block)
    }

    fn publish(&self) -> Result<PathBuf, DiskError> {
        self.assembling.store(false, SeqCst);
        // A block was found damaged after the last one had arrived. The next attempt fetches it again.
        if !self.lacking().is_empty() {
            return Err(DiskError::Damaged("received data was changed or damaged on disk".into()));
        }
        self.assembly.publish()
    }

    fn set_aside(&self) -> Option<String> {
        self.assembly.set_aside()
    }

    fn discard(&self) -> Result<(), DiskError> {
        self.assembly.discard()
    }
}
