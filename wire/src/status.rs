//! The swarm as the coordinator sees it. Rates are in bit/s. Names are users' text and are not escaped.
//!
//! The serde form of these types is the JSON of `status --json` and `/api/status`, so a field is never renamed or
//! removed. Their bytes on the wire are laid out apart from that, in `layout.rs`. A field that a coordinator is too
//! old to send has its default value.

pub use ratecast_proto::status::{
    Bottleneck, BottleneckKind, EdgeStatus, EpochStatus, LinkStatus, PeerState, TransferState,
};
use serde::{Deserialize, Serialize};

use crate::fleet::{KnownPeer, Spread};

/// Every node and transfer.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Status {
    /// The peers and sources that are connected.
    pub nodes: Vec<NodeStatus>,
    /// The open transfers, then the latest few that have ended.
    pub transfers: Vec<TransferStatus>,
    /// The coordinator's release of ratecast.
    pub version: Option<String>,
    /// The known peers that are off.
    #[serde(default)]
    pub absent: Vec<KnownPeer>,
    /// How far each name that has been sent has spread.
    #[serde(default)]
    pub items: Vec<Spread>,
}

/// A connected node.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct NodeStatus {
    /// Its id, in hexadecimal.
    pub id: String,
    /// Its label.
    pub name: String,
    /// Whether it publishes. Otherwise it is a peer.
    pub source: bool,
    /// The address that the coordinator sees.
    pub address: String,
    /// Its weight. 0 for helpers and sources.
    pub weight: f64,
    /// Its uplink.
    pub up: LinkStatus,
    /// Its downlink.
    pub down: LinkStatus,
    /// Whether it sent corrupt symbols, and so does not relay for now.
    pub corrupt: bool,
    /// Its release of ratecast.
    pub version: Option<String>,
}

/// A transfer.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct TransferStatus {
    /// Its id, in hexadecimal.
    pub id: String,
    /// The name that it arrives under, escaped if it is not printable UTF-8.
    pub name: String,
    /// Bytes of file data.
    pub bytes: u64,
    /// The allocation policy.
    pub policy: String,
    /// Where it stands.
    pub state: TransferState,
    /// Why it failed.
    pub error: Option<String>,
    /// The id of its source, while that is connected.
    pub source: Option<String>,
    /// How many more peers must join before it starts.
    pub waiting_for: u32,
    /// Time since it started.
    pub seconds: f64,
    /// The weighted mean download time of the peers that have a copy.
    pub weighted_mean_seconds: Option<f64>,
    /// That mean in the fluid model, at the capacities now known.
    pub planned_seconds: Option<f64>,
    /// A lower bound on that mean.
    pub bound_seconds: Option<f64>,
    /// The number of allocations so far.
    pub epochs: u32,
    /// What limits it now.
    pub bottleneck: Option<Bottleneck>,
    /// Everyone who takes part, or has.
    pub peers: Vec<PeerStatus>,
    /// The present allocation. Left empty in what a source is sent.
    pub edges: Vec<EdgeStatus>,
    /// The latest epochs. Left empty in what a source is sent.
    pub history: Vec<EpochStatus>,
    /// The size of its pack, if it has one.
    pub packed_bytes: Option<u64>,
    /// While it waits to start: the names of the peers that have joined for it.
    #[serde(default)]
    pub joined: Vec<String>,
    /// The names and globs that its source asked for, and that no peer has matched.
    #[serde(default)]
    pub unmatched: Vec<String>,
    /// Once it has ended: the known peers that it was meant for, and that were off and got no copy.
    #[serde(default)]
    pub absent: Vec<KnownPeer>,
}

/// A peer's part in a transfer.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PeerStatus {
    /// Its id, in hexadecimal.
    pub id: String,
    /// Its label.
    pub name: String,
    /// Its weight in this transfer. 0 if it is not waited for.
    pub weight: f64,
    /// Where it stands.
    pub state: PeerState,
    /// Why it failed.
    pub error: Option<String>,
    /// Bytes that it holds.
    pub held_bytes: u64,
    /// How fast that grows.
    pub rate: u64,
    /// Its download rate in the present allocation.
    pub planned_rate: u64,
    /// Its download time, from the transfer's start or its own joining.
    pub seconds: Option<f64>,
    /// That time in the fluid model.
    pub planned_seconds: Option<f64>,
    /// The time from now until it should have its copy.
    pub eta_seconds: Option<f64>,
    /// Bytes received from the source.
    pub from_source_bytes: u64,
    /// Bytes received from other peers.
    pub from_peers_bytes: u64,
    /// Repair symbols received.
    pub repair_symbols: u64,
    /// Bytes received and not needed.
    pub wasted_bytes: u64,
    /// Whether it has been kept from relaying during this transfer, for sending corrupt symbols.
    pub corrupt: bool,
    /// The address that the coordinator last saw.
    pub address: Option<String>,
    /// The bytes that it has to receive in all, if that is not the content's size.
    pub needed_bytes: Option<u64>,
    /// Bytes that it found on its own disk, and so did not fetch.
    #[serde(default)]
    pub reused_bytes: u64,
    /// Where it moved files of its own that were in the copy's way.
    pub set_aside: Option<String>,
}
