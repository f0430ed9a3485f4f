//! An edge as its receiver sees it: what the sender has, and what it owes.

use std::{collections::VecDeque, ops::Range, time::Instant};

use ratecast_source_node::edge::{Batching, Flow, MAX_OPEN};
use ratecast_wire::blocks::{BlockIndex, BlockSet, SymbolRun};

use crate::ledger::{Ledger, Version};

/// The most bytes requested on one edge: 7 ms at 10 Gbit/s.
const MAX_WINDOW_BYTES: usize = 8 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    /// There is no link.
    Down,
    /// The sender has not accepted the edge yet.
    Subscribing,
    Open,
    /// The edge waits for every request to be answered or refused.
    Cancelling {
        since: Instant,
    },
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Request {
    pub(super) run: SymbolRun,
    pub(super) at: Instant,
    /// Whether it was made for this node's own receivers.
    pub(super) for_relay: bool,
}

/// A request for fresh symbols. The source chooses their ids, and names them in its answer.
#[derive(Debug, Clone)]
pub(super) struct FreshRequest {
    pub(super) blocks: Range<BlockIndex>,
    pub(super) count: u32,
    pub(super) at: Instant,
}

/// The last time that a sender was told what this node lacks.
#[derive(Debug, Clone, Copy)]
pub(super) struct Told {
    pub(super) version: Version,
    pub(super) at: Instant,
}

/// An incoming edge.
#[derive(Debug)]
pub(crate) struct Inbound {
    pub(super) phase: Phase,
    pub(super) flow: Flow,
    /// Whether it is in the plan or a fallback. Otherwise it ends once its requests are answered.
    pub(super) active: bool,
    pub(super) has: BlockSet,
    /// The blocks that are not worth asking this sender for fresh symbols of.
    pub(super) spent: BlockSet,
    pub(super) offers: VecDeque<SymbolRun>,
    requests: VecDeque<Request>,
    fresh: VecDeque<FreshRequest>,
    outstanding: u32,
    /// When the sender last said anything.
    pub(super) last_heard: Instant,
    /// After a refusal, other edges get the first pick until then.
    pub(super) paused_until: Option<Instant>,
    /// Whether it has been late since it was last on time. Its planned rate is then not believed.
    pub(super) lagging: bool,
    pub(super) told: Told,
    /// Symbols received since the last report of this edge's rate.
    pub(super) unreported: u64,
}

