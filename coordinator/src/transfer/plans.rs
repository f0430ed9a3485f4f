//! Each node's plan for an epoch, and which of them need to be sent.

use std::collections::BTreeMap;

use ratecast_planner::Policy;
use ratecast_wire::{
    NodeId, TransferId,
    control::{Content, Duty, Edge, Plan},
};

use super::view::PlannerView;
use crate::work::Epoch;

/// Past this many bytes, peers pass the manifest on instead of all fetching it from the source.
const LARGE_MANIFEST: u32 = 64 << 10;
/// The same for a log. Peers pass each piece on as it comes, so a tree delays it far less.
const LARGE_LOG: u32 = 16 << 10;
/// Past this many bit/s, solving takes more processor time than repair symbols save on the links.
const MAX_CODED_RATE: f64 = 300e6;
/// Rates are only shares, so two that are within this factor make a node do the same.
const SAME_RATE: f64 = 1.04;

/// Turns an epoch's allocation into a plan for each node.
pub(super) struct PlanMaker<'a> {
    pub(super) transfer: TransferId,
    pub(super) content: &'a Content,
    pub(super) policy: Policy,
    pub(super) number: u32,
    pub(super) epoch: &'a Epoch,
    pub(super) view: PlannerView<'a>,
}

impl PlanMaker<'_> {
    /// The plans of the source and of every peer that is present.
    pub(super) fn plans(&self) -> Vec<(NodeId, Plan)> {
        let inflows = self.epoch.inflows();
        let mut edges = BTreeMap::<NodeId, BTreeMap<NodeId, Edge>>::new();
        for (&(from, to), &rate) in &self.epoch.edges {
            let kbits = (rate / 1e3).ceil() as u32;
            let blank = |node| Edge { node, in_kbits: 0, out_kbits: 0, out_share: 0 };
            let outgoing = edges.entry(from).or_default().entry(to).or_insert(blank(to));
            outgoing.out_kbits = kbits;
            outgoing.out_share = (255.0 * rate / inflows[&to]).ceil() as u8;
            edges.entry(to).or_default().entry(from).or_insert(blank(from)).in_kbits = kbits;
        }
        let peers = self.view.roster.present().filter(|(_, peer)| !peer.is_sidelined());
        let nodes = self.view.source.into_iter().chain(peers.map(|(node, _)| node));
        let plan =
            |node| (node, self.plan(node, edges.remove(&node).unwrap_or_default().into_values().collect()));
        nodes.map(plan).collect()
    }

    fn plan(&self, node: NodeId, edges: Vec<Edge>) -> Plan {
        let peer = self.view.roster.get(node);
        let duty = match peer {
            Some(peer) if !peer.record().selected => Duty::RelayOnly,
            Some(peer) if peer.weight() == 0.0 && !self.view.helpers_receive => Duty::Help,
            _ => Duty::Receive,
        };
        Plan {
            transfer: self.transfer,
            content: self.content.clone(),
            epoch: self.number,
            source: self.view.source,
            duty,
            source_symbols_only: self.policy.source_symbols_only()
                || self.epoch.input.snapshot.source_uplink > MAX_CODED_RATE,
            quantum: self.epoch.quantum,
            edges,
            fallbacks: if peer.is_none_or(|peer| peer.holds_all() && !peer.is_done_without_pack()) {
                Vec::new()
            } else {
                self.fallbacks(node)
            },
        }
    }

    /// The source and a few peers, starting with `node`'s parent in a binary tree if the manifest is large.
    fn fallbacks(&self, node: NodeId) -> Vec<NodeId> {
        let input = &self.epoch.input;
        let peers = &input.snapshot.peers;
        let place = peers.binary_search_by_key(&node.0, |live| live.id).unwrap_or(0);
        let uploads = |at: &usize| peers[*at].peer.uplink > 0.0;
        let large = if self.content.packing.is_some() { LARGE_LOG } else { LARGE_MANIFEST };
        let parent = (place / 2).checked_sub(1).filter(|_| self.content.manifest_len > large).filter(uploads);
        let holders =
            input.holders().map(|(holder, _)| holder).filter(|&holder| input.can_link(holder, node)).take(2);
        let next = (1..peers.len())
            .map(|step| (place + step) % peers.len())
            .filter(uploads)
            .map(|at| input.node(at));
        let others = holders.chain(next.filter(|&other| input.can_link(other, node)).take(2));
        let all = parent.map(|at| input.node(at)).into_iter().chain(self.view.source).chain(others);
        all.filter(|&other| input.can_link(other, node)).collect()
    }
}

