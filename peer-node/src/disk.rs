//! What a peer needs of its disk. All calls block.

use std::{
    ops::Range,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use bytes::Bytes;
use ratecast_content::Catalog;
use ratecast_source_node::{Blocks, DiskError};
use ratecast_store::{Resumed, SavedRun};
use ratecast_wire::{Manifest, RangeSet, blocks::BlockIndex, control::Duty};

/// Where downloads go.
pub trait Disk: Send + Sync {
    /// Starts or resumes a download. Only one whose `duty` is to receive reserves space.
    ///
    /// Once `cancellation` is set, this call and [`Download::publish`] should soon return [`DiskError::Cancelled`].
    fn begin(
        &self,
        manifest: Arc<Manifest>,
        duty: Duty,
        cancellation: Cancellation,
    ) -> Result<(Arc<dyn Download>, Resumed), DiskError>;

    /// Starts or resumes putting together the tree of `catalog`, which has no spans yet.
    fn assemble(
        &self,
        catalog: Arc<Catalog>,
        options: AssemblyOptions,
    ) -> Result<Arc<dyn Assembly>, DiskError>;
}

/// How a peer takes part in a packed transfer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct AssemblyOptions {
    /// The pack's key. Blocks that were kept of another pack are of no use.
    pub pack: [u8; 32],
    /// Whether the peer only keeps blocks for others. It then makes no copy, and lacks every chunk.
    pub relay_only: bool,
    /// Whether the sender asks for files to be read again, instead of trusting an earlier scan.
    pub checksum: bool,
}

/// A copy that is put together from chunks, and the blocks of its pack that are kept for others.
pub trait Assembly: Send + Sync {
    /// Whether the disk has nothing that could be reused.
    fn starts_empty(&self) -> bool;
    /// Takes what the disk has of the next part of the stream, and returns the new chunks there that it lacks.
    fn absorb(&self, stream: Range<u64>) -> Result<RangeSet, DiskError>;
    /// Makes a running or later [`Self::absorb`] fail soon, and [`Self::publish`] too unless it has begun to
    /// replace the target. This call does not block.
    fn stop(&self);
    /// Writes verified chunks that it lacked.
    fn write_chunks(&self, chunks: Range<u32>, data: &[u8]) -> Result<(), DiskError>;
    /// Appends chunks that it holds to `buffer`. The caller checks them.
    fn read_chunks(&self, chunks: Range<u32>, buffer: &mut Vec<u8>) -> Result<(), DiskError>;
    /// Gives the whole copy its final name, and returns that.
    fn publish(&self) -> Result<PathBuf, DiskError>;
    /// Whether the copy that has been published was there already.
    fn was_there(&self) -> bool;
    /// Where publishing moved files of the peer's own that were in the copy's way.
    fn set_aside(&self) -> Option<String>;
    /// Removes the partial copy.
    fn discard(&self) -> Result<(), DiskError>;

    /// Keeps a verified block as it is, in place of its saved symbols.
    fn keep(&self, block: BlockIndex, data: &[u8]) -> Result<(), DiskError>;
    /// Appends a kept block to `buffer`. The caller checks it.
    fn read_kept(&self, block: BlockIndex, buffer: &mut Vec<u8>) -> Result<(), DiskError>;
    /// Keeps symbols of blocks that are not decoded yet.
    fn save_runs(&self, runs: &[(SavedRun, Bytes)]) -> Result<(), DiskError>;
    /// Reads saved symbols back.
    fn load_run(&self, run: &SavedRun) -> Result<Vec<u8>, DiskError>;
    /// Drops a kept block, or its saved symbols.
    fn forget(&self, block: BlockIndex) -> Result<(), DiskError>;
    /// Whether an earlier attempt kept `block`, and which of its symbols it saved.
    fn saved(&self, block: BlockIndex) -> (bool, Vec<SavedRun>);
    /// Removes all kept blocks and saved symbols.
    fn remove_pack(&self) -> Result<(), DiskError>;
}

/// One download. Calls for different blocks may overlap, and calls for one block never do.
pub trait Download: Blocks {
    /// Whether `data` has the hash that `block` must have.
    fn check_block(&self, block: BlockIndex, data: &[u8]) -> bool;
    /// Keeps a verified block, in place of its saved symbols.
    fn write_block(&self, block: BlockIndex, data: &[u8]) -> Result<(), DiskError>;
    /// Keeps symbols of blocks that are not decoded yet.
    fn save_runs(&self, runs: &[(SavedRun, Bytes)]) -> Result<(), DiskError>;
    /// Reads saved symbols back. The caller checks them.
    fn load_run(&self, run: &SavedRun) -> Result<Vec<u8>, DiskError>;
    /// Drops whatever is kept of a block.
    fn forget_block(&self, block: BlockIndex) -> Result<(), DiskError>;
    /// Gives the whole copy its final name, and returns that.
    fn publish(&self) -> Result<PathBuf, DiskError>;
    /// Where publishing moved files of the peer's own that were in the copy's way.
    fn set_aside(&self) -> Option<String> {
        None
    }
    /// Removes the partial data.
    fn discard(&self) -> Result<(), DiskError>;
}

/// A flag, shared between threads, that says that nobody waits for a piece of work any more.
#[derive(Debug, Clone, Default)]
pub struct Cancellation(Arc<AtomicBool>);

impl Cancellation {
    /// Whether the work should stop.
    pub fn is_cancelled(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    pub(crate) fn cancel(&self) {
        self.0.store(true, Ordering::Relaxed);
    }
}