impl Inbound {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            phase: Phase::Down,
            flow: Flow::new(now),
            active: true,
            has: BlockSet::default(),
            spent: BlockSet::default(),
            offers: VecDeque::new(),
            requests: VecDeque::new(),
            fresh: VecDeque::new(),
            outstanding: 0,
            last_heard: now,
            paused_until: None,
            lagging: false,
            told: Told { version: Version::default(), at: now },
            unreported: 0,
        }
    }

    pub(crate) fn flow(&self) -> &Flow {
        &self.flow
    }

    /// The blocks that the sender can mint from. This node may not have heard of them all.
    pub(crate) fn has(&self) -> &BlockSet {
        &self.has
    }

    /// The stretches of `blocks` in which the sender may have fresh symbols.
    pub(crate) fn fresh_within(&self, blocks: Range<BlockIndex>) -> impl Iterator<Item = Range<BlockIndex>> {
        self.spent.gaps(blocks).filter_map(|gap| self.has.first_within(gap))
    }

    /// Symbols that were requested for this node's own receivers and have not arrived.
    pub(crate) fn outstanding_for_relay(&self) -> u32 {
        let granted =
            self.requests.iter().filter(|request| request.for_relay).map(|request| request.run.count);
        granted.chain(self.fresh.iter().map(|request| request.count)).sum()
    }

    /// Symbols of `block` that were requested and have not arrived.
    pub(crate) fn outstanding_in(&self, block: BlockIndex) -> u32 {
        self.requests
            .iter()
            .filter(|request| request.run.block == block)
            .map(|request| request.run.count)
            .sum()
    }

    /// Whether source symbols of `block` may be on their way without their ids being known here.
    pub(crate) fn may_be_granted(&self, block: BlockIndex) -> bool {
        self.fresh.iter().any(|request| request.blocks.contains(&block))
    }

    /// The size of the next request.
    pub(crate) fn batch(&self, batching: Batching) -> u32 {
        if self.lagging { self.flow.measured_batch(batching) } else { self.flow.batch(batching) }
    }

    pub(super) fn is_accepted(&self) -> bool {
        matches!(self.phase, Phase::Open | Phase::Cancelling { .. })
    }

    /// Symbols that were requested and have not arrived.
    pub(super) fn outstanding(&self) -> u32 {
        self.outstanding
    }

    /// The block of the oldest request whose ids are known.
    pub(super) fn oldest_block(&self) -> Option<BlockIndex> {
        self.requests.front().map(|request| request.run.block)
    }

    /// When the oldest open request was made.
    pub(super) fn waiting_since(&self) -> Option<Instant> {
        let by_id = self.requests.front().map(|request| request.at);
        by_id.into_iter().chain(self.fresh.front().map(|request| request.at)).min()
    }

    /// Whether the window has room for another request.
    pub(super) fn has_room(&self, batching: Batching) -> bool {
        let window = self
            .flow
            .recent()
            .clamp(2, (MAX_WINDOW_BYTES / batching.symbol_size) as u32 - batching.max_batch);
        let open = self.active && self.phase == Phase::Open && self.paused_until.is_none();
        open && self.outstanding < window && self.requests.len() + self.fresh.len() < MAX_OPEN
    }

    /// Records a request. It is `named` if the node chose source symbols' ids itself.
    pub(super) fn expect(&mut self, request: Request, named: bool, ledger: &mut Ledger) {
        ledger.claim(request.run, named);
        self.outstanding += request.run.count;
        self.requests.push_back(request);
    }

    pub(super) fn expect_fresh(&mut self, request: FreshRequest) {
        self.outstanding += request.count;
        self.fresh.push_back(request);
    }

    /// Replaces the oldest request for fresh symbols with what the source has granted for it.
    pub(super) fn take_grant(&mut self, run: Option<SymbolRun>, next_fresh: BlockIndex, ledger: &mut Ledger) {
        let Some(FreshRequest { blocks, count, at }) = self.fresh.pop_front() else { return };
        self.outstanding -= count;
        // A node that needs every block gets the earlier ones in any case, so it does not go back for them.
        let from = if ledger.needs_whole_table() { BlockIndex(0) } else { blocks.start };
        self.spent.insert(from..next_fresh);
        let mut rest = run.filter(|run| ledger.budget(run.block) > 0).map(|run| run.take(count));
        while let Some(part) = rest.and_then(|run| ledger.unclaimed(run)) {
            self.expect(Request { run: part, at, for_relay: true }, false, ledger);
            rest = rest.and_then(|run| run.skip(part.ids().end - run.first));
        }
    }

    /// Closes the requests for `run`, which arrived or was refused. Returns when the first of them was made.
    pub(super) fn settle(&mut self, run: SymbolRun, ledger: &mut Ledger) -> Option<Instant> {
        let (mut asked, mut left) = (None, run.count);
        while left > 0 {
            let overlaps = |(at, request): (usize, &Request)| Some((at, *request, request.run.overlap(run)?));
            let Some((at, request, part)) = self.requests.iter().enumerate().find_map(overlaps) else {
                break;
            };
            self.requests.remove(at);
            request.run.around(part).for_each(|run| self.requests.insert(at, Request { run, ..request }));
            self.outstanding -= part.count;
            left = left.saturating_sub(part.count);
            ledger.release(part);
            asked = asked.or(Some(request.at));
        }
        asked
    }

    /// Gives up all that was requested or offered here, so that other edges can bring it.
    pub(super) fn reset(&mut self, phase: Phase, ledger: &mut Ledger) {
        self.requests.drain(..).for_each(|request| ledger.release(request.run));
        self.offers.drain(..).for_each(|run| ledger.withdraw(run));
        self.fresh.clear();
        self.outstanding = 0;
        self.has = BlockSet::default();
        self.phase = phase;
    }
}
