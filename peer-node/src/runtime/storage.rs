//! The real disk, behind the traits that the state machine uses.

use std::{path::PathBuf, sync::Arc};

use bytes::Bytes;
use ratecast_source_node::Blocks;
use ratecast_store::{Options, OutputDir, PlainSource, Resumed, SavedRun, StoreError};
use ratecast_wire::Manifest;

use crate::{Disk, Download};

pub(super) struct Scanned(pub(super) PlainSource);

pub(super) struct Folder {
    dir: OutputDir,
    overwrite: bool,
}

struct Staged(ratecast_store::Download);

fn in_words<T>(result: Result<T, StoreError>) -> Result<T, String> {
    result.map_err(|error| error.to_string())
}

impl Blocks for Scanned {
    fn read_block(&self, block: u32, buffer: Vec<u8>) -> Result<Vec<u8>, String> {
        in_words(self.0.read_block(block, buffer))
    }
}

impl Folder {
    pub(super) fn new(dir: OutputDir, overwrite: bool) -> Self {
        Self { dir, overwrite }
    }
}

impl Disk for Folder {
    fn begin(
        &self,
        manifest: Arc<Manifest>,
        relay_only: bool,
    ) -> Result<(Arc<dyn Download>, Resumed), String> {
        let (download, resumed) =
            in_words(self.dir.begin(manifest, Options { overwrite: self.overwrite, helper: relay_only }))?;
        Ok((Arc::new(Staged(download)), resumed))
    }
}

impl Blocks for Staged {
    fn read_block(&self, block: u32, buffer: Vec<u8>) -> Result<Vec<u8>, String> {
        in_words(self.0.read_block(block, buffer))
    }
}

impl Download for Staged {
    fn write_block(&self, block: u32, data: &[u8]) -> Result<(), String> {
        in_words(self.0.write_block(block, data))
    }

    fn save_runs(&self, runs: &[(SavedRun, Bytes)]) -> Result<(), String> {
        in_words(self.0.save_runs(runs))
    }

    fn load_run(&self, run: &SavedRun) -> Result<Vec<u8>, String> {
        in_words(self.0.load_run(run))
    }

    fn forget_block(&self, block: u32) -> Result<(), String> {
        in_words(self.0.forget_block(block))
    }

    fn publish(&self) -> Result<PathBuf, String> {
        in_words(self.0.publish())
    }

    fn discard(&self) -> Result<(), String> {
        in_words(self.0.discard())
    }
}
