//! The memory disks' side of packed transfers: a file as a source's tree, and a peer's copy of it by chunks.

use std::{
    collections::BTreeMap,
    ops::{ControlFlow, Range},
    path::PathBuf,
    sync::{Arc, Mutex, MutexGuard},
};

use bytes::Bytes;
use ratecast_content::{
    Catalog, Compression, Filling, Outline, OutlineBuilder, Row, Span, cut,
    log::{self, Log, Record},
};
use ratecast_peer_node::{Assembly, AssemblyOptions};
use ratecast_source_node::{Blocks, DiskError, Files};
use ratecast_store::SavedRun;
use ratecast_wire::{Manifest, RangeSet, blocks::BlockIndex};

use super::{File, disk::SavedRuns};

/// A scan brings this many spans, so that even a small file's log grows while data flows.
const SPANS_A_SCAN: usize = 24;

/// How a [`File`] is sent in a packed transfer.
pub(super) struct Chunked {
    pub(super) catalog: Catalog,
    pub(super) compression: Compression,
    /// For each place among the hosts, in turn, the percentage of the chunks that its disk has at the start.
    old_versions: Vec<u64>,
}

impl Chunked {
    pub(super) fn new(
        manifest: &Manifest,
        data: &[u8],
        compression: Compression,
        old_versions: &[u64],
    ) -> Self {
        let mut builder = OutlineBuilder::default();
        builder.push(&manifest.listing().root(), None, None).unwrap();
        let catalog = Catalog::new(Arc::new(builder.finish(Vec::new()).unwrap()));
        let size = catalog.outline().chunk_size();
        for stretch in size.stretches(data.len() as u64) {
            let append = |span| catalog.append(&[span]).map(|_| ControlFlow::Continue(())).unwrap();
            assert!(cut(size, data, stretch, &mut Vec::new(), append).unwrap().is_continue());
        }
        Self { catalog, compression, old_versions: old_versions.into() }
    }

    /// The chunks that the host at `place` starts with. Hosts with equal percentages have the same ones.
    fn old_chunks(&self, place: usize) -> RangeSet {
        let percent = self.old_versions[place % self.old_versions.len()];
        let (mut rng, mut held) = (fastrand::Rng::with_seed(percent), RangeSet::default());
        (0..self.catalog.chunk_count()).for_each(|chunk| held.set(chunk, rng.u64(..100) < percent));
        held
    }
}

/// A file as one process of the source reads it.
pub(super) struct MemoryFiles {
    file: Arc<File>,
    scanned: Mutex<u64>,
    spool: Mutex<Vec<u8>>,
}

impl MemoryFiles {
    pub(super) fn new(file: Arc<File>) -> Self {
        Self { file, scanned: Mutex::default(), spool: Mutex::default() }
    }
}

impl Files for MemoryFiles {
    fn outline(&self) -> Arc<Outline> {
        self.file.chunked().catalog.outline().clone()
    }

    fn next_spans(&self) -> Result<Vec<Span>, DiskError> {
        let mut scanned = self.scanned.lock().unwrap();
        let spans = self.file.chunked().catalog.spans(*scanned..u64::MAX).take(SPANS_A_SCAN);
        Ok(spans.map(|placed| placed.span).inspect(|span| *scanned += span.size()).collect())
    }

    fn read(&self, stream: Range<u64>, buffer: &mut Vec<u8>) -> Result<(), DiskError> {
        buffer.extend_from_slice(self.file.bytes(stream));
        Ok(())
    }

    fn changed(&self, stream_offset: u64) -> DiskError {
        panic!("the source took the file for changed at byte {stream_offset}")
    }

    fn spool(&self, frame: &[u8]) -> Option<u64> {
        let mut spool = self.spool.lock().unwrap();
        spool.extend_from_slice(frame);
        Some((spool.len() - frame.len()) as u64)
    }

    fn unspool(&self, place: u64, len: usize, buffer: &mut Vec<u8>) -> Result<(), DiskError> {
        buffer.extend_from_slice(&self.spool.lock().unwrap()[place as usize..][..len]);
        Ok(())
    }

    fn plain(&self, _: &(dyn Fn() -> bool + Sync)) -> Result<(Arc<Manifest>, Arc<dyn Blocks>), DiskError> {
        Ok((self.file.manifest.clone(), self.file.clone()))
    }
}

/// What one host's disk has of a file's chunks, and of its latest pack.
pub(super) struct ChunkCopy {
    file: Arc<File>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    held: RangeSet,
    published: bool,
    was_there: bool,
    options: Option<AssemblyOptions>,
    kept: BTreeMap<BlockIndex, Vec<u8>>,
    runs: SavedRuns,
}

impl ChunkCopy {
    pub(super) fn new(file: Arc<File>, place: usize) -> Self {
        let state = State { held: file.chunked().old_chunks(place), ..State::default() };
        Self { file, state: Mutex::new(state) }
    }

