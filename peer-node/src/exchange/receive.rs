//! Opens and closes incoming edges, and takes in what their senders say.

use std::collections::BTreeMap;

use bytes::Bytes;
use ratecast_wire::{
    NodeId,
    control::Duty,
    link::{Message, Provenance},
    symbols::Run,
};

use super::{
    Exchange,
    inbound::{Inbound, MAX_OPEN, Phase, Request},
};
use crate::{ledger::Receipt, links::Links, output::Shared};

impl Exchange {
    /// Makes these, with their planned rates, the active incoming edges.
    pub(super) fn set_inbound(
        &mut self,
        shared: &mut Shared,
        links: &Links,
        planned: &BTreeMap<NodeId, f64>,
    ) {
        for (node, edge) in &mut self.inbound {
            edge.active = false;
            if !planned.contains_key(node) {
                shared.downlink.set_rate(&mut edge.flow.tag, 0.0);
                self.stirred.update(*node, &edge.flow.tag);
            }
        }
        for (&node, &rate) in planned {
            self.activate(shared, links, node, Some(rate));
        }
        self.close_inactive(shared);
    }

    /// Makes sure of an edge from `node`, and gives it `rate` if there is one.
    pub(super) fn activate(&mut self, shared: &mut Shared, links: &Links, node: NodeId, rate: Option<f64>) {
        if self.ledger.is_complete() || self.banned.contains(&node) {
            return;
        }
        let edge = self.inbound.entry(node).or_insert_with(|| Inbound::new(shared.now));
        edge.active = true;
        if let Some(rate) = rate {
            shared.downlink.set_rate(&mut edge.flow.tag, rate);
        }
        self.stirred.insert(node, &edge.flow.tag);
        self.handle_link_up(shared, links, node);
    }

    pub(crate) fn handle_link_up(&mut self, shared: &mut Shared, links: &Links, node: NodeId) {
        if let (Some(edge), Some(rtt)) = (self.inbound.get_mut(&node), links.rtt(node))
            && edge.phase == Phase::Down
        {
            edge.flow.rtt = rtt;
            self.subscribe(shared, node);
        }
    }

    /// Starts the edge from `node` afresh.
    pub(super) fn subscribe(&mut self, shared: &mut Shared, node: NodeId) {
        self.reset_inbound(node, Phase::Subscribing);
        self.mail.send(shared.now, node, Message::Subscribe);
        if self.duty != Duty::Receive || self.source == Some(node) {
            return;
        }
        for blocks in self.ledger.wanted().ranges() {
            let whole = self.geometry.symbols(blocks.start) as u16;
            self.mail.post(shared.now, node, Message::Lacks(blocks.clone(), whole));
        }
        for block in self.ledger.begun().filter(|&block| self.ledger.wanted().contains(block)) {
            self.mail.post(shared.now, node, self.lack_message(block));
        }
        if let Some(edge) = self.inbound.get_mut(&node) {
            edge.told = (self.ledger.change_count(), shared.now);
        }
    }

    pub(super) fn reset_inbound(&mut self, node: NodeId, phase: Phase) {
        let Some(edge) = self.inbound.get_mut(&node) else { return };
        let had_claims = edge.outstanding() > 0 || !edge.offers.is_empty();
        edge.reset(phase, &mut self.ledger);
        self.minters.remove(&node);
        self.retrying.retain(|_, from| *from != node);
        if had_claims {
            self.stir_all();
        }
    }

    pub(super) fn close_inbound(&mut self, shared: &mut Shared, node: NodeId) {
        self.reset_inbound(node, Phase::Down);
        if self.inbound.remove(&node).is_some() {
            self.mail.send(shared.now, node, Message::Unsubscribe);
        }
    }

    /// Closes the edges that have left the plan, once they owe nothing.
    pub(super) fn close_inactive(&mut self, shared: &mut Shared) {
        let complete = self.ledger.is_complete();
        let done =
            self.inbound.iter().filter(|(_, edge)| complete || (!edge.active && edge.outstanding() == 0));
        for node in done.map(|(&node, _)| node).collect::<Vec<_>>() {
            self.close_inbound(shared, node);
        }
    }

    pub(super) fn stir_all(&mut self) {
        let with_room = self.inbound.iter().filter(|(_, edge)| edge.has_room(self.tempo));
        with_room.for_each(|(&node, edge)| self.stirred.insert(node, &edge.flow.tag));
    }

    /// All that waits to go to `node`, with the lacks that have changed since it was last told.
    pub(crate) fn take_messages(&mut self, shared: &Shared, node: NodeId) -> Vec<Message> {
        let mut messages = self.mail.take(node);
        if let Some(since) = self.untold_since(node) {
            messages.extend(self.ledger.changed_since(since).map(|block| self.lack_message(block)));
        }
        if let Some(edge) = self.inbound.get_mut(&node) {
            edge.told = (self.ledger.change_count(), shared.now);
        }
        messages
    }

