//! Each node's plan for an epoch, and sending it.

use std::collections::BTreeMap;

use ratecast_wire::{
    NodeId,
    control::{Duty, Edge, Plan, ToNode},
};

use super::{
    Context, Transfer,
    part::{Part, Presence},
};
use crate::{edges::Cast, work::Epoch};

/// Past this many bytes, peers pass the manifest on instead of all fetching it from the source.
const LARGE_MANIFEST: u32 = 64 << 10;
/// Past this many bit/s, solving takes more processor time than repair symbols save on the links.
const MAX_CODED_RATE: f64 = 300e6;

impl Transfer {
    pub(super) fn push_plans(&mut self, cx: &mut Context<'_>, epoch: &Epoch) {
        let inflows = epoch.inflows();
        let mut edges = BTreeMap::<NodeId, BTreeMap<NodeId, Edge>>::new();
        for (&(from, to), &rate) in &epoch.edges {
            let kbits = (rate / 1e3).ceil() as u32;
            let blank = |node| Edge { node, in_kbits: 0, out_kbits: 0, out_share: 0 };
            let outgoing = edges.entry(from).or_default().entry(to).or_insert(blank(to));
            (outgoing.out_kbits, outgoing.out_share) = (kbits, (255.0 * rate / inflows[&to]).ceil() as u8);
            edges.entry(to).or_default().entry(from).or_insert(blank(from)).in_kbits = kbits;
        }
        let present =
            self.roster.iter().filter(|(_, part)| part.presence == Presence::Here).map(|(&node, _)| node);
        for node in self.source.into_iter().chain(present).collect::<Vec<_>>() {
            let plan =
                self.plan_for(epoch, node, edges.remove(&node).unwrap_or_default().into_values().collect());
            self.push(cx, node, plan);
        }
    }

    fn plan_for(&self, epoch: &Epoch, node: NodeId, edges: Vec<Edge>) -> Plan {
        let part = self.roster.get(&node);
        let duty = match part {
            Some(part) if !part.record.selected => Duty::RelayOnly,
            Some(part) if part.weight() == 0.0 && !self.helpers_receive() => Duty::Help,
            _ => Duty::Receive,
        };
        Plan {
            transfer: self.id,
            content: self.content.clone(),
            epoch: self.epochs.number(),
            source: self.source,
            duty,
            source_symbols_only: self.policy.source_symbols_only()
                || epoch.cast.snapshot.source_uplink > MAX_CODED_RATE,
            quantum: epoch.quantum,
            edges,
            fallbacks: if part.is_none_or(Part::holds_all) {
                Vec::new()
            } else {
                self.fallbacks(&epoch.cast, node)
            },
        }
    }

    /// The source and a few peers, starting with `node`'s parent in a binary tree if the manifest is large.
    fn fallbacks(&self, cast: &Cast, node: NodeId) -> Vec<NodeId> {
        let peers = &cast.snapshot.peers;
        let place = peers.binary_search_by_key(&node.0, |live| live.id).unwrap_or(0);
        let uploads = |at: &usize| peers[*at].peer.uplink > 0.0;
        let parent =
            (place / 2).checked_sub(1).filter(|_| self.content.manifest_len > LARGE_MANIFEST).filter(uploads);
        let holders =
            cast.holders().map(|(holder, _)| holder).filter(|&holder| cast.can_link(holder, node)).take(2);
        let next =
            (1..peers.len()).map(|step| (place + step) % peers.len()).filter(uploads).map(|at| cast.node(at));
        let others = holders.chain(next.filter(|&other| cast.can_link(other, node)).take(2));
        let all = parent.map(|at| cast.node(at)).into_iter().chain(self.source).chain(others);
        all.filter(|&other| cast.can_link(other, node)).collect()
    }

    /// Sends `plan` unless the node has one like it, and before it the addresses that it will need.
    fn push(&mut self, cx: &mut Context<'_>, node: NodeId, plan: Plan) {
        let Some(member) = cx.swarm.members.get(&node) else { return };
        let mut contacts = BTreeMap::new();
        for other in plan.edges.iter().map(|edge| edge.node).chain(plan.fallbacks.iter().copied()) {
            if let Some(callee) = cx.swarm.members.get(&other).filter(|_| !member.contacts.contains(&other)) {
                contacts.insert(other, callee.addresses_for(member));
            }
        }
        if !contacts.is_empty() {
            cx.swarm.members.entry(node).and_modify(|member| member.contacts.extend(contacts.keys()));
            cx.send(node, ToNode::Contacts(contacts.into_iter().collect()));
        }
        let sent = self.roster.get_mut(&node).map_or(&mut self.epochs.source_plan, |part| &mut part.sent);
        if !sent.as_ref().is_some_and(|sent| is_like(sent, &plan)) {
            *sent = Some(plan.clone());
            cx.send(node, ToNode::Plan(Box::new(plan)));
        }
    }
}

/// Whether a node would do about the same on either plan. Rates are only shares, so a few percent change nothing.
fn is_like(old: &Plan, new: &Plan) -> bool {
    let near = |a: f64, b: f64| a.max(b) <= 1.04 * a.min(b);
    let same_edge = |(a, b): (&Edge, &Edge)| {
        a.node == b.node
            && near(a.in_kbits.into(), b.in_kbits.into())
            && near(a.out_kbits.into(), b.out_kbits.into())
    };
    (old.source, old.duty, old.source_symbols_only, &old.fallbacks)
        == (new.source, new.duty, new.source_symbols_only, &new.fallbacks)
        && near(old.quantum.as_secs_f64(), new.quantum.as_secs_f64())
        && old.edges.len() == new.edges.len()
        && old.edges.iter().zip(&new.edges).all(same_edge)
}
