//! Turns the planner's allocation into edges between nodes that can reach each other.

use std::collections::{BTreeMap, BTreeSet};

use ratecast_planner::{Allocation, Snapshot};
use ratecast_wire::NodeId;

/// A receiver's first-hand rate comes from about this many finished peers, so that one that is slower than planned
/// costs it little.
const MINTERS_EACH: usize = 3;
/// Finished peers are called on until their uplinks add up to this many times what is wanted of them.
const MINTER_RESERVE: f64 = 1.5;
/// The edges given to a receiver that the allocation cannot serve.
const RESCUE_EDGES: usize = 24;

/// Planned bit/s, by sender and receiver.
pub(crate) type Edges = BTreeMap<(NodeId, NodeId), f64>;

/// What one epoch is planned from.
#[derive(Debug, Clone)]
pub(crate) struct PlanInput {
    /// A peer's id here is its [`NodeId`].
    pub(crate) snapshot: Snapshot,
    pub(crate) source: Option<NodeId>,
    pub(crate) dead_edges: BTreeSet<(NodeId, NodeId)>,
    /// Whether any uplink is declared or has been full. If none is, processors are what limits the transfer.
    pub(crate) links_limit: bool,
    /// The edges of the epoch before.
    pub(crate) running: BTreeSet<(NodeId, NodeId)>,
}

impl PlanInput {
    pub(crate) fn node(&self, index: usize) -> NodeId {
        NodeId(self.snapshot.peers[index].id)
    }

    pub(crate) fn can_link(&self, a: NodeId, b: NodeId) -> bool {
        a != b && !self.dead_edges.contains(&(a.min(b), a.max(b)))
    }

