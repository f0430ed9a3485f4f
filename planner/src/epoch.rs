//! One epoch's problem, and the finishing touches that make its allocation fit for real links.

use crate::network::{Detail, Flow, Network};
use crate::schemes::Scheme;
use crate::schemes::greedy::{self, Goal};
use crate::{Allocation, Peer, Relay};

/// Up to this many peers, a connection between every pair costs too little to give up any rate for.
const SMALL_SWARM: usize = 32;
/// The share of the total rate that a limit on fan-out may take from the peers it was meant for. With fewer
/// receivers a relay needs more first-hand symbols, so most of that share goes to relays, which keep it.
const FAN_OUT_DIVERSION: f64 = 0.02;
/// The share that the limit may cost outright, or divert to peers without weight.
const FAN_OUT_LOSS: f64 = 0.005;
/// Halvings in the search for the lowest even load on the relays, which leave it within 3%.
const SPREAD_STEPS: usize = 5;

/// What an allocation is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// Real links. Rates may differ a little from the model's, for fewer edges or a more even load.
    Live,
    /// A forecast, whose rates the edges must match.
    Model,
}

/// A scheme, applied to some of a snapshot's peers.
#[derive(Debug, Clone)]
pub(crate) struct Epoch {
    /// The peers in the snapshot.
    pub(crate) peers: usize,
    /// The snapshot's index for each peer of the network.
    pub(crate) members: Vec<usize>,
    pub(crate) network: Network,
    pub(crate) scheme: Scheme,
}

impl Epoch {
    /// The rate at which each of the snapshot's peers gains data.
    pub(crate) fn rates(&self) -> Vec<f64> {
        self.scatter(&self.scheme.solve(&self.network, Detail::Rates).rates)
    }

    /// The edges, indexed like the snapshot.
    pub(crate) fn allocation(&self, purpose: Purpose) -> Allocation {
        let rates = self.scheme.solve(&self.network, Detail::Rates).rates;
        let network = self.spread(&rates, purpose);
        let sparse = if purpose == Purpose::Live { self.sparse(&network, &rates) } else { None };
        let Flow { rates, allocation } = sparse.unwrap_or_else(|| self.scheme.solve(&network, Detail::Edges));

        let Allocation { from_source, mut relays } = allocation;
        // Rounding leaves edges that would cost a connection and carry nothing.
        relays.retain(|relay| relay.rate > 1e-10 * rates[relay.to]);
        for Relay { from, to, .. } in &mut relays {
            (*from, *to) = (self.members[*from], self.members[*to]);
        }
        Allocation { from_source: self.scatter(&from_source), relays }
    }

    fn scatter(&self, values: &[f64]) -> Vec<f64> {
        let mut all = vec![0.0; self.peers];
        self.members.iter().zip(values).for_each(|(&i, &value)| all[i] = value);
        all
    }

    /// The network with every peer's uplink cut by one factor, as far as still gives `rates`.
    ///
    /// Schemes use up one relay before they turn to the next. On this network they load all relays alike,
    /// which leaves each uplink room for acknowledgements.
    fn spread(&self, rates: &[f64], purpose: Purpose) -> Network {
        // The greedy method gives a helper just what it relays, so its rate must follow its load.
        let free_helpers =
            purpose == Purpose::Live && matches!(self.scheme, Scheme::Weighted | Scheme::Priority(_));
        let cut = |load: f64| self.network.map_peers(|_, peer| Peer { uplink: peer.uplink * load, ..peer });
        let suffices = |load: f64| {
            let cut_rates = self.scheme.solve(&cut(load), Detail::Rates).rates;
            cut_rates.iter().zip(rates).zip(&self.network.peers).all(|((cut_rate, rate), peer)| {
                (free_helpers && peer.weight == 0.0) || (cut_rate - rate).abs() <= 1e-8 * rate
            })
        };
        let relayed = (rates.iter().sum::<f64>() - self.network.source).max(0.0);
        let uplink = self.network.peer_uplink();
        if relayed >= 0.999 * uplink || matches!(self.scheme, Scheme::Solved(_)) {
            return self.network.clone();
        }
        let (mut low, mut high) = (relayed / uplink, 1.0);
        if suffices(low) {
            return cut(low);
        }
        for _ in 0..SPREAD_STEPS {
            let middle = f64::midpoint(low, high);
            if suffices(middle) { high = middle } else { low = middle }
        }
        cut(high)
    }

    /// A flow with few edges and nearly the same `rates`, if there is one.
    fn sparse(&self, network: &Network, rates: &[f64]) -> Option<Flow> {
        let coded = matches!(self.scheme, Scheme::Rateless | Scheme::Weighted | Scheme::Priority(_));
        if !coded || network.len() <= SMALL_SWARM || network.source == 0.0 {
            return None;
        }
        // Relays can use their uplinks only if each first-hand symbol may be copied this often.
        let copies = network.peer_uplink() / network.source;
        let least = ((2.0 * copies).ceil() as usize).saturating_add(2);
        let total: f64 = rates.iter().sum();
        let top = rates.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
        let mut limits = [1, 2, 4, 8]
            .into_iter()
            .map(|factor| least.saturating_mul(factor))
            .filter(|&limit| limit < network.len() / 2);
        limits.find_map(|limit| {
            // These weights and downlinks make the rates themselves the greedy method's targets.
            let shaped = network.map_peers(|i, peer| Peer {
                downlink: peer.downlink.min(rates[i].max(peer.uplink / limit as f64)),
                weight: (rates[i] / top).powi(2),
                ..peer
            });
            let flow = greedy::solve(&shaped, Goal::Weighted, Some(limit), Detail::Edges);
            let pairs = || rates.iter().zip(&flow.rates);
            let diverted: f64 = pairs().map(|(rate, sparse)| (rate - sparse).max(0.0)).sum();
            let kept = |(i, (rate, sparse)): (usize, (&f64, &f64))| {
                if network.peers[i].weight == 0.0 { rate.min(*sparse) } else { *sparse }
            };
            let lost = total - pairs().enumerate().map(kept).sum::<f64>();
            let nobody_starves = pairs().all(|(rate, sparse)| *sparse >= 0.9 * rate);
            (diverted <= FAN_OUT_DIVERSION * total && lost <= FAN_OUT_LOSS * total && nobody_starves)
                .then_some(flow)
        })
    }
}
