//! Who takes part in a transfer, and who is no longer waited for.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use ratecast_wire::{
    NodeId,
    control::{Stage, Stay},
};

use super::participant::{Participant, Presence};
use crate::{
    member::{Member, Swarm},
    saved::Record,
};

/// The most peers on one transfer's record, counting those that have come and gone.
const MAX_ROSTER: usize = 4096;

/// Every peer that takes part in a transfer, or has.
#[derive(Debug, Default)]
pub(super) struct Roster {
    peers: BTreeMap<NodeId, Participant>,
}

impl Roster {
    /// The roster of a saved transfer. Every peer counts as having just vanished.
    pub(super) fn restore(now: Instant, records: Vec<(NodeId, Record)>) -> Self {
        let restore = |(node, record)| (node, Participant::new(now, record, Presence::GoneSince(now)));
        Self { peers: records.into_iter().map(restore).collect() }
    }

    pub(super) fn records(&self) -> Vec<(NodeId, Record)> {
        self.iter().map(|(node, peer)| (node, peer.record().clone())).collect()
    }

    pub(super) fn len(&self) -> usize {
        self.peers.len()
    }

    /// The peers, in the order of their ids.
    pub(super) fn iter(&self) -> impl Iterator<Item = (NodeId, &Participant)> {
        self.peers.iter().map(|(&node, peer)| (node, peer))
    }

    /// The peers that are connected and have not been released.
    pub(super) fn present(&self) -> impl Iterator<Item = (NodeId, &Participant)> {
        self.iter().filter(|(_, peer)| peer.is_here())
    }

    pub(super) fn get(&self, node: NodeId) -> Option<&Participant> {
        self.peers.get(&node)
    }

    pub(super) fn get_mut(&mut self, node: NodeId) -> Option<&mut Participant> {
        self.peers.get_mut(&node)
    }

    pub(super) fn peers_mut(&mut self) -> impl Iterator<Item = &mut Participant> {
        self.peers.values_mut()
    }

    /// The most bytes that any peer has said that it needs.
    pub(super) fn greatest_need(&self) -> Option<u64> {
        self.peers.values().filter_map(|peer| peer.record().needed_bytes).max().filter(|&bytes| bytes > 0)
    }

    pub(super) fn awaits_anyone(&self) -> bool {
        self.peers.values().any(Participant::is_awaited)
    }

    pub(super) fn has_vanished_peers(&self) -> bool {
        self.peers.values().any(|peer| matches!(peer.presence(), Presence::GoneSince(_)))
    }

    /// When any peer last gained anything.
    pub(super) fn advanced_at(&self) -> Option<Instant> {
        self.peers.values().map(Participant::advanced_at).max()
    }

    /// Adds a peer `elapsed` into the transfer, or welcomes it back. Returns `None` if there is no room.
    pub(super) fn enrol(
        &mut self,
        now: Instant,
        elapsed: Duration,
        node: NodeId,
        member: &Member,
        selected: bool,
    ) -> Option<&mut Participant> {
        if self.peers.len() >= MAX_ROSTER && !self.peers.contains_key(&node) {
            return None;
        }
        let new = || Participant::new(now, Record { joined: elapsed, ..Record::default() }, Presence::Here);
        let peer = self.peers.entry(node).or_insert_with(new);
        peer.join(now, member, selected);
        Some(peer)
    }

    /// Forgets an earlier attempt that got no data, by the name and on the machine that `member` has.
    ///
    /// A `recv` that saved nothing keeps no key, so when it is run again it is another node.
    pub(super) fn forget_false_start(&mut self, node: NodeId, member: &Member) {
        let is_false_start = |peer: &Participant| {
            let record = peer.record();
            !peer.is_here()
                && peer.held_bytes() == 0
                && record.took.is_none()
                && record.name == member.profile.name
                && record.address.is_some_and(|address| address.ip() == member.address.ip())
        };
        let earlier = self.peers.iter().find(|&(&other, peer)| other != node && is_false_start(peer));
        if let Some((&earlier, _)) = earlier {
            self.peers.remove(&earlier);
        }
    }

    /// Waits from the start for a known peer that is off, if there is room.
    pub(super) fn expect(&mut self, now: Instant, node: NodeId, name: &str) {
        if self.peers.len() < MAX_ROSTER {
            let record = Record { name: name.into(), selected: true, weight: 1.0, ..Record::default() };
            self.peers.insert(node, Participant::new(now, record, Presence::GoneSince(now)));
        }
    }

    /// Stops waiting for peers that have been gone for `patience`, and returns whether any has failed by that.
    ///
    /// A `standing` transfer outlives any number of peers, and a helper is nobody's loss, so those are just forgotten.
    pub(super) fn give_up_on_vanished(&mut self, now: Instant, patience: Duration, standing: bool) -> bool {
        let expired = |peer: &Participant| matches!(peer.presence(), Presence::GoneSince(since) if now.saturating_duration_since(since) >= patience);
        self.peers.retain(|_, peer| !(expired(peer) && (standing || peer.weight() == 0.0)));
        self.give_up(|_, peer| {
            expired(peer)
                .then(|| format!("{} and did not come back within {} s", peer.how_gone(), patience.as_secs()))
        })
    }

