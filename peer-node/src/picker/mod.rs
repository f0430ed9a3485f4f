//! Chooses what to ask a sender to mint. The choice changes nothing, and depends on a [`View`] of the peer.
//!
//! An edge asks, in this order, for:
//!
//! 1. A block that failed its hash, all from one sender, who then answers for it ([`Picker::retry`]).
//! 2. What the sender has offered, which the fetcher takes without a choice.
//! 3. From a minter, symbols for this node's own receivers: fresh ones while the source has any, then repair
//!    symbols of a block that they all lack. One such fetch serves them all.
//! 4. Source symbols that this node needs, from blocks that the sender has decoded.
//!
//! Fetches for receivers work up from the first block, and a node's own fetches from minters work down from the
//! last. So the blocks that all receivers lack stay together, between the two.

mod relay;
#[cfg(test)]
mod tests;

use std::time::Instant;

use ratecast_source_node::{Server, edge::EdgePlan};
use ratecast_wire::{
    NodeId,
    blocks::{BlockIndex, BlockSet, SymbolId, SymbolRun},
    control::Duty,
    symbols::ID_LIMIT,
};

use self::relay::{Receivers, RelayDemand};
use crate::{
    fetcher::{Ask, Fetcher, Inbound},
    ledger::{Ledger, Scope},
};

/// A relay stops waiting for its receivers' demand when it has fetched nothing for them in this many horizons.
const IDLE_HORIZONS: u32 = 4;

/// What a choice depends on.
#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    pub(crate) now: Instant,
    pub(crate) plan: &'a EdgePlan,
    pub(crate) ledger: &'a Ledger,
    pub(crate) fetcher: &'a Fetcher,
    pub(crate) server: &'a Server,
}

/// An incoming edge that may make one request.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Turn {
    pub(crate) sender: NodeId,
    /// The usual number of symbols in a request on this edge.
    pub(crate) batch: u32,
    /// The most symbols that the downlink has room for.
    pub(crate) most: u32,
}

/// What is remembered of earlier requests.
#[derive(Debug)]
pub(crate) struct Picker {
    /// Where in a block this node starts to name source symbols, in 256ths.
    rotation: u32,
    /// Whether fresh symbols have ever been requested.
    started: bool,
    last_relay_demand: Instant,
    /// The block that it last fetched for its receivers by id.
    relay_block: Option<BlockIndex>,
}

impl Picker {
    pub(crate) fn new(now: Instant, rng: &mut fastrand::Rng) -> Self {
        Self { rotation: rng.u32(..256), started: false, last_relay_demand: now, relay_block: None }
    }

    /// Records a request that is being made.
    pub(crate) fn note(&mut self, now: Instant, ask: &Ask) {
        match ask {
            Ask::Fresh { .. } => (self.started, self.last_relay_demand) = (true, now),
            Ask::ForRelay(run) => (self.relay_block, self.last_relay_demand) = (Some(run.block), now),
            Ask::Take(_) | Ask::Own(_) | Ask::Retry(_) => {}
        }
    }

    /// Records that blocks have come after a pause. The receivers get time to say that they lack them too.
    pub(crate) fn expect_demand(&mut self, now: Instant) {
        self.last_relay_demand = now;
    }

    /// Symbols of a block that failed its hash, unless its next attempt is another sender's.
    pub(crate) fn retry(&self, view: View<'_>, rng: &mut fastrand::Rng, turn: Turn) -> Option<Ask> {
        let has = view.fetcher.sender(turn.sender)?.has();
        let block = view.ledger.quarantined().iter().copied().find(|&block| {
            has.contains(block)
                && view.ledger.budget(block) > 0
                && view.fetcher.retry_sender(block).is_none_or(|sender| sender == turn.sender)
        })?;
        self.name_symbols(view, rng, block, view.ledger.budget(block).min(turn.batch)).map(Ask::Retry)
    }

