//! The outgoing edges of one transfer. The server offers receivers the symbols that it can relay, queues their
//! requests, and answers those in turn.

mod outbound;
mod supply;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use bytes::Bytes;
pub use outbound::Outbound;
use outbound::Queued;
use ratecast_transport::rate::FairClock;
use ratecast_wire::{
    NodeId, TransferId,
    blocks::{BlockIndex, BlockTable, SymbolRun},
    link::{Message, Provenance},
    units::Rate,
};
pub use supply::{Grant, Relay, Supply};

use crate::{
    Load, Minter, VerifiedBlock,
    edge::{Batching, EdgePlan, FromReceiver, MAX_OPEN, OpenLinks, Outbox, TurnQueue, Violation},
    minter::Urgency,
};

/// How many requests of an edge have their blocks read ahead.
const READ_AHEAD: usize = 6;
/// How many times its share a receiver gets for its last requests. They drain unevenly, and the receiver is
/// done only when its slowest edge is.
const FINISHING_WEIGHT: usize = 8;

/// What a server borrows from its node for one call.
#[derive(Debug)]
pub struct Context<'a> {
    /// The time.
    pub now: Instant,
    /// The fair queue of the node's uplink, which all transfers share.
    pub uplink: &'a mut FairClock,
    /// The node's cache of blocks, which all transfers share.
    pub minter: &'a mut Minter,
    /// Where messages go.
    pub outbox: &'a mut Outbox,
}

/// The sending side of a node in one transfer.
#[derive(Debug)]
pub struct Server {
    transfer: TransferId,
    batching: Batching,
    planned: BTreeMap<NodeId, Rate>,
    edges: BTreeMap<NodeId, Outbound>,
    /// The edges with requests to answer.
    backlogged: TurnQueue,
    /// The edges whose next request waits for the disk.
    blocked: BTreeSet<NodeId>,
    loads: Vec<Load>,
    /// Whether a receiver has been left short of offers since [`Self::take_shortage`] was called.
    shortage: bool,
}

impl Server {
    /// A server without edges, for the blocks of `table`.
    pub fn new(transfer: TransferId, table: &BlockTable) -> Self {
        Self {
            transfer,
            batching: Batching::new(table),
            planned: BTreeMap::new(),
            edges: BTreeMap::new(),
            backlogged: TurnQueue::default(),
            blocked: BTreeSet::new(),
            loads: Vec::new(),
            shortage: false,
        }
    }

    /// Takes the quantum and the outgoing rates of a new plan.
    pub fn apply_plan(&mut self, cx: &Context<'_>, plan: &EdgePlan) {
        self.batching.quantum = plan.quantum;
        self.planned = plan.outgoing.iter().map(|(&node, edge)| (node, edge.rate)).collect();
        self.apply_rates(cx);
    }

    /// The size of batches under the current plan.
    pub fn batching(&self) -> Batching {
        self.batching
    }

    /// The edge to `node`, if it has subscribed.
    pub fn receiver(&self, node: NodeId) -> Option<&Outbound> {
        self.edges.get(&node)
    }

    /// The number of edges.
    pub fn edge_count(&self) -> usize {
        self.edges.len()
    }

    /// The edges that are in the plan.
    pub fn planned_receivers(&self) -> impl Iterator<Item = (NodeId, &Outbound)> {
        self.edges.iter().filter(|(_, edge)| edge.flow.is_planned()).map(|(&node, edge)| (node, edge))
    }

