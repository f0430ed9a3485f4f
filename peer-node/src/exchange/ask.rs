//! Chooses what to request on an incoming edge. In order:
//!
//! 1. A block that failed its hash, all from one sender, who then answers for it.
//! 2. What the sender has offered.
//! 3. From a minter, symbols for this node's own receivers: fresh ones while the source has any, then repair
//!    symbols of a block that they all lack. One such fetch serves them all.
//! 4. Source symbols that this node lacks, from blocks that the sender has decoded.
//!
//! Fetches for receivers work up from the first block, and a node's own fetches from minters work down from the
//! last. So the blocks that all receivers lack stay together, between the two.

use std::{
    ops::{ControlFlow, Range},
    time::Duration,
};

use ratecast_wire::{
    NodeId, RangeSet,
    control::Duty,
    link::Message,
    symbols::{ID_LIMIT, Run},
};

use super::{Exchange, inbound::Request};
use crate::output::Shared;

/// After a block fails its hash, offers wait this long at most for the culprit to be found.
const INQUIRY: Duration = Duration::from_secs(3);

pub(super) enum Ask {
    Take(Run),
    Fresh(Range<u32>, u32),
    ForRelay(Run),
    Own(Run),
}

impl Exchange {
    /// The incoming edge whose turn comes first, among those that may have something to ask for.
    pub(crate) fn next_to_ask(&mut self, shared: &Shared) -> Option<(f64, NodeId)> {
        loop {
            let node = self.stirred.first()?;
            match self.inbound.get(&node).filter(|edge| edge.has_room(self.tempo)) {
                Some(edge) => return Some((shared.downlink.turn(&edge.flow.tag), node)),
                None => self.stirred.remove(node),
            }
        }
    }

    /// Makes one request of `node` if there is any to make, of about `bytes` at most, and returns its size.
    pub(crate) fn ask(&mut self, shared: &mut Shared, node: NodeId, bytes: usize) -> usize {
        let most = (bytes / self.tempo.symbol_size).clamp(1, ID_LIMIT as usize) as u32;
        let Some(ask) = self.choose(shared, node, most) else {
            self.stirred.remove(node);
            return 0;
        };
        let Some(edge) = self.inbound.get_mut(&node) else { return 0 };
        let now = shared.now;
        let for_relay = matches!(ask, Ask::Fresh(..) | Ask::ForRelay(_));

        let mut request =
            |run: Run, named: bool| edge.expect(Request { run, at: now, for_relay }, named, &mut self.ledger);
        let (message, count) = match ask {
            Ask::Take(run) => {
                request(run, false);
                (Message::Take(run), run.count)
            }
            Ask::ForRelay(run) | Ask::Own(run) => {
                self.relay_block = Some(run.block).filter(|_| for_relay).or(self.relay_block);
                request(run, !run.is_repair(self.geometry));
                (Message::Request(run), run.count)
            }
            Ask::Fresh(blocks, count) => {
                edge.expect_fresh(now, count, blocks.clone(), &mut self.ledger);
                self.primed = true;
                (Message::RequestFresh { blocks, count }, count)
            }
        };
        if for_relay {
            self.last_relay_fetch = now;
        }
        let bytes = count as usize * self.tempo.symbol_size;
        shared.downlink.charge(&mut edge.flow.tag, bytes);
        self.stirred.update(node, &edge.flow.tag);
        self.mail.send(now, node, message);
        if self.ledger.open().is_empty() {
            let owing = self.inbound.iter().filter(|(_, edge)| edge.outstanding() > 0);
            owing.for_each(|(&sender, _)| self.mail.send(now, sender, Message::Finishing));
        }
        bytes
    }

    fn choose(&mut self, shared: &mut Shared, node: NodeId, most: u32) -> Option<Ask> {
        let batch = self.inbound.get(&node)?.batch(self.tempo).min(most);
        if let Some(run) = self.second_attempt(shared, node, batch) {
            return Some(Ask::Own(run));
        }
        let inquiring = self.last_corruption.is_some_and(|at| shared.now < at + INQUIRY);
        if inquiring && self.ledger.suspect_blocks().next().is_some() {
            return None;
        }
        if let Some(run) = self.next_offered(shared, node, most.min(2 * batch)) {
            return Some(Ask::Take(run));
        }
        if self.minters.contains(&node)
            && let ControlFlow::Break(ask) = self.for_receivers(shared, node, batch, most)
        {
            return ask;
        }
        self.own_request(shared, node, batch).map(Ask::Own)
    }

