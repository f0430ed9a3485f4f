//! Moves pieces between memory and disk.
//!
//! A block that fills quickly goes from memory to its decode and is written once. The pieces of slower blocks
//! are written behind, so that a restart keeps them and memory can let them go.

use bytes::Bytes;
use ratecast_store::SavedRun;
use ratecast_wire::symbols::Run;

use super::{Ledger, Piece};

/// Saved pieces stay in memory, for relaying and decoding, up to this many bytes.
const KEEP_RESIDENT: usize = 12 << 20;

impl Ledger {
    pub(crate) fn resident_bytes(&self) -> usize {
        self.resident_bytes
    }

    pub(crate) fn unsaved_bytes(&self) -> usize {
        self.unsaved_bytes
    }

    /// Makes the blocks that now have unsaved pieces count as old.
    pub(crate) fn age_unsaved(&mut self) {
        self.unsaved_blocks.values_mut().for_each(|old| *old = true);
    }

    /// Gives slots to the unsaved pieces of old blocks, or of `all`, and hands them out to be written.
    pub(crate) fn start_save(&mut self, all: bool) -> Vec<(SavedRun, Bytes)> {
        let mut batch = Vec::new();
        self.unsaved_blocks.retain(|&block, &mut old| {
            let Some(partial) = self.partial.get_mut(&block) else { return false };
            if !(old || all) || partial.busy || self.decodable.contains(&block) {
                return true;
            }
            for piece in partial.pieces.iter_mut().filter(|piece| piece.slot.is_none()) {
                let count = piece.run.count;
                let free =
                    partial.slots.gaps(0..self.geometry.symbols(block)).find(|gap| gap.len() as u32 >= count);
                piece.slot = free.map(|gap| gap.start);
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

    /// Hands out the piece that holds the start of `run`, to be read back, unless its block is busy.
    pub(crate) fn start_reload(&mut self, run: Run) -> Option<Piece> {
        let partial = self.partial.get_mut(&run.block).filter(|partial| !partial.busy)?;
        let piece = partial.pieces.iter().find(|piece| piece.run.ids().contains(&run.first))?.clone();
        partial.busy = true;
        self.decodable.remove(&run.block);
        Some(piece)
    }

    pub(crate) fn finish_reload(&mut self, run: Run, data: Bytes) {
        let pieces = self.partial.get_mut(&run.block).into_iter().flat_map(|partial| &mut partial.pieces);
        if let Some(piece) = pieces.into_iter().find(|piece| piece.run == run && piece.data.is_none()) {
            self.resident_bytes += data.len();
            piece.data = Some(data);
        }
        self.finish_disk_work(run.block);
    }

    /// Records that the pieces of `block` that have slots are on disk, and lets older ones leave memory.
    pub(crate) fn finish_disk_work(&mut self, block: u32) {
        self.change(block, |partial| partial.busy = false);
        self.evictable.retain(|other| *other != block && self.partial.contains_key(other));
        while self.resident_bytes > KEEP_RESIDENT
            && let Some(oldest) = self.evictable.pop_front()
        {
            // A busy block may have pieces with slots that are not written yet.
            let Some(partial) = self.partial.get_mut(&oldest).filter(|partial| !partial.busy) else {
                continue;
            };
            for piece in partial.pieces.iter_mut().filter(|piece| piece.slot.is_some()) {
                self.resident_bytes -= piece.data.take().map_or(0, |data| data.len());
            }
        }
        self.evictable.push_back(block);
    }
}
