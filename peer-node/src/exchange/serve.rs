//! Answers receivers: offers them first-hand symbols, and sends what they request.

use bytes::Bytes;
use ratecast_source_node::{Urgency, VerifiedBlock};
use ratecast_wire::{
    NodeId,
    link::{Message, Provenance},
    symbols::Run,
};

use super::{
    Exchange, Violation,
    inbound::MAX_OPEN,
    outbound::{Outbound, Queued},
};
use crate::{job::Outcome, links::Links, output::Shared};

/// How many requests of an edge have their blocks read ahead.
const READ_AHEAD: usize = 6;
/// How many times its share a receiver gets for its last requests. They drain unevenly, and the receiver is
/// done only when its slowest edge is.
const FINISHING_WEIGHT: usize = 8;

enum Supply {
    Ready(Run, Provenance, Bytes),
    OnDisk,
    Missing,
}

impl Exchange {
    pub(super) fn handle_receiver(
        &mut self,
        shared: &mut Shared,
        links: &Links,
        from: NodeId,
        message: Message,
    ) -> Result<(), Violation> {
        if message == Message::Subscribe {
            self.accept(shared, links, from);
        }
        let Some(edge) = self.outbound.get_mut(&from) else { return Ok(()) };
        match message {
            Message::Unsubscribe => self.drop_outbound(from),
            Message::Lacks(blocks, lack) => {
                edge.set_lack(self.geometry, blocks, lack.into());
                self.make_offers(shared, from);
            }
            Message::Decline(count) => {
                edge.settle_offers(count);
                self.make_offers(shared, from);
            }
            Message::Take(run) => return self.enqueue(shared, from, Queued { run, offered: true }),
            Message::Request(run) => {
                self.fresh.iter_mut().for_each(|fresh| fresh.mark_used(run));
                return self.enqueue(shared, from, Queued { run, offered: false });
            }
            Message::RequestFresh { blocks, count } => {
                let run = self.fresh.as_mut().and_then(|fresh| fresh.grant(blocks.clone(), count));
                let next_fresh = self.fresh.as_ref().map_or(u32::MAX, |fresh| fresh.next_from(blocks.start));
                self.mail.post(shared.now, from, Message::Granted { run, next_fresh });
                match run {
                    Some(run) => return self.enqueue(shared, from, Queued { run, offered: false }),
                    None => self.mail.hurry(from),
                }
            }
            Message::Finishing => edge.finishing = true,
            Message::Cancel => {
                while self.refuse_next(shared, from) {}
                self.mail.hurry(from);
            }
            Message::Tainted(run) => self.handle_tainted(shared, run),
            _ => {}
        }
        Ok(())
    }

    /// Gives outgoing edges their planned rates. One that has left the plan keeps its old rate until its queue is
    /// empty, because its receiver has asked nobody else for those symbols.
    pub(super) fn apply_rates_out(&mut self, shared: &Shared) {
        for (node, edge) in &mut self.outbound {
            if let Some(rate) = self.planned_out.get(node).copied().or(edge.queue.is_empty().then_some(0.0)) {
                shared.uplink.set_rate(&mut edge.flow.tag, rate);
                self.backlogged.update(*node, &edge.flow.tag);
            }
        }
    }

    pub(super) fn drop_outbound(&mut self, node: NodeId) {
        self.outbound.remove(&node);
        self.backlogged.remove(node);
        self.blocked.remove(&node);
    }

    /// Offers new first-hand symbols of `block`.
    pub(super) fn handle_stock(&mut self, shared: &mut Shared, block: u32) {
        self.outbound.values_mut().for_each(|edge| edge.on_stock(block));
        for node in self.outbound.keys().copied().collect::<Vec<_>>() {
            self.make_offers(shared, node);
        }
    }

    /// Tells every receiver that `block` can now be minted from.
    pub(super) fn announce(&mut self, shared: &mut Shared, block: u32) {
        for (&node, edge) in &mut self.outbound {
            edge.on_stock_gone(block);
            self.mail.post(shared.now, node, Message::Has(block..block + 1));
            if edge.queue.is_empty() && (edge.needy().contains(block) || self.ledger.is_complete()) {
                self.mail.hurry(node);
            }
        }
        self.unblock();
    }

