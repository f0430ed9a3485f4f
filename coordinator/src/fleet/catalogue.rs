//! The known peers, the latest version of each name, and who holds what.

use std::{collections::BTreeMap, mem, ops::Bound};

use ratecast_wire::{
    ContentId, NodeId,
    control::Content,
    fleet::{HeldCopy, Holding, Item, KnownPeer, Listing, Spread, Timestamp},
    text::printable,
};

use super::{Row, rows};
use crate::{
    member::Swarm,
    transfer::{Audience, natural_key},
};

/// The most known peers. With [`MAX_NAMES`], the whole listing then fits one reply.
const MAX_PEERS: usize = 12_000;
/// The most names. The one that was sent longest ago, and is not kept, makes room for a new one.
const MAX_NAMES: usize = 1000;
/// The most names that are kept.
pub(crate) const MAX_KEPT: usize = MAX_NAMES / 2;
/// The most names and globs that are remembered as a version's audience.
const MAX_SELECTORS: usize = 4096;

#[derive(Debug, Default)]
pub(crate) struct Catalogue {
    peers: BTreeMap<NodeId, Peer>,
    names: BTreeMap<Vec<u8>, Name>,
    rows: Vec<Row>,
}

/// A standing peer that has joined at some time.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Peer {
    pub(crate) name: String,
    /// Whether it had a weight of 0, so that nothing is meant for it.
    pub(crate) helper: bool,
    pub(crate) last_seen: Timestamp,
}

/// The version of a name that was last delivered to any peer.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Version {
    /// The id that covers all of its data.
    pub(crate) content: ContentId,
    /// If it was sent packed, the id of its outline, under which it was offered.
    pub(crate) outline: Option<ContentId>,
    pub(crate) bytes: u64,
    pub(crate) sent_at: Timestamp,
    /// The names, ids and globs of the peers that it is meant for. None at all means every peer.
    pub(crate) to: Vec<String>,
    pub(crate) intent: Intent,
}

/// What is to happen to a name on peers as they come and go.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Intent {
    /// Nothing.
    Sent,
    /// Those that lack the version fetch it.
    Kept,
    /// Those that hold any version delete it.
    Deleting,
}

#[derive(Debug)]
struct Name {
    version: Version,
    audience: Audience,
    holders: BTreeMap<NodeId, ContentId>,
}

impl Version {
    /// Whether `offer` announces this version.
    pub(crate) fn is_offered_by(&self, offer: &Content) -> bool {
        offer.id == self.outline.unwrap_or(self.content)
            && offer.packing.map(|packing| packing.expected) == self.outline.map(|_| Some(self.content))
            && offer.size == self.bytes
    }
}

impl Name {
    fn is_meant_for(&self, node: NodeId, peer: &Peer) -> bool {
        !peer.helper && self.version.intent != Intent::Deleting && self.audience.selects(node, &peer.name)
    }

    /// Each of `peers` with the version that it holds. Both maps are in the order of ids, so one pass does it.
    fn held_by<'a>(
        &'a self,
        peers: &'a BTreeMap<NodeId, Peer>,
    ) -> impl Iterator<Item = (NodeId, &'a Peer, Option<&'a ContentId>)> {
        let mut holders = self.holders.iter().peekable();
        peers.iter().map(move |(&node, peer)| {
            (node, peer, holders.next_if(|(holder, _)| **holder == node).map(|(_, content)| content))
        })
    }
}

impl Catalogue {
    pub(super) fn restore_peer(&mut self, node: NodeId, peer: Peer) {
        self.peers.insert(node, peer);
    }

    pub(super) fn restore_version(&mut self, name: Vec<u8>, version: Version) {
        let holders = self.names.remove(&name).map(|old| old.holders).unwrap_or_default();
        self.names.insert(name, Name { audience: Audience::of(&version.to), version, holders });
    }

    pub(super) fn restore_holding(&mut self, name: &[u8], node: NodeId, content: ContentId) {
        if let Some(entry) = self.names.get_mut(name).filter(|_| self.peers.contains_key(&node)) {
            entry.holders.insert(node, content);
        }
    }

    pub(super) fn take_rows(&mut self) -> Vec<Row> {
        mem::take(&mut self.rows)
    }

    pub(crate) fn peer(&self, node: NodeId) -> Option<&Peer> {
        self.peers.get(&node)
    }

