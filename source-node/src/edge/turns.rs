//! The edges that wait for their turn on a link, in order.

use std::collections::{BTreeMap, BTreeSet};

use ratecast_transport::rate::FairTag;
use ratecast_wire::NodeId;

/// A set of edges, ordered by the places that their tags had when they were inserted.
#[derive(Debug, Default)]
pub struct TurnQueue {
    order: BTreeSet<(u64, NodeId)>,
    places: BTreeMap<NodeId, u64>,
}

impl TurnQueue {
    /// Adds the edge, or moves it after its tag has changed.
    pub fn insert(&mut self, node: NodeId, tag: &FairTag) {
        let place = tag.place();
        let before = self.places.insert(node, place);
        if before != Some(place) {
            if let Some(before) = before {
                self.order.remove(&(before, node));
            }
            self.order.insert((place, node));
        }
    }

    /// Moves the edge, if it is here, after its tag has changed.
    pub fn update(&mut self, node: NodeId, tag: &FairTag) {
        if self.places.contains_key(&node) {
            self.insert(node, tag);
        }
    }

    /// Takes the edge out.
    pub fn remove(&mut self, node: NodeId) {
        if let Some(place) = self.places.remove(&node) {
            self.order.remove(&(place, node));
        }
    }

    /// The edge whose turn comes first.
    pub fn first(&self) -> Option<NodeId> {
        self.order.first().map(|&(_, node)| node)
    }
}

#[cfg(test)]
mod tests {
    use ratecast_transport::rate::FairClock;

    use super::*;

    #[test]
    fn the_first_edge_is_the_one_whose_turn_comes_first() {
        let (mut rng, mut clock) = (fastrand::Rng::with_seed(1), FairClock::default());
        let mut tags = <[FairTag; 6]>::default();
        let (mut turns, mut waiting) = (TurnQueue::default(), BTreeSet::new());
        for _ in 0..2000 {
            let at = rng.usize(..tags.len());
            let node = NodeId(at as u64);
            match rng.u8(..4) {
                0 if waiting.remove(&at) => turns.remove(node),
                1 if waiting.insert(at) => turns.insert(node, &tags[at]),
                2 => clock.set_rate(&mut tags[at], rng.f64() * 1e6),
                _ => clock.charge(&mut tags[at], rng.usize(..50_000)),
            }
            turns.update(node, &tags[at]);
            let least = waiting.iter().map(|&at| clock.turn(&tags[at])).reduce(f64::min);
            assert_eq!(turns.first().map(|node| clock.turn(&tags[node.0 as usize])), least);
        }
    }
}
