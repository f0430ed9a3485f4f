//! An edge as its sender sees it: what the receiver lacks, and what it has asked for.

use std::{
    collections::{BTreeMap, VecDeque},
    ops::Range,
    time::Instant,
};

use ratecast_wire::{Geometry, RangeSet, symbols::Run};

use super::flow::{Flow, Tempo};
use crate::ledger::Ledger;

#[derive(Debug, Clone, Copy)]
pub(super) struct Queued {
    pub(super) run: Run,
    /// Whether it takes up an offer.
    pub(super) offered: bool,
}

#[derive(Debug)]
pub(super) struct Outbound {
    pub(super) flow: Flow,
    pub(super) queue: VecDeque<Queued>,
    /// Whether the queue holds the receiver's last requests.
    pub(super) finishing: bool,
    /// The blocks in which the receiver has a lack.
    needy: RangeSet,
    /// The lack in those of them that it has begun.
    lacks: BTreeMap<u32, u32>,
    /// The blocks that may have first-hand symbols not yet offered to it.
    unoffered: RangeSet,
    /// How many of each block's first-hand symbols it has been offered.
    offered: BTreeMap<u32, u32>,
    /// Offered symbols that are neither sent nor declined.
    ahead: u32,
}

impl Outbound {
    pub(super) fn new(now: Instant, ledger: &Ledger) -> Self {
        let mut unoffered = RangeSet::default();
        ledger.begun().for_each(|block| unoffered.set(block, true));
        Self {
            flow: Flow::new(now),
            queue: VecDeque::new(),
            finishing: false,
            needy: RangeSet::default(),
            lacks: BTreeMap::new(),
            unoffered,
            offered: BTreeMap::new(),
            ahead: 0,
        }
    }

    pub(super) fn needy(&self) -> &RangeSet {
        &self.needy
    }

    pub(super) fn lack(&self, geometry: Geometry, block: u32) -> u32 {
        match self.needy.contains(block) {
            true => self.lacks.get(&block).copied().unwrap_or(geometry.symbols(block)),
            false => 0,
        }
    }

    pub(super) fn set_lack(&mut self, geometry: Geometry, blocks: Range<u32>, lack: u32) {
        self.lacks.extract_if(blocks.clone(), |_, _| true).for_each(drop);
        if lack == 0 {
            return self.needy.remove(blocks);
        }
        if blocks.len() == 1 && lack < geometry.symbols(blocks.start) {
            self.lacks.insert(blocks.start, lack);
        }
        self.needy.insert(blocks);
    }

    /// How many more symbols should be on offer, to last the receiver until its next ones are fetched: one
    /// horizon for its own requests, and one for this node's.
    pub(super) fn appetite(&self, tempo: Tempo) -> u32 {
        match self.needy.is_empty() {
            true => 0,
            false => (2 * self.flow.recent() + self.flow.batch(tempo)).saturating_sub(self.ahead),
        }
    }

    /// Records that `count` offered symbols were sent, declined or refused.
    pub(super) fn settle_offers(&mut self, count: u32) {
        self.ahead = self.ahead.saturating_sub(count);
    }

    pub(super) fn on_stock(&mut self, block: u32) {
        self.unoffered.set(block, true);
    }

    /// Forgets a block that has no stock any more.
    pub(super) fn on_stock_gone(&mut self, block: u32) {
        self.unoffered.set(block, false);
        self.offered.remove(&block);
    }

    /// The next first-hand symbols to offer, if the receiver has appetite and a lack that they fill.
    ///
    /// Offers are kept short, because a receiver counts on them and asks nobody else for that part of a block.
    pub(super) fn next_offer(&mut self, geometry: Geometry, tempo: Tempo, ledger: &Ledger) -> Option<Run> {
        while self.appetite(tempo) > 0 {
            let block = self.unoffered.common_from(&self.needy, 0)?.start;
            let mut skip = self.offered.get(&block).copied().unwrap_or(0);
            let rest = ledger.stock(block).find_map(|piece| {
                let rest = piece.run.skip(skip);
                skip = skip.saturating_sub(piece.run.count);
                rest
            });
            let Some(rest) = rest else {
                self.unoffered.set(block, false);
                continue;
            };
            let lack = self.lack(geometry, block);
            let run = rest.take(lack.min(2 * self.flow.batch(tempo)));
            self.set_lack(geometry, block..block + 1, lack - run.count);
            *self.offered.entry(block).or_default() += run.count;
            self.ahead += run.count;
            return Some(run);
        }
        None
    }
}
