//! A transfer as users see it.

use std::{
    cmp::Reverse,
    collections::BTreeMap,
    time::{Duration, Instant},
};

use ratecast_wire::{
    NodeId,
    status::{Bottleneck, EdgeStatus, PeerState, PeerStatus, TransferState, TransferStatus},
};

use super::{Transfer, part::Part};
use crate::{member::Swarm, work::Epoch};

/// The most edges shown, the fastest first: all of them up to 64 peers.
const MAX_EDGES: usize = 4200;

impl Transfer {
    /// With `detail`, the allocation and the epochs are filled in.
    pub(crate) fn status(&self, now: Instant, swarm: &Swarm, detail: bool) -> TransferStatus {
        let epoch = self.epochs.current.as_ref();
        let planned_rates = epoch.map(Epoch::inflows).unwrap_or_default();
        let planned_seconds = self.planned_seconds();
        let peer = |(&node, part)| PeerStatus {
            planned_seconds: planned_seconds.get(&node).copied(),
            ..{ self.peer_status(now, swarm, node, part, planned_rates.get(&node).copied().unwrap_or(0.0)) }
        };
        let mut peers: Vec<PeerStatus> = self.roster.iter().map(peer).collect();
        peers.sort_by_cached_key(|peer| natural_key(&peer.name));

        let timed = || peers.iter().filter_map(|peer| Some((peer.weight, peer.seconds?)));
        let mean = timed().map(|(weight, seconds)| weight * seconds).sum::<f64>()
            / timed().map(|(weight, _)| weight).sum::<f64>();
        let bottleneck = epoch.and_then(|epoch| epoch.bottleneck).filter(|_| self.awaits_anyone());
        TransferStatus {
            id: self.id.to_string(),
            name: self.name(),
            bytes: self.content.size,
            policy: self.policy.to_string(),
            state: match self.clock {
                None => TransferState::Waiting,
                Some(_) if self.terms.standing && !self.awaits_anyone() => TransferState::Serving,
                Some(_) => TransferState::Running,
            },
            error: None,
            source: self.source.map(|source| source.to_string()),
            waiting_for: if self.clock.is_none() { self.peers_missing(swarm) } else { 0 },
            seconds: self.elapsed(now).as_secs_f64(),
            weighted_mean_seconds: Some(mean).filter(|mean| mean.is_finite()),
            planned_seconds: self.epochs.planned.as_ref().map(|planned| planned.mean),
            bound_seconds: self.epochs.planned.as_ref().map(|planned| planned.bound),
            epochs: self.epochs.number(),
            bottleneck: bottleneck.map(|(kind, node)| Bottleneck {
                kind,
                peer: node.and_then(|node| self.roster.get(&node)).map(|part| part.record.name.clone()),
            }),
            edges: if detail { self.edge_statuses() } else { Vec::new() },
            history: self.epochs.history.iter().filter(|_| detail).cloned().collect(),
            peers,
            packed_bytes: self.packed_bytes,
            joined: Vec::new(),
            unmatched: Vec::new(),
        }
    }

    pub(super) fn final_status(
        &self,
        now: Instant,
        swarm: &Swarm,
        outcome: Result<(), String>,
    ) -> TransferStatus {
        let mut status = self.status(now, swarm, false);
        let waited_for = || status.peers.iter().filter(|peer| peer.weight > 0.0);
        let failed = waited_for().filter(|peer| peer.state != PeerState::Done).count();
        status.error = outcome
            .err()
            .or_else(|| (failed > 0).then(|| format!("{failed} of {} peers failed", waited_for().count())));
        status.state = if status.error.is_none() { TransferState::Done } else { TransferState::Failed };
        status.history = self.epochs.history.iter().cloned().collect();
        status.peers.iter_mut().for_each(|peer| (peer.rate, peer.planned_rate) = (0, 0));
        status
    }