    /// The outgoing edge whose turn comes first, among those with requests.
    pub(crate) fn next_to_serve(&self, shared: &Shared) -> Option<(f64, NodeId)> {
        let node = self.backlogged.first()?;
        Some((shared.uplink.turn(&self.outbound.get(&node)?.flow.tag), node))
    }

    /// Answers the next request of `node`, with about `bytes` at most. `None` if that has to wait or was refused.
    pub(crate) fn serve(
        &mut self,
        shared: &mut Shared,
        node: NodeId,
        bytes: usize,
    ) -> Option<(Message, Bytes)> {
        let Some(&next) = self.outbound.get(&node).and_then(|edge| edge.queue.front()) else {
            self.backlogged.remove(node);
            return None;
        };
        // Equal frames, so that no short one pays for a packet of its own.
        let most = ((bytes / self.tempo.symbol_size) as u32).clamp(1, self.tempo.max_batch);
        let count = next.run.count.div_ceil(next.run.count.div_ceil(most));
        let (run, provenance, data) = match self.supply(shared, next.run.take(count)) {
            Supply::Ready(run, provenance, data) => (run, provenance, data),
            Supply::OnDisk => {
                self.backlogged.remove(node);
                self.blocked.insert(node);
                self.read_ahead(shared, node);
                return None;
            }
            Supply::Missing => {
                self.refuse_next(shared, node);
                return None;
            }
        };

        let edge = self.outbound.get_mut(&node)?;
        edge.queue.pop_front();
        if let Some(run) = next.run.skip(run.count) {
            edge.queue.push_front(Queued { run, ..next });
        }
        if edge.queue.is_empty() {
            self.backlogged.remove(node);
        }
        shared
            .uplink
            .charge(&mut edge.flow.tag, data.len() / if edge.finishing { FINISHING_WEIGHT } else { 1 });
        self.backlogged.update(node, &edge.flow.tag);
        edge.finishing &= !edge.queue.is_empty();
        if next.offered {
            edge.flow.count(shared.now, self.tempo, run.count);
            edge.settle_offers(run.count);
            self.make_offers(shared, node);
        }
        self.read_ahead(shared, node);
        Some((Message::Symbols(run, provenance), data))
    }

    /// Takes a block that was read for minting. An error is returned only if it ends the transfer here.
    pub(crate) fn handle_loaded(
        &mut self,
        shared: &mut Shared,
        block: u32,
        loaded: Result<VerifiedBlock, String>,
    ) -> Result<(), String> {
        shared.minter.finish_load(shared.now, self.owner.transfer, block, loaded.as_ref().ok().cloned());
        self.unblock();
        let Err(error) = loaded else { return Ok(()) };
        if self.download.is_none() {
            return Err(error);
        }
        tracing::warn!("a block can no longer be served: {error}");
        match self.ledger.is_complete() {
            true => self.unreadable.set(block, true),
            false => self.ledger.mark_lost(block),
        }
        self.outbound.keys().for_each(|&node| self.mail.send(shared.now, node, Message::Lost(block)));
        Ok(())
    }

    /// Lets the edges that waited for the disk try again.
    pub(super) fn unblock(&mut self) {
        std::mem::take(&mut self.blocked).into_iter().for_each(|node| self.await_turn(node));
    }

    fn await_turn(&mut self, node: NodeId) {
        if let Some(edge) = self.outbound.get(&node) {
            self.backlogged.insert(node, &edge.flow.tag);
        }
    }

