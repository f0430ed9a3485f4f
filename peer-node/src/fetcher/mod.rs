//! The incoming edges of one transfer: opening and closing them, their windows, and requests that are late.
//! What to request on an edge is the [`Picker`](crate::picker::Picker)'s choice.

mod inbound;
mod lacks;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    time::{Duration, Instant},
};

use ratecast_source_node::edge::{Batching, EdgePlan, FromSender, MAX_OPEN, OpenLinks, Outbox, TurnQueue};
use ratecast_transport::rate::FairClock;
use ratecast_wire::{
    NodeId,
    blocks::{BlockIndex, BlockTable, SymbolRun},
    control::Duty,
    link::Message,
    units::Rate,
};

pub(crate) use self::inbound::Inbound;
use self::inbound::{FreshRequest, Phase, Request, Told};
use crate::ledger::{Ledger, Version};

/// A request this old is late, unless the edge's horizon is long.
const LATE: Duration = Duration::from_millis(1200);
/// A sender that has been silent for this long after a cancellation is given up.
const SILENCE_TIMEOUT: Duration = Duration::from_millis(800);
/// So is one that keeps talking, but for this long does not answer the cancellation.
const CANCEL_TIMEOUT: Duration = Duration::from_secs(6);
/// While the table grows, a sender may lack the blocks of the last one to two of these and still count as a minter.
const MINTER_LAG: Duration = Duration::from_secs(1);

/// What a fetcher borrows for one call.
pub(crate) struct Context<'a> {
    pub(crate) now: Instant,
    /// The fair queue of the node's downlink, which all transfers share.
    pub(crate) downlink: &'a mut FairClock,
    pub(crate) outbox: &'a mut Outbox,
    pub(crate) ledger: &'a mut Ledger,
}

/// A request to make.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Ask {
    /// Symbols that the sender has offered.
    Take(SymbolRun),
    /// Symbols of the source's choice, for this node's receivers.
    Fresh { blocks: Range<BlockIndex>, count: u32 },
    /// Symbols to mint for this node's receivers.
    ForRelay(SymbolRun),
    /// Symbols to mint for this node.
    Own(SymbolRun),
    /// Symbols of a block that failed its hash. The rest of it will be asked of the same sender.
    Retry(SymbolRun),
}

#[derive(Debug)]
pub(crate) struct Fetcher {
    batching: Batching,
    source: Option<NodeId>,
    duty: Duty,
    edges: BTreeMap<NodeId, Inbound>,
    /// The edges that may have something to request.
    ready: TurnQueue,
    /// The senders that have practically every block: the source, and peers with all before `growth.older`.
    minters: BTreeSet<NodeId>,
    growth: Growth,
    /// The one sender of each quarantined block's next attempt.
    retries: BTreeMap<BlockIndex, NodeId>,
    /// Symbols that were requested and have not arrived, on all edges.
    outstanding: u32,
}

/// Where the table ended at two moments in the recent past.
#[derive(Debug)]
struct Growth {
    older: BlockIndex,
    newer: BlockIndex,
    sampled: Instant,
}

impl Fetcher {
    pub(crate) fn new(now: Instant, table: &BlockTable) -> Self {
        Self {
            batching: Batching::new(table),
            source: None,
            duty: Duty::Receive,
            edges: BTreeMap::new(),
            ready: TurnQueue::default(),
            minters: BTreeSet::new(),
            growth: Growth { older: table.end(), newer: table.end(), sampled: now },
            retries: BTreeMap::new(),
            outstanding: 0,
        }
    }

    /// Takes the terms of a new plan. Its edges are given to [`Self::set_senders`].
    pub(crate) fn apply_plan(&mut self, cx: &mut Context<'_>, plan: &EdgePlan) {
        (self.batching.quantum, self.source) = (plan.quantum, plan.source);
        if std::mem::replace(&mut self.duty, plan.duty) != plan.duty {
            // Senders are told of a node's lacks only while its duty is to receive, so every edge starts again.
            self.nodes().into_iter().for_each(|node| self.reset(cx.ledger, node, Phase::Down));
        }
    }

    /// Makes these, at their planned rates, the active edges. Others are closed once they owe nothing.
    pub(crate) fn set_senders(
        &mut self,
        cx: &mut Context<'_>,
        links: &impl OpenLinks,
        planned: &BTreeMap<NodeId, Rate>,
    ) {
        for (node, edge) in &mut self.edges {
            edge.active = false;
            if !planned.contains_key(node) {
                edge.flow.set_planned(cx.downlink, Rate::default());
                self.ready.update(*node, edge.flow.tag());
            }
        }
        planned.iter().for_each(|(&node, &rate)| self.activate(cx, links, node, Some(rate)));
        self.close_drained(cx);
    }