    pub(crate) fn peers(&self) -> impl Iterator<Item = (NodeId, &Peer)> {
        self.peers.iter().map(|(&node, peer)| (node, peer))
    }

    /// The known peers that are not connected.
    pub(crate) fn absent<'a>(&'a self, swarm: &'a Swarm) -> impl Iterator<Item = (NodeId, &'a Peer)> {
        self.peers().filter(|(node, _)| !swarm.members.contains_key(node))
    }

    /// Notes that a standing peer is connected at `now`. The one that has been off longest makes room for it.
    pub(crate) fn note_seen(&mut self, node: NodeId, swarm: &Swarm, now: Timestamp) {
        let Some(member) = swarm.members.get(&node).filter(|member| member.is_standing()) else { return };
        if self.peers.len() >= MAX_PEERS
            && !self.peers.contains_key(&node)
            && let Some((oldest, _)) = self.absent(swarm).min_by_key(|(_, peer)| peer.last_seen)
        {
            self.forget(oldest);
        }
        let peer = Peer { name: member.profile.name.clone(), helper: member.weight() == 0.0, last_seen: now };
        if self.peers.get(&node) != Some(&peer) {
            self.rows.push(rows::peer(node, Some(&peer)));
            self.peers.insert(node, peer);
        }
    }

    /// Drops a peer, with all that it holds.
    pub(crate) fn forget(&mut self, node: NodeId) {
        for name in self.names_held_by(node) {
            self.set_holding(&name, node, None);
        }
        if self.peers.remove(&node).is_some() {
            self.rows.push(rows::peer(node, None));
        }
    }

    pub(crate) fn version(&self, name: &[u8]) -> Option<&Version> {
        self.names.get(name).map(|entry| &entry.version)
    }

    /// The name that a user means by `text`: the name itself, or its escaped form.
    pub(crate) fn find(&self, text: &str) -> Option<Vec<u8>> {
        let exact = self.names.get_key_value(text.as_bytes()).map(|(name, _)| name);
        exact.or_else(|| self.names.keys().find(|name| printable(name) == text)).cloned()
    }

    /// The names with this intent, and their versions.
    pub(crate) fn with_intent(&self, intent: Intent) -> impl Iterator<Item = (&[u8], &Version)> {
        let versions = self.names.iter().map(|(name, entry)| (name.as_slice(), &entry.version));
        versions.filter(move |(_, version)| version.intent == intent)
    }

    /// Notes that `sent` has reached a peer, and returns whether that ends the keeping of another version.
    ///
    /// Sending the same version again, without keeping it, only widens its audience.
    pub(crate) fn note_sent(&mut self, name: &[u8], mut sent: Version) -> bool {
        let old = self.version(name).filter(|old| old.intent != Intent::Deleting);
        let mut ends_keeping = false;
        match old.filter(|_| sent.intent == Intent::Sent) {
            Some(old) if old.content != sent.content => ends_keeping = old.intent == Intent::Kept,
            Some(old) if old.intent == Intent::Kept => (sent.intent, sent.to) = (old.intent, old.to.clone()),
            Some(old) if old.to.is_empty() || sent.to.is_empty() => sent.to.clear(),
            Some(old) => {
                let earlier: Vec<_> = old.to.iter().filter(|text| !sent.to.contains(text)).cloned().collect();
                sent.to.extend(earlier.into_iter().take(MAX_SELECTORS.saturating_sub(sent.to.len())));
            }
            None => {}
        }
        if self.names.len() >= MAX_NAMES && !self.names.contains_key(name) {
            let spare = self.names.iter().filter(|(_, entry)| entry.version.intent != Intent::Kept);
            let oldest = spare.min_by_key(|(_, entry)| entry.version.sent_at).map(|(name, _)| name.clone());
            oldest.iter().for_each(|oldest| self.drop_name(oldest));
        }
        self.rows.push(rows::version(name, Some(&sent)));
        self.restore_version(name.into(), sent);
        ends_keeping
    }

    pub(crate) fn set_intent(&mut self, name: &[u8], intent: Intent) {
        let Some(entry) = self.names.get_mut(name) else { return };
        entry.version.intent = intent;
        self.rows.push(rows::version(name, Some(&entry.version)));
        self.drop_if_deleted(name);
    }

    /// The version of `name` that the peer holds.
    pub(crate) fn holding(&self, name: &[u8], node: NodeId) -> Option<ContentId> {
        self.names.get(name)?.holders.get(&node).copied()
    }

    /// The peers that hold any version of `name`.
    pub(crate) fn holders(&self, name: &[u8]) -> impl Iterator<Item = NodeId> + use<'_> {
        self.names.get(name).into_iter().flat_map(|entry| entry.holders.keys().copied())
    }

    /// Whether the latest version of `name` is meant for the peer, which does not hold it.
    pub(crate) fn is_behind(&self, name: &[u8], node: NodeId) -> bool {
        self.names.get(name).zip(self.peers.get(&node)).is_some_and(|(entry, peer)| {
            entry.holders.get(&node) != Some(&entry.version.content) && entry.is_meant_for(node, peer)
        })
    }

    /// Notes what a known peer holds of a name that has been sent, and returns whether that is news.
    pub(crate) fn set_holding(&mut self, name: &[u8], node: NodeId, content: Option<ContentId>) -> bool {
        let Some(entry) = self.names.get_mut(name).filter(|_| self.peers.contains_key(&node)) else {
            return false;
        };
        let before = match content {
            Some(content) => entry.holders.insert(node, content),
            None => entry.holders.remove(&node),
        };
        if before != content {
            self.rows.push(rows::holding(name, node, content));
            self.drop_if_deleted(name);
        }
        before != content
    }

    /// Takes a peer's word for all that it holds with names from `from` up to `until`. Returns the names that changed.
    pub(crate) fn take_inventory(
        &mut self,
        node: NodeId,
        from: &[u8],
        until: Option<&[u8]>,
        copies: &[HeldCopy],
    ) -> Vec<Vec<u8>> {
        let held: BTreeMap<&[u8], ContentId> =
            copies.iter().map(|copy| (copy.name.as_slice(), copy.content)).collect();
        let onwards = self.names.range::<[u8], _>((Bound::Included(from), Bound::Unbounded));
        let covered = onwards.take_while(|(name, _)| until.is_none_or(|until| name.as_slice() < until));
        let mut names: Vec<Vec<u8>> = covered.map(|(name, _)| name.clone()).collect();
        names.retain(|name| self.set_holding(name, node, held.get(name.as_slice()).copied()));
        names
    }

    /// How far each name has spread, apart from those that are being deleted.
    pub(crate) fn spreads(&self) -> Vec<Spread> {
        let wanted = self.names.iter().filter(|(_, entry)| entry.version.intent != Intent::Deleting);
        let spread = |(name, entry): (&Vec<u8>, &Name)| {
            let kept = entry.version.intent == Intent::Kept;
            let mut spread = Spread { name: printable(name), kept, current: 0, stale: 0, missing: 0 };
            for (node, peer, held) in entry.held_by(&self.peers) {
                match held {
                    Some(content) if *content == entry.version.content => spread.current += 1,
                    Some(_) => spread.stale += 1,
                    None => spread.missing += u32::from(entry.is_meant_for(node, peer)),
                }
            }
            spread
        };
        wanted.map(spread).collect()
    }

    /// The names that `shows` picks, with what each known peer holds of them and any `errors_of` those peers.
    pub(crate) fn listing(
        &self,
        swarm: &Swarm,
        now: Timestamp,
        shows: impl Fn(&[u8]) -> bool,
        errors_of: impl Fn(&[u8]) -> Vec<(NodeId, String)>,
    ) -> Listing {
        let mut by_name: Vec<(usize, (NodeId, &Peer))> = self.peers().enumerate().collect();
        by_name.sort_by_cached_key(|(_, (_, peer))| natural_key(&peer.name));
        let places: BTreeMap<NodeId, u32> = by_name.iter().map(|(_, (node, _))| *node).zip(0..).collect();

        let item = |(name, entry): (&Vec<u8>, &Name)| {
            let mut others = BTreeMap::<&ContentId, u32>::new();
            let holding = |(node, peer, held)| match held {
                Some(content) if content == &entry.version.content => Holding::Current,
                Some(content) => {
                    let next = others.len() as u32;
                    Holding::Stale(*others.entry(content).or_insert(next))
                }
                None if entry.is_meant_for(node, peer) => Holding::Missing,
                None => Holding::Unconcerned,
            };
            let by_id: Vec<Holding> = entry.held_by(&self.peers).map(holding).collect();
            let mut other_versions = vec![String::new(); others.len()];
            others.into_iter().for_each(|(content, at)| other_versions[at as usize] = content.to_string());
            let errors = errors_of(name).into_iter();
            let errors: BTreeMap<_, _> =
                errors.filter_map(|(node, error)| Some((*places.get(&node)?, error))).collect();
            Item {
                name: printable(name),
                content: entry.version.content.to_string(),
                bytes: entry.version.bytes,
                sent_at: entry.version.sent_at,
                kept: entry.version.intent == Intent::Kept,
                deleting: entry.version.intent == Intent::Deleting,
                other_versions,
                holdings: by_name.iter().map(|&(at, _)| by_id[at]).collect(),
                errors: errors.into_iter().collect(),
            }
        };
        let shown = |&(_, (node, peer)): &(usize, (NodeId, &Peer))| match swarm.members.contains_key(&node) {
            true => KnownPeer { online: true, last_seen: now, ..peer.as_absent(node) },
            false => peer.as_absent(node),
        };
        Listing {
            peers: by_name.iter().map(shown).collect(),
            items: self.names.iter().filter(|(name, _)| shows(name)).map(item).collect(),
        }
    }

    fn names_held_by(&self, node: NodeId) -> Vec<Vec<u8>> {
        let held = self.names.iter().filter(|(_, entry)| entry.holders.contains_key(&node));
        held.map(|(name, _)| name.clone()).collect()
    }

    fn drop_if_deleted(&mut self, name: &[u8]) {
        let is_deleted = |entry: &Name| entry.version.intent == Intent::Deleting && entry.holders.is_empty();
        if self.names.get(name).is_some_and(is_deleted) {
            self.drop_name(name);
        }
    }

    fn drop_name(&mut self, name: &[u8]) {
        let Some(entry) = self.names.remove(name) else { return };
        self.rows.extend(entry.holders.into_keys().map(|node| rows::holding(name, node, None)));
        self.rows.push(rows::version(name, None));
    }
}

