//! The three static optima. Each minimises Σ weight / rate over its own family of allocations, and gives
//! `None` if the family's fast scheme is already optimal.

use super::edges::{Edges, edge_limit};
use super::program::{Program, Sum, Variable, sum};
use crate::PlanError;
use crate::network::{Detail, Flow, Network};
use crate::schemes::{Scheme, routing_order};

/// Depth 2 with rateless coding: a relay sends each peer at most what it gets first-hand (Section V-A).
pub(crate) fn depth2(network: &Network) -> Result<Option<Flow>, PlanError> {
    improve(network, Scheme::Weighted.solve(network, Detail::Rates), |ideal| {
        let mut program = Program::default();
        let useful = |from, to| from == to || ideal[to] > 0.0;
        let edges = limited_edges(&mut program, network, useful);
        for (to, peer) in network.peers.iter().enumerate().filter(|(to, _)| ideal[*to] > 0.0) {
            for from in (0..network.len()).filter(|&from| from != to) {
                program.ordered(sum([edges.get(from, to)]), sum([edges.get(from, from)]));
            }
            program.charge_inverse(edges.entering(to), peer.weight, ideal[to]);
        }
        let mut allocation = edges.allocation(&program.solve()?, network, 1.0);
        for relay in &mut allocation.relays {
            relay.rate = relay.rate.min(allocation.from_source[relay.from]);
        }
        Ok(Flow { rates: allocation.download_rates(), allocation })
    })
}

/// Depth 2 without coding: every sender gives a peer at most what it gives the peer before it (Section V-D).
pub(crate) fn routing(network: &Network) -> Result<Option<Flow>, PlanError> {
    let clipped = network.clipped();
    let order = routing_order(&clipped);
    improve(network, Scheme::Routing.solve(&clipped, Detail::Rates), |ideal| {
        let mut program = Program::default();
        let edges = limited_edges(&mut program, network, |_, _| true);
        let others = |from: usize| order.iter().copied().filter(move |&to| to != from);
        // A relay fetches for its tree what it sends to the first other peer. The rest is its depth-1 rate.
        let fetched = |i: usize| others(i).next().map_or(Variable::ZERO, |first| edges.get(i, first));
        let direct = |i: usize| vec![(edges.get(i, i), 1.0), (fetched(i), -1.0)];
        let mut kept: Vec<Sum> = vec![Vec::new(); order.len()];
        for (place, &i) in order.iter().enumerate() {
            for (earlier, later) in others(i).zip(others(i).skip(1)) {
                program.ordered(sum([edges.get(i, later)]), sum([edges.get(i, earlier)]));
            }
            program.ordered(order.get(place + 1).map_or(Vec::new(), |&next| direct(next)), direct(i));
            kept[i] = edges.entering(i);
            if place > 1 {
                kept[i].extend([(fetched(i), -1.0), (edges.get(i, order[place - 1]), 1.0)]);
            }
            if ideal[i] > 0.0 {
                program.charge_inverse(kept[i].clone(), network.peers[i].weight, ideal[i]);
            }
        }
        let mut allocation = edges.allocation(&program.solve()?, network, 1.0);
        let mut sent = vec![vec![0.0; order.len()]; order.len()];
        for relay in &mut allocation.relays {
            relay.rate = relay.rate.min(allocation.from_source[relay.from]);
            sent[relay.from][relay.to] = relay.rate;
        }
        let mut rates = allocation.download_rates();
        for pair in order.windows(2).skip(1) {
            let (ahead, i) = (pair[0], pair[1]);
            rates[i] -= (sent[i][order[0]] - sent[i][ahead]).max(0.0);
        }
        Ok(Flow { rates, allocation })
    })
}

/// Theorem 1: any depth. With network coding, the flows to different peers can share an edge.
pub(crate) fn any_depth(network: &Network) -> Result<Option<Flow>, PlanError> {
    improve(network, Scheme::Weighted.solve(network, Detail::Rates), |ideal| {
        let mut program = Program::default();
        let edges = limited_edges(&mut program, network, |_, _| true);
        let ceilings = network.ceilings();
        for sink in (0..network.len()).filter(|&sink| ideal[sink] > 0.0) {
            let scale = |from, to| {
                if from == sink && to != sink {
                    0.0
                } else {
                    edge_limit(network, from, to).min(ceilings[sink])
                }
            };
            let flow = Edges::new(&mut program, network.len(), scale);
            flow.within(&edges, &mut program);
            for relay in (0..network.len()).filter(|&relay| relay != sink) {
                program.ordered(flow.leaving(relay), flow.entering(relay));
            }
            program.charge_inverse(flow.entering(sink), network.peers[sink].weight, ideal[sink]);
        }
        let allocation = edges.allocation(&program.solve()?, network, 1.0);
        Ok(Flow { rates: allocation.flow_rates(), allocation })
    })
}

fn limited_edges(program: &mut Program, network: &Network, useful: impl Fn(usize, usize) -> bool) -> Edges {
    let scale = |from, to| if useful(from, to) { edge_limit(network, from, to) } else { 0.0 };
    let edges = Edges::new(program, network.len(), scale);
    edges.links(network).into_iter().for_each(|(load, capacity)| program.at_most(load, capacity));
    edges
}

/// What `solve` finds from the lower bound's rates, if that beats `known`, a member of the same family.
///
/// An interior-point method puts a little on every edge that does no harm, so `known` wins ties. If it meets
/// the lower bound, there is nothing to solve.
fn improve(
    network: &Network,
    known: Flow,
    solve: impl FnOnce(&[f64]) -> Result<Flow, PlanError>,
) -> Result<Option<Flow>, PlanError> {
    let ideal = network.ideal_rates();
    let beats_known = |rates: &[f64]| network.cost(rates) < network.cost(&known.rates) * (1.0 - 1e-7);
    if !beats_known(&ideal) {
        return Ok(None);
    }
    let solved = solve(&ideal)?;
    Ok(beats_known(&solved.rates).then_some(solved))
}
