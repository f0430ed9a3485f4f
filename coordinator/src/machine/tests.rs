//! The whole state machine, given messages by hand.

mod keeping;

use ratecast_wire::{
    control::{Progress, Stage, Stay, Terms},
    status::{PeerState, TransferState},
    units::Rate,
};

use super::*;
use crate::testing::{SECOND, SOURCE, content, profile, progress, terms};

const A: NodeId = NodeId(1);
const B: NodeId = NodeId(2);
const PEER: Kind = Kind::Peer { weight: 1.0, stay: Stay::Always };

struct Rig {
    now: Instant,
    coordinator: Coordinator,
    /// What the coordinator has sent.
    sent: Vec<(NodeId, ToNode)>,
}

impl Rig {
    /// A source, and the standing peers `a` and `b`.
    fn new() -> Self {
        let now = Instant::now();
        let mut rig = Self {
            now,
            sent: Vec::new(),
            coordinator: Coordinator::new(now, 0, Saved::default(), Duration::ZERO),
        };
        for (node, name, kind) in [(SOURCE, "source", Kind::Source), (A, "a", PEER), (B, "b", PEER)] {
            rig.join(node, profile(name, kind)).unwrap();
        }
        rig
    }

    fn join(&mut self, node: NodeId, profile: Profile) -> Result<(), Refusal> {
        self.coordinator.handle_join(self.now, node, Some(Role::Publish), profile, ([192, 0, 2, 1], 1).into())
    }

    /// Wakes the coordinator whenever it asks for that, until `time` has passed.
    fn wait(&mut self, time: Duration) {
        let end = self.now + time;
        loop {
            self.coordinator.advance(self.now);
            let outputs: Vec<_> = std::iter::from_fn(|| self.coordinator.poll_output()).collect();
            let mut worked = false;
            for output in outputs {
                match output {
                    Output::Work(work) => {
                        self.coordinator.handle_worked(self.now, work.run());
                        worked = true;
                    }
                    Output::Send(to, message) => self.sent.push((to, message)),
                    _ => {}
                }
            }
            match self.coordinator.poll_timeout().filter(|&at| at <= end) {
                _ if worked => {}
                Some(at) => self.now = self.now.max(at),
                None => return self.now = end,
            }
        }
    }

    fn say(&mut self, from: NodeId, message: ToCoordinator) {
        self.coordinator.handle_message(self.now, from, message);
        self.wait(SECOND);
    }

    fn publish(&mut self, terms: Terms) {
        self.say(SOURCE, ToCoordinator::Publish(content(), terms));
    }

    fn report(&mut self, from: NodeId, progress: Progress) {
        let transfers = vec![(*self.coordinator.transfers.keys().next().unwrap(), progress)];
        self.say(from, ToCoordinator::Report(Report { transfers, ..Report::default() }));
    }

    fn finish(&mut self, peer: NodeId) {
        self.report(peer, progress(Stage::Done, content().size));
    }

    /// The open transfer, or else the latest.
    fn transfer(&self) -> TransferStatus {
        self.coordinator.status(self.now).transfers.remove(0)
    }

    fn relays(&self, from: NodeId, to: NodeId) -> bool {
        self.transfer().edges.iter().any(|edge| edge.from == from.to_string() && edge.to == to.to_string())
    }
}

fn to(patterns: &[&str]) -> Terms {
    Terms { to: patterns.iter().map(|&pattern| pattern.into()).collect(), ..terms() }
}

#[test]
fn a_full_coordinator_admits_only_nodes_that_it_already_has() {
    let mut rig = Rig::new();
    let mut join = |id: usize| rig.join(NodeId(id as u64), profile("n", Kind::Operator));
    assert_eq!((0..MAX_NODES).try_for_each(&mut join), Ok(()));
    assert_eq!((join(MAX_NODES), join(0)), (Err(Refusal::Full), Ok(())));
}

#[test]
fn a_name_that_no_peer_has_fails_the_transfer_and_a_glob_does_not() {
    for (pattern, state) in [("c", TransferState::Failed), ("c*", TransferState::Done)] {
        let mut rig = Rig::new();
        rig.publish(to(&["a", pattern]));
        rig.finish(A);
        let transfer = rig.transfer();
        assert_eq!((transfer.state, transfer.peers[0].state), (state, PeerState::Done));
        assert_eq!(transfer.unmatched, [pattern]);
    }
}

