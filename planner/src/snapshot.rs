//! The planner's input: a transfer at one instant.

use crate::{PlanError, Policy};

/// A receiver's links, in bit/s, and how much its finish time matters.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Peer {
    /// What it can send. Finite.
    pub uplink: f64,
    /// What it can receive, or `f64::INFINITY`.
    pub downlink: f64,
    /// Its share in the weighted mean time. Zero makes a helper, which relays and is not waited for.
    pub weight: f64,
}

/// A peer part of the way through a transfer.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct LivePeer {
    /// Names the peer from one snapshot to the next.
    pub id: u64,
    /// Its links and weight.
    pub peer: Peer,
    /// The fraction of the file that it lacks. Zero once it has finished.
    pub remaining: f64,
    /// Whether it leaves as it finishes. From then on its uplink is not counted on.
    pub leaves: bool,
}

impl LivePeer {
    pub(crate) fn is_finished(&self) -> bool {
        self.remaining == 0.0
    }

    pub(crate) fn is_gone(&self) -> bool {
        self.is_finished() && self.leaves
    }

    pub(crate) fn is_awaited(&self) -> bool {
        !self.is_finished() && self.peer.weight > 0.0
    }
}

/// A transfer at one instant.
#[derive(Debug, Clone, PartialEq)]
pub struct Snapshot {
    /// What the source can send, in bit/s. Finite, and zero if the source is gone.
    pub source_uplink: f64,
    /// The size of the file.
    pub bits: f64,
    /// The receivers. Results are indexed like this list.
    pub peers: Vec<LivePeer>,
}

/// Inputs stay within this factor of 1, so that no product or quotient of a few of them leaves `f64`.
const RANGE: f64 = 1e30;

impl Snapshot {
    /// The start of a transfer to peers that stay. Each peer's id is its index.
    pub fn at_start(source_uplink: f64, bits: f64, peers: impl IntoIterator<Item = Peer>) -> Self {
        let peers = (0..).zip(peers).map(|(id, peer)| LivePeer { id, peer, remaining: 1.0, leaves: false });
        Self { source_uplink, bits, peers: peers.collect() }
    }

    /// A copy that `policy` can work on: every number in range, and the largest weight 1.
    pub(crate) fn checked(&self, policy: Policy) -> Result<Self, PlanError> {
        if let Some(limit) = policy.max_peers().filter(|&limit| self.peers.len() > limit) {
            return Err(PlanError::TooManyPeers { policy, limit, peers: self.peers.len() });
        }
        let source_uplink = in_range(self.source_uplink, RANGE, || "the source's uplink".into())?;
        let bits = in_range(self.bits, RANGE, || "the size".into())?;
        let heaviest = self.peers.iter().map(|live| live.peer.weight).fold(0.0, f64::max);
        let peers = self.peers.iter().map(|live| {
            let field =
                |name, value, most| in_range(value, most, || format!("the {name} of peer {}", live.id));
            field("weight", live.peer.weight, f64::MAX)?;
            let peer = Peer {
                uplink: field("uplink", live.peer.uplink, RANGE)?,
                downlink: field("downlink", live.peer.downlink, f64::INFINITY)?,
                weight: if live.peer.weight > 0.0 {
                    (live.peer.weight / heaviest).max(1.0 / RANGE)
                } else {
                    0.0
                },
            };
            // Progress is an estimate, which may overshoot at either end.
            let remaining = field("remaining fraction", live.remaining.clamp(0.0, 1.0), 1.0)?;
            Ok(LivePeer { peer, remaining: if bits > 0.0 { remaining } else { 0.0 }, ..*live })
        });
        Ok(Self { source_uplink, bits, peers: peers.collect::<Result<_, _>>()? })
    }

    /// The indices of the peers that pass a test.
    pub(crate) fn indices(&self, keep: impl Fn(&LivePeer) -> bool) -> Vec<usize> {
        (0..self.peers.len()).filter(|&i| keep(&self.peers[i])).collect()
    }

    /// The source's uplink together with `uplink` of each finished peer that stays.
    pub(crate) fn pooled_uplink(&self, uplink: impl Fn(&Peer) -> f64) -> f64 {
        let holders = self.peers.iter().filter(|live| live.is_finished() && !live.leaves);
        self.source_uplink + holders.map(|live| uplink(&live.peer)).sum::<f64>()
    }

    /// Divides a weighted sum of times by the sum of the weights.
    pub(crate) fn mean(&self, weighted_sum: f64) -> f64 {
        let weight: f64 = self.peers.iter().map(|live| live.peer.weight).sum();
        if weighted_sum > 0.0 { weighted_sum / weight } else { 0.0 }
    }
}

pub(crate) fn in_range(value: f64, most: f64, what: impl Fn() -> String) -> Result<f64, PlanError> {
    if !(0.0..=most).contains(&value) {
        return Err(PlanError::OutOfRange { what: what(), value });
    }
    Ok(if value < 1.0 / RANGE { 0.0 } else { value })
}
