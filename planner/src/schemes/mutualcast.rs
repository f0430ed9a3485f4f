//! Mutualcast (Algorithms 1 and 2), and its layered use in Extended Mutualcast (Algorithm 3).

use crate::network::{Detail, Flow, Network};
use crate::{Allocation, Relay};

/// Gives each peer its rate. Theorem 2 shows that the rates of both schemes can be met.
///
/// With the peers sorted from slow to fast, layer k is one Mutualcast to the peers from k on, at the rate by
/// which peer k exceeds peer k − 1. Equal rates make a single layer.
pub(super) fn layered(network: &Network, rates: Vec<f64>, detail: Detail) -> Flow {
    let count = network.len();
    let mut allocation = Allocation::idle(count);
    if detail == Detail::Rates {
        return Flow { rates, allocation };
    }
    let mut order: Vec<_> = (0..count).collect();
    order.sort_by(|&a, &b| rates[a].total_cmp(&rates[b]));

    let mut spare: Vec<_> = order.iter().map(|&i| network.peers[i].uplink).collect();
    // For each relay, the layers that it serves and its rate in each.
    let mut duties = vec![Vec::new(); count];
    let (mut below, mut direct) = (0.0, 0.0);
    for (layer, &slowest) in order.iter().enumerate() {
        let mut left = rates[slowest] - below;
        below = rates[slowest];
        let others = (count - layer - 1) as f64;
        // The slowest relay goes first, because no later layer can use its uplink.
        for relay in layer..count {
            if left <= 0.0 || others == 0.0 {
                break;
            }
            let rate = left.min(spare[relay] / others);
            if rate > 0.0 {
                spare[relay] = if rate < left { 0.0 } else { spare[relay] - rate * others };
                left -= rate;
                duties[relay].push((layer, rate));
                allocation.from_source[order[relay]] += rate;
            }
        }
        direct += left;
        allocation.from_source[slowest] += direct;
    }

    for (&from, duties) in order.iter().zip(duties) {
        let mut duties = duties.into_iter().peekable();
        let mut rate = 0.0;
        for (place, &to) in order.iter().enumerate() {
            rate += duties.next_if(|&(layer, _)| layer == place).map_or(0.0, |(_, more)| more);
            if rate > 0.0 && to != from {
                allocation.relays.push(Relay { from, to, rate });
            }
        }
    }
    Flow { rates, allocation }
}
