//! What a peer needs of its disk. Calls block, and errors are sentences for the user.

use std::{path::PathBuf, sync::Arc};

use bytes::Bytes;
use ratecast_source_node::Blocks;
use ratecast_store::{Resumed, SavedRun};
use ratecast_wire::Manifest;

/// Where downloads go.
pub trait Disk: Send + Sync {
    /// Starts or resumes a download. One that is `relay_only` is never published.
    fn begin(
        &self,
        manifest: Arc<Manifest>,
        relay_only: bool,
    ) -> Result<(Arc<dyn Download>, Resumed), String>;
}

/// One download. Calls for different blocks may overlap, and calls for one block never do.
pub trait Download: Blocks {
    /// Keeps a verified block, in place of its saved symbols.
    fn write_block(&self, block: u32, data: &[u8]) -> Result<(), String>;
    /// Keeps symbols of blocks that are not decoded yet.
    fn save_runs(&self, runs: &[(SavedRun, Bytes)]) -> Result<(), String>;
    /// Reads saved symbols back.
    fn load_run(&self, run: &SavedRun) -> Result<Vec<u8>, String>;
    /// Drops whatever is kept of a block.
    fn forget_block(&self, block: u32) -> Result<(), String>;
    /// Gives the whole copy its final name, and returns that.
    fn publish(&self) -> Result<PathBuf, String>;
    /// Removes the partial data.
    fn discard(&self) -> Result<(), String>;
}
