//! An edge as its receiver sees it: what the sender has, and what it owes.

use std::{collections::VecDeque, ops::Range, time::Instant};

use ratecast_wire::{RangeSet, symbols::Run};

use super::flow::{Flow, Tempo};
use crate::ledger::Ledger;

/// The most bytes requested on one edge: 7 ms at 10 Gbit/s.
pub(super) const MAX_WINDOW_BYTES: usize = 8 << 20;
/// The most requests, or offers, open on one edge.
pub(super) const MAX_OPEN: usize = 1024;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    /// There is no link.
    Down,
    /// Waiting to be accepted.
    Subscribing,
    Open,
    /// Waiting, since then, for every request to be answered or refused.
    Cancelling(Instant),
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Request {
    pub(super) run: Run,
    pub(super) at: Instant,
    /// Whether it was made for this node's own receivers.
    pub(super) for_relay: bool,
}

#[derive(Debug)]
pub(super) struct Inbound {
    pub(super) phase: Phase,
    pub(super) flow: Flow,
    /// Whether it is in the plan or a fallback. Otherwise it ends once its requests are answered.
    pub(super) active: bool,
    /// The blocks that the sender can mint from.
    pub(super) has: RangeSet,
    pub(super) offers: VecDeque<Run>,
    requests: VecDeque<Request>,
    /// The sizes, times and blocks of requests for fresh symbols that have not been granted yet.
    fresh: VecDeque<(u32, Instant, Range<u32>)>,
    outstanding: u32,
    /// When the sender last said anything.
    pub(super) heard: Instant,
    /// After a cancellation, other edges get the first pick until then.
    pub(super) resting_until: Option<Instant>,
    /// Whether it has been late since it was last on time, so that its planned rate is not believed.
    pub(super) doubted: bool,
    /// The ledger's count of changes that the sender has been told of, and when.
    pub(super) told: (u64, Instant),
    /// Symbols received since the last report of this edge's rate.
    pub(super) unreported: u64,
}

impl Inbound {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            phase: Phase::Down,
            flow: Flow::new(now),
            active: true,
            has: RangeSet::default(),
            offers: VecDeque::new(),
            requests: VecDeque::new(),
            fresh: VecDeque::new(),
            outstanding: 0,
            heard: now,
            resting_until: None,
            doubted: false,
            told: (0, now),
            unreported: 0,
        }
    }

    pub(super) fn is_accepted(&self) -> bool {
        matches!(self.phase, Phase::Open | Phase::Cancelling(_))
    }

    /// Symbols requested and not yet received.
    pub(super) fn outstanding(&self) -> u32 {
        self.outstanding
    }

    /// Those of them that are for this node's own receivers.
    pub(super) fn on_order(&self) -> u32 {
        let granted =
            self.requests.iter().filter(|request| request.for_relay).map(|request| request.run.count);
        granted.chain(self.fresh.iter().map(|&(count, ..)| count)).sum()
    }

    /// Symbols of `block` that are requested and not yet received.
    pub(super) fn outstanding_in(&self, block: u32) -> u32 {
        self.requests
            .iter()
            .filter(|request| request.run.block == block)
            .map(|request| request.run.count)
            .sum()
    }

    pub(super) fn oldest_request(&self) -> Option<Request> {
        self.requests.front().copied()
    }

    pub(super) fn waiting_since(&self) -> Option<Instant> {
        [self.requests.front().map(|request| request.at), self.fresh.front().map(|&(_, at, _)| at)]
            .into_iter()
            .flatten()
            .min()
    }

    /// Whether the window has room for another request.
    pub(super) fn has_room(&self, tempo: Tempo) -> bool {
        let window =
            self.flow.recent().clamp(2, (MAX_WINDOW_BYTES / tempo.symbol_size) as u32 - tempo.max_batch);
        let open = self.active && self.phase == Phase::Open && self.resting_until.is_none();
        open && self.outstanding < window && self.requests.len() + self.fresh.len() < MAX_OPEN
    }

    /// The size of the next request.
    pub(super) fn batch(&self, tempo: Tempo) -> u32 {
        if self.doubted { self.flow.proven_batch(tempo) } else { self.flow.batch(tempo) }
    }

    /// Records a request. It is `named` if the node chose source symbols' ids itself.
    pub(super) fn expect(&mut self, request: Request, named: bool, ledger: &mut Ledger) {
        ledger.claim(request.run, named);
        self.owe(self.outstanding + request.run.count, ledger);
        self.requests.push_back(request);
    }

    pub(super) fn expect_fresh(&mut self, now: Instant, count: u32, blocks: Range<u32>, ledger: &mut Ledger) {
        self.owe(self.outstanding + count, ledger);
        self.fresh.push_back((count, now, blocks));
    }

    /// Whether source symbols of `block` may be on their way without their ids being known here.
    pub(super) fn may_be_granted(&self, block: u32) -> bool {
        self.fresh.iter().any(|(.., blocks)| blocks.contains(&block))
    }

    /// Closes the oldest request for fresh symbols, and returns its size and time.
    pub(super) fn settle_fresh(&mut self, ledger: &mut Ledger) -> Option<(u32, Instant)> {
        let (count, at, _) = self.fresh.pop_front()?;
        self.owe(self.outstanding - count, ledger);
        Some((count, at))
    }

    /// Closes the requests for `run`, which arrived or was refused. Returns when the first of them was made.
    pub(super) fn settle(&mut self, run: Run, ledger: &mut Ledger) -> Option<Instant> {
        let (mut asked, mut left) = (None, run.count);
        while left > 0 {
            let overlaps =
                |(at, request): (usize, &Request)| Some((at, *request, request.run.overlap(&run)?));
            let Some((at, request, part)) = self.requests.iter().enumerate().find_map(overlaps) else {
                break;
            };
            self.requests.remove(at);
            request.run.around(&part).for_each(|run| self.requests.insert(at, Request { run, ..request }));
            self.owe(self.outstanding - part.count, ledger);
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
        self.owe(0, ledger);
        self.has = RangeSet::default();
        self.phase = phase;
    }

    fn owe(&mut self, symbols: u32, ledger: &mut Ledger) {
        ledger.outstanding = ledger.outstanding - self.outstanding + symbols;
        self.outstanding = symbols;
    }
}