    /// The last change that `node` knows of, if it relays to this node and there have been more.
    pub(super) fn untold_since(&self, node: NodeId) -> Option<u64> {
        let edge = self.inbound.get(&node).filter(|edge| edge.phase != Phase::Down)?;
        let relays = self.duty == Duty::Receive && self.source != Some(node) && !self.minters.contains(&node);
        (relays && edge.told.0 < self.ledger.change_count()).then_some(edge.told.0)
    }

    fn lack_message(&self, block: u32) -> Message {
        Message::Lacks(block..block + 1, self.ledger.lack(block).min(u16::MAX.into()) as u16)
    }

    pub(super) fn handle_sender(&mut self, shared: &mut Shared, from: NodeId, message: Message) {
        let Some(edge) = self.inbound.get_mut(&from) else { return };
        edge.heard = shared.now;
        self.stirred.insert(from, &edge.flow.tag);
        match message {
            Message::Ready if edge.phase == Phase::Subscribing => self.subscribe(shared, from),
            Message::Accepted if edge.phase == Phase::Subscribing => {
                edge.phase = Phase::Open;
                if self.source == Some(from) {
                    self.fresh_from = 0;
                }
            }
            // An earlier subscription was accepted too, and this one has emptied the sender's queue.
            Message::Accepted => self.reset_inbound(from, Phase::Open),
            Message::Gone => self.reset_inbound(from, Phase::Subscribing),
            _ if !edge.is_accepted() => {}
            Message::Has(blocks) => {
                edge.has.insert(blocks);
                if edge.has.len() == self.geometry.blocks() {
                    self.minters.insert(from);
                }
            }
            Message::Lost(block) => {
                edge.has.set(block, false);
                self.retrying.remove(&block);
                self.minters.remove(&from);
            }
            Message::Offer(run) => self.handle_offer(shared, from, run),
            Message::Granted { run, next_fresh } => self.handle_grant(from, run, next_fresh),
            Message::Refused(run) => {
                edge.settle(run, &mut self.ledger);
                edge.resting_until = Some(shared.now + self.tempo.horizon(edge.flow.rtt));
                self.retrying.retain(|_, sender| *sender != from);
                self.stir_all();
            }
            _ => {}
        }
    }

    fn handle_offer(&mut self, shared: &mut Shared, from: NodeId, run: Run) {
        let Some(edge) = self.inbound.get_mut(&from) else { return };
        let mut declined = run.count;
        if edge.active && edge.offers.len() < MAX_OPEN && self.ledger.admits(run.block) {
            for part in self.ledger.untouched(run) {
                let part = part.take(self.ledger.lack(run.block));
                if part.count > 0 {
                    self.ledger.offer(part);
                    edge.offers.push_back(part);
                    declined -= part.count;
                }
            }
        }
        if declined > 0 {
            self.mail.send(shared.now, from, Message::Decline(declined));
        }
    }

    fn handle_grant(&mut self, from: NodeId, run: Option<Run>, next_fresh: u32) {
        let Some(edge) = self.inbound.get_mut(&from) else { return };
        let Some((count, at)) = edge.settle_fresh(&mut self.ledger) else { return };
        self.fresh_from = self.fresh_from.max(next_fresh);
        let mut rest = run.filter(|run| self.ledger.open().contains(run.block)).map(|run| run.take(count));
        while let Some(part) = rest.and_then(|run| self.ledger.unclaimed(run)) {
            edge.expect(Request { run: part, at, for_relay: true }, false, &mut self.ledger);
            rest = rest.and_then(|run| run.skip(part.ids().end - run.first));
        }
    }

    pub(super) fn handle_symbols(
        &mut self,
        shared: &mut Shared,
        from: NodeId,
        run: Run,
        provenance: Provenance,
        data: &Bytes,
    ) {
        let now = shared.now;
        if let Some(edge) = self.inbound.get_mut(&from) {
            let asked = edge.settle(run, &mut self.ledger);
            edge.doubted &= asked.is_none_or(|at| now >= at + self.tempo.horizon(edge.flow.rtt));
            edge.flow.count(now, self.tempo, run.count);
            edge.unreported += u64::from(run.count);
            edge.heard = now;
            self.stirred.insert(from, &edge.flow.tag);
        }
        let kept = match self.banned.contains(&from) {
            true => 0,
            false => self.ledger.store(run, data, Receipt { from, provenance, at: now }),
        };

        let bytes = data.len() as u64;
        match self.source == Some(from) {
            true => self.tally.from_source_bytes += bytes,
            false => self.tally.from_peers_bytes += bytes,
        }
        self.tally.wasted_bytes += self.bytes(run.count - kept) as u64;
        if run.is_repair(self.geometry) {
            self.tally.repair_symbols += u64::from(run.count);
        }
        if kept > 0 {
            (self.last_arrival, self.starved) = (now, false);
            if provenance == Provenance::Minted {
                self.handle_stock(shared, run.block);
            }
        }
    }
}
