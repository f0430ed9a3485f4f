//! Lets a helper whose disk is full go on relaying, by dropping what it wrote longest ago.
//!
//! The node checks whatever it reads back, so it treats a dropped block as it would a damaged one.

use std::{
    collections::BTreeSet,
    sync::{Mutex, MutexGuard, PoisonError},
};

use ratecast_proto::Manifest;
use rustix::fs::FallocateFlags;

use crate::tree::{Access, Tree};

/// A hole must reach past a file's end to free its last page.
const PAGE: u64 = 4096;

pub(super) struct Evictor(Mutex<State>);

struct State {
    /// The blocks that have data on disk, oldest first.
    order: Vec<u32>,
    /// Those, and the blocks that must not be dropped.
    known: BTreeSet<u32>,
    has_evicted: bool,
}

impl Evictor {
    /// The node has no checksums of runs that it resumed, so the blocks with such runs are `pinned`.
    pub(super) fn new(written: &BTreeSet<u32>, pinned: impl Iterator<Item = u32>) -> Self {
        let (order, known) =
            (written.iter().copied().collect(), written.iter().copied().chain(pinned).collect());
        Self(Mutex::new(State { order, known, has_evicted: false }))
    }

    /// Notes that `block` is about to be written to.
    pub(super) fn touch(&self, block: u32) {
        let state = &mut *self.state();
        if state.known.insert(block) {
            state.order.push(block);
        }
    }

    /// Whether the staged copy may have holes where blocks were written.
    pub(super) fn has_evicted(&self) -> bool {
        self.state().has_evicted
    }

    /// Frees the older half of the blocks, and returns them.
    pub(super) fn evict(&self, tree: &Tree, manifest: &Manifest) -> Vec<u32> {
        let (state, listing) = (&mut *self.state(), manifest.listing());
        let evicted = Vec::from_iter(state.order.drain(..state.order.len() / 2));
        for block in &evicted {
            state.has_evicted = true;
            state.known.remove(block);
            for piece in listing.pieces(manifest.geometry().block_range(*block)) {
                let is_last = piece.offset + piece.len as u64 == listing.entry(piece.entry).size();
                let len = piece.len as u64 + if is_last { PAGE } else { 0 };
                let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
                // If this frees nothing, the write fails again once nothing is left to drop.
                let _ = tree.with_entry(listing, piece.entry, Access::Write, |file| {
                    Ok(rustix::fs::fallocate(file, punch, piece.offset, len)?)
                });
            }
        }
        evicted
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