    fn peer_status(
        &self,
        now: Instant,
        swarm: &Swarm,
        node: NodeId,
        part: &Part,
        planned_rate: f64,
    ) -> PeerStatus {
        let (record, state) = (&part.record, part.state());
        let held_bytes =
            if record.took.is_some() { self.content.size } else { part.held_bytes.min(self.content.size) };
        let moving = matches!(state, PeerState::Receiving | PeerState::Helping) && !part.holds_all();
        // The forecast knows when a waiting peer's turn comes. Once that has passed, only the rate is left.
        let foreseen = self.epochs.finishes.get(&node).and_then(|at| at.checked_duration_since(now));
        let at_this_rate = Some(8.0 * (self.content.size - held_bytes) as f64 / part.rate)
            .filter(|seconds| seconds.is_finite());
        PeerStatus {
            id: node.to_string(),
            name: record.name.clone(),
            weight: part.weight(),
            state,
            error: record.verdict.clone().and_then(Result::err),
            held_bytes,
            rate: if moving { part.rate as u64 } else { 0 },
            planned_rate: if part.holds_all() { 0 } else { planned_rate as u64 },
            seconds: record.took.map(|took| took.as_secs_f64()),
            planned_seconds: None,
            eta_seconds: foreseen
                .map(|time| time.as_secs_f64())
                .or(at_this_rate)
                .filter(|_| state == PeerState::Receiving),
            from_source_bytes: record.tally.from_source_bytes,
            from_peers_bytes: record.tally.from_peers_bytes,
            repair_symbols: record.tally.repair_symbols,
            wasted_bytes: record.tally.wasted_bytes,
            corrupt: swarm.members.get(&node).is_some_and(|member| member.corrupt),
            address: record.address.map(|address| address.to_string()),
            needed_bytes: record.needed_bytes,
            reused_bytes: record.tally.reused_bytes,
            set_aside: record.set_aside.clone(),
        }
    }

    /// Each peer's time in the fluid model. The model may put peers that are alike in any order, so their times
    /// are dealt out in the order in which they really finish.
    fn planned_seconds(&self) -> BTreeMap<NodeId, f64> {
        let mut alike = BTreeMap::<_, (Vec<_>, Vec<f64>)>::new();
        for (node, &seconds) in self.epochs.planned.iter().flat_map(|planned| &planned.seconds) {
            let Some(part) = self.roster.get(node) else { continue };
            let links =
                part.last_links.map(|links| [links.uplink, links.downlink, links.weight].map(f64::to_bits));
            let (nodes, times) = alike.entry((links, part.record.joined)).or_default();
            nodes.push((part.record.took.unwrap_or(Duration::MAX), Reverse(part.held_bytes), *node));
            times.push(seconds);
        }
        let dealt = alike.into_values().flat_map(|(mut nodes, mut times)| {
            nodes.sort_unstable();
            times.sort_by(f64::total_cmp);
            nodes.into_iter().map(|(.., node)| node).zip(times)
        });
        dealt.collect()
    }

    fn edge_statuses(&self) -> Vec<EdgeStatus> {
        let edges = self.epochs.current.iter().flat_map(|epoch| &epoch.edges);
        let mut edges: Vec<_> =
            edges.filter_map(|(&(from, to), &rate)| Some((from, to, rate, self.roster.get(&to)?))).collect();
        edges.retain(|(.., receiver)| receiver.takes_part() && !receiver.holds_all());
        edges.sort_by(|a, b| b.2.total_cmp(&a.2));
        let edges = edges.into_iter().take(MAX_EDGES).map(|(from, to, rate, receiver)| EdgeStatus {
            from: from.to_string(),
            to: to.to_string(),
            planned: rate as u64,
            measured: receiver.inflows.get(&from).copied(),
        });
        edges.collect()
    }
}

/// Orders `node-2` before `node-10`.
pub(crate) fn natural_key(name: &str) -> (String, usize, String) {
    let stem = name.trim_end_matches(|c: char| c.is_ascii_digit());
    (stem.into(), name.len(), name.into())
}
