//! Which peers a transfer is meant for, and whether enough of them are there for it to start.

use glob::Pattern;
use ratecast_wire::{NodeId, control::Terms};

use crate::member::{Member, Swarm};

/// The names, ids and globs of a source's `--to`. None at all means every peer.
#[derive(Debug)]
pub(crate) struct Audience {
    selectors: Vec<Selector>,
    wait_for: u32,
}

#[derive(Debug)]
struct Selector {
    text: String,
    /// `None` for a plain name or id.
    glob: Option<Pattern>,
    /// Whether a peer that it picks has been enrolled in the transfer.
    matched: bool,
}

impl Selector {
    fn picks(&self, id: &str, name: &str) -> bool {
        self.text == name || self.text == id || self.glob.as_ref().is_some_and(|glob| glob.matches(name))
    }
}

impl Audience {
    pub(super) fn new(terms: &Terms) -> Self {
        Self { wait_for: terms.wait_for, ..Self::of(&terms.to) }
    }

    /// The peers that these names, ids and globs pick.
    pub(crate) fn of(to: &[String]) -> Self {
        let selector = |text: &String| Selector {
            text: text.clone(),
            glob: Pattern::new(text).ok().filter(|_| Pattern::escape(text) != *text),
            matched: false,
        };
        Self { selectors: to.iter().map(selector).collect(), wait_for: 1 }
    }

    /// Whether the peer is to get a copy.
    pub(crate) fn selects(&self, node: NodeId, name: &str) -> bool {
        if self.selectors.is_empty() {
            return true;
        }
        let id = node.to_string();
        self.selectors.iter().any(|selector| selector.picks(&id, name))
    }

    /// Notes that the peer takes part in the transfer.
    pub(super) fn note_enrolled(&mut self, node: NodeId, name: &str) {
        let id = node.to_string();
        self.selectors.iter_mut().for_each(|selector| selector.matched |= selector.picks(&id, name));
    }

    /// The selected peers that are connected, and not taken by another transfer.
    pub(super) fn available<'a>(&'a self, swarm: &'a Swarm) -> impl Iterator<Item = (NodeId, &'a Member)> {
        swarm
            .peers()
            .filter(|&(node, member)| member.bound_to.is_none() && self.selects(node, &member.profile.name))
    }

    /// How many more peers must join. Helpers count, but one peer at least must be one that is waited for.
    pub(super) fn shortfall(&self, swarm: &Swarm) -> u32 {
        let any_receiver = self.available(swarm).any(|(_, member)| member.weight() > 0.0);
        self.wait_for.saturating_sub(self.available(swarm).count() as u32).max((!any_receiver).into())
    }

    /// The names and globs that pick neither an enrolled peer nor one of `waiting`.
    pub(super) fn unmatched(&self, waiting: &[(NodeId, &Member)]) -> Vec<String> {
        let waiting: Vec<_> =
            waiting.iter().map(|(node, member)| (node.to_string(), &member.profile.name)).collect();
        let is_unmatched = |selector: &&Selector| {
            !selector.matched && !waiting.iter().any(|(id, name)| selector.picks(id, name))
        };
        self.selectors.iter().filter(is_unmatched).map(|selector| selector.text.clone()).collect()
    }

    /// The peers that were asked for by name or id, and never took part. A glob promises no particular peer.
    pub(super) fn absent_names(&self) -> impl Iterator<Item = &str> {
        let absent = self.selectors.iter().filter(|selector| !selector.matched && selector.glob.is_none());
        absent.map(|selector| selector.text.as_str())
    }
}

#[cfg(test)]
mod tests {
    use ratecast_wire::TransferId;

    use super::*;
    use crate::testing::{swarm, terms};

    fn audience(wait_for: u32, to: &[&str]) -> Audience {
        Audience::new(&Terms { wait_for, to: to.iter().map(|&text| text.into()).collect(), ..terms() })
    }

    #[test]
    fn only_a_plain_name_can_be_absent() {
        let mut audience = audience(1, &["a", "b", "gpu-*", "web-?", "0000000000000007"]);
        for (node, name) in [(1, "a"), (2, "web-1"), (7, "c")] {
            assert!(audience.selects(NodeId(node), name));
            audience.note_enrolled(NodeId(node), name);
        }
        assert!(!audience.selects(NodeId(3), "ab"));
        assert_eq!(audience.unmatched(&[]), ["b", "gpu-*"]);
        assert_eq!(audience.absent_names().collect::<Vec<_>>(), ["b"]);
    }

    #[test]
    fn helpers_count_towards_the_start_but_are_not_enough_for_it() {
        let mut swarm = swarm(&[("helper", 0.0), ("a", 1.0)]);
        assert_eq!(audience(2, &[]).shortfall(&swarm), 0);
        assert_eq!(audience(3, &["a"]).shortfall(&swarm), 2);
        assert_eq!(audience(1, &["helper"]).shortfall(&swarm), 1);
        swarm.members.get_mut(&NodeId(2)).unwrap().bound_to = Some(TransferId(9));
        assert_eq!(audience(1, &[]).shortfall(&swarm), 1);
    }
}
