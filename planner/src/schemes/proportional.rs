//! The paper's rateless and routing-based allocations for scarce uplinks (Section V).
//!
//! Both split each relay's uplink among the other peers in proportion to their target rates. They differ in
//! what a relay keeps, and in how the rest of the source's uplink is spent.

use super::fastest_first;
use crate::fill::highest_level;
use crate::network::{Detail, Flow, Network};
use crate::{Allocation, Relay};

/// Every symbol is new to its receiver, so a peer keeps all that it gets.
pub(super) fn rateless(network: &Network, detail: Detail) -> Flow {
    let trees = Trees::new(network);
    let rates = network.water_fill(&trees.downloads, trees.source_left);
    let direct = rates.iter().zip(&trees.downloads).map(|(rate, download)| rate - download).collect();
    Flow { allocation: trees.allocation(direct, detail), rates }
}

/// Each peer holds a subset of what the peer before it holds, so a relay keeps only what it sends to that one.
pub(super) fn routing(network: &Network, detail: Detail) -> Flow {
    let trees = Trees::new(network);
    let order = fastest_first(&trees.targets);
    let ceilings = network.ceilings();

    let mut rates = vec![0.0; network.len()];
    let mut limits = Vec::new();
    let (mut ahead, mut width, mut room) = (trees.top, f64::INFINITY, f64::INFINITY);
    for &i in &order {
        rates[i] = (trees.downloads[i] - trees.shares[i] * (trees.top - ahead)).max(0.0);
        ahead = trees.targets[i];
        width = width.min(network.peers[i].weight.sqrt());
        room = room.min(ceilings[i] - trees.downloads[i]).max(0.0);
        limits.push((width, rates[i], room));
    }
    let direct_at = |level: f64| {
        limits.iter().scan(f64::INFINITY, move |least, &(width, kept, room)| {
            *least = (width * level - kept).clamp(0.0, room).min(*least);
            Some(*least)
        })
    };
    let level = highest_level(|level| direct_at(level).sum::<f64>() <= trees.source_left);

    let mut direct = vec![0.0; network.len()];
    for (&i, rate) in order.iter().zip(direct_at(level)) {
        direct[i] = rate;
        rates[i] += rate;
    }
    Flow { allocation: trees.allocation(direct, detail), rates }
}

/// The order in which the routing-based scheme nests the peers' chunks.
pub(crate) fn routing_order(network: &Network) -> Vec<usize> {
    fastest_first(&if network.is_abundant() { network.ceilings() } else { targets(network) })
}

/// The depth-2 trees: relay i sends `shares[i] * targets[j]` to peer j.
struct Trees {
    targets: Vec<f64>,
    top: f64,
    shares: Vec<f64>,
    /// What each peer receives through the trees: the paper's β, scaled by c.
    downloads: Vec<f64>,
    source_left: f64,
}

impl Trees {
    fn new(network: &Network) -> Self {
        let targets = targets(network);
        let top = targets.iter().copied().fold(0.0, f64::max);
        let total: f64 = targets.iter().sum();
        let mut shares: Vec<_> = (network.peers.iter().enumerate())
            .map(|(i, peer)| {
                // Subtracting a target that is most of the total would leave mostly rounding error.
                let others = if targets[i] > 0.75 * total {
                    targets[..i].iter().chain(&targets[i + 1..]).sum()
                } else {
                    total - targets[i]
                };
                if others > 0.0 { peer.uplink / others } else { 0.0 }
            })
            .collect();
        let alpha: f64 = shares.iter().sum();
        let mut downloads: Vec<_> = targets
            .iter()
            .zip(&shares)
            .map(|(target, share)| alpha * target + share * (top - target))
            .collect();

        // The paper's c: one factor that brings the source and every downlink within capacity.
        let loads = downloads.iter().copied().zip(network.ceilings()).chain([(alpha * top, network.source)]);
        let scale = loads.filter(|(load, _)| *load > 0.0).map(|(load, most)| most / load).fold(1.0, f64::min);
        shares.iter_mut().chain(&mut downloads).for_each(|value| *value *= scale);
        let source_left = (network.source - scale * alpha * top).max(0.0);
        Self { targets, top, shares, downloads, source_left }
    }

    fn allocation(&self, direct: Vec<f64>, detail: Detail) -> Allocation {
        let mut allocation = Allocation { from_source: direct, relays: Vec::new() };
        for (from, &share) in self.shares.iter().enumerate().filter(|(_, share)| **share > 0.0) {
            allocation.from_source[from] += share * self.top;
            if detail == Detail::Edges {
                let receivers =
                    self.targets.iter().enumerate().filter(|&(to, &target)| to != from && target > 0.0);
                allocation.relays.extend(receivers.map(|(to, target)| Relay {
                    from,
                    to,
                    rate: share * target,
                }));
            }
        }
        allocation
    }
}

/// The paper's r̃: water-filling that holds back the largest rate from the total.
fn targets(network: &Network) -> Vec<f64> {
    let vessels: Vec<_> =
        network.peers.iter().map(|peer| peer.weight.sqrt()).zip(network.ceilings()).collect();
    let weighted: Vec<_> = vessels.iter().filter(|(width, _)| *width > 0.0).collect();
    let capacity = network.capacity();
    let level = highest_level(|level| {
        let rates = weighted.iter().map(|(width, ceiling)| (width * level).min(*ceiling));
        let (sum, top) = rates.fold((0.0, 0.0), |(sum, top), rate| (sum + rate, rate.max(top)));
        sum + top <= capacity
    });
    vessels.iter().map(|(width, ceiling)| (width * level).min(*ceiling)).collect()
}