    /// Takes a receiver's message.
    pub fn handle(
        &mut self,
        cx: &mut Context<'_>,
        supply: &mut impl Supply,
        links: &impl OpenLinks,
        from: NodeId,
        message: FromReceiver,
    ) -> Result<(), Violation> {
        if message == FromReceiver::Subscribe {
            self.accept(cx, supply, links, from);
        }
        let Some(edge) = self.edges.get_mut(&from) else { return Ok(()) };
        match message {
            FromReceiver::Unsubscribe => self.remove(from),
            FromReceiver::Lacks { blocks, symbols } => {
                edge.set_lack(supply.table(), blocks, symbols);
                self.make_offers(cx, supply, from);
            }
            FromReceiver::Decline(count) => {
                edge.settle_offers(count);
                self.make_offers(cx, supply, from);
            }
            // Such a run cannot be checked against its block's length, so it must not wait in the queue.
            FromReceiver::Take(run) | FromReceiver::Request(run) if !supply.table().contains(run.block) => {
                cx.outbox.send(cx.now, from, Message::Refused(run.into()))
            }
            FromReceiver::Take(run) => self.enqueue(cx, supply, from, Queued { run, offered: true })?,
            FromReceiver::Request(run) => {
                supply.note_requested(run);
                self.enqueue(cx, supply, from, Queued { run, offered: false })?;
            }
            FromReceiver::RequestFresh { blocks, count } => {
                let Grant { run, next_fresh } = supply.grant_fresh(blocks, count);
                let granted = Message::Granted { run: run.map(Into::into), next_fresh: next_fresh.0 };
                cx.outbox.defer(cx.now, from, granted);
                match run {
                    Some(run) => self.enqueue(cx, supply, from, Queued { run, offered: false })?,
                    None => cx.outbox.flush(from),
                }
            }
            FromReceiver::Finishing => edge.finishing = true,
            FromReceiver::Cancel => {
                tracing::debug!(receiver = %from, queued = edge.queue.len(), "the receiver cancelled its requests");
                while self.refuse_next(cx, from) {}
                cx.outbox.flush(from);
            }
            // Only a relay can act on `Tainted`, and it does so where it keeps track of its senders.
            FromReceiver::Subscribe | FromReceiver::Tainted(_) => {}
        }
        Ok(())
    }

    /// Drops the edge to `node`.
    pub fn remove(&mut self, node: NodeId) {
        self.edges.remove(&node);
        self.backlogged.remove(node);
        self.blocked.remove(&node);
    }

    /// Offers the symbols of `block` that have just become relayable.
    pub fn offer(&mut self, cx: &mut Context<'_>, supply: &impl Supply, block: BlockIndex) {
        self.edges.values_mut().for_each(|edge| edge.note_relayable(block));
        for node in self.edges.keys().copied().collect::<Vec<_>>() {
            self.make_offers(cx, supply, node);
        }
    }

    /// Records that the relayable symbols of `block` have been dropped.
    pub fn forget_offers(&mut self, block: BlockIndex) {
        self.edges.values_mut().for_each(|edge| edge.forget_offers(block));
    }

    /// Keeps a block that was just decoded in memory, if anyone might ask for it.
    pub fn cache(&self, cx: &mut Context<'_>, block: VerifiedBlock) {
        if !self.edges.is_empty() {
            cx.minter.insert(cx.now, self.transfer, block);
        }
    }

    /// Tells every receiver that `block` can be minted from. An idle receiver is told at once if it lacks the
    /// block, or if this node now `holds_all`, because receivers do not report their lacks to such a node.
    pub fn announce(&mut self, cx: &mut Context<'_>, block: BlockIndex, holds_all: bool) {
        for (&node, edge) in &mut self.edges {
            edge.forget_offers(block);
            cx.outbox.defer(cx.now, node, Message::Has(BlockIndex::raw_range(block.only())));
            if edge.queue.is_empty() && (holds_all || edge.lacking().contains(block)) {
                cx.outbox.flush(node);
            }
        }
        self.retry_blocked();
    }

    /// Tells every receiver that `block` can no longer be read.
    pub fn announce_lost(&self, cx: &mut Context<'_>, block: BlockIndex) {
        self.edges.keys().for_each(|&node| cx.outbox.send(cx.now, node, Message::Lost(block.0)));
    }

    /// The edge with requests whose turn on the uplink comes first, and the virtual time of that turn.
    pub fn next_turn(&self, uplink: &FairClock) -> Option<(f64, NodeId)> {
        let node = self.backlogged.first()?;
        Some((uplink.turn(self.edges.get(&node)?.flow.tag()), node))
    }