    /// Stops waiting for peers that are cut off and have gained nothing for `patience`, and returns whether any was.
    pub(super) fn give_up_on_cut_off(
        &mut self,
        now: Instant,
        patience: Duration,
        is_cut_off: impl Fn(NodeId) -> bool,
    ) -> bool {
        self.give_up(|node, peer| {
            let stalled = now.saturating_duration_since(peer.advanced_at()) >= patience && !peer.holds_all();
            (stalled && is_cut_off(node)).then(|| {
                "it can reach the coordinator but no node that has the data; check its firewall for UDP"
                    .into()
            })
        })
    }

    /// Fails every peer that is still waited for, because the whole transfer has ended for `reason`.
    pub(super) fn give_up_on_all(&mut self, reason: &str) {
        self.give_up(|_, peer| match peer.presence() {
            Presence::GoneSince(_) => Some(format!("{}, and then {reason}", peer.how_gone())),
            Presence::Here | Presence::Released => Some(reason.into()),
        });
    }

    /// Lets go the peers that came for this transfer only and have no more to do, and returns them.
    ///
    /// Those that stay until all are done leave with the transfer's end, unless it is `standing` or `held` open.
    pub(super) fn release_finished(
        &mut self,
        swarm: &Swarm,
        standing: bool,
        held: bool,
    ) -> Vec<(NodeId, Record)> {
        let all_done = (standing || held) && !self.awaits_anyone();
        let mut released = Vec::new();
        for (&node, peer) in self.peers.iter_mut().filter(|(_, peer)| peer.is_here()) {
            let failed = matches!(peer.stage(), Stage::Failed(_));
            let own_done = failed || matches!(peer.stage(), Stage::Done | Stage::HookFailed(_));
            let may_leave = match swarm.members.get(&node).and_then(Member::stay) {
                Some(Stay::UntilOwnDone) => own_done,
                Some(Stay::UntilAllDone) => failed || (all_done && own_done),
                Some(Stay::Always) | None => false,
            };
            if may_leave {
                peer.release();
                released.push((node, peer.record().clone()));
            }
        }
        if standing {
            self.peers.retain(|node, peer| {
                peer.presence() != Presence::Released || swarm.members.contains_key(node)
            });
        }
        released
    }

    fn give_up(&mut self, reason_for: impl Fn(NodeId, &Participant) -> Option<String>) -> bool {
        let mut any = false;
        for (&node, peer) in self.peers.iter_mut().filter(|(_, peer)| peer.is_awaited()) {
            if let Some(reason) = reason_for(node, peer) {
                peer.give_up(reason);
                any = true;
            }
        }
        any
    }
}

#[cfg(test)]
mod tests {
    use ratecast_wire::control::Kind;

    use super::*;
    use crate::testing::{SECOND, progress, swarm};

    fn enrolled(now: Instant, swarm: &Swarm) -> Roster {
        let mut roster = Roster::default();
        for (node, member) in swarm.peers() {
            roster.enrol(now, Duration::ZERO, node, member, true);
        }
        roster
    }

    fn names(roster: &Roster) -> Vec<&str> {
        roster.iter().map(|(_, peer)| peer.name()).collect()
    }

    #[test]
    fn a_vanished_peer_fails_when_patience_runs_out_and_a_helper_is_forgotten() {
        let now = Instant::now();
        let records = enrolled(now, &swarm(&[("a", 1.0), ("helper", 0.0)])).records();
        let mut roster = Roster::restore(now, records.clone());
        assert!(!roster.give_up_on_vanished(now + 4 * SECOND, 5 * SECOND, false) && roster.awaits_anyone());
        assert!(roster.give_up_on_vanished(now + 5 * SECOND, 5 * SECOND, false) && !roster.awaits_anyone());
        assert_eq!(names(&roster), ["a"]);

        let mut standing = Roster::restore(now, records);
        assert!(!standing.give_up_on_vanished(now + 5 * SECOND, 5 * SECOND, true));
        assert_eq!(standing.len(), 0);
    }

    #[test]
    fn only_a_peer_that_is_both_stalled_and_cut_off_is_given_up() {
        let now = Instant::now();
        let mut roster = enrolled(now, &swarm(&[("stalled", 1.0), ("moving", 1.0), ("queued", 1.0)]));
        let later = now + 5 * SECOND;
        roster.get_mut(NodeId(2)).unwrap().take_report(later, SECOND, progress(Stage::Receiving, 1));
        assert!(roster.give_up_on_cut_off(later, 5 * SECOND, |node| node != NodeId(3)));
        assert_eq!(roster.iter().map(|(_, peer)| peer.is_awaited()).collect::<Vec<_>>(), [false, true, true]);
    }

    #[test]
    fn each_peer_is_released_when_its_stay_ends() {
        let (now, mut swarm) = (Instant::now(), swarm(&[("always", 1.0), ("all", 1.0), ("own", 1.0)]));
        for (node, stay) in [(2, Stay::UntilAllDone), (3, Stay::UntilOwnDone)] {
            swarm.members.get_mut(&NodeId(node)).unwrap().profile.kind = Kind::Peer { weight: 1.0, stay };
        }
        let mut roster = enrolled(now, &swarm);
        let mut finish = |node| {
            roster.get_mut(NodeId(node)).unwrap().take_report(now, SECOND, progress(Stage::Done, 1));
            roster
                .release_finished(&swarm, true, false)
                .into_iter()
                .map(|(_, record)| record.name)
                .collect::<Vec<_>>()
        };
        assert!(finish(2).is_empty());
        assert_eq!(finish(3), ["own"]);
        assert_eq!(finish(1), ["all"]);
    }
}