impl Peer {
    /// How it is shown while it is off.
    pub(crate) fn as_absent(&self, node: NodeId) -> KnownPeer {
        KnownPeer { name: self.name.clone(), id: node.to_string(), online: false, last_seen: self.last_seen }
    }
}

#[cfg(test)]
mod tests {
    use ratecast_wire::{Version as Protocol, Wire, control::MAX_REPLY_LEN, fleet::CopyState};

    use super::*;
    use crate::testing::swarm;

    const V1: ContentId = ContentId([1; 32]);
    const V2: ContentId = ContentId([2; 32]);

    fn version(content: ContentId, intent: Intent, to: &[&str]) -> Version {
        let to = to.iter().map(|&text| text.into()).collect();
        Version { content, outline: None, bytes: 1, sent_at: Timestamp(1), to, intent }
    }

    fn knowing(peers: &[(&str, f64)]) -> Catalogue {
        let (mut catalogue, swarm) = (Catalogue::default(), swarm(peers));
        swarm.peers().for_each(|(node, _)| catalogue.note_seen(node, &swarm, Timestamp(5)));
        catalogue
    }

    fn listing(catalogue: &Catalogue) -> Listing {
        catalogue.listing(&Swarm::default(), Timestamp(9), |_| true, |_| Vec::new())
    }

