//! The greedy depth-2 allocation behind `static` and `auto`.
//!
//! A round sets a target rate for each peer, then lets the relays meet those targets one after another. Each
//! relay takes as little from the source as lets it use its uplink. Unlike in the paper's scheme, a tight
//! downlink limits only its own peer. A round learns how much of each downlink the peer's own first-hand
//! symbols take, and the next round reserves that much.

use super::needs::Needs;
use crate::fill::{Vessel, pour};
use crate::network::{Detail, Flow, Network, ROUNDING};
use crate::{Allocation, Relay};

/// Rounds from each start. Three come within about 1% of the optimum on the reference networks.
const ROUNDS: usize = 3;

/// Who gets spare capacity.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Goal<'a> {
    /// Minimise Σ weight / rate.
    Weighted,
    /// Bring these peers to their ceilings, one at a time.
    Priority(&'a [usize]),
}

/// The best of a few rounds. With a `fan_out`, no relay sends to more peers than that.
pub(crate) fn solve(network: &Network, goal: Goal<'_>, fan_out: Option<usize>, detail: Detail) -> Flow {
    let count = network.len();
    if network.source == 0.0 {
        return Flow { rates: vec![0.0; count], allocation: Allocation::idle(count) };
    }
    let greedy = Greedy::new(network, goal, fan_out.unwrap_or(usize::MAX));
    let capacity = network.capacity();
    let ideal = greedy.targets(&vec![0.0; count], capacity);

    let receivers =
        (count.saturating_sub(1).clamp(1, greedy.fan_out) as f64).max(network.peer_uplink() / network.source);
    let mesh =
        network.peers.iter().zip(&greedy.ceilings).map(|(peer, most)| most.min(peer.uplink / receivers));

    let mut best: Option<(f64, Start, Flow)> = None;
    'starts: for reserves in [vec![0.0; count], mesh.collect()] {
        let mut start = Start { reserves, total: capacity };
        for _ in 0..ROUNDS {
            let (flow, next) = greedy.round(&start, Detail::Rates);
            let is_ideal =
                flow.rates.iter().zip(&ideal).all(|(rate, ideal)| *rate >= ideal * (1.0 - ROUNDING));
            let cost = greedy.cost(&flow.rates);
            let repeats = next == start;
            if is_ideal || best.as_ref().is_none_or(|(least, ..)| cost < least - ROUNDING * cost.abs()) {
                best = Some((cost, start, flow));
            }
            if is_ideal {
                break 'starts;
            }
            if repeats {
                break;
            }
            start = next;
        }
    }
    match best {
        Some((_, start, _)) if detail == Detail::Edges => greedy.round(&start, detail).0,
        Some((.., flow)) => flow,
        None => unreachable!("the first round is always kept"),
    }
}

/// What a round assumes.
#[derive(PartialEq)]
struct Start {
    /// The first-hand rate that each peer will take in order to relay.
    reserves: Vec<f64>,
    /// What the rates will add up to.
    total: f64,
}

struct Greedy<'a> {
    network: &'a Network,
    goal: Goal<'a>,
    fan_out: usize,
    ceilings: Vec<f64>,
    widths: Vec<f64>,
    /// The peers whose rates count, in order of priority if there is one.
    wanted: Vec<usize>,
}

/// A relay's edges, and the uplink that they leave.
struct Sender {
    peer: usize,
    edges: Vec<(usize, f64)>,
    spare: f64,
}

impl<'a> Greedy<'a> {
    fn new(network: &'a Network, goal: Goal<'a>, fan_out: usize) -> Self {
        let widths: Vec<_> = network.peers.iter().map(|peer| peer.weight.sqrt()).collect();
        let wanted = match goal {
            Goal::Weighted => (0..network.len()).filter(|&i| widths[i] > 0.0).collect(),
            Goal::Priority(order) => order.to_vec(),
        };
        Self { network, goal, fan_out, ceilings: network.ceilings(), widths, wanted }
    }

    fn cost(&self, rates: &[f64]) -> f64 {
        match self.goal {
            Goal::Weighted => self.network.cost(rates),
            Goal::Priority(order) => {
                -order.iter().rev().zip(1..).map(|(&i, rank)| f64::from(rank) * rates[i]).sum::<f64>()
            }
        }
    }

    /// Shares `budget` among `peers` as the goal says, giving none more than its `room`.
    fn share(
        &self,
        peers: &[usize],
        rates: &[f64],
        room: impl Fn(usize) -> f64,
        budget: f64,
    ) -> Vec<(usize, f64)> {
        let given = |(_, extra): &(usize, f64)| *extra > 0.0;
        match self.goal {
            Goal::Weighted => {
                let vessel =
                    |&i: &usize| Vessel { width: self.widths[i], low: rates[i], high: rates[i] + room(i) };
                let extras = pour(&peers.iter().map(vessel).collect::<Vec<_>>(), budget);
                peers.iter().zip(extras).map(|(&i, extra)| (i, extra.min(room(i)))).filter(given).collect()
            }
            Goal::Priority(_) => {
                let mut left = budget;
                let extras = peers.iter().map_while(|&i| {
                    (left > 0.0).then(|| {
                        let extra = room(i).clamp(0.0, left);
                        left -= extra;
                        (i, extra)
                    })
                });
                extras.filter(given).collect()
            }
        }
    }

