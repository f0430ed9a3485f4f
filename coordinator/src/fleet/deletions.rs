//! Which peers have been asked to delete a copy, and which operators wait to hear of it.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use ratecast_wire::{Features, NodeId, fleet::Deletion};

use super::{Catalogue, shortened};
use crate::{member::Swarm, transfer::natural_key};

/// How long an operator waits for peers that are still checking or deleting their copies.
const ANSWER_PATIENCE: Duration = Duration::from_secs(30);

#[derive(Debug, Default)]
pub(crate) struct Deletions {
    /// By name, and then by peer. A peer is asked once on each connection.
    requests: BTreeMap<Vec<u8>, BTreeMap<NodeId, Request>>,
    /// By operator.
    removals: BTreeMap<NodeId, Removal>,
}

#[derive(Debug, PartialEq, Eq)]
enum Request {
    Open,
    Refused(String),
}

#[derive(Debug)]
struct Removal {
    name: Vec<u8>,
    holders: Vec<NodeId>,
    until: Instant,
}

impl Deletions {
    /// `operator` has asked for `name` to be deleted, and waits for what becomes of the copies of `holders`.
    pub(crate) fn begin(&mut self, now: Instant, operator: NodeId, name: &[u8], holders: Vec<NodeId>) {
        self.forget(name);
        self.removals.insert(operator, Removal { name: name.into(), holders, until: now + ANSWER_PATIENCE });
    }

    /// Returns whether `node` is yet to be asked to delete `name`. It counts as asked from now on.
    pub(crate) fn ask(&mut self, name: &[u8], node: NodeId) -> bool {
        let requests = self.requests.entry(name.into()).or_default();
        !requests.contains_key(&node) && requests.insert(node, Request::Open).is_none()
    }

    /// Takes a peer's answer, and returns whether it had been asked.
    pub(crate) fn note_answer(&mut self, name: &[u8], node: NodeId, error: Option<&str>) -> bool {
        let Some(requests) = self.requests.get_mut(name) else { return false };
        let was_asked = requests.remove(&node).is_some();
        if let Some(reason) = error.filter(|_| was_asked) {
            requests.insert(node, Request::Refused(shortened(reason)));
        }
        self.requests.retain(|_, requests| !requests.is_empty());
        was_asked
    }

    pub(crate) fn note_left(&mut self, node: NodeId) {
        self.removals.remove(&node);
        self.requests.retain(|_, requests| {
            requests.remove(&node);
            !requests.is_empty()
        });
    }

    /// Forgets who was asked to delete `name`, and what they said.
    pub(crate) fn forget(&mut self, name: &[u8]) {
        self.requests.remove(name);
    }

    /// Why each peer that has refused to delete `name` did.
    pub(crate) fn errors(&self, name: &[u8]) -> impl Iterator<Item = (NodeId, String)> + use<'_> {
        self.requests.get(name).into_iter().flatten().filter_map(|(&node, request)| match request {
            Request::Open => None,
            Request::Refused(reason) => Some((node, reason.clone())),
        })
    }

    /// When the first operator's patience runs out.
    pub(crate) fn due(&self) -> Option<Instant> {
        self.removals.values().map(|removal| removal.until).min()
    }

    /// The operators that need wait no longer, with what became of each copy.
    pub(crate) fn finish(
        &mut self,
        now: Instant,
        catalogue: &Catalogue,
        swarm: &Swarm,
    ) -> Vec<(NodeId, Vec<Deletion>)> {
        let requests = &self.requests;
        let is_open =
            |name: &[u8]| requests.get(name).is_some_and(|all| all.values().any(|r| *r == Request::Open));
        let over = self.removals.extract_if(.., |_, removal| removal.until <= now || !is_open(&removal.name));
        let outcome = |name: &[u8], node: NodeId| {
            let why_not =
                || match (requests.get(name).and_then(|all| all.get(&node)), swarm.members.get(&node)) {
                    (Some(Request::Refused(reason)), _) => reason.clone(),
                    (_, None) => "it is off, and is asked when it returns".into(),
                    (_, Some(member)) if !member.supports(Features::FLEET) => {
                        "its ratecast is too old to delete, and it is asked once that is upgraded".into()
                    }
                    _ => "it is still at work; `ratecast ls` will show the result".into(),
                };
            let error = catalogue.holding(name, node).map(|_| why_not());
            Some(Deletion { name: catalogue.peer(node)?.name.clone(), id: node.to_string(), error })
        };
        let report = |(operator, removal): (NodeId, Removal)| {
            let mut copies: Vec<_> =
                removal.holders.iter().filter_map(|&node| outcome(&removal.name, node)).collect();
            copies.sort_by_cached_key(|copy| natural_key(&copy.name));
            (operator, copies)
        };
        over.map(report).collect()
    }
}
