//! Decides which pieces are written to disk, and which then leave memory.
//!
//! A block that fills quickly goes from memory to its decode and is written once. The pieces of slower blocks
//! are written in the background, so that a restart keeps them and memory can let them go.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use ratecast_store::SavedRun;
use ratecast_wire::blocks::{BlockIndex, BlockTable};

use super::{Partial, Piece};

/// Saved pieces stay in memory, for relaying and decoding, up to this many bytes.
const KEEP_RESIDENT: usize = 12 << 20;

#[derive(Debug, Default)]
pub(super) struct Spill {
    resident_bytes: usize,
    unsaved_bytes: usize,
    unsaved_blocks: BTreeMap<BlockIndex, Age>,
    /// Blocks with pieces that are both in memory and on disk, oldest first.
    evictable: VecDeque<BlockIndex>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Age {
    New,
    /// The block had unsaved pieces when [`Spill::age`] was last called.
    Old,
}

impl Spill {
    pub(super) fn resident_bytes(&self) -> usize {
        self.resident_bytes
    }

    pub(super) fn unsaved_bytes(&self) -> usize {
        self.unsaved_bytes
    }

    /// Counts a piece that has come into memory.
    pub(super) fn add(&mut self, piece: &Piece) {
        self.resident_bytes += piece.resident_bytes();
        if piece.slot.is_none() {
            self.unsaved_bytes += piece.resident_bytes();
            self.unsaved_blocks.entry(piece.run.block).or_insert(Age::New);
        }
    }

    /// Stops counting a piece that is dropped.
    pub(super) fn remove(&mut self, piece: &Piece) {
        self.resident_bytes -= piece.resident_bytes();
        if piece.slot.is_none() {
            self.unsaved_bytes -= piece.resident_bytes();
        }
    }

    pub(super) fn forget_block(&mut self, block: BlockIndex) {
        self.unsaved_blocks.remove(&block);
    }

    /// Makes the blocks that now have unsaved pieces count as old.
    pub(super) fn age(&mut self) {
        self.unsaved_blocks.values_mut().for_each(|age| *age = Age::Old);
    }

    /// Gives slots to the unsaved pieces of old blocks, or of `all` blocks, and hands them out to be written.
    pub(super) fn start_save(
        &mut self,
        table: &BlockTable,
        partials: &mut BTreeMap<BlockIndex, Partial>,
        all: bool,
    ) -> Vec<(SavedRun, Bytes)> {
        let mut batch = Vec::new();
        self.unsaved_blocks.retain(|&block, &mut age| {
            let Some(partial) = partials.get_mut(&block) else { return false };
            let symbols = table.symbols(block);
            if (age == Age::New && !all) || partial.busy || partial.has_enough(symbols) {
                return true;
            }
            for piece in partial.pieces.iter_mut().filter(|piece| piece.slot.is_none()) {
                let count = piece.run.count;
                piece.slot =
                    partial.slots.gaps(0..symbols).find(|gap| gap.len() as u32 >= count).map(|gap| gap.start);
                if let (Some(saved), Some(data)) = (piece.saved(), &piece.data) {
                    partial.slots.insert(saved.slot..saved.slot + count);
                    partial.busy = true;
                    self.unsaved_bytes -= data.len();
                    batch.push((saved, data.clone()));
                }
            }
            false
        });
        batch
    }

    /// Records that `block` was the last one on disk to be used, and lets older ones leave memory.
    pub(super) fn evict_before(&mut self, partials: &mut BTreeMap<BlockIndex, Partial>, block: BlockIndex) {
        self.evictable.retain(|other| *other != block && partials.contains_key(other));
        while self.resident_bytes > KEEP_RESIDENT
            && let Some(oldest) = self.evictable.pop_front()
        {
            // A busy block may have pieces with slots that are not written yet.
            let Some(partial) = partials.get_mut(&oldest).filter(|partial| !partial.busy) else { continue };
            for piece in partial.pieces.iter_mut().filter(|piece| piece.slot.is_some()) {
                self.resident_bytes -= piece.data.take().map_or(0, |data| data.len());
            }
        }
        self.evictable.push_back(block);
    }
}
