//! Disks in memory. A written block is compared with the original and then only noted, so hundreds of peers fit.

use std::{
    collections::BTreeMap,
    ops::Range,
    path::PathBuf,
    sync::{Arc, Mutex},
};

use bytes::Bytes;
use ratecast_content::{Catalog, Compression};
use ratecast_peer_node::{Assembly, AssemblyOptions, Cancellation, Disk, Download, Node, Tree};
use ratecast_source_node::{Blocks, DiskError};
use ratecast_store::{Resumed, SavedRun};
use ratecast_wire::{ContentId, Geometry, Manifest, RangeSet, blocks::BlockIndex, control::Terms};

use super::chunks::{ChunkCopy, Chunked, MemoryFiles};

/// A file of random bytes.
pub struct File {
    /// Its manifest.
    pub manifest: Arc<Manifest>,
    data: Vec<u8>,
    /// Present if it is published as a tree.
    chunked: Option<Chunked>,
}

impl File {
    /// A file with the geometry that a real one of its size gets.
    pub fn new(name: &str, size: u64) -> Arc<Self> {
        Self::with_geometry(name, Geometry::for_size(size).unwrap())
    }

    /// A file with a chosen geometry, so that a small one can have many blocks.
    pub fn with_geometry(name: &str, geometry: Geometry) -> Arc<Self> {
        Arc::new(Self::of(name, random_bytes(name, geometry.size()), geometry))
    }

    /// A file that is published as a tree. The first `text` bytes compress to a half.
    ///
    /// `old_versions` gives the hosts, in turn, the percentage of its chunks that their disks start with.
    pub fn packed(
        name: &str,
        size: u64,
        text: u64,
        compression: Compression,
        old_versions: &[u64],
    ) -> Arc<Self> {
        let mut data = random_bytes(name, size);
        data[..text as usize].iter_mut().for_each(|byte| *byte = b'a' + *byte % 16);
        let mut file = Self::of(name, data, Geometry::for_size(size).unwrap());
        file.chunked = Some(Chunked::new(&file.manifest, &file.data, compression, old_versions));
        Arc::new(file)
    }

    /// Has `node` publish it. `seed` stands for a new secret.
    pub(super) fn publish(self: &Arc<Self>, node: &mut Node, terms: Terms, seed: u64) {
        let Some(Chunked { compression, .. }) = self.chunked else {
            return node.publish(self.manifest.clone(), self.clone(), terms);
        };
        let (files, seed) =
            (Arc::new(MemoryFiles::new(self.clone())), blake3::hash(&seed.to_le_bytes()).into());
        node.publish_tree(Tree { files, compression, checksum: false, seed, expected: None }, terms);
    }

    pub(super) fn chunked(&self) -> &Chunked {
        self.chunked.as_ref().unwrap()
    }

    pub(super) fn bytes(&self, range: Range<u64>) -> &[u8] {
        &self.data[range.start as usize..range.end as usize]
    }

    fn of(name: &str, data: Vec<u8>, geometry: Geometry) -> Self {
        Self {
            manifest: Arc::new(Manifest::of_bytes(name.as_bytes(), &data, geometry).unwrap()),
            data,
            chunked: None,
        }
    }

    fn block(&self, block: u32) -> &[u8] {
        self.bytes(self.manifest.geometry().block_range(block))
    }
}

fn random_bytes(label: &str, len: u64) -> Vec<u8> {
    let mut data = vec![0; len as usize];
    blake3::Hasher::new().update(label.as_bytes()).finalize_xof().fill(&mut data);
    data
}

impl Blocks for File {
    fn read_block(&self, BlockIndex(block): BlockIndex, _: Vec<u8>) -> Result<Vec<u8>, DiskError> {
        Ok(self.block(block).into())
    }
}

/// One host's disk, which outlives its processes.
#[derive(Default)]
pub(super) struct MemoryDisk {
    /// By the manifest's id.
    plain: Mutex<BTreeMap<ContentId, Arc<Copy>>>,
    /// By the outline's id.
    packed: Mutex<BTreeMap<ContentId, Arc<ChunkCopy>>>,
}

struct Copy {
    file: Arc<File>,
    state: Mutex<CopyState>,
}

