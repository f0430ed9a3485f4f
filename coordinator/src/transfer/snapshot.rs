//! A transfer as the planner sees it.

use ratecast_planner::{LivePeer, Peer, Snapshot};
use ratecast_wire::{NodeId, control::Stay};

use super::Transfer;
use crate::member::Swarm;

impl Transfer {
    /// Once nobody is waited for, a standing transfer completes its helpers' copies too.
    pub(super) fn helpers_receive(&self) -> bool {
        self.terms.standing && !self.awaits_anyone()
    }

    pub(super) fn capacities(&self, swarm: &Swarm, node: NodeId, weight: f64) -> Peer {
        let source_uplink =
            self.source.and_then(|source| swarm.members.get(&source)).map(|source| source.uplink(None));
        match swarm.members.get(&node) {
            Some(member) => Peer {
                uplink: member.uplink(source_uplink),
                downlink: member.downlink(source_uplink),
                weight,
            },
            None => Peer { uplink: 0.0, downlink: f64::INFINITY, weight },
        }
    }

    pub(super) fn snapshot(&self, swarm: &Swarm) -> Snapshot {
        let (size, helpers_receive) = (self.content.size.max(1) as f64, self.helpers_receive());
        let peers = self.roster.iter().filter(|(_, part)| part.takes_part()).map(|(&node, part)| LivePeer {
            id: node.0,
            peer: self.capacities(
                swarm,
                node,
                if helpers_receive && part.record.selected { 1.0 } else { part.weight() },
            ),
            remaining: if part.holds_all() { 0.0 } else { (1.0 - part.held_bytes as f64 / size).max(1e-4) },
            leaves: swarm.members.get(&node).and_then(|member| member.stay()) == Some(Stay::UntilOwnDone),
        });
        let source = self.source.and_then(|source| swarm.members.get(&source));
        Snapshot {
            source_uplink: source.map_or(0.0, |source| source.uplink(None)),
            bits: 8.0 * size,
            peers: peers.collect(),
        }
    }

    /// The transfer from its start, with each peer's joining time. Peers that have left keep their last links.
    pub(super) fn whole(&self, swarm: &Swarm) -> (Snapshot, Vec<f64>) {
        let mut snapshot = self.snapshot(swarm);
        for (node, part) in
            self.roster.iter().filter(|(_, part)| !part.takes_part() && part.record.took.is_some())
        {
            let peer = part.last_links.unwrap_or(self.capacities(swarm, *node, part.weight()));
            snapshot.peers.push(LivePeer { id: node.0, peer, remaining: 1.0, leaves: true });
        }
        snapshot.peers.iter_mut().for_each(|live| live.remaining = 1.0);
        let joined = |live: &LivePeer| {
            self.roster.get(&NodeId(live.id)).map_or(0.0, |part| part.record.joined.as_secs_f64())
        };
        let joins = snapshot.peers.iter().map(joined).collect();
        (snapshot, joins)
    }
}