    /// The finished peers that stay and can upload, with their uplinks.
    pub(crate) fn holders(&self) -> impl Iterator<Item = (NodeId, f64)> + '_ {
        let holders = self
            .snapshot
            .peers
            .iter()
            .filter(|live| live.remaining == 0.0 && !live.leaves && live.peer.uplink > 0.0);
        holders.map(|live| (NodeId(live.id), live.peer.uplink))
    }

    /// The edges of `allocation`. If `pooled`, finished peers share the first-hand rates with the source.
    pub(crate) fn edges(&self, allocation: &Allocation, pooled: bool) -> Edges {
        let mut edges = Edges::new();
        let unfinished = |index: usize| self.snapshot.peers[index].remaining > 0.0;
        for relay in allocation.relays.iter().filter(|relay| relay.rate > 0.0 && unfinished(relay.to)) {
            edges.insert((self.node(relay.from), self.node(relay.to)), relay.rate);
        }
        let demands = allocation
            .from_source
            .iter()
            .enumerate()
            .filter(|&(index, &rate)| rate > 0.0 && unfinished(index));
        let demands: Vec<(NodeId, f64)> = demands.map(|(index, &rate)| (self.node(index), rate)).collect();
        self.split_first_hand(&demands, pooled, &mut edges);

        edges.retain(|_, rate| *rate > 0.0);
        let cut_off = edges.extract_if(.., |&(from, to), _| !self.can_link(from, to));
        let mut lost = BTreeMap::<NodeId, f64>::new();
        cut_off.for_each(|((_, to), rate)| *lost.entry(to).or_default() += rate);
        if self.source.is_none() {
            // Whatever the peers hold between them has to do, and no plan knows who holds what.
            let waiting =
                self.snapshot.peers.iter().filter(|live| live.remaining > 0.0 && live.peer.weight > 0.0);
            if !pooled || self.holders().next().is_none() {
                lost.extend(
                    waiting.map(|live| (NodeId(live.id), live.peer.downlink.min(live.peer.uplink.max(1e6)))),
                );
            }
        }
        lost.into_iter().for_each(|(node, rate)| self.rescue(node, rate, &mut edges));
        edges
    }

    /// Finished peers are used before the source, which other transfers and late joiners may need.
    fn split_first_hand(&self, demands: &[(NodeId, f64)], pooled: bool, edges: &mut Edges) {
        let total: f64 = demands.iter().map(|(_, rate)| rate).sum();
        let mut minters: Vec<(NodeId, f64)> = self.holders().filter(|_| pooled).collect();
        self.keep_enough(&mut minters, total);
        let held: f64 = minters.iter().map(|(_, uplink)| uplink).sum();
        let from_source =
            self.source.map_or(0.0, |_| (total - held).max(total / (minters.len() + 1) as f64 / 2.0));
        minters.iter_mut().for_each(|(_, share)| *share *= (total - from_source) / held);
        let demands = self.serve_from_source(demands, from_source, &minters, edges);

        // Lay both lists end to end and pair what lies side by side, several times over with one of them turned.
        let rounds = (MINTERS_EACH * demands.len()).div_ceil(minters.len().max(1)).min(MINTERS_EACH);
        for round in 0..rounds {
            let turned = minters.iter().copied().cycle().skip(round * minters.len() / rounds);
            let mut supply: Vec<_> = turned.take(minters.len()).collect();
            let mut demands = demands.clone();
            // An edge that is there already needs no handshake, and has its pace.
            for keeping in [rounds == 1, false] {
                for (receiver, demand) in &mut demands {
                    for (minter, left) in &mut supply {
                        let rate = demand.min(*left);
                        if rate > 1e-9 * total && (!keeping || self.running.contains(&(*minter, *receiver))) {
                            *edges.entry((*minter, *receiver)).or_default() += rate / rounds as f64;
                            *demand -= rate;
                            *left -= rate;
                        }
                    }
                }
            }
        }
    }

    /// Leaves out the minters that `demand` has no use for, since each reads every block that it sends a part of.
    fn keep_enough(&self, minters: &mut Vec<(NodeId, f64)>, demand: f64) {
        let sending: BTreeSet<NodeId> = self.running.iter().map(|&(from, _)| from).collect();
        let mut ranked = minters.clone();
        ranked.sort_by_key(|(node, _)| !sending.contains(node));
        let mut wanted = MINTER_RESERVE * demand;
        let is_needed = |(_, uplink): &&(NodeId, f64)| {
            wanted -= uplink;
            wanted + uplink > 0.0
        };
        let enough = ranked.iter().take_while(is_needed).count();
        let spare: BTreeSet<NodeId> =
            ranked.iter().skip(enough.max(MINTERS_EACH)).map(|&(node, _)| node).collect();
        minters.retain(|(node, _)| !spare.contains(node));
    }

    /// Spends `rate` of the source's uplink, and returns what is left of `demands`.
    ///
    /// Small demands are met whole, since cutting them up would make many slow edges. The others get a share each, so
    /// that the source is never idle while a planned edge falls short.
    fn serve_from_source(
        &self,
        demands: &[(NodeId, f64)],
        mut rate: f64,
        minters: &[(NodeId, f64)],
        edges: &mut Edges,
    ) -> Vec<(NodeId, f64)> {
        let Some(source) = self.source else { return demands.to_vec() };
        let small = minters.iter().map(|(_, share)| share).sum::<f64>() / minters.len() as f64 / 2.0;
        let mut rest = demands.to_vec();
        rest.retain(|&(receiver, demand)| {
            let whole = demand <= small && demand < rate;
            if whole {
                edges.insert((source, receiver), demand);
                rate -= demand;
            }
            !whole
        });
        let share = rate / rest.iter().map(|(_, demand)| demand).sum::<f64>();
        for (receiver, demand) in &mut rest {
            edges.insert((source, *receiver), *demand * share);
            *demand *= 1.0 - share;
        }
        rest
    }

    /// Spreads `rate` to `receiver` over the nodes that it can reach, those that hold most first.
    fn rescue(&self, receiver: NodeId, rate: f64, edges: &mut Edges) {
        let mut senders: Vec<_> = self.snapshot.peers.iter().filter(|live| live.peer.uplink > 0.0).collect();
        senders.sort_by(|a, b| a.remaining.total_cmp(&b.remaining));
        let senders = self.source.into_iter().chain(senders.iter().map(|live| NodeId(live.id)));
        let senders: Vec<NodeId> =
            senders.filter(|&sender| self.can_link(sender, receiver)).take(RESCUE_EDGES).collect();
        for &sender in &senders {
            *edges.entry((sender, receiver)).or_default() += rate / senders.len() as f64;
        }
    }
}

#[cfg(test)]
mod tests {
    use ratecast_planner::{Peer, Policy, Replanner};

    use super::*;

    const SOURCE: NodeId = NodeId(99);

    fn input(finished: usize) -> PlanInput {
        let mut snapshot =
            Snapshot::at_start(64e6, 1e9, [Peer { uplink: 8e6, downlink: 64e6, weight: 1.0 }; 12]);
        snapshot.peers.iter_mut().take(finished).for_each(|live| live.remaining = 0.0);
        PlanInput {
            snapshot,
            source: Some(SOURCE),
            dead_edges: BTreeSet::new(),
            links_limit: true,
            running: BTreeSet::new(),
        }
    }

