//! A peer's own copy, as the peer sends it when it stands in for the sender.

use std::{ops::Range, sync::Arc};

use ratecast_content::{Outline, Span};
use ratecast_source_node::{Blocks, DiskError, Files};
use ratecast_store::{ChunkedCopy, PlainCopy};
use ratecast_wire::{Manifest, blocks::BlockIndex};

use super::{sorted, spool::Spool};

/// A copy that arrived whole.
pub(crate) struct OwnBlocks(pub(crate) PlainCopy);

/// A copy that arrived as chunks.
pub(crate) struct OwnFiles {
    copy: ChunkedCopy,
    spool: Spool,
}

impl OwnFiles {
    pub(crate) fn new(copy: ChunkedCopy) -> Self {
        Self { copy, spool: Spool::default() }
    }
}

impl Files for OwnFiles {
    fn outline(&self) -> Arc<Outline> {
        self.copy.outline().clone()
    }

    fn next_spans(&self) -> Result<Vec<Span>, DiskError> {
        Ok(self.copy.next_spans())
    }

    fn read(&self, stream: Range<u64>, buffer: &mut Vec<u8>) -> Result<(), DiskError> {
        sorted(self.copy.read(stream, buffer))
    }

    fn changed(&self, _: u64) -> DiskError {
        DiskError::Damaged(self.copy.damaged().to_string())
    }

    fn spool(&self, frame: &[u8]) -> Option<u64> {
        self.spool.keep(frame, || self.copy.spool())
    }

    fn unspool(&self, place: u64, len: usize, buffer: &mut Vec<u8>) -> Result<(), DiskError> {
        self.spool.read(place, len, buffer)
    }

    fn plain(&self, _: &(dyn Fn() -> bool + Sync)) -> Result<(Arc<Manifest>, Arc<dyn Blocks>), DiskError> {
        Err(DiskError::Unsupported("a copy that arrived packed can be passed on only packed".into()))
    }
}

impl Blocks for OwnBlocks {
    fn read_block(&self, block: BlockIndex, buffer: Vec<u8>) -> Result<Vec<u8>, DiskError> {
        sorted(self.0.read_block(block.0, buffer))
    }
}
