//! A real output folder's side of a packed transfer.

use std::{ops::Range, path::PathBuf, sync::OnceLock};

use bytes::Bytes;
use ratecast_source_node::DiskError;
use ratecast_store::{Published, SavedRun};
use ratecast_wire::{RangeSet, blocks::BlockIndex};

use super::{Permit, place_of, sorted};
use crate::{Assembly, Cancellation};

pub(super) struct Assembling {
    store: ratecast_store::Assembly,
    permit: Permit,
    published: OnceLock<Published>,
    stopped: Cancellation,
}

impl Assembling {
    pub(super) fn new(store: ratecast_store::Assembly, permit: Permit) -> Self {
        Self { store, permit, published: OnceLock::new(), stopped: Cancellation::default() }
    }
}

impl Assembly for Assembling {
    fn starts_empty(&self) -> bool {
        self.store.starts_empty()
    }

    fn absorb(&self, stream: Range<u64>) -> Result<RangeSet, DiskError> {
        sorted(self.store.absorb(stream).map_err(|error| self.permit.explain(error)))
    }

    fn stop(&self) {
        self.stopped.cancel();
        self.store.stop();
    }

    fn write_chunks(&self, chunks: Range<u32>, data: &[u8]) -> Result<(), DiskError> {
        sorted(self.store.write_chunks(chunks, data))
    }

    fn read_chunks(&self, chunks: Range<u32>, buffer: &mut Vec<u8>) -> Result<(), DiskError> {
        sorted(self.store.read_chunks(chunks, buffer))
    }

    fn publish(&self) -> Result<PathBuf, DiskError> {
        sorted(self.permit.confirm())?;
        let published = sorted(self.store.publish_while(&|| !self.stopped.is_cancelled()))?;
        Ok(self.published.get_or_init(|| published).path.clone())
    }

    fn was_there(&self) -> bool {
        self.published.get().is_some_and(|published| published.unchanged)
    }

    fn set_aside(&self) -> Option<String> {
        self.published.get()?.set_aside.as_ref().map(place_of)
    }

    fn discard(&self) -> Result<(), DiskError> {
        sorted(self.store.discard())
    }

    fn keep(&self, block: BlockIndex, data: &[u8]) -> Result<(), DiskError> {
        sorted(self.store.pack().keep(block.0, data))
    }

    fn read_kept(&self, block: BlockIndex, buffer: &mut Vec<u8>) -> Result<(), DiskError> {
        sorted(self.store.pack().read(block.0, buffer))
    }

    fn save_runs(&self, runs: &[(SavedRun, Bytes)]) -> Result<(), DiskError> {
        sorted(self.store.pack().save_runs(runs))
    }

    fn load_run(&self, run: &SavedRun) -> Result<Vec<u8>, DiskError> {
        sorted(self.store.pack().load_run(run))
    }

    fn forget(&self, block: BlockIndex) -> Result<(), DiskError> {
        sorted(self.store.pack().forget(block.0))
    }

    fn saved(&self, block: BlockIndex) -> (bool, Vec<SavedRun>) {
        self.store.pack().saved(block.0)
    }

    fn remove_pack(&self) -> Result<(), DiskError> {
        sorted(self.store.pack().remove())
    }
}