    fn states(catalogue: &Catalogue) -> Vec<(String, CopyState)> {
        let listing = listing(catalogue);
        listing.peers_of(&listing.items[0]).map(|peer| (peer.name.into(), peer.state)).collect()
    }

    #[test]
    fn a_peer_is_listed_if_it_holds_the_name_or_is_meant_to() {
        let mut catalogue =
            knowing(&[("web-10", 1.0), ("web-9", 1.0), ("db", 1.0), ("web-helper", 0.0), ("old", 1.0)]);
        catalogue.note_sent(b"app", version(V2, Intent::Sent, &["web-*"]));
        catalogue.set_holding(b"app", NodeId(1), Some(V2));
        catalogue.set_holding(b"app", NodeId(5), Some(V1));
        let expected =
            [("old", CopyState::Stale), ("web-9", CopyState::Missing), ("web-10", CopyState::Current)];
        assert_eq!(states(&catalogue), expected.map(|(name, state)| (name.to_owned(), state)));
        assert_eq!(listing(&catalogue).items[0].other_versions, [V1.to_string()]);
        let spread = catalogue.spreads().remove(0);
        assert_eq!((spread.current, spread.stale, spread.missing), (1, 1, 1));
    }

    #[test]
    fn only_another_version_ends_the_keeping() {
        let mut catalogue = knowing(&[]);
        catalogue.note_sent(b"app", version(V1, Intent::Kept, &["a"]));
        assert!(!catalogue.note_sent(b"app", version(V1, Intent::Sent, &["b"])));
        assert_eq!(catalogue.version(b"app"), Some(&version(V1, Intent::Kept, &["a"])));
        assert!(catalogue.note_sent(b"app", version(V2, Intent::Sent, &["b"])));
        assert!(!catalogue.note_sent(b"app", version(V2, Intent::Sent, &["c", "b"])));
        assert!(!catalogue.note_sent(b"app", version(V2, Intent::Sent, &["d"])));
        assert_eq!(catalogue.version(b"app"), Some(&version(V2, Intent::Sent, &["d", "c", "b"])));
    }