    /// Makes sure that there is an active edge from `node`, and gives it `rate` if there is one.
    pub(crate) fn activate(
        &mut self,
        cx: &mut Context<'_>,
        links: &impl OpenLinks,
        node: NodeId,
        rate: Option<Rate>,
    ) {
        let edge = self.edges.entry(node).or_insert_with(|| Inbound::new(cx.now));
        edge.active = true;
        if let Some(rate) = rate {
            edge.flow.set_planned(cx.downlink, rate);
        }
        self.ready.insert(node, edge.flow.tag());
        self.handle_link_up(cx, links, node);
    }

    pub(crate) fn handle_link_up(&mut self, cx: &mut Context<'_>, links: &impl OpenLinks, node: NodeId) {
        if let (Some(edge), Some(rtt)) = (self.edges.get_mut(&node), links.rtt(node))
            && edge.phase == Phase::Down
        {
            edge.flow.update_rtt(Some(rtt));
            self.subscribe(cx, node);
        }
    }

    pub(crate) fn handle_link_down(&mut self, ledger: &mut Ledger, node: NodeId) {
        self.reset(ledger, node, Phase::Down);
    }

    /// Ends the edge from `node` at once.
    pub(crate) fn close(&mut self, cx: &mut Context<'_>, node: NodeId) {
        self.reset(cx.ledger, node, Phase::Down);
        if self.edges.remove(&node).is_some() {
            cx.outbox.send(cx.now, node, Message::Unsubscribe);
        }
    }

    pub(crate) fn close_all(&mut self, cx: &mut Context<'_>) {
        self.nodes().into_iter().for_each(|node| self.close(cx, node));
    }

    pub(crate) fn batching(&self) -> Batching {
        self.batching
    }

    pub(crate) fn sender(&self, node: NodeId) -> Option<&Inbound> {
        self.edges.get(&node)
    }

    /// The senders of the active edges.
    pub(crate) fn active_senders(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.edges.iter().filter(|(_, edge)| edge.active).map(|(&node, _)| node)
    }

    pub(crate) fn edge_count(&self) -> usize {
        self.edges.len()
    }

    pub(crate) fn is_minter(&self, node: NodeId) -> bool {
        self.minters.contains(&node)
    }

    pub(crate) fn minters(&self) -> impl Iterator<Item = &Inbound> {
        self.minters.iter().filter_map(|node| self.edges.get(node))
    }

    /// The sender that the next attempt at a quarantined block is being fetched from.
    pub(crate) fn retry_sender(&self, block: BlockIndex) -> Option<NodeId> {
        self.retries.get(&block).copied()
    }

    /// Records that an attempt at `block` is over.
    pub(crate) fn end_retry(&mut self, block: BlockIndex) {
        self.retries.remove(&block);
    }

    /// Bytes that were requested and have not arrived.
    pub(crate) fn outstanding_bytes(&self) -> usize {
        self.batching.bytes(self.outstanding)
    }

