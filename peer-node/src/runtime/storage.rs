//! The real disk, behind the traits that the state machine uses.

use std::{io::ErrorKind, os::unix::ffi::OsStrExt, path::PathBuf, sync::Arc};

use bytes::Bytes;
use ratecast_source_node::{Blocks, DiskError};
use ratecast_store::{Options, OutputDir, PlainSource, Resumed, Role, SavedRun, StoreError};
use ratecast_wire::{Manifest, blocks::BlockIndex, control::Duty, text::printable};

use crate::{Cancellation, Disk, Download};

pub(super) struct Scanned(pub(super) PlainSource);

pub(super) struct Folder {
    dir: OutputDir,
    overwrite: bool,
}

struct Staged(ratecast_store::Download);

/// Sorts an error by what the node can do about it.
fn sorted<T>(result: Result<T, StoreError>) -> Result<T, DiskError> {
    result.map_err(|error| {
        let kind = match &error {
            StoreError::NoSpace { .. } => DiskError::Full,
            StoreError::Io { cause, .. } => match cause.kind() {
                ErrorKind::StorageFull | ErrorKind::QuotaExceeded => DiskError::Full,
                _ => DiskError::Io,
            },
            StoreError::Locked { .. } | StoreError::OutputMoved { .. } => DiskError::Io,
            StoreError::TargetDiffers { .. }
            | StoreError::TargetAppeared { .. }
            | StoreError::Irreplaceable { .. }
            | StoreError::Mounted { .. } => DiskError::TargetInTheWay,
            StoreError::Damaged { .. } | StoreError::SourceChanged { .. } => DiskError::Damaged,
            StoreError::Aborted { .. } => return DiskError::Cancelled,
            _ => DiskError::Unsupported,
        };
        kind(error.to_string())
    })
}

impl Blocks for Scanned {
    fn read_block(&self, block: BlockIndex, buffer: Vec<u8>) -> Result<Vec<u8>, DiskError> {
        sorted(self.0.read_block(block.0, buffer))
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
        duty: Duty,
        cancellation: Cancellation,
    ) -> Result<(Arc<dyn Download>, Resumed), DiskError> {
        let role = match duty {
            Duty::Receive => Role::Receiver,
            Duty::Help => Role::Helper,
            Duty::RelayOnly => Role::Relay,
        };
        let options = Options { overwrite: self.overwrite, role };
        let (download, resumed) =
            sorted(self.dir.begin_while(manifest, options, &|| !cancellation.is_cancelled()))?;
        Ok((Arc::new(Staged(download)), resumed))
    }
}

impl Blocks for Staged {
    fn read_block(&self, block: BlockIndex, buffer: Vec<u8>) -> Result<Vec<u8>, DiskError> {
        sorted(self.0.read_block(block.0, buffer))
    }
}

impl Download for Staged {
    fn check_block(&self, block: BlockIndex, data: &[u8]) -> bool {
        self.0.manifest().check_block(block.0, data)
    }

    fn write_block(&self, block: BlockIndex, data: &[u8]) -> Result<(), DiskError> {
        sorted(self.0.write_block(block.0, data))
    }

    fn save_runs(&self, runs: &[(SavedRun, Bytes)]) -> Result<(), DiskError> {
        sorted(self.0.save_runs(runs))
    }

    fn load_run(&self, run: &SavedRun) -> Result<Vec<u8>, DiskError> {
        sorted(self.0.load_run(run))
    }

    fn forget_block(&self, block: BlockIndex) -> Result<(), DiskError> {
        sorted(self.0.forget_block(block.0))
    }

    fn publish(&self) -> Result<PathBuf, DiskError> {
        sorted(self.0.publish())
    }

    fn set_aside(&self) -> Option<String> {
        self.0.set_aside().map(|set_aside| printable(set_aside.path.as_os_str().as_bytes()))
    }

    fn discard(&self) -> Result<(), DiskError> {
        sorted(self.0.discard())
    }
}
