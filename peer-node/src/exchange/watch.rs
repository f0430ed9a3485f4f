//! What a transfer checks as time passes: late requests, silent senders, and whether anything arrives at all.

use std::time::{Duration, Instant};

use ratecast_wire::{NodeId, control::Duty, link::Message};

use super::{Exchange, inbound::Phase};
use crate::{Event, links::Links, output::Shared};

/// A request this old is late, unless the edge's horizon is long.
const LATE: Duration = Duration::from_millis(1200);
/// A sender that has been silent for this long after a cancellation is given up.
const SILENT: Duration = Duration::from_millis(800);
/// So is one that talks, but for this long does not answer.
const EVASIVE: Duration = Duration::from_secs(6);
/// A receiver that has had nothing for this long asks any holder.
const DROUGHT: Duration = Duration::from_secs(2);
/// The most edges whose rates are reported.
const REPORTED_EDGES: usize = 64;

impl Exchange {
    pub(crate) fn tick(&mut self, shared: &mut Shared, links: &Links) {
        let now = shared.now;
        // What can wait for a frame that is going anyway waits no longer than this.
        let patience = (2 * self.tempo.quantum).max(Duration::from_millis(100));
        self.mail.hurry_stale(now, patience);

        let incoming = self.inbound.iter_mut().map(|(node, edge)| (node, &mut edge.flow));
        for (&node, flow) in
            incoming.chain(self.outbound.iter_mut().map(|(node, edge)| (node, &mut edge.flow)))
        {
            flow.rtt = links.rtt(node).unwrap_or(flow.rtt);
            flow.count(now, self.tempo, 0);
        }
        for node in self.inbound.keys().copied().collect::<Vec<_>>() {
            self.watch_edge(shared, node);
            if self.untold_since(node).is_some() && self.inbound[&node].told.1 + patience <= now {
                self.mail.hurry(node);
            }
        }
        let told = self.inbound.keys().filter_map(|&node| self.untold_since(node)).min();
        self.ledger.forget_changes_until(told.unwrap_or(self.ledger.change_count()));
        self.close_inactive(shared);
        self.stir_all();

        self.apply_rates_out(shared);
        self.unblock();
        if self.duty != Duty::Receive && self.ledger.is_crowded() {
            self.ledger.shed_block();
        }
        self.watch_progress(shared, links);
    }

    /// The measured bit/s of the busiest incoming edges, about once a second.
    pub(crate) fn take_inflows(&mut self, now: Instant) -> Option<Vec<(NodeId, u64)>> {
        let elapsed =
            now.checked_duration_since(self.last_inflow_report).filter(|time| time.as_secs() >= 1)?;
        self.last_inflow_report = now;
        let bits_per_symbol = 8.0 * self.tempo.symbol_size as f64;
        let rate = |symbols: u64| (symbols as f64 * bits_per_symbol / elapsed.as_secs_f64()) as u64;
        let mut inflows: Vec<_> = self
            .inbound
            .iter_mut()
            .map(|(&node, edge)| (node, rate(std::mem::take(&mut edge.unreported))))
            .collect();
        inflows.sort_by_key(|&(_, rate)| std::cmp::Reverse(rate));
        inflows.truncate(REPORTED_EDGES);
        Some(inflows)
    }

    /// A late request is first cancelled, which wastes nothing. Only a sender that does not answer that is
    /// given up, since what it has already sent may then arrive twice.
    fn watch_edge(&mut self, shared: &mut Shared, node: NodeId) {
        let now = shared.now;
        let is_late = self.is_late(now, node);
        let Some(edge) = self.inbound.get_mut(&node) else { return };
        edge.resting_until.take_if(|until| *until <= now);
        match edge.phase {
            Phase::Open if is_late => {
                edge.phase = Phase::Cancelling(now);
                edge.doubted = true;
                self.mail.send(now, node, Message::Cancel);
            }
            Phase::Cancelling(_) if edge.outstanding() == 0 => edge.phase = Phase::Open,
            Phase::Cancelling(since)
                if now > since.max(edge.heard) + SILENT + 2 * edge.flow.rtt || now > since + EVASIVE =>
            {
                self.subscribe(shared, node);
            }
            _ => {}
        }
    }

    fn is_late(&self, now: Instant, node: NodeId) -> bool {
        let Some((edge, since)) =
            self.inbound.get(&node).and_then(|edge| Some((edge, edge.waiting_since()?)))
        else {
            return false;
        };
        let horizon = self.tempo.horizon(edge.flow.rtt);
        if now < since + horizon * 5 / 2 {
            return false;
        }
        let block = edge.oldest_request().map(|request| request.run.block);
        let mut others = self.inbound.iter().filter(|&(&other, rival)| {
            other != node
                && rival.has_room(self.tempo)
                && block.is_some_and(|block| rival.has.contains(block))
        });
        let late = LATE.max(4 * horizon);
        if now > since + late {
            return now > edge.heard + late || others.next().is_some();
        }
        // At the end, nobody waits for a slow edge while a better one is idle.
        self.ledger.open().is_empty() && others.any(|(_, rival)| rival.outstanding() == 0 && !rival.doubted)
    }

    /// A wrong or missing plan costs time, never completion. Unplanned edges get only idle share.
    fn watch_progress(&mut self, shared: &mut Shared, links: &Links) {
        if self.duty != Duty::Receive || self.ledger.is_complete() || shared.now < self.last_arrival + DROUGHT
        {
            return;
        }
        let holders: Vec<NodeId> = self.fallbacks.iter().copied().chain(links.open().take(32)).collect();
        for node in holders {
            self.activate(shared, links, node, None);
        }
        if self.source.is_none()
            && shared.now > self.last_arrival + 2 * DROUGHT
            && !std::mem::replace(&mut self.starved, true)
        {
            shared.emit(Event::Starved(self.owner.transfer, self.geometry.size() - self.ledger.held_bytes()));
        }
    }
}