    /// Starts an attempt. What was kept of another pack goes.
    pub(super) fn assemble(&self, options: AssemblyOptions) {
        let mut state = self.state();
        if state.options.replace(options).is_none_or(|earlier| earlier.pack != options.pack) {
            (state.kept, state.runs) = Default::default();
        }
        state.was_there = state.published;
    }

    pub(super) fn is_published(&self) -> bool {
        self.state().published
    }

    pub(super) fn has_block(&self, block: u32, row: &Row) -> bool {
        let state = self.state();
        let holds = |chunks: &Range<u32>| state.held.gaps(chunks.clone()).next().is_none();
        state.kept.contains_key(&BlockIndex(block))
            || (row.compressed.is_none() && row.chunks.iter().all(holds))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    fn original(&self, chunks: Range<u32>) -> Vec<u8> {
        let parts = self.file.chunked().catalog.locate(chunks);
        parts.into_iter().map(|part| self.file.bytes(part)).collect::<Vec<_>>().concat()
    }
}

impl Assembly for ChunkCopy {
    fn starts_empty(&self) -> bool {
        self.state().held.is_empty()
    }

    fn absorb(&self, stream: Range<u64>) -> Result<RangeSet, DiskError> {
        let (state, mut lacks) = (self.state(), RangeSet::default());
        let only_relays = state.options.unwrap().relay_only;
        for placed in self.file.chunked().catalog.spans(stream) {
            if let Filling::First(chunk) = placed.filling {
                lacks.set(chunk, only_relays || !state.held.contains(chunk));
            }
        }
        Ok(lacks)
    }

    fn stop(&self) {}

    fn write_chunks(&self, chunks: Range<u32>, data: &[u8]) -> Result<(), DiskError> {
        assert!(data == self.original(chunks.clone()), "wrong chunks {chunks:?} were kept");
        let mut state = self.state();
        assert!(state.held.gaps(chunks.clone()).eq([chunks.clone()]), "held chunks {chunks:?} were written");
        state.held.insert(chunks);
        Ok(())
    }

    fn read_chunks(&self, chunks: Range<u32>, buffer: &mut Vec<u8>) -> Result<(), DiskError> {
        assert_eq!(self.state().held.gaps(chunks.clone()).next(), None, "chunks were read that are not held");
        buffer.extend(self.original(chunks));
        Ok(())
    }

    fn publish(&self) -> Result<PathBuf, DiskError> {
        let mut state = self.state();
        assert!(!state.options.unwrap().relay_only, "a relay published a copy");
        assert_eq!(state.held.len(), self.file.chunked().catalog.chunk_count(), "chunks were missing");
        state.published = true;
        Ok(PathBuf::new())
    }

    fn was_there(&self) -> bool {
        self.state().was_there
    }

    fn set_aside(&self) -> Option<String> {
        None
    }

    fn discard(&self) -> Result<(), DiskError> {
        Ok(())
    }

    fn keep(&self, block: BlockIndex, data: &[u8]) -> Result<(), DiskError> {
        self.forget(block)?;
        self.state().kept.insert(block, data.into());
        Ok(())
    }

    fn read_kept(&self, block: BlockIndex, buffer: &mut Vec<u8>) -> Result<(), DiskError> {
        // A load that was started before the pack was removed may run after it.
        let state = self.state();
        state.kept.get(&block).map(|data| buffer.extend_from_slice(data)).ok_or(DiskError::Cancelled)
    }

    fn save_runs(&self, runs: &[(SavedRun, Bytes)]) -> Result<(), DiskError> {
        self.state().runs.save(runs);
        Ok(())
    }

    fn load_run(&self, run: &SavedRun) -> Result<Vec<u8>, DiskError> {
        self.state().runs.load(run).ok_or(DiskError::Cancelled)
    }

    fn forget(&self, block: BlockIndex) -> Result<(), DiskError> {
        let mut state = self.state();
        state.kept.remove(&block);
        state.runs.forget(block.0);
        Ok(())
    }

    fn saved(&self, block: BlockIndex) -> (bool, Vec<SavedRun>) {
        let state = self.state();
        (state.kept.contains_key(&block), state.runs.all().filter(|run| run.block == block.0).collect())
    }

    fn remove_pack(&self) -> Result<(), DiskError> {
        let mut state = self.state();
        (state.kept, state.runs) = Default::default();
        Ok(())
    }
}

/// The rows of one pack, read off the bytes of its log as they leave the source.
#[derive(Default)]
pub(super) struct SeenLog {
    bytes: Vec<u8>,
    read: usize,
    pub(super) rows: Vec<Row>,
}

impl SeenLog {
    pub(super) fn see(&mut self, offset: u32, part: &[u8]) {
        self.bytes.extend(part.iter().skip(self.bytes.len() - offset as usize));
        while let Some((len, rest)) = self.bytes[self.read..].split_first_chunk::<{ Log::PREFIX_LEN }>()
            && let Some(piece) = rest.get(..u32::from_le_bytes(*len) as usize)
        {
            self.read += Log::PREFIX_LEN + piece.len();
            if let Record::Rows(rows) = log::open(piece).unwrap() {
                self.rows.extend(rows);
            }
        }
    }
}
