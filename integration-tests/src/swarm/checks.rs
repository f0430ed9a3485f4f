//! The invariants, as seen from outside a node. The disk checks the rest: that no wrong block is kept, and no
//! incomplete copy published.

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

use ratecast_wire::{
    ContentId, NodeId, RangeSet, TransferId,
    control::{Caps, Content, Edge, ToNode},
    link::{Frame, Message, Provenance},
    symbols::Run,
    units::Rate,
};

/// A cap holds to within 3% over this long.
const CAP_WINDOW: Duration = Duration::from_secs(4);
/// At the lowest rates a frame or two are more than 3%.
const CAP_SLACK_BYTES: f64 = 16_384.0;
/// Every repair symbol's id is at least this, in the geometries that tests use.
const MAX_SOURCE_ID: u32 = 512;

/// What has crossed one host's links.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Counts {
    /// Bytes sent on the wire.
    pub wire_sent: u64,
    /// Bytes of symbols sent.
    pub sent_bytes: u64,
    /// Bytes of symbols received.
    pub received_bytes: u64,
    /// Symbols received whose id it had been sent before.
    pub repeated_symbols: u64,
    /// Symbols that it requested by id after it had been sent them.
    pub requested_again: u64,
    /// Repair symbols received from peers that had not decoded their block.
    pub early_repair_symbols: u64,
    /// How often it has said that it is missing data that nobody has.
    pub starved: u32,
}

/// All that is remembered of one host.
#[derive(Debug, Default)]
pub(super) struct Watch {
    pub(super) counts: Counts,
    up: Wire,
    down: Wire,
    /// By channel.
    contents: BTreeMap<TransferId, Content>,
    /// The ids received in each block: all of them, and those that came from minters.
    ids: BTreeMap<(ContentId, u32), (RangeSet, RangeSet)>,
}

/// One direction of a link, since the process started.
#[derive(Debug, Default)]
struct Wire {
    total: u64,
    /// The part of that which has turned out to be lost.
    lost: u64,
    cap: Option<Rate>,
    capped_since: Option<Instant>,
    /// Times within the window, and the total before each.
    recent: VecDeque<(Instant, u64)>,
}

impl Wire {
    fn set_cap(&mut self, now: Instant, cap: Option<Rate>) {
        (self.cap, self.capped_since) = (cap, Some(now));
    }

    /// Control traffic is never held back, so the cap is checked when symbols go.
    fn count(&mut self, now: Instant, bytes: usize, symbols: bool, what: &str) {
        self.recent.push_back((now, self.total));
        self.total += bytes as u64;
        while self.recent.front().is_some_and(|&(at, _)| at + CAP_WINDOW < now) {
            self.recent.pop_front();
        }
        let settled = self.capped_since.is_none_or(|since| since + CAP_WINDOW + Duration::from_secs(1) < now);
        if let Some(cap) = self.cap.filter(|_| symbols && settled) {
            let (moved, allowed) = (
                (self.total - self.recent[0].1) as f64,
                cap.bits_per_second() as f64 / 8.0 * CAP_WINDOW.as_secs_f64(),
            );
            assert!(
                moved <= 1.03 * allowed + CAP_SLACK_BYTES,
                "{what} at {:.3} times its cap of {cap}",
                moved / allowed
            );
        }
    }
}

impl Watch {
    pub(super) fn start_process(&mut self, caps: Caps) {
        self.up = Wire { cap: caps.up, ..Wire::default() };
        self.down = Wire { cap: caps.down, ..Wire::default() };
    }

    pub(super) fn wire_totals(&self) -> (u64, u64) {
        (self.up.total, self.down.total)
    }

    pub(super) fn lost_bytes(&self) -> u64 {
        self.up.lost
    }

    pub(super) fn on_loss(&mut self, bytes: u64) {
        self.up.lost += bytes;
    }

    pub(super) fn on_wire_out(&mut self, now: Instant, bytes: usize, symbols: bool) {
        self.counts.wire_sent += bytes as u64;
        self.up.count(now, bytes, symbols, "a node sent");
    }

    pub(super) fn on_wire_in(&mut self, now: Instant, bytes: usize, symbols: bool) {
        self.down.count(now, bytes, symbols, "a node received");
    }

    pub(super) fn on_control(&mut self, now: Instant, message: &ToNode) {
        match message {
            ToNode::Plan(plan) => drop(self.contents.insert(plan.channel(), plan.content.clone())),
            ToNode::Caps(caps) => {
                self.up.set_cap(now, caps.up);
                self.down.set_cap(now, caps.down);
            }
            _ => {}
        }
    }

    pub(super) fn is_packed(&self, channel: TransferId) -> bool {
        self.contents[&channel].packing.is_some()
    }