/// The plan that each node was last sent on its present connection.
#[derive(Debug, Default)]
pub(super) struct SentPlans {
    plans: BTreeMap<NodeId, Plan>,
}

impl SentPlans {
    /// Returns whether `plan` differs enough from `node`'s last one to be sent, and counts it as sent if so.
    pub(super) fn replace(&mut self, node: NodeId, plan: &Plan) -> bool {
        let differs = !self.plans.get(&node).is_some_and(|sent| is_like(sent, plan));
        if differs {
            self.plans.insert(node, plan.clone());
        }
        differs
    }

    /// Makes the next plan go to `node` whatever it is.
    pub(super) fn forget(&mut self, node: NodeId) {
        self.plans.remove(&node);
    }
}

/// Whether a node would do about the same on either plan.
fn is_like(old: &Plan, new: &Plan) -> bool {
    let near = |a: f64, b: f64| a.max(b) <= SAME_RATE * a.min(b);
    let same_edge = |(a, b): (&Edge, &Edge)| {
        a.node == b.node
            && near(a.in_kbits.into(), b.in_kbits.into())
            && near(a.out_kbits.into(), b.out_kbits.into())
    };
    (old.source, old.duty, old.source_symbols_only, &old.fallbacks, &old.content)
        == (new.source, new.duty, new.source_symbols_only, &new.fallbacks, &new.content)
        && near(old.quantum.as_secs_f64(), new.quantum.as_secs_f64())
        && old.edges.len() == new.edges.len()
        && old.edges.iter().zip(&new.edges).all(same_edge)
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, Instant};

    use super::*;
    use crate::{
        testing::{SOURCE, content, epoch, swarm},
        transfer::roster::Roster,
    };

    /// The plans for a receiver, a helper and a peer that is not selected, which the source feeds at `rate` each.
    fn plans(rate: f64) -> Vec<(NodeId, Plan)> {
        let (swarm, mut roster) = (swarm(&[("a", 1.0), ("helper", 0.0), ("other", 1.0)]), Roster::default());
        for (node, member) in swarm.peers() {
            roster.enrol(Instant::now(), Duration::ZERO, node, member, node != NodeId(3));
        }
        let view = PlannerView {
            swarm: &swarm,
            roster: &roster,
            source: Some(SOURCE),
            size: 1,
            helpers_receive: false,
        };
        let (content, epoch) = (&content(), &epoch(3, 3.0 * rate));
        PlanMaker { transfer: TransferId(1), content, policy: Policy::Auto, number: 1, epoch, view }.plans()
    }

    #[test]
    fn each_node_gets_its_duty_and_only_its_own_edges() {
        let plans = plans(1e6);
        let duties: Vec<_> = plans[1..].iter().map(|(_, plan)| plan.duty).collect();
        assert_eq!(duties, [Duty::Receive, Duty::Help, Duty::RelayOnly]);
        let outgoing =
            [1, 2, 3].map(|node| Edge { node: NodeId(node), in_kbits: 0, out_kbits: 1000, out_share: 255 });
        assert_eq!((plans[0].0, &plans[0].1.edges[..]), (SOURCE, &outgoing[..]));
        for (_, plan) in &plans[1..] {
            assert_eq!(plan.edges, [Edge { node: SOURCE, in_kbits: 1000, out_kbits: 0, out_share: 0 }]);
        }
    }

    #[test]
    fn a_plan_like_the_last_one_sent_is_held_back() {
        let mut sent = SentPlans::default();
        let goes = [1.0, 1.03, 1.06, 1.06].map(|factor| sent.replace(SOURCE, &plans(factor * 1e6)[0].1));
        assert_eq!(goes, [true, false, true, false]);
        sent.forget(SOURCE);
        assert!(sent.replace(SOURCE, &plans(1.06e6)[0].1));
    }
}
