//! A real tree as a source sends it.

use std::{ops::Range, sync::Arc};

use ratecast_content::{Outline, Span};
use ratecast_source_node::{Blocks, DiskError, Files};
use ratecast_store::{PlainSource, Source};
use ratecast_wire::{Manifest, blocks::BlockIndex};

use super::{sorted, spool::Spool};

pub(crate) struct SourceFiles {
    source: Source,
    spool: Spool,
}

struct Scanned(PlainSource);

impl SourceFiles {
    pub(crate) fn new(source: Source) -> Self {
        Self { source, spool: Spool::default() }
    }
}

impl Files for SourceFiles {
    fn outline(&self) -> Arc<Outline> {
        self.source.outline().clone()
    }

    fn next_spans(&self) -> Result<Vec<Span>, DiskError> {
        sorted(self.source.next_spans())
    }

    fn read(&self, stream: Range<u64>, buffer: &mut Vec<u8>) -> Result<(), DiskError> {
        sorted(self.source.read(stream, buffer))
    }

    fn changed(&self, stream_offset: u64) -> DiskError {
        DiskError::Damaged(self.source.changed(stream_offset).to_string())
    }

    fn spool(&self, frame: &[u8]) -> Option<u64> {
        self.spool.keep(frame, || self.source.spool())
    }

    fn unspool(&self, place: u64, len: usize, buffer: &mut Vec<u8>) -> Result<(), DiskError> {
        self.spool.read(place, len, buffer)
    }

    fn plain(
        &self,
        proceed: &(dyn Fn() -> bool + Sync),
    ) -> Result<(Arc<Manifest>, Arc<dyn Blocks>), DiskError> {
        let plain = sorted(self.source.plain(&|_, _| proceed()))?;
        Ok((plain.manifest().clone(), Arc::new(Scanned(plain))))
    }
}

impl Blocks for Scanned {
    fn read_block(&self, block: BlockIndex, buffer: Vec<u8>) -> Result<Vec<u8>, DiskError> {
        sorted(self.0.read_block(block.0, buffer))
    }
}
