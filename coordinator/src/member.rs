//! The nodes that are connected, and what is believed about their links.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
};

use ratecast_transport::{Role, rate::DOUBT};
use ratecast_wire::{
    Features, NodeId, TransferId,
    control::{Caps, Change, Kind, MAX_ADDRESSES, Measure, Profile, Stay},
    status::{LinkStatus, NodeStatus},
    units::Rate,
};

use crate::blame::Blame;

/// The first guess at a source's uplink, in bit/s. Nodes are not held to a guess, so it only sets proportions.
const FIRST_GUESS: f64 = 100e6;
/// A link that has never been full is taken to carry this many times the most that it has.
const OPTIMISM: f64 = 1.25;
/// A downlink is guessed to be at most this many times its measured uplink. Slow downlinks are best served early,
/// and one that waits its turn is never measured.
const ASYMMETRY: f64 = 10.0;

#[derive(Debug, Default)]
pub(crate) struct Swarm {
    pub(crate) members: BTreeMap<NodeId, Member>,
    /// Pairs that cannot open a link, the lower id first.
    dead_edges: BTreeSet<(NodeId, NodeId)>,
}

#[derive(Debug)]
pub(crate) struct Member {
    pub(crate) profile: Profile,
    pub(crate) role: Role,
    /// Where its packets come from.
    pub(crate) address: SocketAddr,
    pub(crate) up: Measure,
    pub(crate) down: Measure,
    /// The most that it has sent, in bit/s.
    peak_up: u64,
    /// The most that it has received, in bit/s.
    peak_down: u64,
    pub(crate) blame: Blame,
    /// The nodes whose addresses it has been sent.
    pub(crate) contacts: BTreeSet<NodeId>,
    /// The one transfer of a peer that stays for only one.
    pub(crate) bound_to: Option<TransferId>,
}

impl Swarm {
    pub(crate) fn peers(&self) -> impl Iterator<Item = (NodeId, &Member)> {
        self.members.iter().filter(|(_, member)| member.stay().is_some()).map(|(&id, member)| (id, member))
    }

    pub(crate) fn dead_edges(&self) -> &BTreeSet<(NodeId, NodeId)> {
        &self.dead_edges
    }

    pub(crate) fn is_dead_edge(&self, a: NodeId, b: NodeId) -> bool {
        self.dead_edges.contains(&(a.min(b), a.max(b)))
    }

    /// Forgets the dead edges of nodes that are in no transfer, so that the next plan tries them again.
    ///
    /// A node keeps dialling across a dead edge, and reports its revival, only for as long as it is in a transfer.
    pub(crate) fn revive_idle_edges(&mut self, is_busy: impl Fn(NodeId) -> bool) {
        self.dead_edges.retain(|&(a, b)| is_busy(a) && is_busy(b));
    }

    /// The addresses of those of `others` that `node` has not been sent yet. They count as sent from now on.
    pub(crate) fn introduce(
        &mut self,
        node: NodeId,
        others: impl Iterator<Item = NodeId>,
    ) -> Vec<(NodeId, Vec<SocketAddr>)> {
        let Some(caller) = self.members.get(&node) else { return Vec::new() };
        let contacts: BTreeMap<_, _> = others
            .filter(|other| !caller.contacts.contains(other))
            .filter_map(|other| Some((other, self.members.get(&other)?.addresses_for(caller))))
            .collect();
        self.members.entry(node).and_modify(|caller| caller.contacts.extend(contacts.keys()));
        contacts.into_iter().collect()
    }

    /// Records whether two members can open a link, and returns whether that is news.
    pub(crate) fn set_reachable(&mut self, a: NodeId, b: NodeId, reachable: bool) -> bool {
        let pair = (a.min(b), a.max(b));
        match reachable {
            true => self.dead_edges.remove(&pair),
            false => a != b && self.members.contains_key(&b) && self.dead_edges.insert(pair),
        }
    }