    fn accept(&mut self, shared: &mut Shared, links: &Links, node: NodeId) {
        self.drop_outbound(node);
        let mut edge = Outbound::new(shared.now, &self.ledger);
        edge.flow.rtt = links.rtt(node).unwrap_or_default();
        shared.uplink.set_rate(&mut edge.flow.tag, self.planned_out.get(&node).copied().unwrap_or(0.0));
        self.outbound.insert(node, edge);
        self.mail.send(shared.now, node, Message::Accepted);
        for blocks in
            self.ledger.verified().ranges().iter().flat_map(|blocks| self.unreadable.gaps(blocks.clone()))
        {
            self.mail.post(shared.now, node, Message::Has(blocks));
        }
    }

    fn make_offers(&mut self, shared: &Shared, node: NodeId) {
        let Some(edge) = self.outbound.get_mut(&node) else { return };
        while let Some(run) = edge.next_offer(self.geometry, self.tempo, &self.ledger) {
            self.mail.post(shared.now, node, Message::Offer(run));
            if edge.queue.is_empty() {
                self.mail.hurry(node);
            }
        }
        if edge.appetite(self.tempo) > 0 {
            let minters = self.minters.iter().filter_map(|node| self.inbound.get_key_value(node));
            minters.for_each(|(&node, edge)| self.stirred.insert(node, &edge.flow.tag));
        }
    }

    fn enqueue(&mut self, shared: &mut Shared, node: NodeId, queued: Queued) -> Result<(), Violation> {
        let Some(edge) = self.outbound.get_mut(&node) else { return Ok(()) };
        if edge.queue.len() >= 2 * MAX_OPEN {
            return Err(Violation("it has more requests open than the limit of 2048"));
        }
        edge.queue.push_back(queued);
        if edge.queue.len() <= READ_AHEAD {
            self.read_ahead(shared, node);
        }
        if !self.blocked.contains(&node) {
            self.await_turn(node);
        }
        Ok(())
    }

    fn refuse_next(&mut self, shared: &Shared, node: NodeId) -> bool {
        let Some(edge) = self.outbound.get_mut(&node) else { return false };
        let Some(next) = edge.queue.pop_front() else { return false };
        if next.offered {
            edge.settle_offers(next.run.count);
        }
        self.mail.send(shared.now, node, Message::Refused(next.run));
        true
    }

    fn can_mint(&self, block: u32) -> bool {
        self.ledger.verified().contains(block) && !self.unreadable.contains(block)
    }

    /// The start of `run`: minted from a verified block, or else relayed if it is first-hand here.
    fn supply(&mut self, shared: &mut Shared, run: Run) -> Supply {
        if self.can_mint(run.block) {
            let minted = shared.minter.mint(shared.now, self.owner.transfer, run);
            return minted.map_or(Supply::OnDisk, |data| Supply::Ready(run, Provenance::Minted, data));
        }
        let Some(piece) = self.ledger.stock(run.block).find(|piece| piece.run.ids().contains(&run.first))
        else {
            return Supply::Missing;
        };
        if let Some(data) = &piece.data {
            let part = run.take(piece.run.ids().end - run.first);
            let from_source = piece.sender().is_some() && piece.sender() == self.source;
            let provenance =
                if from_source { Provenance::RelayedFromSource } else { Provenance::RelayedFromPeer };
            return Supply::Ready(part, provenance, piece.run.slice(data, &part));
        }
        if let Some(download) = self.download.clone()
            && let Some(piece) = self.ledger.start_reload(run)
        {
            self.owner.spawn(shared, move || Ok(Outcome::Reloaded(piece.run, piece.read(&*download)?)));
        }
        Supply::OnDisk
    }

    fn read_ahead(&mut self, shared: &mut Shared, node: NodeId) {
        let Some(edge) = self.outbound.get(&node) else { return };
        for (place, &Queued { run, .. }) in edge.queue.iter().take(READ_AHEAD).enumerate() {
            let urgency = if place == 0 { Urgency::Now } else { Urgency::Later };
            if self.can_mint(run.block)
                && let Some(load) =
                    shared.minter.prepare(shared.now, self.owner.transfer, self.geometry, run, urgency)
            {
                let blocks = self.blocks.clone();
                self.owner.spawn(shared, move || Ok(Outcome::Loaded(run.block, load.run(&*blocks))));
            }
        }
    }
}
