//! Ways to allocate a network for one epoch.

pub(crate) mod greedy;
mod mutualcast;
mod needs;
mod proportional;

use crate::network::{Detail, Flow, Network};
use crate::{Allocation, Peer};
use greedy::Goal;
pub(crate) use proportional::routing_order;

/// A static allocation method. The paper's schemes expect a [clipped](Network::clipped) network.
#[derive(Debug, Clone)]
pub(crate) enum Scheme {
    Direct,
    Mutualcast,
    ExtendedMutualcast,
    Rateless,
    Routing,
    /// The greedy method on the weights, unless the paper's rateless scheme does better.
    Weighted,
    /// The greedy method, serving these peers as fast as possible, the first before the second.
    Priority(Vec<usize>),
    /// A solver's answer for this network.
    Solved(Flow),
}

impl Scheme {
    pub(crate) fn solve(&self, network: &Network, detail: Detail) -> Flow {
        match self {
            Self::Direct => {
                let rates = network.water_fill(&vec![0.0; network.len()], network.source);
                Flow { allocation: Allocation { from_source: rates.clone(), relays: Vec::new() }, rates }
            }
            Self::Mutualcast => {
                let share = network.capacity() / network.len() as f64;
                let rate = network.ceilings().into_iter().fold(share, f64::min);
                mutualcast::layered(network, vec![rate; network.len()], detail)
            }
            Self::Rateless if !network.is_abundant() => proportional::rateless(network, detail),
            Self::Routing if !network.is_abundant() => proportional::routing(network, detail),
            Self::ExtendedMutualcast | Self::Rateless | Self::Routing => {
                let rates = network.map_peers(|_, peer| Peer { weight: 1.0, ..peer }).ideal_rates();
                mutualcast::layered(network, rates, detail)
            }
            Self::Weighted => {
                let greedy = greedy::solve(network, Goal::Weighted, None, detail);
                let clipped = network.clipped();
                let paper = Self::Rateless.solve(&clipped, Detail::Rates);
                let paper_wins = network.cost(&paper.rates) < network.cost(&greedy.rates) * (1.0 - 1e-7);
                if paper_wins { Self::Rateless.solve(&clipped, detail) } else { greedy }
            }
            Self::Priority(order) => greedy::solve(network, Goal::Priority(order), None, detail),
            Self::Solved(flow) => flow.clone(),
        }
    }
}

/// The indices of `rates`, the fastest first.
pub(crate) fn fastest_first(rates: &[f64]) -> Vec<usize> {
    let mut order: Vec<_> = (0..rates.len()).collect();
    order.sort_by(|&a, &b| rates[b].total_cmp(&rates[a]));
    order
}