    /// Symbols for the node's receivers, or else for itself.
    pub(crate) fn pick(&self, view: View<'_>, rng: &mut fastrand::Rng, turn: Turn) -> Option<Ask> {
        let edge = view.fetcher.sender(turn.sender)?;
        if view.fetcher.is_minter(turn.sender) {
            let receivers = Receivers::new(view);
            let demand = receivers.demand(turn.most);
            let pressing = demand.filter(|demand| demand.pressing);
            let from_source = view.plan.source == Some(turn.sender);
            if from_source && let Some(ask) = self.fresh(view, edge, pressing, turn.batch) {
                return Some(ask);
            }
            let only_relays = !has_own_share(view);
            if pressing.is_none() && only_relays && from_source && self.awaits_demand(view, edge) {
                return None;
            }
            // Without a share of its own, even what a node fetches for itself should suit its receivers.
            let for_itself = only_relays && view.plan.duty == Duty::Receive;
            let demand = demand.filter(|demand| demand.pressing || for_itself);
            if let Some(run) = demand.and_then(|demand| self.for_receivers(view, rng, edge, demand)) {
                return Some(Ask::ForRelay(run));
            }
        }
        self.own(view, rng, edge, turn).map(Ask::Own)
    }

    /// The first batch is fetched while the receivers are still connecting, so that the source starts at once.
    fn fresh(
        &self,
        view: View<'_>,
        source: &Inbound,
        demand: Option<RelayDemand>,
        batch: u32,
    ) -> Option<Ask> {
        let ledger = view.ledger;
        let (lacking, count) = match demand {
            Some(demand) => (view.server.receiver(demand.receiver)?.lacking(), demand.batch),
            None if !self.started && !view.plan.outgoing.is_empty() => (ledger.wanted(Scope::Needed), batch),
            None => return None,
        };
        let search = |below: BlockIndex| {
            let mut from = source.fresh_within(ledger.table().all()).next()?.start;
            loop {
                let common =
                    ledger.wanted(Scope::All).common_from(lacking, from).filter(|both| both.start < below)?;
                let Some(blocks) = source.fresh_within(common.start..common.end.min(below)).next() else {
                    from = common.end;
                    continue;
                };
                match ledger.first_named(blocks.clone()) {
                    Some(named) if named == blocks.start => from = named + 1,
                    named => {
                        return Some(Ask::Fresh { blocks: blocks.start..named.unwrap_or(blocks.end), count });
                    }
                }
            }
        };
        // The last blocks are left to the node's own fetches, if it has any. That cannot be afforded where they are
        // only the last so far, or the last of the few that it needs.
        match own_start(ledger, ledger.wanted(Scope::Needed)).filter(|_| has_own_share(view)) {
            Some(own) if ledger.needs_whole_table() => search(BlockIndex(own.0.saturating_sub(1))),
            Some(own) => search(BlockIndex(own.0.saturating_sub(1))).or_else(|| search(ledger.table().end())),
            None => search(ledger.table().end()),
        }
    }

    /// While the source has fresh symbols, each byte that it sends to a relay should reach all of the relay's
    /// receivers. So the relay waits for their demand, unless they seem to have stopped asking.
    fn awaits_demand(&self, view: View<'_>, source: &Inbound) -> bool {
        let wanted = view.ledger.wanted(Scope::All);
        let horizon = view.fetcher.batching().horizon(Default::default());
        view.now < self.last_relay_demand + IDLE_HORIZONS * horizon
            && source
                .fresh_within(view.ledger.table().all())
                .any(|blocks| wanted.first_within(blocks).is_some())
    }

    /// Symbols of the block that is worth most to the receivers.
    fn for_receivers(
        &self,
        view: View<'_>,
        rng: &mut fastrand::Rng,
        minter: &Inbound,
        demand: RelayDemand,
    ) -> Option<SymbolRun> {
        let receivers = Receivers::new(view);
        // A block that the node does not need is fetched only for a receiver that is running out.
        let scope = if demand.pressing { Scope::All } else { Scope::Needed };
        // Source symbols from two relays can repeat, so each relay then keeps to a block of its own.
        let own = self.relay_block.filter(|&block| {
            view.plan.source_symbols_only
                && view.ledger.admits(block)
                && view.ledger.open(scope).contains(block)
                && minter.has().contains(block)
        });
        let candidates = receivers.candidate_blocks(scope, minter.has()).into_iter().chain(own);
        let (block, value) = candidates
            .map(|block| (block, receivers.value_of(block, demand.batch)))
            .max_by_key(|&(block, value)| (value.worth, own == Some(block), rng.u32(..)))?;
        match value.symbols.min(view.ledger.budget(block)) {
            0 => None,
            count if view.plan.source_symbols_only => self.name_symbols(view, rng, block, count),
            count => repair_symbols(view.ledger, rng, block, count),
        }
    }