#[derive(Default)]
struct CopyState {
    written: RangeSet,
    runs: SavedRuns,
    published: bool,
}

impl MemoryDisk {
    /// Gives it the original to hold downloads against.
    pub(super) fn expect(&self, file: &Arc<File>, place: usize) {
        if let Some(chunked) = &file.chunked {
            let copy = || Arc::new(ChunkCopy::new(file.clone(), place));
            self.packed.lock().unwrap().entry(chunked.catalog.outline().id()).or_insert_with(copy);
        }
        let copy = || Arc::new(Copy { file: file.clone(), state: Mutex::default() });
        self.plain.lock().unwrap().entry(file.manifest.id()).or_insert_with(copy);
    }

    pub(super) fn is_published(&self, file: &File) -> bool {
        self.plain.lock().unwrap()[&file.manifest.id()].state.lock().unwrap().published
            || file
                .chunked
                .as_ref()
                .is_some_and(|chunked| self.chunks(chunked.catalog.outline().id()).is_published())
    }

    pub(super) fn chunks(&self, content: ContentId) -> Arc<ChunkCopy> {
        self.packed.lock().unwrap()[&content].clone()
    }

    pub(super) fn has_block(&self, content: ContentId, block: u32) -> bool {
        self.plain.lock().unwrap()[&content].state.lock().unwrap().written.contains(block)
    }
}

impl Disk for MemoryDisk {
    fn begin(
        &self,
        manifest: Arc<Manifest>,
        _: ratecast_wire::control::Duty,
        _: Cancellation,
    ) -> Result<(Arc<dyn Download>, Resumed), DiskError> {
        let copy = self.plain.lock().unwrap()[&manifest.id()].clone();
        let state = copy.state.lock().unwrap();
        let blocks = state.written.ranges().iter().cloned().flatten().collect();
        let resumed = Resumed { published: state.published, blocks, runs: state.runs.all().collect() };
        drop(state);
        Ok((copy, resumed))
    }

    fn assemble(
        &self,
        catalog: Arc<Catalog>,
        options: AssemblyOptions,
    ) -> Result<Arc<dyn Assembly>, DiskError> {
        let copy = self.chunks(catalog.outline().id());
        copy.assemble(options);
        Ok(copy)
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
        for (run, _) in runs {
            assert!(!state.written.contains(run.block), "symbols were saved over block {}", run.block);
            assert!(run.slot + run.count <= self.file.manifest.geometry().symbols(run.block));
        }
        state.runs.save(runs);
        Ok(())
    }

    fn load_run(&self, run: &SavedRun) -> Result<Vec<u8>, DiskError> {
        Ok(self.state.lock().unwrap().runs.load(run).unwrap())
    }

    fn forget_block(&self, BlockIndex(block): BlockIndex) -> Result<(), DiskError> {
        let mut state = self.state.lock().unwrap();
        state.runs.forget(block);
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

/// The symbols that are saved of blocks that are not decoded.
#[derive(Default)]
pub(super) struct SavedRuns(BTreeMap<SavedRun, Bytes>);

impl SavedRuns {
    pub(super) fn all(&self) -> impl Iterator<Item = SavedRun> {
        self.0.keys().copied()
    }

    /// A run replaces those whose slots it takes.
    pub(super) fn save(&mut self, runs: &[(SavedRun, Bytes)]) {
        for (run, data) in runs {
            let overlaps = |old: &SavedRun, _: &mut Bytes| {
                old.slot < run.slot + run.count && run.slot < old.slot + old.count
            };
            self.0.extract_if(of_block(run.block), overlaps).for_each(drop);
            self.0.insert(*run, data.clone());
        }
    }

    pub(super) fn load(&self, run: &SavedRun) -> Option<Vec<u8>> {
        // A node may have stopped relaying the run since it was saved.
        self.0
            .get(run)
            .or_else(|| self.0.get(&SavedRun { first_hand: true, ..*run }))
            .map(|data| data.to_vec())
    }

    pub(super) fn forget(&mut self, block: u32) {
        self.0.extract_if(of_block(block), |_, _| true).for_each(drop);
    }
}

fn of_block(block: u32) -> Range<SavedRun> {
    let first = |block| SavedRun { block, slot: 0, first_id: 0, count: 0, first_hand: false };
    first(block)..first(block + 1)
}
