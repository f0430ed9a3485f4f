//! What a peer needs of its disk. All calls block.

use std::{
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use bytes::Bytes;
use ratecast_source_node::{Blocks, DiskError};
use ratecast_store::{Resumed, SavedRun};
use ratecast_wire::{Manifest, blocks::BlockIndex, control::Duty};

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
