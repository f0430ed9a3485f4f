//! The swarm as the coordinator sees it. These types are also the JSON of `status --json` and `/api/status`,
//! so a field is never renamed or removed. Rates are in bit/s. Names are users' text and are not escaped.

use serde::{Deserialize, Serialize};

/// Every node and transfer.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Status {
    /// The peers and sources that are connected.
    pub nodes: Vec<NodeStatus>,
    /// The open transfers, then the latest few that have ended.
    pub transfers: Vec<TransferStatus>,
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
    /// Whether it sent corrupt symbols, and so no longer relays.
    pub corrupt: bool,
}

/// One direction of a node's link.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct LinkStatus {
    /// The declared cap.
    pub cap: Option<u64>,
    /// The capacity that plans assume, if it is declared or measured.
    pub capacity: Option<u64>,
    /// The present throughput.
    pub rate: u64,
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
}

/// Where a transfer stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TransferState {
    /// Too few peers have joined.
    Waiting,
    /// Some peer is still waited for.
    Running,
    /// No peer is waited for, and it stays open for late joiners.
    Serving,
    /// It has ended, and every peer that was waited for has a copy.
    Done,
    /// It has ended otherwise.
    Failed,
}

impl TransferState {
    /// Whether the transfer is over.
    pub fn has_ended(self) -> bool {
        matches!(self, Self::Done | Self::Failed)
    }
}

/// What limits a transfer.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bottleneck {
    /// The kind of limit.
    pub kind: BottleneckKind,
    /// The peer whose downlink it is.
    pub peer: Option<String>,
}

/// A kind of limit.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum BottleneckKind {
    /// Nothing can spread faster than the source, with the finished peers, sends it.
    SourceUplink,
    /// Every uplink is in use.
    SumOfUplinks,
    /// One peer can take no more.
    Downlink,
    /// The source is gone, and no peer has everything.
    NoSource,
}

impl std::fmt::Display for Bottleneck {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.kind {
            BottleneckKind::SourceUplink => f.write_str("the source's uplink"),
            BottleneckKind::SumOfUplinks => f.write_str("the sum of all uplinks"),
            BottleneckKind::NoSource => f.write_str("the source is gone"),
            BottleneckKind::Downlink => {
                write!(
                    f,
                    "the downlink of {}",
                    crate::text::printable(self.peer.as_deref().unwrap_or("a peer"))
                )
            }
        }
    }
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
    /// Whether it sent corrupt symbols, and so no longer relays.
    pub corrupt: bool,
}

/// Where a peer stands in a transfer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PeerState {
    /// Fetching the manifest, or checking what is on disk.
    Preparing,
    /// Fetching symbols.
    Receiving,
    /// Relaying for others, and not waited for.
    Helping,
    /// Publishing its copy, or running its hook.
    Finishing,
    /// It has its copy.
    Done,
    /// It has lost touch with the coordinator, and is still waited for.
    Vanished,
    /// It has no copy, or its hook failed.
    Failed,
}

impl PeerState {
    /// The word for this state, as in JSON.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Preparing => "preparing",
            Self::Receiving => "receiving",
            Self::Helping => "helping",
            Self::Finishing => "finishing",
            Self::Done => "done",
            Self::Vanished => "vanished",
            Self::Failed => "failed",
        }
    }
}

/// An edge of the present allocation.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct EdgeStatus {
    /// The sender's id.
    pub from: String,
    /// The receiver's id.
    pub to: String,
    /// The planned rate.
    pub planned: u64,
    /// The rate of symbols that the receiver last reported, if this is one of its busiest edges.
    pub measured: Option<u64>,
}

/// An allocation that a transfer has had.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct EpochStatus {
    /// Its number, from 1.
    pub epoch: u32,
    /// When it began, from the transfer's start.
    pub seconds: f64,
    /// What brought it about.
    pub cause: String,
}