    pub(crate) fn remove(&mut self, id: NodeId) -> Option<Member> {
        self.dead_edges.retain(|&(a, b)| a != id && b != id);
        self.members.remove(&id)
    }
}

impl Member {
    pub(crate) fn new(profile: Profile, role: Role, address: SocketAddr) -> Self {
        Self {
            profile,
            role,
            address,
            up: Measure::default(),
            down: Measure::default(),
            peak_up: 0,
            peak_down: 0,
            blame: Blame::default(),
            contacts: BTreeSet::new(),
            bound_to: None,
        }
    }

    /// How long it stays, if it is a peer.
    pub(crate) fn stay(&self) -> Option<Stay> {
        match self.profile.kind {
            Kind::Peer { stay, .. } => Some(stay),
            Kind::Source | Kind::Operator => None,
        }
    }

    /// Whether it is a peer that stays for every transfer.
    pub(crate) fn is_standing(&self) -> bool {
        self.stay() == Some(Stay::Always)
    }

    pub(crate) fn supports(&self, features: Features) -> bool {
        self.profile.software.features.contains(features)
    }

    pub(crate) fn weight(&self) -> f64 {
        match self.profile.kind {
            Kind::Peer { weight, .. } => weight,
            Kind::Source | Kind::Operator => 0.0,
        }
    }

    pub(crate) fn matches(&self, id: NodeId, pattern: &str) -> bool {
        matches(pattern, &self.profile.name, &id.to_string())
    }

    pub(crate) fn apply(&mut self, change: Change) {
        if let (Kind::Peer { weight, .. }, Some(new)) = (&mut self.profile.kind, change.weight) {
            *weight = new;
        }
        let Caps { up, down } = self.profile.caps;
        self.profile.caps = Caps { up: change.up.unwrap_or(up), down: change.down.unwrap_or(down) };
    }

    pub(crate) fn record(&mut self, up: Measure, down: Measure) {
        (self.up, self.down) = (up, down);
        self.peak_up = self.peak_up.max(up.rate);
        self.peak_down = self.peak_down.max(down.rate);
    }

    /// Its uplink in bit/s, if that is declared or measured.
    pub(crate) fn known_uplink(&self) -> Option<f64> {
        if self.blame.is_active() { Some(0.0) } else { believed(self.profile.caps.up, self.up) }
    }

    /// The uplink to plan with. One that has never been full is taken to be as good as `like`, the source's.
    pub(crate) fn uplink(&self, like: Option<f64>) -> f64 {
        self.known_uplink().unwrap_or(guess(like.unwrap_or(FIRST_GUESS), self.peak_up))
    }

    /// The downlink to plan with. One that has never been full is taken to be as good as `like` too, unless its
    /// uplink has proved thin. A cap on the uplink says nothing of the kind.
    pub(crate) fn downlink(&self, like: Option<f64>) -> f64 {
        let uplink = believed(None, self.up).filter(|_| self.profile.caps.up.is_none());
        let like = like.unwrap_or(FIRST_GUESS).min(ASYMMETRY * uplink.unwrap_or(f64::INFINITY));
        believed(self.profile.caps.down, self.down).unwrap_or(guess(like, self.peak_down))
    }

    /// Where `caller` may dial it: first what the user named, then where its packets come from.
    pub(crate) fn addresses_for(&self, caller: &Member) -> Vec<SocketAddr> {
        let (named, listed) = match self.profile.advertised {
            true => (&self.profile.addresses[..], &[][..]),
            false => (&[][..], &self.profile.addresses[..]),
        };
        let mut addresses = Vec::new();
        for &address in named.iter().chain([&self.address]).chain(listed) {
            if !addresses.contains(&address)
                && (!address.ip().is_loopback() || caller.address.ip().is_loopback())
            {
                addresses.push(address);
            }
        }
        addresses.truncate(MAX_ADDRESSES);
        addresses
    }

