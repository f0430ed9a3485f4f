//! The source's first pass over its blocks.
//!
//! A source symbol that has never left the source is *fresh*, and is useful to every peer. Handing each out once
//! lets relays divide the data among themselves exactly, with no messages between them and nothing to solve.

use std::{collections::BTreeMap, ops::Range};

use ratecast_wire::blocks::{BlockIndex, BlockSet, BlockTable, SymbolRun, SymbolSet};

/// The source symbols that have not been handed out.
#[derive(Debug, Default)]
pub(crate) struct FreshSymbols {
    /// The blocks that have fresh symbols.
    blocks_left: BlockSet,
    /// What has been handed out of those that are begun.
    used: BTreeMap<BlockIndex, Used>,
    unsent_bytes: u64,
}

#[derive(Debug, Default)]
struct Used {
    source_ids: SymbolSet,
    repair_symbols: u32,
}

impl Used {
    /// A repair symbol carries as much of the block as a source symbol does.
    fn unsent_bytes(&self, table: &BlockTable, block: BlockIndex) -> u64 {
        let symbols = u64::from(self.source_ids.len()) + u64::from(self.repair_symbols);
        (table.block_len(block) as u64).saturating_sub(symbols * table.symbol_size() as u64)
    }
}

impl FreshSymbols {
    /// Makes all symbols of a new block fresh.
    pub(crate) fn add_block(&mut self, table: &BlockTable, block: BlockIndex) {
        self.blocks_left.set(block, true);
        self.unsent_bytes += table.block_len(block) as u64;
    }

    /// Hands out up to `count` symbols from the first of `blocks` that has any.
    pub(crate) fn grant(
        &mut self,
        table: &BlockTable,
        blocks: Range<BlockIndex>,
        count: u32,
    ) -> Option<SymbolRun> {
        let block = self.blocks_left.first_within(blocks).filter(|_| count > 0)?.start;
        let ids =
            self.used.entry(block).or_default().source_ids.gaps(table.source_symbols(block).ids()).next()?;
        let run = SymbolRun::new(block, ids).take(count);
        self.mark_used(table, run);
        Some(run)
    }

    /// Records that `run` was requested by id.
    pub(crate) fn mark_used(&mut self, table: &BlockTable, run: SymbolRun) {
        if !self.blocks_left.contains(run.block) {
            return;
        }
        let used = self.used.entry(run.block).or_default();
        let before = used.unsent_bytes(table, run.block);
        match table.is_repair(run) {
            true => used.repair_symbols = used.repair_symbols.saturating_add(run.count),
            false => used.source_ids.insert(run.ids()),
        }
        self.unsent_bytes -= before - used.unsent_bytes(table, run.block);
        if used.source_ids.len() == table.symbols(run.block) {
            self.used.remove(&run.block);
            self.blocks_left.set(run.block, false);
        }
    }

    /// The first block from `block` on that has fresh symbols.
    pub(crate) fn next_from(&self, block: BlockIndex) -> Option<BlockIndex> {
        self.blocks_left.first_from(block)
    }

    /// Bytes of blocks for which no symbol has been handed out.
    pub(crate) fn unsent_bytes(&self) -> u64 {
        self.unsent_bytes
    }
}

#[cfg(test)]
mod tests {
    use ratecast_wire::{Geometry, symbols::Run};

    use super::*;

    fn fresh(size: u64) -> (BlockTable, FreshSymbols) {
        let (table, mut fresh) =
            (BlockTable::whole(Geometry::new(size, 8, 4).unwrap()), FreshSymbols::default());
        (0..table.len()).for_each(|block| fresh.add_block(&table, BlockIndex(block)));
        (table, fresh)
    }

    #[test]
    fn every_symbol_is_granted_once() {
        let (table, mut fresh) = fresh(80);
        assert_eq!(fresh.grant(&table, BlockIndex(1).only(), 3), Some(Run::new(1, 0..3).into()));
        fresh.mark_used(&table, Run::new(0, 1..2).into());
        let rest: Vec<Run> =
            std::iter::from_fn(|| fresh.grant(&table, BlockIndex::range(0..9), 3)).map(Run::from).collect();
        assert_eq!(rest, [Run::new(0, 0..1), Run::new(0, 2..4), Run::new(1, 3..4), Run::new(2, 0..2)]);
        assert_eq!((fresh.next_from(BlockIndex(0)), fresh.unsent_bytes()), (None, 0));
    }

    #[test]
    fn repair_symbols_count_as_sent_and_repeated_ids_do_not() {
        let (table, mut fresh) = fresh(60);
        for (run, unsent) in [
            (Run::new(1, 0..2), 44),
            (Run::new(1, 0..2), 44),
            (Run::new(1, 70..74), 32),
            (Run::new(1, 2..4), 32),
        ] {
            fresh.mark_used(&table, run.into());
            assert_eq!(fresh.unsent_bytes(), unsent);
        }
    }
}
