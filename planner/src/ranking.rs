//! Which peers a dynamic rule serves first (Algorithm 7), and how that choice withstands noise.

use std::collections::BTreeMap;

use crate::LivePeer;
use crate::network::{Network, ROUNDING};

/// A peer overtakes a served one only if its score is higher by this fraction. Progress reports and
/// capacity estimates are off by a few percent, and a change of weight is far more.
const OVERTAKE_MARGIN: f64 = 0.25;
/// Algorithm 7 keeps its number of peers while their downlinks match the uplinks to within this fraction.
const COUNT_MARGIN: f64 = 0.1;

/// How much a peer's uplink counts in its score. One that stays adds its uplink to the source by finishing,
/// so a large uplink should finish early. One that leaves takes it away, so it should finish late.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Lean {
    staying: f64,
    leaving: f64,
}

impl Lean {
    /// The leans worth trying. On random networks the first is best most often.
    pub(crate) const ALL: [Self; 3] = [
        Self { staying: 0.0, leaving: -0.5 },
        Self { staying: 0.5, leaving: 0.0 },
        Self { staying: 2.0, leaving: -1.0 },
    ];
}

/// The peers that the last epoch served. Its methods take the unfinished peers, as a network and as reported.
#[derive(Debug, Clone, Default)]
pub(crate) struct Served {
    /// Each one's place in the order, by id.
    places: BTreeMap<u64, usize>,
    /// How many peers they were chosen from.
    candidates: usize,
}

impl Served {
    /// The peers that have weight, in the order in which to serve them.
    pub(crate) fn rank(&mut self, network: &Network, live: &[LivePeer], lean: Lean) -> Vec<usize> {
        let weight: f64 = network.peers.iter().map(|peer| peer.weight).sum();
        let per_uplink = if network.capacity() > 0.0 { weight / network.capacity() } else { 0.0 };
        let score = |live: &LivePeer| {
            let factor = if live.leaves { lean.leaving } else { lean.staying };
            (live.peer.weight + factor * live.peer.uplink * per_uplink) / live.remaining
        };
        let order = self.sort(live, &live.iter().map(score).collect::<Vec<_>>(), |i| live[i].peer.uplink);
        self.remember(live, &order[..enough(network, &order, 1.0)]);
        order
    }

    /// The order of `list`, or `None` if a peer has joined or changed its weight since the list was made.
    pub(crate) fn follow(
        &mut self,
        network: &Network,
        live: &[LivePeer],
        list: &[(u64, f64)],
    ) -> Option<Vec<usize>> {
        let awaited = (0..live.len()).filter(|&i| live[i].is_awaited());
        let place = |i: usize| Some((list.iter().position(|(id, _)| *id == live[i].id)?, i));
        let mut places = awaited.map(place).collect::<Option<Vec<_>>>()?;
        places.sort_unstable();
        // Only the ratios of weights matter, and their scale shifts when the heaviest peer leaves.
        let scale = |&(place, i): &(usize, usize)| live[i].peer.weight / list[place].1;
        if places.windows(2).any(|pair| (scale(&pair[0]) / scale(&pair[1]) - 1.0).abs() > ROUNDING) {
            return None;
        }
        let order: Vec<_> = places.into_iter().map(|(_, i)| i).collect();
        self.remember(live, &order[..enough(network, &order, 1.0)]);
        Some(order)
    }

    /// Algorithm 7: the fewest peers, by weight over what they lack, whose downlinks can take all the uplinks.
    pub(crate) fn select(&mut self, network: &Network, live: &[LivePeer]) -> Vec<usize> {
        let scores: Vec<_> = live.iter().map(|live| live.peer.weight / live.remaining).collect();
        let mut order = self.sort(live, &scores, |_| 0.0);
        let before = self.places.len();
        let plausible =
            enough(network, &order, 1.0 - COUNT_MARGIN)..=enough(network, &order, 1.0 + COUNT_MARGIN);
        let unchanged = self.candidates == live.len() && plausible.contains(&before);
        order.truncate(if unchanged { before } else { enough(network, &order, 1.0) });
        self.remember(live, &order);
        order
    }

    /// Sorts by falling score, then rising `tie`, then index. Served peers keep their places unless beaten clearly.
    fn sort(&self, live: &[LivePeer], scores: &[f64], tie: impl Fn(usize) -> f64) -> Vec<usize> {
        // A peer that can receive nothing would hold a place for ever.
        let mut order: Vec<_> =
            (0..live.len()).filter(|&i| live[i].is_awaited() && live[i].peer.downlink > 0.0).collect();
        order.sort_by(|&a, &b| scores[b].total_cmp(&scores[a]));
        for tied in order.chunk_by_mut(|&a, &b| scores[a] - scores[b] <= ROUNDING * scores[a].abs()) {
            tied.sort_by(|&a, &b| tie(a).total_cmp(&tie(b)).then(a.cmp(&b)));
        }
        if self.places.is_empty() {
            return order;
        }
        order.sort_by_cached_key(|&i| self.places.get(&live[i].id).copied().unwrap_or(usize::MAX));
        // Near zero, a score is the small difference of weight and uplink, so the margin rests on the weight.
        let margin =
            |i: usize| OVERTAKE_MARGIN * scores[i].abs().max(live[i].peer.weight / live[i].remaining);
        for next in 1..order.len() {
            let score = scores[order[next]];
            let beaten =
                order[..next].iter().rev().take_while(|&&ahead| score > scores[ahead] + margin(ahead));
            let place = next - beaten.count();
            order[place..=next].rotate_right(1);
        }
        order
    }

    fn remember(&mut self, live: &[LivePeer], served: &[usize]) {
        self.places = served.iter().enumerate().map(|(place, &i)| (live[i].id, place)).collect();
        self.candidates = live.len();
    }
}

/// How many peers from the front of `order` it takes to absorb `share` of all the uplinks, or else all of them.
fn enough(network: &Network, order: &[usize], share: f64) -> usize {
    let ceilings = network.ceilings();
    let mut left = network.capacity() * share * (1.0 - ROUNDING);
    let last = order.iter().position(|&i| {
        left -= ceilings[i];
        left <= 0.0
    });
    last.map_or(order.len(), |last| last + 1)
}