    fn targets(&self, reserves: &[f64], total: f64) -> Vec<f64> {
        let mut targets = reserves.to_vec();
        let budget = total - reserves.iter().sum::<f64>();
        for (i, extra) in self.share(&self.wanted, reserves, |i| self.ceilings[i] - reserves[i], budget) {
            targets[i] += extra;
        }
        targets
    }

    fn round(&self, start: &Start, detail: Detail) -> (Flow, Start) {
        let peers = &self.network.peers;
        let targets = self.targets(&start.reserves, start.total);
        let mut needs =
            Needs::new(targets.iter().zip(&start.reserves).map(|(target, reserve)| target - reserve));

        // Peers that want little go first: what they relay then counts towards their own target.
        let mut relays: Vec<_> = (0..peers.len()).collect();
        relays.sort_by(|&a, &b| {
            targets[a].total_cmp(&targets[b]).then(peers[b].uplink.total_cmp(&peers[a].uplink))
        });

        let mut from_source = vec![0.0; peers.len()];
        let mut source_left = self.network.source;
        let mut senders = Vec::new();
        for peer in relays {
            let uplink = peers[peer].uplink;
            let received = needs.withdraw(peer);
            let most = (self.ceilings[peer] - received).min(source_left).max(0.0);
            let (rate, sent) = needs.least_rate(uplink, most, self.fan_out);
            let spare = if sent < uplink * (1.0 - ROUNDING) { uplink - sent } else { 0.0 };
            if spare > 0.0 || detail == Detail::Edges {
                senders.push(Sender { peer, edges: needs.edges(rate, self.fan_out), spare });
            }
            needs.serve(rate, self.fan_out);
            needs.insert(peer, targets[peer] - received - rate);
            from_source[peer] = rate;
            source_left -= rate;
        }

        let reserves = from_source.clone();
        let mut rates = needs.into_received();
        rates.iter_mut().zip(&from_source).for_each(|(rate, first_hand)| *rate += first_hand);
        for (i, extra) in self.share(&self.wanted, &rates, |i| self.ceilings[i] - rates[i], source_left) {
            from_source[i] += extra;
            rates[i] += extra;
        }
        self.spend_spare_uplinks(&mut senders, &from_source, &mut rates);

        let listed = senders.iter().filter(|_| detail == Detail::Edges);
        let relays = listed
            .flat_map(|sender| sender.edges.iter().map(|&(to, rate)| Relay { from: sender.peer, to, rate }))
            .collect();
        let next = Start { reserves, total: rates.iter().sum() };
        (Flow { rates, allocation: Allocation { from_source, relays } }, next)
    }

    /// Lets each relay pass its first-hand symbols to peers that could take more than their target.
    fn spend_spare_uplinks(&self, senders: &mut [Sender], from_source: &[f64], rates: &mut [f64]) {
        let has_room = |i: usize, rates: &[f64]| rates[i] < self.ceilings[i] * (1.0 - ROUNDING);
        let mut open: Vec<_> = self.wanted.iter().copied().filter(|&i| has_room(i, rates)).collect();
        let mut edge_to: Vec<Option<usize>> = vec![None; rates.len()];
        for Sender { peer, edges, spare } in senders {
            let first_hand = from_source[*peer];
            if *spare == 0.0 || first_hand == 0.0 {
                continue;
            }
            if open.is_empty() {
                return;
            }
            edges.iter().enumerate().for_each(|(edge, &(to, _))| edge_to[to] = Some(edge));
            let others = open.iter().copied().filter(|to| to != peer);
            let receivers: Vec<_> = if self.fan_out >= rates.len() {
                others.collect()
            } else {
                let new = others.filter(|&to| edge_to[to].is_none()).take(self.fan_out - edges.len());
                edges.iter().map(|&(to, _)| to).chain(new).collect()
            };

            let room = |to: usize| {
                let sent = edge_to[to].map_or(0.0, |edge| edges[edge].1);
                (first_hand - sent).min(self.ceilings[to] - rates[to])
            };
            let mut filled = false;
            for (to, extra) in self.share(&receivers, rates, room, *spare) {
                rates[to] += extra;
                filled |= !has_room(to, rates);
                match edge_to[to] {
                    Some(edge) => edges[edge].1 += extra,
                    None => edges.push((to, extra)),
                }
            }
            edges.iter().for_each(|&(to, _)| edge_to[to] = None);
            if filled {
                open.retain(|&i| has_room(i, rates));
            }
        }
    }
}
