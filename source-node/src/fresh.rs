//! The source's first pass over the file.
//!
//! A source symbol that has never left the source is useful to every peer. Handing each out once lets relays
//! divide the file among themselves exactly, with no messages between them and nothing to solve.

use std::{collections::BTreeMap, ops::Range};

use ratecast_wire::{Geometry, RangeSet, symbols::Run};

/// The source symbols that have not been handed out.
#[derive(Debug)]
pub struct FreshSymbols {
    geometry: Geometry,
    blocks_left: RangeSet,
    /// The ids handed out in each block that is begun and not used up.
    used: BTreeMap<u32, RangeSet>,
}

impl FreshSymbols {
    /// All of a transfer's symbols.
    pub fn new(geometry: Geometry) -> Self {
        Self { geometry, blocks_left: (0..geometry.blocks()).into(), used: BTreeMap::new() }
    }

    /// Hands out up to `count` symbols from the first of `blocks` that has any.
    pub fn grant(&mut self, blocks: Range<u32>, count: u32) -> Option<Run> {
        let block =
            self.blocks_left.first_from(blocks.start).filter(|&block| block < blocks.end && count > 0)?;
        let ids = self.used.entry(block).or_default().gaps(0..self.geometry.symbols(block)).next()?;
        let run = Run::new(block, ids).take(count);
        self.mark_used(run);
        Some(run)
    }

    /// Records that `run` was requested by id.
    pub fn mark_used(&mut self, run: Run) {
        if !self.blocks_left.contains(run.block) || run.is_repair(self.geometry) {
            return;
        }
        let used = self.used.entry(run.block).or_default();
        used.insert(run.ids());
        if used.len() == self.geometry.symbols(run.block) {
            self.used.remove(&run.block);
            self.blocks_left.set(run.block, false);
        }
    }

    /// The first block from `block` on that has symbols left, or the number of blocks.
    pub fn next_from(&self, block: u32) -> u32 {
        self.blocks_left.first_from(block).unwrap_or(self.geometry.blocks())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_symbol_is_granted_once() {
        let mut fresh = FreshSymbols::new(Geometry::new(80, 8, 4).unwrap());
        assert_eq!(fresh.grant(1..2, 3), Some(Run::new(1, 0..3)));
        fresh.mark_used(Run::new(0, 1..2));
        let rest: Vec<Run> = std::iter::from_fn(|| fresh.grant(0..9, 3)).collect();
        assert_eq!(rest, [Run::new(0, 0..1), Run::new(0, 2..4), Run::new(1, 3..4), Run::new(2, 0..2)]);
        assert_eq!(fresh.next_from(0), 3);
    }
}
