//! An edge as its sender sees it: what the receiver lacks, what it has been offered, and what it has asked for.

use std::{
    collections::{BTreeMap, VecDeque},
    ops::Range,
    time::Instant,
};

use ratecast_wire::blocks::{BlockIndex, BlockSet, BlockTable, SymbolRun};

use super::Supply;
use crate::edge::{Batching, Flow};

/// A request that has not been answered.
#[derive(Debug, Clone, Copy)]
pub(super) struct Queued {
    pub(super) run: SymbolRun,
    /// Whether it takes up an offer.
    pub(super) offered: bool,
}

/// An outgoing edge.
#[derive(Debug)]
pub struct Outbound {
    pub(super) flow: Flow,
    pub(super) queue: VecDeque<Queued>,
    /// Whether the queue holds the receiver's last requests.
    pub(super) finishing: bool,
    /// The blocks in which the receiver lacks symbols.
    lacking: BlockSet,
    /// How many it lacks, for those blocks in which that may be less than all.
    lacks: BTreeMap<BlockIndex, u32>,
    /// The blocks that may have relayable symbols which it has not been offered.
    unoffered: BlockSet,
    /// How many of each block's relayable symbols it has been offered.
    offered: BTreeMap<BlockIndex, u32>,
    /// Offered symbols that are neither sent nor declined.
    open_offers: u32,
}

impl Outbound {
    pub(super) fn new(now: Instant, supply: &impl Supply) -> Self {
        let mut unoffered = BlockSet::default();
        supply.partial_blocks().for_each(|block| unoffered.set(block, true));
        Self {
            flow: Flow::new(now),
            queue: VecDeque::new(),
            finishing: false,
            lacking: BlockSet::default(),
            lacks: BTreeMap::new(),
            unoffered,
            offered: BTreeMap::new(),
            open_offers: 0,
        }
    }

    /// The edge's rates.
    pub fn flow(&self) -> &Flow {
        &self.flow
    }

    /// The blocks in which the receiver lacks symbols. This node may not have heard of them all.
    pub fn lacking(&self) -> &BlockSet {
        &self.lacking
    }

    /// How many symbols of `block` the receiver lacks.
    pub fn lack(&self, table: &BlockTable, block: BlockIndex) -> u32 {
        match self.lacking.contains(block) {
            true => self.lacks.get(&block).copied().unwrap_or(u32::MAX).min(table.symbols(block)),
            false => 0,
        }
    }

    /// How many more symbols should be on offer to keep the receiver busy until more are fetched. That takes one
    /// horizon for the receiver's requests, and one for this node's.
    pub fn offer_deficit(&self, batching: Batching) -> u32 {
        match self.lacking.is_empty() {
            true => 0,
            false => (2 * self.flow.recent() + self.flow.batch(batching)).saturating_sub(self.open_offers),
        }
    }

    pub(super) fn set_lack(&mut self, table: &BlockTable, blocks: Range<BlockIndex>, lack: u32) {
        self.lacks.extract_if(blocks.clone(), |_, _| true).for_each(drop);
        if lack == 0 {
            return self.lacking.remove(blocks);
        }
        if blocks.end - blocks.start == 1 && lack < table.max_symbols() {
            self.lacks.insert(blocks.start, lack);
        }
        self.lacking.insert(blocks);
    }

    /// Records that `count` offered symbols were sent, declined or refused.
    pub(super) fn settle_offers(&mut self, count: u32) {
        self.open_offers = self.open_offers.saturating_sub(count);
    }

    /// Records that `block` has new relayable symbols.
    pub(super) fn note_relayable(&mut self, block: BlockIndex) {
        self.unoffered.set(block, true);
    }

    /// Forgets the offers of a block whose relayable symbols are gone.
    pub(super) fn forget_offers(&mut self, block: BlockIndex) {
        self.unoffered.set(block, false);
        self.offered.remove(&block);
    }

    /// The next symbols to offer, if the receiver is short of offers and lacks any that this node can relay.
    ///
    /// Offers are kept short, because a receiver counts on them and asks nobody else for that part of a block.
    pub(super) fn next_offer(&mut self, batching: Batching, supply: &impl Supply) -> Option<SymbolRun> {
        while self.offer_deficit(batching) > 0 {
            let block = self.unoffered.common_from(&self.lacking, BlockIndex(0))?.start;
            let mut skip = self.offered.get(&block).copied().unwrap_or(0);
            let rest = supply.relayable(block).find_map(|run| {
                let rest = run.skip(skip);
                skip = skip.saturating_sub(run.count);
                rest
            });
            let Some(rest) = rest else {
                self.unoffered.set(block, false);
                continue;
            };
            let lack = self.lack(supply.table(), block);
            let run = rest.take(lack.min(2 * self.flow.batch(batching)));
            self.set_lack(supply.table(), block.only(), lack - run.count);
            *self.offered.entry(block).or_default() += run.count;
            self.open_offers += run.count;
            return Some(run);
        }
        None
    }
}
