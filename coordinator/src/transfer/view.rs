//! A transfer as the planner sees it.

use ratecast_planner::{LivePeer, Peer, Snapshot};
use ratecast_wire::{NodeId, control::Stay};

use super::{participant::Participant, roster::Roster};
use crate::{
    edges::PlanInput,
    member::{Member, Swarm},
    work::Epoch,
};

/// An estimate that moves by less than this share is not worth an epoch.
const DRIFT: f64 = 0.1;
/// The least share that a peer is taken to lack until it says that it holds everything.
const LEAST_REMAINING: f64 = 1e-4;

/// What plans are made from: a transfer's nodes, and what is believed of their links.
#[derive(Clone, Copy)]
pub(super) struct PlannerView<'a> {
    pub(super) swarm: &'a Swarm,
    pub(super) roster: &'a Roster,
    pub(super) source: Option<NodeId>,
    /// The most bytes that any peer has to receive.
    pub(super) size: u64,
    /// Whether helpers' copies are being completed.
    pub(super) helpers_receive: bool,
}

impl PlannerView<'_> {
    /// The input for the epoch that follows `current`.
    pub(super) fn input(&self, current: Option<&Epoch>) -> PlanInput {
        let mut nodes = self.source.into_iter().chain(self.roster.present().map(|(node, _)| node));
        PlanInput {
            snapshot: self.snapshot(),
            source: self.source,
            dead_edges: self.swarm.dead_edges().clone(),
            links_limit: nodes.any(|node| self.knows_uplink(node)),
            running: current.iter().flat_map(|epoch| epoch.edges.keys()).copied().collect(),
        }
    }

    /// The rest of the transfer.
    pub(super) fn snapshot(&self) -> Snapshot {
        let size = self.size.max(1) as f64;
        let live = |(node, peer): (NodeId, &Participant)| {
            let lacking = peer.needed_bytes(self.size).saturating_sub(peer.held_bytes()) as f64 / size;
            let (weight, remaining) = match peer.holds_all() {
                // To the planner, a peer with nothing remaining can mint everything.
                true if peer.is_done_without_pack() => (0.0, 1.0),
                true => (self.weight(peer), 0.0),
                false => (self.weight(peer), lacking.max(LEAST_REMAINING)),
            };
            let leaves = self.swarm.members.get(&node).and_then(Member::stay) == Some(Stay::UntilOwnDone);
            LivePeer { id: node.0, peer: self.links(node, weight), remaining, leaves }
        };
        let peers = self.roster.iter().filter(|(_, peer)| peer.takes_part()).map(live);
        Snapshot {
            source_uplink: self.source_uplink().unwrap_or(0.0),
            bits: 8.0 * size,
            peers: peers.collect(),
        }
    }

    /// The transfer from its start, with each peer's joining time. Peers that have left keep their last links.
    ///
    /// There is none while the source's uplink is a guess, since a forecast from that would mean nothing.
    pub(super) fn whole(&self) -> Option<(Snapshot, Vec<f64>)> {
        self.source.filter(|&source| self.knows_uplink(source))?;
        let mut snapshot = self.snapshot();
        for (node, peer) in
            self.roster.iter().filter(|(_, peer)| !peer.takes_part() && peer.record().took.is_some())
        {
            let peer = peer.planned_links().unwrap_or(self.links(node, peer.weight()));
            snapshot.peers.push(LivePeer { id: node.0, peer, remaining: 1.0, leaves: true });
        }
        for live in &mut snapshot.peers {
            let Some(peer) = self.roster.get(NodeId(live.id)) else { continue };
            live.remaining =
                (peer.needed_bytes(self.size) as f64 / self.size.max(1) as f64).max(LEAST_REMAINING);
            if peer.is_done_without_pack() {
                live.peer.weight = self.weight(peer);
            }
        }
        let joined = |live: &LivePeer| {
            self.roster.get(NodeId(live.id)).map_or(0.0, |peer| peer.record().joined.as_secs_f64())
        };
        let joins = snapshot.peers.iter().map(joined).collect();
        Some((snapshot, joins))
    }

    /// Whether `node`'s uplink is declared or has been measured.
    pub(super) fn knows_uplink(&self, node: NodeId) -> bool {
        self.swarm.members.get(&node).is_some_and(|member| member.known_uplink().is_some())
    }

    /// Whether what is believed of `node`'s links has moved away from what a plan `assumed`.
    pub(super) fn has_drifted(&self, assumed: &Snapshot, node: NodeId) -> bool {
        let drifted = |direction: &str, assumed: f64, believed: f64| {
            let drifted = assumed.max(believed) > (1.0 + DRIFT) * assumed.min(believed);
            if drifted {
                tracing::debug!(%node, direction, assumed, believed, "a link's bit/s differ from the plan's");
            }
            drifted
        };
        match assumed.peers.binary_search_by_key(&node.0, |live| live.id).map(|at| assumed.peers[at]) {
            Ok(live) => {
                let links = self.links(node, 0.0);
                drifted("up", live.peer.uplink, links.uplink)
                    || (live.remaining > 0.0 && drifted("down", live.peer.downlink, links.downlink))
            }
            Err(_) if self.source == Some(node) => {
                self.source_uplink().is_some_and(|uplink| drifted("up", assumed.source_uplink, uplink))
            }
            Err(_) => false,
        }
    }

    /// The peers that plans are to bring something.
    pub(super) fn receivers(&self) -> impl Iterator<Item = NodeId> {
        let receives = |peer: &Participant| peer.takes_part() && !peer.holds_all() && self.weight(peer) > 0.0;
        self.roster.iter().filter(move |(_, peer)| receives(peer)).map(|(node, _)| node)
    }

    fn weight(&self, peer: &Participant) -> f64 {
        if self.helpers_receive && peer.record().selected { 1.0 } else { peer.weight() }
    }

    fn source_uplink(&self) -> Option<f64> {
        Some(self.swarm.members.get(&self.source?)?.uplink(None))
    }

    fn links(&self, node: NodeId, weight: f64) -> Peer {
        let like = self.source_uplink();
        match self.swarm.members.get(&node) {
            Some(member) => Peer { uplink: member.uplink(like), downlink: member.downlink(like), weight },
            None => Peer { uplink: 0.0, downlink: f64::INFINITY, weight },
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, Instant};

    use ratecast_wire::control::{Measure, Stage};

    use super::*;
    use crate::testing::{progress, swarm};

    fn view<'a>(swarm: &'a Swarm, roster: &'a Roster) -> PlannerView<'a> {
        PlannerView { swarm, roster, source: None, size: 100, helpers_receive: false }
    }

    fn roster(swarm: &Swarm, reports: [(Stage, u64); 3]) -> Roster {
        let (now, mut roster) = (Instant::now(), Roster::default());
        for ((node, member), (stage, held)) in swarm.peers().zip(reports) {
            let peer = roster.enrol(now, Duration::ZERO, node, member, true).unwrap();
            peer.take_report(now, Duration::ZERO, progress(stage, held));
        }
        roster
    }

    #[test]
    fn a_snapshot_has_what_each_working_peer_lacks() {
        let swarm = swarm(&[("a", 1.0), ("b", 1.0), ("c", 1.0)]);
        let roster =
            roster(&swarm, [(Stage::Receiving, 25), (Stage::Failed("full".into()), 0), (Stage::Done, 100)]);
        let peers = view(&swarm, &roster).snapshot().peers;
        assert_eq!(
            peers.iter().map(|live| (live.id, live.remaining)).collect::<Vec<_>>(),
            [(1, 0.75), (3, 0.0)]
        );
    }

    #[test]
    fn only_a_large_change_in_a_link_that_matters_is_drift() {
        let mut swarm = swarm(&[("a", 1.0), ("b", 1.0), ("c", 1.0)]);
        let roster = roster(&swarm, [(Stage::Receiving, 0), (Stage::Receiving, 0), (Stage::Done, 100)]);
        let measured = |capacity| Measure { rate: 0, capacity: Some(capacity) };
        swarm.members.values_mut().for_each(|member| member.record(measured(100), measured(100)));
        let assumed = view(&swarm, &roster).snapshot();
        for (member, downlink) in swarm.members.values_mut().zip([105, 50, 50]) {
            member.record(measured(100), measured(downlink));
        }
        let drifted = [1, 2, 3].map(|node| view(&swarm, &roster).has_drifted(&assumed, NodeId(node)));
        assert_eq!(drifted, [false, true, false]);
    }
}