    fn plan(input: &PlanInput) -> (Allocation, Edges) {
        let allocation = Replanner::new(Policy::Auto).allocate(&input.snapshot).unwrap();
        let edges = input.edges(&allocation, true);
        (allocation, edges)
    }

    fn sum(edges: &Edges, keep: impl Fn(NodeId, NodeId) -> bool) -> f64 {
        edges.iter().filter(|((from, to), _)| keep(*from, *to)).map(|(_, rate)| rate).sum()
    }

    #[test]
    fn every_peer_gets_its_rate_and_no_minter_is_overdrawn() {
        for finished in 0..12 {
            let (allocation, edges) = plan(&input(finished));
            for (peer, rate) in (0..).map(NodeId).zip(allocation.download_rates()) {
                assert!((sum(&edges, |_, to| to == peer) - rate).abs() < 10.0, "{finished} finished");
                assert!(sum(&edges, |from, _| from == peer) < 8e6 + 10.0, "{finished} finished");
            }
            assert!(sum(&edges, |from, _| from == SOURCE) < 64e6 + 10.0);
        }
    }

    #[test]
    fn a_late_joiner_is_served_mostly_by_peers() {
        assert!(sum(&plan(&input(11)).1, |from, _| from == SOURCE) < 0.1 * 64e6);
    }

    /// 60 thin peers, of which the first `finished` have, and the next few are served.
    fn crowd(finished: usize) -> PlanInput {
        let mut snapshot =
            Snapshot::at_start(16e6, 1e8, [Peer { uplink: 2e6, downlink: 16e6, weight: 1.0 }; 60]);
        snapshot.peers.iter_mut().take(finished).for_each(|live| live.remaining = 0.0);
        PlanInput { snapshot, ..input(0) }
    }

    #[test]
    fn a_relay_that_needs_little_gets_it_from_the_source_alone() {
        let (allocation, edges) = plan(&crowd(20));
        let relays: Vec<_> = (20..60).filter(|&peer| allocation.download_rates()[peer] < 0.5e6).collect();
        assert!(relays.len() > 20);
        for relay in relays {
            assert!(
                edges.keys().filter(|&&(_, to)| to == NodeId(relay as u64)).all(|&(from, _)| from == SOURCE)
            );
        }
    }

    #[test]
    fn finished_peers_keep_their_receivers_when_another_finishes() {
        let before: BTreeSet<_> = plan(&crowd(40)).1.into_keys().collect();
        let kept = |running| {
            let after = plan(&PlanInput { running, ..crowd(41) }).1;
            after.keys().filter(|&edge| edge.0 < NodeId(40) && before.contains(edge)).count()
        };
        let (remembering, afresh) = (kept(before.clone()), kept(BTreeSet::new()));
        assert!(remembering >= 30 && remembering > 2 * afresh, "{remembering} against {afresh}");
    }

    #[test]
    fn the_last_receiver_is_served_by_few() {
        let senders = plan(&crowd(59)).1.len();
        assert!((9..=14).contains(&senders), "{senders}");
    }

    #[test]
    fn batches_are_longer_where_processors_are_the_limit_and_never_tiny_on_slow_edges() {
        let quantum = |input: &PlanInput| {
            let (allocation, edges) = plan(input);
            crate::quantum::quantum(input, &allocation, &edges).as_secs_f64()
        };
        let snapshot = Snapshot::at_start(1e9, 2e9, [Peer { uplink: 1e9, downlink: 1e9, weight: 1.0 }; 8]);
        let fast = |links_limit| quantum(&PlanInput { snapshot: snapshot.clone(), links_limit, ..input(0) });
        assert!(fast(true) == 0.01 && fast(false) > 0.013, "{}", fast(false));
        assert!(quantum(&crowd(59)) > 0.05);
    }

    #[test]
    fn the_rate_of_a_dead_edge_goes_to_live_ones() {
        let mut input = input(0);
        let before = sum(&plan(&input).1, |_, to| to == NodeId(0));
        input.dead_edges.extend([(NodeId(0), SOURCE), (NodeId(0), NodeId(5))]);
        let (_, edges) = plan(&input);
        assert!(edges.keys().all(|&(from, to)| input.can_link(from, to)));
        assert!((sum(&edges, |_, to| to == NodeId(0)) - before).abs() < 10.0);
    }
}