    pub(super) fn on_frame_in(&mut self, frame: &Frame) {
        let (Some((run, provenance)), Some(content)) =
            (symbols_of(frame), self.contents.get(&frame.transfer))
        else {
            return;
        };
        let (all, first_hand) = self.ids.entry((blocks_of(content), run.block)).or_default();
        let before = all.len();
        all.insert(run.ids());
        self.counts.repeated_symbols += u64::from(run.count - (all.len() - before));
        self.counts.received_bytes += frame.payload.len() as u64;
        if provenance == Provenance::Minted {
            first_hand.insert(run.ids());
        } else if run.first >= MAX_SOURCE_ID {
            self.counts.early_repair_symbols += u64::from(run.count);
        }
    }

    /// A node mints only from a verified block, and relays only first-hand symbols.
    pub(super) fn check_frame_out(&mut self, frame: &Frame, has_block: impl Fn(&Content, u32) -> bool) {
        self.count_requests(frame);
        let Some((run, provenance)) = symbols_of(frame) else { return };
        let content = &self.contents[&frame.transfer];
        self.counts.sent_bytes += frame.payload.len() as u64;
        if provenance == Provenance::Minted {
            assert!(has_block(content, run.block), "{run:?} was minted without its block");
        } else {
            let second_hand = self.ids[&(blocks_of(content), run.block)].1.gaps(run.ids()).next();
            assert_eq!(second_hand, None, "{run:?} was relayed, though not first-hand");
        }
    }

    fn count_requests(&mut self, frame: &Frame) {
        for message in &frame.messages {
            if let Message::Take(run) | Message::Request(run) = message
                && let Some((received, _)) =
                    self.ids.get(&(blocks_of(&self.contents[&frame.transfer]), run.block))
            {
                let new: usize = received.gaps(run.ids()).map(|ids| ids.len()).sum();
                self.counts.requested_again += u64::from(run.count) - new as u64;
            }
        }
    }
}

/// The latest plan that each node was pushed, by the coordinator's run and the transfer.
#[derive(Debug, Default)]
pub(super) struct Pushes(BTreeMap<(u64, TransferId), BTreeMap<NodeId, Pushed>>);

#[derive(Debug)]
struct Pushed {
    epoch: u32,
    edges: BTreeMap<NodeId, Edge>,
}

impl Pushes {
    /// The coordinator pushes a node only its own edges, in epochs that never go back. An edge names only its other
    /// end, so it is known to be the node's own by that end's plan, which must have the same edge in that epoch.
    pub(super) fn check(&mut self, node: NodeId, run: u64, message: &ToNode) {
        if let ToNode::Plan(plan) = message {
            self.check_edges(node, (run, plan.transfer), plan.epoch, &plan.edges);
        }
    }

    fn check_edges(&mut self, node: NodeId, key: (u64, TransferId), epoch: u32, edges: &[Edge]) {
        assert!(edges.iter().all(|edge| edge.node != node && edge.in_kbits + edge.out_kbits > 0));
        let plans = self.0.entry(key).or_default();
        let earlier = plans.get(&node).map(|pushed| pushed.epoch);
        assert!(earlier < Some(epoch), "epoch {epoch} followed {earlier:?}");

        let edges: BTreeMap<NodeId, Edge> = edges.iter().map(|edge| (edge.node, *edge)).collect();
        for (other, theirs) in plans.iter().filter(|(_, pushed)| pushed.epoch == epoch) {
            let here = edges.get(other).map(|edge| (edge.in_kbits, edge.out_kbits));
            let there = theirs.edges.get(&node).map(|edge| (edge.out_kbits, edge.in_kbits));
            assert_eq!(here, there, "{node} and {other} were told of different edges between them");
        }
        plans.insert(node, Pushed { epoch, edges });
    }
}

/// Stands for the blocks of `content`. Each pack of it has others.
fn blocks_of(content: &Content) -> ContentId {
    content.packing.map_or(content.id, |packing| ContentId(packing.key))
}

fn symbols_of(frame: &Frame) -> Option<(Run, Provenance)> {
    match frame.messages.last() {
        Some(&Message::Symbols(run, provenance)) => Some((run, provenance)),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[should_panic(expected = "different edges")]
    fn a_plan_with_another_nodes_edge_is_caught() {
        let (mut pushes, key) = (Pushes::default(), (0, TransferId(1)));
        let edge =
            |node, in_kbits, out_kbits| [Edge { node: NodeId(node), in_kbits, out_kbits, out_share: 0 }];
        pushes.check_edges(NodeId(0), key, 1, &edge(1, 0, 5));
        pushes.check_edges(NodeId(2), key, 1, &edge(0, 5, 0));
    }
}
