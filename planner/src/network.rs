//! The static problem that every scheme solves, and its answer.

use crate::fill::{Vessel, pour};
use crate::{Allocation, Peer};

/// Numbers that differ by less than this fraction differ only by rounding.
pub(crate) const ROUNDING: f64 = 1e-9;

/// A source and the peers that take part in one epoch.
#[derive(Debug, Clone)]
pub(crate) struct Network {
    pub(crate) source: f64,
    pub(crate) peers: Vec<Peer>,
}

impl Network {
    pub(crate) fn len(&self) -> usize {
        self.peers.len()
    }

    pub(crate) fn peer_uplink(&self) -> f64 {
        self.peers.iter().map(|peer| peer.uplink).sum()
    }

    /// The sum of all uplinks, which the download rates cannot add up to more than.
    pub(crate) fn capacity(&self) -> f64 {
        self.source + self.peer_uplink()
    }

    /// The most that each peer can receive: the paper's D̃.
    pub(crate) fn ceilings(&self) -> Vec<f64> {
        self.peers.iter().map(|peer| peer.downlink.min(self.source)).collect()
    }

    /// Whether the uplinks can fill every downlink at once (Corollary 1).
    pub(crate) fn is_abundant(&self) -> bool {
        self.capacity() * (1.0 + ROUNDING) >= self.ceilings().iter().sum()
    }

    pub(crate) fn map_peers(&self, change: impl Fn(usize, Peer) -> Peer) -> Self {
        let peers = self.peers.iter().enumerate().map(|(i, &peer)| change(i, peer));
        Self { source: self.source, peers: peers.collect() }
    }

    /// The network as the paper sees it.
    pub(crate) fn clipped(&self) -> Self {
        self.map_peers(|_, peer| Peer { uplink: clipped_uplink(&peer), ..peer })
    }

    /// The rates above `floor` and below the ceilings that minimise Σ weight / rate, for `budget` more in all.
    pub(crate) fn water_fill(&self, floor: &[f64], budget: f64) -> Vec<f64> {
        let vessels: Vec<_> = (self.peers.iter().zip(floor).zip(self.ceilings()))
            .map(|((peer, &low), high)| Vessel { width: peer.weight.sqrt(), low, high })
            .collect();
        pour(&vessels, budget).iter().zip(floor).map(|(extra, low)| low + extra).collect()
    }

    /// The rates of the static lower bound.
    pub(crate) fn ideal_rates(&self) -> Vec<f64> {
        self.water_fill(&vec![0.0; self.len()], self.capacity())
    }

    /// Σ weight / rate over the peers that can be reached at all.
    pub(crate) fn cost(&self, rates: &[f64]) -> f64 {
        let counted = |peer: &Peer| peer.weight > 0.0 && peer.downlink.min(self.source) > 0.0;
        self.peers
            .iter()
            .zip(rates)
            .filter(|(peer, _)| counted(peer))
            .map(|(peer, rate)| peer.weight / rate)
            .sum()
    }
}

/// The paper uses no more of an uplink than the peer's downlink.
pub(crate) fn clipped_uplink(peer: &Peer) -> f64 {
    peer.uplink.min(peer.downlink)
}

/// How much of an answer is wanted. Listing edges takes quadratic time, and a simulation needs none.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Detail {
    Rates,
    Edges,
}

/// A scheme's answer.
#[derive(Debug, Clone)]
pub(crate) struct Flow {
    /// The rate at which each peer gets data that it keeps.
    pub(crate) rates: Vec<f64>,
    /// Complete only with [`Detail::Edges`].
    pub(crate) allocation: Allocation,
}