    /// Answers the next request of `node` with about `bytes` at most. Returns `None` if the request has to wait
    /// for the disk, or was refused.
    pub fn serve(
        &mut self,
        cx: &mut Context<'_>,
        supply: &mut impl Supply,
        node: NodeId,
        bytes: usize,
    ) -> Option<(Message, Bytes)> {
        let Some(&next) = self.edges.get(&node).and_then(|edge| edge.queue.front()) else {
            self.backlogged.remove(node);
            return None;
        };
        // A long request is cut into equal frames, so that no short one pays for a packet of its own.
        let most = ((bytes / self.batching.symbol_size) as u32).clamp(1, self.batching.max_batch);
        let count = next.run.count.div_ceil(next.run.count.div_ceil(most));
        let (run, provenance, data) = match self.fetch(cx, supply, next.run.take(count)) {
            Relay::Ready { run, provenance, data } => (run, provenance, data),
            Relay::OnDisk => {
                tracing::trace!(receiver = %node, block = %next.run.block, "a request waits for the disk");
                self.backlogged.remove(node);
                self.blocked.insert(node);
                self.read_ahead(cx, supply, node);
                return None;
            }
            Relay::Missing => {
                tracing::debug!(receiver = %node, block = %next.run.block, "refused symbols that are not here");
                self.refuse_next(cx, node);
                return None;
            }
        };

        let edge = self.edges.get_mut(&node)?;
        edge.queue.pop_front();
        if let Some(run) = next.run.skip(run.count) {
            edge.queue.push_front(Queued { run, ..next });
        }
        if edge.queue.is_empty() {
            self.backlogged.remove(node);
        }
        edge.flow.charge(cx.uplink, data.len() / if edge.finishing { FINISHING_WEIGHT } else { 1 });
        self.backlogged.update(node, edge.flow.tag());
        edge.finishing &= !edge.queue.is_empty();
        if next.offered {
            edge.flow.count(cx.now, self.batching, run.count);
            edge.settle_offers(run.count);
            self.make_offers(cx, supply, node);
        }
        self.read_ahead(cx, supply, node);
        Some((Message::Symbols(run.into(), provenance), data))
    }

    /// Takes out the blocks that have to be read, or given an encoder. Each result goes to [`Self::finish_load`].
    pub fn take_loads(&mut self) -> Vec<Load> {
        std::mem::take(&mut self.loads)
    }

    /// Takes the result of a load of `block`, which is `None` if it failed.
    pub fn finish_load(&mut self, cx: &mut Context<'_>, block: BlockIndex, loaded: Option<VerifiedBlock>) {
        cx.minter.finish_load(cx.now, self.transfer, block, loaded);
        self.retry_blocked();
    }

    /// Lets the edges that waited for the disk try again.
    pub fn retry_blocked(&mut self) {
        std::mem::take(&mut self.blocked).into_iter().for_each(|node| self.await_turn(node));
    }

    /// Whether some receiver has been left short of offers since the last call, so that a relay should fetch more.
    pub fn take_shortage(&mut self) -> bool {
        std::mem::take(&mut self.shortage)
    }

    /// Lets the edges' recent rates fade, and retries what has been waiting.
    pub fn tick(&mut self, cx: &Context<'_>, links: &impl OpenLinks) {
        for (&node, edge) in &mut self.edges {
            edge.flow.update_rtt(links.rtt(node));
            edge.flow.count(cx.now, self.batching, 0);
        }
        self.apply_rates(cx);
        if !self.blocked.is_empty() {
            tracing::debug!(edges = self.blocked.len(), "receivers are waiting for this node's disk");
        }
        self.retry_blocked();
    }

    /// Tells every receiver that the node has left the transfer, and frees its cached blocks.
    pub fn leave(&self, cx: &mut Context<'_>) {
        cx.minter.forget(self.transfer);
        self.edges.keys().for_each(|&node| cx.outbox.send(cx.now, node, Message::Gone));
    }

