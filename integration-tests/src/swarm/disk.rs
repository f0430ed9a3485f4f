//! Disks in memory. A written block is compared with the original and then only noted, so hundreds of peers fit.

use std::{
    collections::BTreeMap,
    path::PathBuf,
    sync::{Arc, Mutex},
};

use bytes::Bytes;
use ratecast_peer_node::{Cancellation, Disk, Download};
use ratecast_source_node::{Blocks, DiskError};
use ratecast_store::{Resumed, SavedRun};
use ratecast_wire::{ContentId, Geometry, Manifest, RangeSet, blocks::BlockIndex};

/// A file of random bytes.
pub struct File {
    /// Its manifest.
    pub manifest: Arc<Manifest>,
    data: Vec<u8>,
}

impl File {
    /// A file with the geometry that a real one of its size gets.
    pub fn new(name: &str, size: u64) -> Arc<Self> {
        Self::with_geometry(name, Geometry::for_size(size).unwrap())
    }

    /// A file with a chosen geometry, so that a small one can have many blocks.
    pub fn with_geometry(name: &str, geometry: Geometry) -> Arc<Self> {
        let mut data = vec![0; geometry.size() as usize];
        blake3::Hasher::new().update(name.as_bytes()).finalize_xof().fill(&mut data);
        Arc::new(Self {
            manifest: Arc::new(Manifest::of_bytes(name.as_bytes(), &data, geometry).unwrap()),
            data,
        })
    }

    fn block(&self, block: u32) -> &[u8] {
        let range = self.manifest.geometry().block_range(block);
        &self.data[range.start as usize..range.end as usize]
    }
}

impl Blocks for File {
    fn read_block(&self, BlockIndex(block): BlockIndex, _: Vec<u8>) -> Result<Vec<u8>, DiskError> {
        Ok(self.block(block).into())
    }
}

/// One host's disk, which outlives its processes.
#[derive(Default)]
pub(super) struct MemoryDisk(Mutex<BTreeMap<ContentId, Arc<Copy>>>);

struct Copy {
    file: Arc<File>,
    state: Mutex<CopyState>,
}

#[derive(Default)]
struct CopyState {
    written: RangeSet,
    runs: BTreeMap<SavedRun, Bytes>,
    published: bool,
}

impl MemoryDisk {
    /// Gives it the original to hold downloads against.
    pub(super) fn expect(&self, file: &Arc<File>) {
        let copy = || Arc::new(Copy { file: file.clone(), state: Mutex::default() });
        self.0.lock().unwrap().entry(file.manifest.id()).or_insert_with(copy);
    }

    pub(super) fn is_published(&self, file: &File) -> bool {
        self.0.lock().unwrap()[&file.manifest.id()].state.lock().unwrap().published
    }

    pub(super) fn has_block(&self, content: ContentId, block: u32) -> bool {
        self.0.lock().unwrap()[&content].state.lock().unwrap().written.contains(block)
    }
}

impl Disk for MemoryDisk {
    fn begin(
        &self,
        manifest: Arc<Manifest>,
        _: ratecast_wire::control::Duty,
        _: Cancellation,
    ) -> Result<(Arc<dyn Download>, Resumed), DiskError> {
        let copy = self.0.lock().unwrap()[&manifest.id()].clone();
        let state = copy.state.lock().unwrap();
        let blocks = state.written.ranges().iter().cloned().flatten().collect();
        let resumed =
            Resumed { published: state.published, blocks, runs: state.runs.keys().copied().collect() };
        drop(state);
        Ok((copy, resumed))
    }
}

impl Blocks for Copy {
    fn read_block(&self, BlockIndex(block): BlockIndex, buffer: Vec<u8>) -> Result<Vec<u8>, DiskError> {
        assert!(
            self.state.lock().unwrap().written.contains(block),
            "block {block} was read before it was written"
        );
        self.file.read_block(BlockIndex(block), buffer)
    }
}

impl Download for Copy {
    fn check_block(&self, block: BlockIndex, data: &[u8]) -> bool {
        self.file.manifest.check_block(block.0, data)
    }

    fn write_block(&self, BlockIndex(block): BlockIndex, data: &[u8]) -> Result<(), DiskError> {
        assert!(data == self.file.block(block), "a wrong block {block} was kept");
        self.forget_block(BlockIndex(block))?;
        self.state.lock().unwrap().written.set(block, true);
        Ok(())
    }

    fn save_runs(&self, runs: &[(SavedRun, Bytes)]) -> Result<(), DiskError> {
        let mut state = self.state.lock().unwrap();
        for (run, data) in runs {
            assert!(!state.written.contains(run.block), "symbols were saved over block {}", run.block);
            assert!(run.slot + run.count <= self.file.manifest.geometry().symbols(run.block));
            let before_end = of_block(run.block).start..SavedRun {
                slot: run.slot + run.count,
                ..of_block(run.block).start
            };
            while let Some((&old, _)) = state
                .runs
                .range(before_end.clone())
                .next_back()
                .filter(|(old, _)| run.slot < old.slot + old.count)
            {
                state.runs.remove(&old);
            }
            state.runs.insert(*run, data.clone());
        }
        Ok(())
    }

    fn load_run(&self, run: &SavedRun) -> Result<Vec<u8>, DiskError> {
        // A node may have stopped relaying the run since it was saved.
        let runs = &self.state.lock().unwrap().runs;
        Ok(runs.get(run).unwrap_or_else(|| &runs[&SavedRun { first_hand: true, ..*run }]).to_vec())
    }

    fn forget_block(&self, BlockIndex(block): BlockIndex) -> Result<(), DiskError> {
        let mut state = self.state.lock().unwrap();
        state.runs.extract_if(of_block(block), |_, _| true).for_each(drop);
        state.written.set(block, false);
        Ok(())
    }

    fn publish(&self) -> Result<PathBuf, DiskError> {
        let mut state = self.state.lock().unwrap();
        assert_eq!(
            state.written.len(),
            self.file.manifest.geometry().blocks(),
            "a copy was published with blocks missing"
        );
        state.published = true;
        Ok(PathBuf::new())
    }

    fn discard(&self) -> Result<(), DiskError> {
        let mut state = self.state.lock().unwrap();
        if !state.published {
            *state = CopyState::default();
        }
        Ok(())
    }
}

fn of_block(block: u32) -> std::ops::Range<SavedRun> {
    let first = |block| SavedRun { block, slot: 0, first_id: 0, count: 0, first_hand: false };
    first(block)..first(block + 1)
}