    fn own(&self, view: View<'_>, rng: &mut fastrand::Rng, edge: &Inbound, turn: Turn) -> Option<SymbolRun> {
        if view.plan.duty != Duty::Receive {
            return None;
        }
        let ledger = view.ledger;
        // Once offers cover everything, an idle edge takes over what slower ones have not been asked for yet.
        let taking_over = ledger.wanted(Scope::Needed).is_empty();
        let blocks = if taking_over { ledger.open(Scope::Needed) } else { ledger.wanted(Scope::Needed) };
        let from_the_end = own_start(ledger, blocks).filter(|_| view.fetcher.is_minter(turn.sender));
        let found = from_the_end
            .and_then(|from| blocks.common_from(edge.has(), from))
            .or_else(|| blocks.common_from(edge.has(), BlockIndex(0)));
        let block = found.map(|blocks| blocks.start).filter(|&block| ledger.admits(block))?;
        let most = if taking_over { ledger.budget(block) } else { ledger.lack(block) };
        self.name_symbols(view, rng, block, turn.batch.min(most))
    }

    /// Source symbols where there are any to be had, since they cost neither side a solve. Nodes start at
    /// different places in a block, so that what one holds is of use to another.
    fn name_symbols(
        &self,
        view: View<'_>,
        rng: &mut fastrand::Rng,
        block: BlockIndex,
        count: u32,
    ) -> Option<SymbolRun> {
        let ledger = view.ledger;
        let source = view.plan.source.and_then(|source| view.fetcher.sender(source));
        if source.is_some_and(|edge| edge.may_be_granted(block)) {
            return repair_symbols(ledger, rng, block, count).filter(|_| !view.plan.source_symbols_only);
        }
        let whole = ledger.table().source_symbols(block);
        let start = if 4 * count < whole.count { whole.count * self.rotation / 256 } else { 0 };
        let untouched = |run: SymbolRun| ledger.untouched(run).first().copied();
        let run = whole.skip(start).and_then(untouched).or_else(|| untouched(whole));
        run.or_else(|| ledger.unclaimed(whole))
            .map(|run| run.take(count))
            .or_else(|| repair_symbols(ledger, rng, block, count))
    }
}

/// Where in `blocks` the node's own fetches from minters are. They go downward in stretches, and each stretch is
/// read upward, which disks prefer.
fn own_start(ledger: &Ledger, blocks: &BlockSet) -> Option<BlockIndex> {
    let stretch = (ledger.table().len() / 128).clamp(1, 32);
    Some(BlockIndex(blocks.last()?.0 / stretch * stretch))
}

/// Random ids differ between relays with near certainty, and a receiver declines any that it has.
fn repair_symbols(
    ledger: &Ledger,
    rng: &mut fastrand::Rng,
    block: BlockIndex,
    count: u32,
) -> Option<SymbolRun> {
    let symbols = ledger.table().symbols(block);
    let count = count.min(symbols);
    ledger.unclaimed(SymbolRun { block, first: SymbolId(rng.u32(symbols..=ID_LIMIT - count)), count })
}

/// Whether the plan brings the node more first-hand symbols than any of its receivers is to get from it. While the
/// table grows, only the source has the newest blocks, so other minters do not count.
fn has_own_share(view: View<'_>) -> bool {
    let rate = |edge: &Inbound| edge.flow().planned().bits_per_second();
    let first_hand: u64 = match view.ledger.table().is_closed() {
        true => view.fetcher.minters().map(rate).sum(),
        false => view.plan.source.and_then(|source| view.fetcher.sender(source)).map_or(0, rate),
    };
    view.plan.outgoing.values().all(|edge| first_hand as f64 > 1.05 * edge.rate.bits_per_second() as f64)
}