    /// Takes each edge's count of the bytes that have arrived since the last call.
    pub(crate) fn take_arrivals(&mut self) -> impl Iterator<Item = (NodeId, u64)> + '_ {
        let symbol_size = self.batching.symbol_size as u64;
        self.edges
            .iter_mut()
            .map(move |(&node, edge)| (node, symbol_size * std::mem::take(&mut edge.unreported)))
    }

    /// Gives every edge with room a turn, because there may be something new to request.
    pub(crate) fn wake_all(&mut self) {
        let with_room = self.edges.iter().filter(|(_, edge)| edge.has_room(self.batching));
        with_room.for_each(|(&node, edge)| self.ready.insert(node, edge.flow.tag()));
    }

    /// Gives the edges from minters a turn, because a receiver is short of offers.
    pub(crate) fn wake_minters(&mut self) {
        let minters = self.minters.iter().filter_map(|node| self.edges.get_key_value(node));
        minters.for_each(|(&node, edge)| self.ready.insert(node, edge.flow.tag()));
    }

    /// Records that the edge from `node` has nothing to request until it is woken.
    pub(crate) fn sleep(&mut self, node: NodeId) {
        self.ready.remove(node);
    }

    /// Acts on a block that has become needed. Relays with nothing under way are told at once, since no frame is
    /// going to them that the news could wait for.
    pub(crate) fn handle_new_need(&mut self, cx: &mut Context<'_>) {
        for (&node, edge) in &self.edges {
            if edge.outstanding() == 0 && self.untold_since(cx.ledger, node).is_some() {
                cx.outbox.flush(node);
            }
        }
        self.wake_all();
    }

    /// Decides again who counts as a minter, after time has passed or the table has been closed.
    pub(crate) fn review_minters(&mut self, now: Instant, table: &BlockTable) {
        let before = self.growth.older;
        if table.is_closed() {
            self.growth.older = table.end();
        } else if now >= self.growth.sampled + MINTER_LAG {
            self.growth = Growth { older: self.growth.newer, newer: table.end(), sampled: now };
        }
        if self.growth.older != before {
            self.nodes().into_iter().for_each(|node| self.review_minter(node));
        }
    }

    /// The ready edge whose turn on the downlink comes first, and the virtual time of that turn.
    pub(crate) fn next_turn(&mut self, downlink: &FairClock) -> Option<(f64, NodeId)> {
        loop {
            let node = self.ready.first()?;
            match self.edges.get(&node).filter(|edge| edge.has_room(self.batching)) {
                Some(edge) => return Some((downlink.turn(edge.flow.tag()), node)),
                None => self.ready.remove(node),
            }
        }
    }

    /// Up to `most` of the symbols that `node` has offered. Offers that are no longer of use are declined.
    pub(crate) fn next_offered(
        &mut self,
        cx: &mut Context<'_>,
        node: NodeId,
        most: u32,
    ) -> Option<SymbolRun> {
        let edge = self.edges.get_mut(&node)?;
        while let Some(offer) = edge.offers.pop_front() {
            let most =
                if cx.ledger.admits(offer.block) { cx.ledger.budget(offer.block).min(most) } else { 0 };
            let run = cx.ledger.unclaimed(offer).map(|run| run.take(most)).filter(|run| run.count > 0);
            let passed = offer.take(run.map_or(offer.count, |run| run.first - offer.first));
            if passed.count > 0 {
                cx.ledger.withdraw(passed);
                cx.outbox.send(cx.now, node, Message::Decline(passed.count));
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

    /// Sends a request to `node`, and returns its size in bytes.
    pub(crate) fn request(&mut self, cx: &mut Context<'_>, node: NodeId, ask: Ask) -> usize {
        let Some(edge) = self.edges.get_mut(&node) else { return 0 };
        let at = cx.now;
        let (message, count, block) = match ask {
            Ask::Take(run) => {
                edge.expect(Request { run, at, for_relay: false }, false, cx.ledger);
                (Message::Take(run.into()), run.count, Some(run.block))
            }
            Ask::ForRelay(run) | Ask::Own(run) | Ask::Retry(run) => {
                if matches!(ask, Ask::Retry(_)) {
                    self.retries.insert(run.block, node);
                }
                let named = !cx.ledger.table().is_repair(run);
                edge.expect(
                    Request { run, at, for_relay: matches!(ask, Ask::ForRelay(_)) },
                    named,
                    cx.ledger,
                );
                (Message::Request(run.into()), run.count, Some(run.block))
            }
            Ask::Fresh { blocks, count } => {
                edge.expect_fresh(FreshRequest { blocks: blocks.clone(), count, at });
                (Message::RequestFresh { blocks: BlockIndex::raw_range(blocks), count }, count, None)
            }
        };
        self.outstanding += count;
        let bytes = self.batching.bytes(count);
        edge.flow.charge(cx.downlink, bytes);
        self.ready.update(node, edge.flow.tag());
        cx.outbox.send(at, node, message);
        if cx.ledger.is_endgame() && block.is_some_and(|block| cx.ledger.needs().contains(block)) {
            let owing = self.edges.iter().filter(|(_, edge)| edge.outstanding() > 0);
            owing.for_each(|(&sender, _)| cx.outbox.send(at, sender, Message::Finishing));
        }
        bytes
    }

    /// Takes a sender's message. For symbols it only settles the requests, and the caller stores them.
    pub(crate) fn handle(&mut self, cx: &mut Context<'_>, from: NodeId, message: &FromSender) {
        let (now, batching) = (cx.now, self.batching);
        let Some(edge) = self.edges.get_mut(&from) else { return };
        edge.last_heard = now;
        self.ready.insert(from, edge.flow.tag());
        let horizon = batching.horizon(edge.flow.rtt());
        match *message {
            FromSender::Symbols { run, .. } => self.update(from, |edge| {
                let asked = edge.settle(run, cx.ledger);
                edge.lagging &= asked.is_none_or(|at| now >= at + horizon);
                edge.flow.count(now, batching, run.count);
                edge.unreported += u64::from(run.count);
            }),
            FromSender::Ready if edge.phase == Phase::Subscribing => self.subscribe(cx, from),
            FromSender::Accepted if edge.phase == Phase::Subscribing => {
                (edge.phase, edge.spent) = (Phase::Open, Default::default())
            }
            // An earlier subscription was accepted too, and this one has emptied the sender's queue.
            FromSender::Accepted => self.reset(cx.ledger, from, Phase::Open),
            FromSender::Gone => self.reset(cx.ledger, from, Phase::Subscribing),
            _ if !edge.is_accepted() => {}
            FromSender::Ready => {}
            FromSender::Has(ref blocks) => {
                edge.has.insert(blocks.clone());
                self.review_minter(from);
            }
            FromSender::Lost(block) => {
                edge.has.set(block, false);
                self.retries.remove(&block);
                self.review_minter(from);
            }
            FromSender::Offer(run) => self.handle_offer(cx, from, run),
            FromSender::Granted { run, next_fresh } => {
                self.update(from, |edge| edge.take_grant(run, next_fresh, cx.ledger))
            }
            FromSender::Refused(run) => {
                edge.paused_until = Some(now + horizon);
                self.update(from, |edge| _ = edge.settle(run, cx.ledger));
                self.retries.retain(|_, sender| *sender != from);
                self.wake_all();
            }
        }
    }

    /// The lacks that have changed since `node` was last told. They go with a frame that is being sent to it.
    pub(crate) fn take_lacks(&mut self, now: Instant, ledger: &Ledger, node: NodeId) -> Vec<Message> {
        let messages = self.untold_since(ledger, node).map(|version| lacks::since(ledger, version));
        if let Some(edge) = self.edges.get_mut(&node) {
            edge.told = Told { version: ledger.changes().latest(), at: now };
        }
        messages.unwrap_or_default()
    }

    /// Checks for late requests, and sends the lacks that have waited for `max_delay`.
    pub(crate) fn tick(&mut self, cx: &mut Context<'_>, links: &impl OpenLinks, max_delay: Duration) {
        self.review_minters(cx.now, cx.ledger.table());
        for (&node, edge) in &mut self.edges {
            edge.flow.update_rtt(links.rtt(node));
            edge.flow.count(cx.now, self.batching, 0);
        }
        for node in self.nodes() {
            self.check_lateness(cx, node);
            if self.untold_since(cx.ledger, node).is_some() && self.edges[&node].told.at + max_delay <= cx.now
            {
                cx.outbox.flush(node);
            }
        }
        let oldest = self.edges.keys().filter_map(|&node| self.untold_since(cx.ledger, node)).min();
        cx.ledger.forget_changes_until(oldest.unwrap_or(cx.ledger.changes().latest()));
        self.close_drained(cx);
        self.wake_all();
    }

    fn nodes(&self) -> Vec<NodeId> {
        self.edges.keys().copied().collect()
    }

    /// Changes an edge, and keeps the total of outstanding symbols right.
    fn update(&mut self, node: NodeId, change: impl FnOnce(&mut Inbound)) {
        let Some(edge) = self.edges.get_mut(&node) else { return };
        self.outstanding -= edge.outstanding();
        change(edge);
        self.outstanding += edge.outstanding();
    }

    fn review_minter(&mut self, node: NodeId) {
        let qualifies = self.edges.get(&node).is_some_and(|edge| {
            let required = BlockIndex(0)..self.growth.older.max(BlockIndex(1));
            edge.has.covers(required) || (self.source == Some(node) && !edge.has.is_empty())
        });
        if qualifies {
            self.minters.insert(node)
        } else {
            self.minters.remove(&node)
        };
    }

    /// Starts the edge from `node` afresh.
    fn subscribe(&mut self, cx: &mut Context<'_>, node: NodeId) {
        self.reset(cx.ledger, node, Phase::Subscribing);
        cx.outbox.send(cx.now, node, Message::Subscribe);
        if self.duty == Duty::Receive
            && self.source != Some(node)
            && let Some(edge) = self.edges.get_mut(&node)
        {
            lacks::all(cx.ledger).for_each(|message| cx.outbox.defer(cx.now, node, message));
            edge.told = Told { version: cx.ledger.changes().latest(), at: cx.now };
        }
    }

    fn reset(&mut self, ledger: &mut Ledger, node: NodeId, phase: Phase) {
        let Some(edge) = self.edges.get(&node) else { return };
        let had_claims = edge.outstanding() > 0 || !edge.offers.is_empty();
        self.update(node, |edge| edge.reset(phase, ledger));
        self.minters.remove(&node);
        self.retries.retain(|_, sender| *sender != node);
        if had_claims {
            self.wake_all();
        }
    }

    /// Closes the edges that have left the plan and owe nothing.
    fn close_drained(&mut self, cx: &mut Context<'_>) {
        let drained = self.edges.iter().filter(|(_, edge)| !edge.active && edge.outstanding() == 0);
        for node in drained.map(|(&node, _)| node).collect::<Vec<_>>() {
            self.close(cx, node);
        }
    }

    /// The last change that `node` knows of, if there have been more and it could use them. A sender that will
    /// never have anything to relay, because it holds every block, has no use for them.
    fn untold_since(&self, ledger: &Ledger, node: NodeId) -> Option<Version> {
        let edge = self.edges.get(&node).filter(|edge| edge.phase != Phase::Down)?;
        let holds_all = self.source == Some(node) || (ledger.table().is_closed() && self.is_minter(node));
        Some(edge.told.version)
            .filter(|&told| self.duty == Duty::Receive && !holds_all && told < ledger.changes().latest())
    }

    fn handle_offer(&mut self, cx: &mut Context<'_>, from: NodeId, run: SymbolRun) {
        let Some(edge) = self.edges.get_mut(&from) else { return };
        let mut declined = run.count;
        let of_use = cx.ledger.admits(run.block) && cx.ledger.needs().contains(run.block);
        if edge.active && edge.offers.len() < MAX_OPEN && of_use {
            for part in cx.ledger.untouched(run) {
                let part = part.take(cx.ledger.lack(run.block));
                if part.count > 0 {
                    cx.ledger.offer(part);
                    edge.offers.push_back(part);
                    declined -= part.count;
                }
            }
        }
        if declined > 0 {
            cx.outbox.send(cx.now, from, Message::Decline(declined));
        }
    }

    /// A late request is first cancelled, which wastes nothing. Only a sender that does not answer that is
    /// given up, since what it has already sent may then arrive twice.
    fn check_lateness(&mut self, cx: &mut Context<'_>, node: NodeId) {
        let now = cx.now;
        let is_late = self.is_late(now, cx.ledger, node);
        let Some(edge) = self.edges.get_mut(&node) else { return };
        edge.paused_until.take_if(|until| *until <= now);
        match edge.phase {
            Phase::Open if is_late => {
                let waited = edge.waiting_since().map(|since| now - since).unwrap_or_default();
                tracing::debug!(sender = %node, ?waited, symbols = edge.outstanding(), "cancelling late requests");
                (edge.phase, edge.lagging) = (Phase::Cancelling { since: now }, true);
                cx.outbox.send(now, node, Message::Cancel);
            }
            Phase::Cancelling { .. } if edge.outstanding() == 0 => edge.phase = Phase::Open,
            Phase::Cancelling { since }
                if now > since.max(edge.last_heard) + SILENCE_TIMEOUT + 2 * edge.flow.rtt()
                    || now > since + CANCEL_TIMEOUT =>
            {
                tracing::debug!(sender = %node, "no answer to a cancellation, so the edge starts again");
                self.subscribe(cx, node);
            }
            _ => {}
        }
    }

    fn is_late(&self, now: Instant, ledger: &Ledger, node: NodeId) -> bool {
        let Some((edge, since)) = self.edges.get(&node).and_then(|edge| Some((edge, edge.waiting_since()?)))
        else {
            return false;
        };
        let horizon = self.batching.horizon(edge.flow.rtt());
        if now < since + horizon * 5 / 2 {
            return false;
        }
        let block = edge.oldest_block();
        let mut alternatives = self.edges.iter().filter(|&(&other, edge)| {
            other != node
                && edge.has_room(self.batching)
                && block.is_some_and(|block| edge.has.contains(block))
        });
        let late = LATE.max(4 * horizon);
        if now > since + late {
            return now > edge.last_heard + late || alternatives.next().is_some();
        }
        // At the end, nobody waits for a slow edge while a better one is idle.
        ledger.is_endgame()
            && block.is_some_and(|block| ledger.needs().contains(block))
            && alternatives.any(|(_, edge)| edge.outstanding() == 0 && !edge.lagging)
    }
}