    /// Gives edges their planned rates. One that has left the plan keeps its old rate until its queue is empty,
    /// because its receiver has asked nobody else for those symbols.
    fn apply_rates(&mut self, cx: &Context<'_>) {
        for (&node, edge) in &mut self.edges {
            if let Some(rate) = self.planned.get(&node).copied().or(edge.queue.is_empty().then(Rate::default))
            {
                edge.flow.set_planned(cx.uplink, rate);
                self.backlogged.update(node, edge.flow.tag());
            }
        }
    }

    fn accept(&mut self, cx: &mut Context<'_>, supply: &impl Supply, links: &impl OpenLinks, node: NodeId) {
        self.remove(node);
        let mut edge = Outbound::new(cx.now, supply);
        edge.flow.update_rtt(links.rtt(node));
        edge.flow.set_planned(cx.uplink, self.planned.get(&node).copied().unwrap_or_default());
        self.edges.insert(node, edge);
        cx.outbox.send(cx.now, node, Message::Accepted);
        for blocks in supply.mintable() {
            cx.outbox.defer(cx.now, node, Message::Has(BlockIndex::raw_range(blocks)));
        }
    }

    fn make_offers(&mut self, cx: &mut Context<'_>, supply: &impl Supply, node: NodeId) {
        let Some(edge) = self.edges.get_mut(&node) else { return };
        while let Some(run) = edge.next_offer(self.batching, supply) {
            cx.outbox.defer(cx.now, node, Message::Offer(run.into()));
            if edge.queue.is_empty() {
                cx.outbox.flush(node);
            }
        }
        self.shortage |= edge.offer_deficit(self.batching) > 0;
    }

    fn enqueue(
        &mut self,
        cx: &mut Context<'_>,
        supply: &impl Supply,
        node: NodeId,
        request: Queued,
    ) -> Result<(), Violation> {
        let Some(edge) = self.edges.get_mut(&node) else { return Ok(()) };
        if edge.queue.len() >= 2 * MAX_OPEN {
            return Err(Violation::TooManyRequests);
        }
        edge.queue.push_back(request);
        if edge.queue.len() <= READ_AHEAD {
            self.read_ahead(cx, supply, node);
        }
        if !self.blocked.contains(&node) {
            self.await_turn(node);
        }
        Ok(())
    }

    fn await_turn(&mut self, node: NodeId) {
        if let Some(edge) = self.edges.get(&node) {
            self.backlogged.insert(node, edge.flow.tag());
        }
    }

    /// Refuses the oldest request of `node`. Returns false if it has none.
    fn refuse_next(&mut self, cx: &mut Context<'_>, node: NodeId) -> bool {
        let Some(edge) = self.edges.get_mut(&node) else { return false };
        let Some(next) = edge.queue.pop_front() else { return false };
        if next.offered {
            edge.settle_offers(next.run.count);
        }
        cx.outbox.send(cx.now, node, Message::Refused(next.run.into()));
        true
    }

    /// Mints `run` if its block is verified, and otherwise looks for its start among the relayable symbols.
    fn fetch(&self, cx: &mut Context<'_>, supply: &mut impl Supply, run: SymbolRun) -> Relay {
        if !supply.can_mint(run.block) {
            return supply.relay(run);
        }
        let minted = cx.minter.mint(cx.now, self.transfer, run);
        minted.map_or(Relay::OnDisk, |data| Relay::Ready { run, provenance: Provenance::Minted, data })
    }

    fn read_ahead(&mut self, cx: &mut Context<'_>, supply: &impl Supply, node: NodeId) {
        let Some(edge) = self.edges.get(&node) else { return };
        for (place, &Queued { run, .. }) in edge.queue.iter().take(READ_AHEAD).enumerate() {
            let urgency = if place == 0 { Urgency::Now } else { Urgency::Later };
            if supply.can_mint(run.block)
                && let Some(shape) = supply.table().shape(run.block)
            {
                self.loads.extend(cx.minter.prepare(cx.now, self.transfer, shape, run, urgency));
            }
        }
    }
}
