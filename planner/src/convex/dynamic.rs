//! The dynamic optimum: Lemma 2's linear program on the time-expanded graph, with downlinks added.
//!
//! A finished peer holds the whole file, so here it is merged into the source. Each epoch then has one peer
//! fewer than the one before.

use super::edges::{Edges, edge_limit};
use super::program::{Program, Solution, Sum, Variable};
use crate::epoch::Epoch;
use crate::fluid::Stretch;
use crate::network::{Flow, Network};
use crate::schemes::Scheme;
use crate::{LivePeer, PlanError, Snapshot};

/// Epochs, each with its length in seconds and the peer that finishes at its end.
#[derive(Default)]
pub(crate) struct Schedule {
    epochs: Vec<(Epoch, f64, usize)>,
}

impl Schedule {
    /// Shows each epoch to `observe`, and gives each peer's finish time.
    pub(crate) fn play(&self, snapshot: &Snapshot, mut observe: impl FnMut(Stretch<'_>)) -> Vec<f64> {
        let mut state = snapshot.clone();
        let mut finish = vec![f64::INFINITY; state.peers.len()];
        state.indices(LivePeer::is_finished).into_iter().for_each(|i| finish[i] = 0.0);
        let mut now = 0.0;
        for (epoch, length, finisher) in &self.epochs {
            let rates = epoch.rates();
            observe(Stretch { start: now, end: now + length, epoch, snapshot: &state, rates: &rates });
            now += length;
            for (live, rate) in state.peers.iter_mut().zip(rates) {
                live.remaining = (live.remaining - rate * length / snapshot.bits).max(0.0);
            }
            (state.peers[*finisher].remaining, finish[*finisher]) = (0.0, now);
        }
        finish
    }

    fn cost(&self, snapshot: &Snapshot) -> f64 {
        let ends = self.epochs.iter().scan(0.0, |now, (_, length, finisher)| {
            *now += length;
            Some(*now * snapshot.peers[*finisher].peer.weight)
        });
        ends.sum()
    }
}

/// The best schedule over all finishing orders.
pub(crate) fn best_schedule(snapshot: &Snapshot) -> Result<Schedule, PlanError> {
    let reachable = snapshot.indices(|live| live.is_awaited() && live.peer.downlink > 0.0);
    let mut orders: Vec<_> =
        orders(snapshot, &reachable).into_iter().map(|order| (least_cost(snapshot, &order), order)).collect();
    orders.sort_by(|a, b| a.0.total_cmp(&b.0));

    let (mut best, mut least) = (Schedule::default(), f64::INFINITY);
    for (bound, order) in orders {
        if bound >= least * (1.0 - 1e-7) {
            break;
        }
        let schedule = schedule(snapshot, &order)?;
        if schedule.cost(snapshot) < least {
            least = schedule.cost(snapshot);
            best = schedule;
        }
    }
    Ok(best)
}

/// The orders of `peers`, apart from those that only exchange peers that are alike.
fn orders(snapshot: &Snapshot, peers: &[usize]) -> Vec<Vec<usize>> {
    if peers.is_empty() {
        return vec![Vec::new()];
    }
    let kind = |i: usize| LivePeer { id: 0, ..snapshot.peers[i] };
    let mut all = Vec::new();
    for (place, &last) in peers.iter().enumerate() {
        if peers[place + 1..].iter().all(|&other| kind(other) != kind(last)) {
            let before = orders(snapshot, &[&peers[..place], &peers[place + 1..]].concat());
            all.extend(before.into_iter().map(|order| [order, vec![last]].concat()));
        }
    }
    all
}

/// A lower bound on the cost of an order.
fn least_cost(snapshot: &Snapshot, order: &[usize]) -> f64 {
    let ends = earliest_ends(snapshot, order);
    order.iter().zip(ends).map(|(&i, end)| snapshot.peers[i].peer.weight * end).sum()
}

/// The earliest that each peer in `order` can finish.
fn earliest_ends(snapshot: &Snapshot, order: &[usize]) -> Vec<f64> {
    let source = snapshot.pooled_uplink(|peer| peer.uplink);
    let relays = snapshot.peers.iter().filter(|live| !live.is_finished());
    let capacity = source + relays.map(|live| live.peer.uplink).sum::<f64>();
    let (mut total, mut end) = (0.0, 0.0_f64);
    let ends = order.iter().map(|&i| {
        let bits = snapshot.peers[i].remaining * snapshot.bits;
        let supply = if total == 0.0 { source } else { capacity };
        total += bits;
        end = end.max(total / capacity).max(bits / snapshot.peers[i].peer.downlink.min(supply));
        end
    });
    ends.collect()
}

/// The best schedule in which the peers finish in `order`. It ends before the first that never can.
pub(crate) fn schedule(snapshot: &Snapshot, order: &[usize]) -> Result<Schedule, PlanError> {
    let mut ends = earliest_ends(snapshot, order);
    ends.retain(|end| end.is_finite());
    let order = &order[..ends.len()];
    if order.is_empty() {
        return Ok(Schedule::default());
    }
    let mut program = Program::default();
    let mut state = snapshot.clone();
    let mut layers: Vec<Layer> = Vec::new();
    for (place, &finisher) in order.iter().enumerate() {
        let layer = Layer::new(&mut program, &state, ends[place]);
        program.charge(layer.length, order[place..].iter().map(|&i| snapshot.peers[i].peer.weight).sum());
        layers.push(layer);
        require_flow(&mut program, &mut layers, snapshot, finisher);
        state.peers[finisher].remaining = 0.0;
    }
    let solution = program.solve()?;
    let epochs = layers.into_iter().zip(order).map(|(layer, &finisher)| {
        let length = solution.value(layer.length);
        (layer.into_epoch(&solution, snapshot.peers.len()), length, finisher)
    });
    Ok(Schedule { epochs: epochs.collect() })
}

/// Requires that all that `sink` lacks flows to it within `layers`. Relays may hold data from one to the next.
fn require_flow(program: &mut Program, layers: &mut [Layer], snapshot: &Snapshot, sink: usize) {
    let bits = snapshot.peers[sink].remaining * snapshot.bits;
    let mut entered: Vec<Sum> = vec![Vec::new(); snapshot.peers.len()];
    let mut left = entered.clone();
    for layer in layers {
        let members = &layer.members;
        let scale = |from: usize, to: usize| {
            if members[from] == sink && from != to { 0.0 } else { layer.scales[from][to].min(bits) }
        };
        let flow = Edges::new(program, members.len(), scale);
        flow.within(&layer.edges, program);
        for (place, &peer) in members.iter().enumerate() {
            entered[peer].extend(flow.entering(place));
            left[peer].extend(flow.leaving(place));
            program.ordered(left[peer].clone(), entered[peer].clone());
            if peer == sink {
                layer.gains[place] = flow.entering(place);
            }
        }
    }
    program.at_most(entered[sink].iter().map(|&(variable, _)| (variable, -1.0)).collect(), -bits);
}

/// One epoch of the time-expanded graph. Its edges are in bits.
struct Layer {
    members: Vec<usize>,
    network: Network,
    length: Variable,
    edges: Edges,
    scales: Vec<Vec<f64>>,
    /// For each member, the part of its own flow that reaches it in this epoch.
    gains: Vec<Sum>,
}

impl Layer {
    fn new(program: &mut Program, state: &Snapshot, expected_seconds: f64) -> Self {
        let members = state.indices(|live| !live.is_finished());
        let peers = members.iter().map(|&i| state.peers[i].peer).collect();
        let network = Network { source: state.pooled_uplink(|peer| peer.uplink), peers };
        let count = members.len();
        let scale = |from, to| (edge_limit(&network, from, to) * expected_seconds).min(state.bits);
        let scales: Vec<Vec<_>> =
            (0..count).map(|from| (0..count).map(|to| scale(from, to)).collect()).collect();
        let length = program.variable(expected_seconds);
        let edges = Edges::new(program, count, |from, to| scales[from][to]);
        for (load, capacity) in edges.links(&network) {
            program.ordered(load, vec![(length, capacity)]);
        }
        Self { members, network, length, edges, scales, gains: vec![Vec::new(); count] }
    }

    fn into_epoch(self, solution: &Solution, peers: usize) -> Epoch {
        let length = solution.value(self.length);
        let per_second = if length > 0.0 { 1.0 / length } else { 0.0 };
        let rate = |gain: &Sum| gain.iter().map(|&(variable, _)| solution.value(variable) * per_second).sum();
        let allocation = self.edges.allocation(solution, &self.network, per_second);
        let flow = Flow { rates: self.gains.iter().map(rate).collect(), allocation };
        Epoch { peers, members: self.members, network: self.network, scheme: Scheme::Solved(flow) }
    }
}
