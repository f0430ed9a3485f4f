//! A variable for every edge of a network, and the constraints that all the programs put on them.

use super::program::{Program, Solution, Sum, Variable, sum};
use crate::network::Network;
use crate::{Allocation, Relay};

/// As in the paper, the entry (i, j) is the edge from peer i to peer j, and (i, i) that from the source to i.
pub(super) struct Edges(Vec<Vec<Variable>>);

impl Edges {
    /// `scale` gives each edge's expected size, or zero to leave it out.
    pub(super) fn new(program: &mut Program, count: usize, scale: impl Fn(usize, usize) -> f64) -> Self {
        Self(
            (0..count).map(|from| (0..count).map(|to| program.variable(scale(from, to))).collect()).collect(),
        )
    }

    pub(super) fn get(&self, from: usize, to: usize) -> Variable {
        self.0[from][to]
    }

    /// What the source and the other peers send to a peer.
    pub(super) fn entering(&self, to: usize) -> Sum {
        sum(self.0.iter().map(|row| row[to]))
    }

    /// What a peer sends to the others.
    pub(super) fn leaving(&self, from: usize) -> Sum {
        sum((0..self.0.len()).filter(|&to| to != from).map(|to| self.get(from, to)))
    }

    /// Each link's load, with its capacity.
    pub(super) fn links(&self, network: &Network) -> Vec<(Sum, f64)> {
        let mut links = vec![(sum((0..self.0.len()).map(|i| self.get(i, i))), network.source)];
        for (i, peer) in network.peers.iter().enumerate() {
            links.push((self.leaving(i), peer.uplink));
            // A downlink that all uplinks together cannot fill would only harm the scaling.
            if peer.downlink < network.capacity() {
                links.push((self.entering(i), peer.downlink));
            }
        }
        links
    }

    /// Requires that no edge carries more than the same edge of `larger`.
    pub(super) fn within(&self, larger: &Self, program: &mut Program) {
        for (&small, &large) in self.0.iter().flatten().zip(larger.0.iter().flatten()) {
            program.ordered(sum([small]), sum([large]));
        }
    }

    /// The solved values times `factor`. A solver overshoots by up to its tolerance, so they are then scaled
    /// down to fit the links exactly.
    pub(super) fn allocation(&self, solution: &Solution, network: &Network, factor: f64) -> Allocation {
        let count = self.0.len();
        let rate = |from, to| solution.value(self.get(from, to)) * factor;
        let pairs = (0..count).flat_map(|from| (0..count).map(move |to| (from, to)));
        let relays = pairs.map(|(from, to)| Relay { from, to, rate: rate(from, to) });
        let mut allocation = Allocation {
            from_source: (0..count).map(|i| rate(i, i)).collect(),
            relays: relays.filter(|relay| relay.from != relay.to && relay.rate > 0.0).collect(),
        };

        let fit = |load: f64, capacity: f64| if load > capacity { capacity / load } else { 1.0 };
        let (sent, received) = (allocation.upload_rates(), allocation.download_rates());
        let source = fit(allocation.from_source.iter().sum(), network.source);
        let down = |i: usize| fit(received[i], network.peers[i].downlink);
        allocation.from_source.iter_mut().enumerate().for_each(|(i, rate)| *rate *= source.min(down(i)));
        for Relay { from, to, rate } in &mut allocation.relays {
            *rate *= fit(sent[*from], network.peers[*from].uplink).min(down(*to));
        }
        allocation
    }
}

/// The most that an edge can usefully carry.
pub(super) fn edge_limit(network: &Network, from: usize, to: usize) -> f64 {
    let ceiling = |i: usize| network.peers[i].downlink.min(network.source);
    if from == to { ceiling(to) } else { ceiling(to).min(ceiling(from)).min(network.peers[from].uplink) }
}