    pub(crate) fn status(&self, id: NodeId) -> NodeStatus {
        let link = |cap: Option<Rate>, measure: Measure| LinkStatus {
            cap: cap.map(Rate::bits_per_second),
            capacity: believed(cap, measure).map(|rate| rate as u64),
            rate: measure.rate,
        };
        NodeStatus {
            id: id.to_string(),
            name: self.profile.name.clone(),
            source: self.profile.kind == Kind::Source,
            address: self.address.to_string(),
            weight: self.weight(),
            up: link(self.profile.caps.up, self.up),
            down: link(self.profile.caps.down, self.down),
            corrupt: self.blame.is_active(),
            version: Some(self.profile.software.version.clone()),
        }
    }
}

/// Whether `pattern` picks the node with this name and id: by its name, by a glob on that, or by its id.
pub fn matches(pattern: &str, name: &str, id: &str) -> bool {
    pattern == name || pattern == id || glob::Pattern::new(pattern).is_ok_and(|glob| glob.matches(name))
}

fn guess(like: f64, peak: u64) -> f64 {
    like.max(peak as f64 * OPTIMISM)
}

fn believed(cap: Option<Rate>, measure: Measure) -> Option<f64> {
    let cap = cap.map(|cap| cap.bits_per_second() as f64);
    let measured = measure.capacity.map(|capacity| capacity.max(1) as f64);
    measured.filter(|&measured| cap.is_none_or(|cap| measured < DOUBT * cap)).or(cap)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn member(seen: &str, listed: &[&str], advertised: bool) -> Member {
        let profile = Profile {
            name: "node-1".into(),
            kind: Kind::Source,
            caps: Caps::default(),
            addresses: listed.iter().map(|address| address.parse().unwrap()).collect(),
            advertised,
            incarnation: 1,
            software: Default::default(),
        };
        Member::new(profile, Role::Plain, seen.parse().unwrap())
    }

    #[test]
    fn the_address_that_the_coordinator_sees_comes_first_unless_one_is_advertised() {
        let check = |callee: Member, expected: &[&str]| {
            let addresses = callee.addresses_for(&member("192.0.2.9:1", &[], false));
            assert_eq!(addresses.iter().map(ToString::to_string).collect::<Vec<_>>(), expected);
        };
        let listed = ["[2001:db8::1]:5", "192.0.2.1:5"];
        check(member("192.0.2.1:5", &listed, false), &["192.0.2.1:5", "[2001:db8::1]:5"]);
        check(member("192.0.2.1:5", &listed[..1], true), &["[2001:db8::1]:5", "192.0.2.1:5"]);
        check(member("127.0.0.1:5", &listed, false), &listed);
    }

    #[test]
    fn a_thin_uplink_suggests_a_thin_downlink_until_that_carries_more() {
        let (mut peer, like) = (member("192.0.2.1:5", &[], false), Some(1000.0));
        assert_eq!(peer.downlink(like), 1000.0);
        let thin = Measure { rate: 0, capacity: Some(20) };
        peer.record(thin, Measure::default());
        assert_eq!(peer.downlink(like), 200.0);
        peer.record(thin, Measure { rate: 400, capacity: None });
        assert_eq!(peer.downlink(like), 500.0);
        peer.profile.caps.up = Some(Rate::from_bits_per_second(20));
        assert_eq!(peer.downlink(like), 1000.0);
    }

    #[test]
    fn a_cap_is_believed_unless_the_link_fills_well_below_it() {
        let measured = |capacity| Measure { rate: 0, capacity };
        let cap = Some(Rate::from_bits_per_second(100));
        assert_eq!(believed(cap, measured(None)), Some(100.0));
        assert_eq!(believed(cap, measured(Some(90))), Some(100.0));
        assert_eq!(believed(cap, measured(Some(500))), Some(100.0));
        assert_eq!(believed(cap, measured(Some(40))), Some(40.0));
        assert_eq!(believed(None, measured(Some(40))), Some(40.0));
        assert_eq!(believed(None, measured(None)), None);
    }
}