#[test]
fn a_named_peer_may_join_before_the_start_or_before_the_end() {
    let mut rig = Rig::new();
    rig.publish(to(&["c", "d"]));
    rig.wait(600 * SECOND);
    assert_eq!((rig.transfer().state, rig.transfer().unmatched.len()), (TransferState::Waiting, 2));
    rig.join(NodeId(3), profile("c", PEER)).unwrap();
    rig.wait(SECOND);
    rig.join(NodeId(4), profile("d", PEER)).unwrap();
    rig.finish(NodeId(3));
    rig.finish(NodeId(4));
    assert_eq!((rig.transfer().state, rig.transfer().unmatched.len()), (TransferState::Done, 0));
}

#[test]
fn a_named_peer_that_finished_and_left_before_a_restart_is_not_absent() {
    let mut rig = Rig::new();
    rig.publish(to(&["a", "b"]));
    rig.finish(A);
    rig.coordinator = Coordinator::new(rig.now, 0, rig.coordinator.save(rig.now), SECOND);
    rig.join(SOURCE, profile("source", Kind::Source)).unwrap();
    rig.join(B, profile("b", PEER)).unwrap();
    rig.publish(to(&["a", "b"]));
    rig.finish(B);
    assert_eq!(rig.transfer().state, TransferState::Done);
}

#[test]
fn a_dead_edge_is_tried_again_in_the_next_transfer() {
    let mut rig = Rig::new();
    rig.publish(Terms { policy: "mutualcast".into(), ..terms() });
    assert!(rig.relays(A, B));
    rig.say(A, ToCoordinator::Unreachable(B));
    assert!(!rig.relays(A, B));
    rig.finish(A);
    rig.finish(B);
    rig.publish(Terms { policy: "mutualcast".into(), ..terms() });
    assert!(rig.relays(A, B));
}

#[test]
fn blame_expires_and_the_transfer_remembers_it() {
    let mut rig = Rig::new();
    rig.publish(Terms { policy: "mutualcast".into(), ..terms() });
    rig.say(B, ToCoordinator::Corrupt(A));
    rig.join(A, profile("a", PEER)).unwrap();
    rig.wait(50 * SECOND);
    assert!(!rig.relays(A, B) && rig.coordinator.status(rig.now).nodes[1].corrupt);
    rig.wait(10 * SECOND);
    assert!(rig.relays(A, B) && !rig.coordinator.status(rig.now).nodes[1].corrupt);
    assert!(rig.transfer().peers[0].corrupt);
}

#[test]
fn a_transfer_waits_for_a_failed_peer_that_is_trying_again() {
    let mut rig = Rig::new();
    rig.publish(terms());
    rig.report(A, progress(Stage::Failed("full".into()), 0));
    assert!(!rig.relays(SOURCE, A));
    rig.report(A, progress(Stage::Receiving, 0));
    rig.finish(B);
    assert!(rig.transfer().state == TransferState::Running && rig.relays(SOURCE, A));
    rig.finish(A);
    assert_eq!(rig.transfer().state, TransferState::Done);
}

#[test]
fn what_set_changes_outlasts_a_connection_and_ends_with_the_process() {
    let mut rig = Rig::new();
    let up = Some(Some(Rate::from_bits_per_second(9)));
    rig.say(
        SOURCE,
        ToCoordinator::Set { peer: "a".into(), change: Change { weight: Some(5.0), up, down: None } },
    );
    for (incarnation, expected) in [(1, (5.0, Some(9))), (2, (1.0, None))] {
        rig.coordinator.handle_leave(rig.now, A);
        rig.join(A, Profile { incarnation, ..profile("a", PEER) }).unwrap();
        let node = rig.coordinator.status(rig.now).nodes.remove(1);
        assert_eq!((node.weight, node.up.cap), expected);
    }
}

#[test]
fn the_figures_of_a_pack_reach_the_status() {
    let mut rig = Rig::new();
    rig.publish(terms());
    rig.report(SOURCE, Progress { packed_bytes: Some(7), ..Progress::default() });
    let mut report = Progress { needed_bytes: Some(5), ..Progress::default() };
    report.tally.reused_bytes = 3;
    rig.report(A, report);
    let transfer = rig.transfer();
    let peer = &transfer.peers[0];
    assert_eq!((transfer.packed_bytes, peer.needed_bytes, peer.reused_bytes), (Some(7), Some(5), 3));
}
