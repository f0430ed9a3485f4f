//! The planner's output: a rate on each edge.

use std::collections::VecDeque;

use crate::Peer;

/// The rate of every edge during one epoch, in bit/s.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Allocation {
    /// What each peer gets first-hand.
    pub from_source: Vec<f64>,
    /// The edges between peers. No pair appears twice.
    pub relays: Vec<Relay>,
}

/// An edge between two peers, which are named by index.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Relay {
    /// The sender.
    pub from: usize,
    /// The receiver.
    pub to: usize,
    /// Bit/s.
    pub rate: f64,
}

/// The first rule that an allocation breaks. Peers are named by index.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Infeasible {
    /// A rate is negative or not finite, or an edge does not join two of the peers.
    #[error("a rate is negative or not finite, or an edge does not join two of the peers")]
    Malformed,
    /// The source sends more than its uplink.
    #[error("the source sends more than its uplink")]
    Source,
    /// A peer sends more than its uplink.
    #[error("peer {0} sends more than its uplink")]
    Uplink(usize),
    /// A peer receives more than its downlink.
    #[error("peer {0} receives more than its downlink")]
    Downlink(usize),
}

impl Allocation {
    pub(crate) fn idle(peers: usize) -> Self {
        Self { from_source: vec![0.0; peers], relays: Vec::new() }
    }

    /// What each peer receives from everyone.
    pub fn download_rates(&self) -> Vec<f64> {
        let mut rates = self.from_source.clone();
        self.edges().for_each(|relay| rates[relay.to] += relay.rate);
        rates
    }

    /// What each peer sends.
    pub fn upload_rates(&self) -> Vec<f64> {
        let mut rates = vec![0.0; self.from_source.len()];
        self.edges().for_each(|relay| rates[relay.from] += relay.rate);
        rates
    }

    /// Checks every link's capacity, to one part in a million.
    pub fn check(&self, source_uplink: f64, peers: &[Peer]) -> Result<(), Infeasible> {
        let mut rates = self.from_source.iter().chain(self.relays.iter().map(|relay| &relay.rate));
        if self.from_source.len() != peers.len()
            || self.edges().count() != self.relays.len()
            || rates.any(|rate| !(0.0..f64::INFINITY).contains(rate))
        {
            return Err(Infeasible::Malformed);
        }
        let exceeds = |rate: f64, capacity: f64| rate > capacity * (1.0 + 1e-6);
        if exceeds(self.from_source.iter().sum(), source_uplink) {
            return Err(Infeasible::Source);
        }
        let (sent, received) = (self.upload_rates(), self.download_rates());
        for (i, peer) in peers.iter().enumerate() {
            if exceeds(sent[i], peer.uplink) {
                return Err(Infeasible::Uplink(i));
            }
            if exceeds(received[i], peer.downlink) {
                return Err(Infeasible::Downlink(i));
            }
        }
        Ok(())
    }

    /// The maximum flow from the source to each peer: the rate at which it gets new information, if relays
    /// may recode (Lemma 3). It runs one max-flow a peer, so it suits up to about a hundred.
    pub fn flow_rates(&self) -> Vec<f64> {
        let source = self.from_source.len();
        let mut capacity = vec![vec![0.0; source + 1]; source + 1];
        capacity[source][..source].copy_from_slice(&self.from_source);
        self.edges().for_each(|relay| capacity[relay.from][relay.to] += relay.rate);
        (0..source).map(|sink| max_flow(capacity.clone(), source, sink)).collect()
    }

    fn edges(&self) -> impl Iterator<Item = &Relay> {
        let peers = self.from_source.len();
        self.relays.iter().filter(move |relay| relay.from != relay.to && relay.from.max(relay.to) < peers)
    }
}

/// Edmonds-Karp. Each path empties its narrowest edge exactly, so rounding cannot keep it going.
fn max_flow(mut spare: Vec<Vec<f64>>, source: usize, sink: usize) -> f64 {
    let mut total = 0.0;
    while total < f64::INFINITY {
        let mut parent = vec![None; spare.len()];
        let mut queue = VecDeque::from([source]);
        while let Some(from) = queue.pop_front().filter(|_| parent[sink].is_none()) {
            for (to, &room) in spare[from].iter().enumerate() {
                if room > 0.0 && to != source && parent[to].is_none() {
                    parent[to] = Some(from);
                    queue.push_back(to);
                }
            }
        }
        let step = |to: usize| parent[to].map(|from| (from, to));
        let path: Vec<_> = std::iter::successors(step(sink), |&(from, _)| step(from)).collect();
        let Some(flow) = path.iter().map(|&(from, to)| spare[from][to]).reduce(f64::min) else { break };
        for (from, to) in path {
            spare[from][to] -= flow;
            spare[to][from] += flow;
        }
        total += flow;
    }
    total
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chain(first: f64, second: f64) -> Allocation {
        let relays = vec![Relay { from: 0, to: 1, rate: first }, Relay { from: 1, to: 2, rate: second }];
        Allocation { from_source: vec![2.0, 0.0, 0.0], relays }
    }

    #[test]
    fn a_relay_cannot_pass_on_more_than_it_learns() {
        assert_eq!(chain(1.0, 3.0).download_rates(), [2.0, 1.0, 3.0]);
        assert_eq!(chain(1.0, 3.0).flow_rates(), [2.0, 1.0, 1.0]);
    }

    #[test]
    fn the_check_names_the_broken_rule() {
        let peers = [Peer { uplink: 3.0, downlink: 2.0, weight: 1.0 }; 3];
        assert_eq!(chain(2.0, 2.0).check(2.0, &peers), Ok(()));
        assert_eq!(chain(2.0, 2.0).check(1.9, &peers), Err(Infeasible::Source));
        assert_eq!(chain(2.0, 3.1).check(2.0, &peers), Err(Infeasible::Uplink(1)));
        assert_eq!(chain(2.0, 2.1).check(2.0, &peers), Err(Infeasible::Downlink(2)));
        assert_eq!(chain(f64::NAN, 1.0).check(2.0, &peers), Err(Infeasible::Malformed));
        assert_eq!(chain(1.0, 1.0).check(2.0, &peers[..2]), Err(Infeasible::Malformed));
    }
}