    #[test]
    fn an_inventory_speaks_only_for_its_range_of_names() {
        let mut catalogue = knowing(&[("a", 1.0)]);
        for name in [b"a", b"b", b"c", b"d"] {
            catalogue.note_sent(name, version(V1, Intent::Sent, &[]));
            catalogue.set_holding(name, NodeId(1), Some(V1));
        }
        let copies = [b"c", b"x"].map(|name| HeldCopy { name: name.into(), content: V2 });
        assert_eq!(catalogue.take_inventory(NodeId(1), b"b", Some(b"d"), &copies), [b"b", b"c"]);
        let held = [b"a", b"b", b"c", b"d", b"x"].map(|name| catalogue.holding(name, NodeId(1)));
        assert_eq!(held, [Some(V1), None, Some(V2), Some(V1), None]);
        assert!(catalogue.take_inventory(NodeId(1), b"d", Some(b"a"), &[]).is_empty());
    }

    #[test]
    fn a_name_that_is_being_deleted_goes_with_its_last_holder() {
        let mut catalogue = knowing(&[("a", 1.0), ("b", 1.0)]);
        catalogue.note_sent(b"app", version(V1, Intent::Kept, &[]));
        [1, 2].into_iter().for_each(|node| assert!(catalogue.set_holding(b"app", NodeId(node), Some(V1))));
        catalogue.set_intent(b"app", Intent::Deleting);
        catalogue.set_holding(b"app", NodeId(1), None);
        assert_eq!(states(&catalogue), [("b".to_owned(), CopyState::Current)]);
        catalogue.forget(NodeId(2));
        assert_eq!(catalogue.version(b"app"), None);
    }

    #[test]
    fn the_oldest_make_room_and_a_full_listing_fits_one_reply() {
        let mut catalogue = Catalogue::default();
        for number in 2..=MAX_PEERS as u64 + 1 {
            let peer = Peer { name: "n".repeat(255), helper: false, last_seen: Timestamp(number) };
            catalogue.restore_peer(NodeId(number), peer);
        }
        catalogue.note_seen(NodeId(1), &swarm(&[("new", 1.0)]), Timestamp(0));
        assert!(catalogue.peers.len() == MAX_PEERS && catalogue.peer(NodeId(2)).is_none());

        for number in 0..=MAX_NAMES as u64 {
            let intent = if number == 0 { Intent::Kept } else { Intent::Sent };
            let sent = Version { sent_at: Timestamp(number), ..version(V1, intent, &[]) };
            catalogue.note_sent(number.to_string().as_bytes(), sent);
        }
        assert!(catalogue.version(b"0").is_some() && catalogue.version(b"1").is_none());
        let size = |shows: fn(&[u8]) -> bool| {
            let listing = catalogue.listing(&Swarm::default(), Timestamp(0), shows, |_| Vec::new());
            listing.encode(Protocol::LATEST).unwrap().len()
        };
        let (peers, with_one_name) = (size(|_| false), size(|name| name == b"0"));
        assert!(peers + MAX_NAMES * (with_one_name - peers + 4 * 255) < MAX_REPLY_LEN);
    }
}