    fn second_attempt(&mut self, shared: &mut Shared, node: NodeId, batch: u32) -> Option<Run> {
        let has = &self.inbound.get(&node)?.has;
        let fits = |block: &u32| {
            has.contains(*block)
                && self.ledger.budget(*block) > 0
                && self.retrying.get(block).is_none_or(|&from| from == node)
        };
        let block = self.ledger.suspect_blocks().find(fits)?;
        self.retrying.insert(block, node);
        self.name_symbols(shared, block, self.ledger.budget(block).min(batch))
    }

    fn next_offered(&mut self, shared: &Shared, node: NodeId, batch: u32) -> Option<Run> {
        let edge = self.inbound.get_mut(&node)?;
        while let Some(offer) = edge.offers.pop_front() {
            let most =
                if self.ledger.admits(offer.block) { self.ledger.budget(offer.block).min(batch) } else { 0 };
            let run = self.ledger.unclaimed(offer).map(|run| run.take(most)).filter(|run| run.count > 0);
            let passed = offer.take(run.map_or(offer.count, |run| run.first - offer.first));
            if passed.count > 0 {
                self.ledger.withdraw(passed);
                self.mail.send(shared.now, node, Message::Decline(passed.count));
            }
            if let Some(run) = run {
                if let Some(rest) = offer.skip(passed.count + run.count) {
                    edge.offers.push_front(rest);
                }
                return Some(run);
            }
        }
        None
    }

    fn own_request(&self, shared: &mut Shared, node: NodeId, batch: u32) -> Option<Run> {
        if self.duty != Duty::Receive {
            return None;
        }
        let edge = self.inbound.get(&node)?;
        // Once offers cover everything, an idle edge takes over what slower ones have not been asked for yet.
        let taking_over = self.ledger.wanted().is_empty();
        let blocks = if taking_over { self.ledger.open() } else { self.ledger.wanted() };
        let from = if self.minters.contains(&node) { self.own_start(blocks)? } else { 0 };
        let block = blocks
            .common_from(&edge.has, from)
            .map(|blocks| blocks.start)
            .filter(|&block| self.ledger.admits(block))?;
        let most = if taking_over { self.ledger.budget(block) } else { self.ledger.lack(block) };
        self.name_symbols(shared, block, batch.min(most))
    }

    /// Where in `blocks` the node's own fetches from minters are: they go downward in stretches, each of them
    /// read upward, which disks prefer.
    pub(super) fn own_start(&self, blocks: &RangeSet) -> Option<u32> {
        let stretch = (self.geometry.blocks() / 128).clamp(1, 32);
        Some(blocks.last()? / stretch * stretch)
    }

    /// Source symbols where there are any to be had, since they cost neither side a solve. Nodes start at
    /// different places in a block, so that what one holds is of use to another.
    pub(super) fn name_symbols(&self, shared: &mut Shared, block: u32, count: u32) -> Option<Run> {
        if self
            .source
            .and_then(|source| self.inbound.get(&source))
            .is_some_and(|edge| edge.may_be_granted(block))
        {
            return self.repair_symbols(shared, block, count).filter(|_| !self.source_symbols_only);
        }
        let whole = Run::new(block, 0..self.geometry.symbols(block));
        let start = if 4 * count < whole.count { whole.count * self.rotation / 256 } else { 0 };
        let untouched = |run: Run| self.ledger.untouched(run).first().copied();
        let run = whole.skip(start).and_then(untouched).or_else(|| untouched(whole));
        run.or_else(|| self.ledger.unclaimed(whole))
            .map(|run| run.take(count))
            .or_else(|| self.repair_symbols(shared, block, count))
    }

    /// Random ids differ between relays with near certainty, and a receiver declines any that it has.
    pub(super) fn repair_symbols(&self, shared: &mut Shared, block: u32, count: u32) -> Option<Run> {
        let symbols = self.geometry.symbols(block);
        let count = count.min(symbols);
        let first = shared.rng.u32(symbols..=ID_LIMIT - count);
        self.ledger.unclaimed(Run { block, first, count })
    }
}
