//! What nodes and the coordinator say to each other.

use std::{net::SocketAddr, time::Duration};

use serde::{Deserialize, Serialize};

use crate::{
    ContentId, NodeId, TransferId,
    status::{Status, TransferStatus},
    units::Rate,
};

/// The version of everything on the wire. It comes first on every connection.
pub const PROTOCOL_VERSION: u16 = 1;
/// The longest message to the coordinator.
pub const MAX_REQUEST_LEN: usize = 1 << 16;
/// The longest message from the coordinator.
pub const MAX_REPLY_LEN: usize = 16 << 20;
/// The most bytes in a node's name.
pub const MAX_NAME_LEN: usize = 255;
/// The most addresses that a node or a ticket may list.
pub const MAX_ADDRESSES: usize = 16;
/// The most transfers at once.
pub const MAX_TRANSFERS: usize = 64;
/// The greatest weight.
pub const MAX_WEIGHT: f64 = 1e9;

/// The coordinator's signature on a node's public key.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Voucher(pub [[u8; 32]; 2]);

/// The secret of one role.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Secret(pub [u8; 16]);

impl std::fmt::Debug for Secret {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// Limits on a node's links, in bytes on the wire. `None` is no cap.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Caps {
    /// The uplink.
    pub up: Option<Rate>,
    /// The downlink.
    pub down: Option<Rate>,
}

/// The first message to the coordinator. It answers with a [`Voucher`], or closes with the reason.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Hello {
    /// From the ticket.
    pub secret: Secret,
    /// Who joins.
    pub profile: Profile,
}

/// How a node presents itself.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    /// A label for people.
    pub name: String,
    /// What it came to do.
    pub kind: Kind,
    /// Its declared caps.
    pub caps: Caps,
    /// Where others may dial it.
    pub addresses: Vec<SocketAddr>,
    /// Whether the user named those addresses, so that they come before the one the coordinator sees.
    pub advertised: bool,
    /// Differs each time its process starts.
    pub incarnation: u64,
}

/// What a node came to do. All but a peer need a publish ticket.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Kind {
    /// Receives and relays.
    Peer {
        /// How much its download time counts. 0 makes a helper.
        weight: f64,
        /// How long it stays.
        stay: Stay,
    },
    /// Publishes.
    Source,
    /// Asks and steers.
    Operator,
}

/// How long a peer stays.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stay {
    /// For every transfer.
    Always,
    /// For one transfer, until the other peers have it too.
    UntilAllDone,
    /// For one transfer, until it has its own copy.
    UntilOwnDone,
}

/// A file or folder, as the coordinator knows it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Content {
    /// The hash of the manifest.
    pub id: ContentId,
    /// The name that it arrives under.
    pub name: Vec<u8>,
    /// Bytes of file data.
    pub size: u64,
    /// Bytes of manifest.
    pub manifest_len: u32,
}

/// How a source wants its content distributed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    /// The name of the allocation policy.
    pub policy: String,
    /// The transfer starts once this many peers have joined.
    pub wait_for: u32,
    /// Globs on the names of the peers that get a copy. Empty means all.
    pub to: Vec<String>,
    /// Whether the transfer stays open for late joiners while its source is there.
    pub standing: bool,
    /// How long a peer that has vanished, or that no data reaches, is waited for.
    pub patience: Duration,
}

/// A message to the coordinator.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum ToCoordinator {
    /// Source: distribute this. Sent again after every reconnection.
    Publish(Content, Terms),
    /// Source: stop distributing this, for this reason.
    Withdraw(ContentId, String),
    /// How the node's links and transfers are doing.
    Report(Report),
    /// Neither side's attempts to open a link to this node have worked.
    Unreachable(NodeId),
    /// A link to a node that was unreachable is open.
    Reachable(NodeId),
    /// This node sent a corrupt symbol.
    Corrupt(NodeId),
    /// Operator: asks for [`ToNode::Status`].
    Status,
    /// Operator: changes the peers that `peer` matches, by glob or id.
    Set {
        /// A glob on names, or an id.
        peer: String,
        /// What to change.
        change: Change,
    },
    /// Operator: stops the transfer with this name or id, or the only one.
    Cancel(Option<String>),
}

/// New settings for a peer. `None` leaves one as it is.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Change {
    /// The weight.
    pub weight: Option<f64>,
    /// The uplink cap, or `Some(None)` to lift it.
    pub up: Option<Option<Rate>>,
    /// The downlink cap, or `Some(None)` to lift it.
    pub down: Option<Option<Rate>>,
}

/// A node's whole state, so that a coordinator that has restarted needs no earlier report.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Report {
    /// What it has seen of its uplink.
    pub up: Measure,
    /// What it has seen of its downlink.
    pub down: Measure,
    /// Its part in each transfer.
    pub transfers: Vec<(TransferId, Progress)>,
}

/// What a node has seen of one direction of its link, in bit/s on the wire.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Measure {
    /// The present throughput.
    pub rate: u64,
    /// The capacity, if the link has ever been full.
    pub capacity: Option<u64>,
}

/// A peer's part in one transfer.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Progress {
    /// How far it has come.
    pub stage: Stage,
    /// Bytes that it holds, as blocks or as symbols.
    pub held_bytes: u64,
    /// What it has received.
    pub tally: Tally,
    /// The measured bit/s of its busiest incoming edges. Sent less often than the rest.
    pub inflows: Option<Vec<(NodeId, u64)>>,
}

/// How far a peer has come with a transfer.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    /// Fetching the manifest, or checking what is on disk.
    #[default]
    Preparing,
    /// Fetching symbols.
    Receiving,
    /// It holds every block, and the copy has no final name yet.
    Holding,
    /// The copy has its final name, and the completion hook runs.
    Delivered,
    /// Nothing is left to do.
    Done,
    /// The copy has its final name, but the completion hook failed.
    HookFailed(String),
    /// It has given up.
    Failed(String),
}

/// Counts of the symbols that a peer has received.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    /// Bytes from the source.
    pub from_source_bytes: u64,
    /// Bytes from other peers.
    pub from_peers_bytes: u64,
    /// Repair symbols.
    pub repair_symbols: u64,
    /// Bytes that were not needed, or were thrown away with a corrupt block.
    pub wasted_bytes: u64,
}

/// A message from the coordinator.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum ToNode {
    /// Where to dial nodes that a coming plan names.
    Contacts(Vec<(NodeId, Vec<SocketAddr>)>),
    /// The node's part in a transfer from now on.
    Plan(Box<Plan>),
    /// The node's part in a transfer is over. The text says why, unless all went well.
    End(TransferId, Option<String>),
    /// New caps.
    Caps(Caps),
    /// To a source: how the transfer of this content is going.
    Progress(ContentId, Box<TransferStatus>),
    /// To a source: its content will not be distributed, for this reason.
    Declined(ContentId, String),
    /// The answer to [`ToCoordinator::Status`].
    Status(Box<Status>),
    /// The answer to a change or a cancellation: the names of what it touched, or why nothing was done.
    Answer(Result<Vec<String>, String>),
}

/// One node's share of an epoch's allocation.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    /// The transfer.
    pub transfer: TransferId,
    /// What it carries.
    pub content: Content,
    /// Grows with every allocation. A plan from an earlier epoch is ignored.
    pub epoch: u32,
    /// The node that published the content, if it is there.
    pub source: Option<NodeId>,
    /// What the node is to get out of it.
    pub duty: Duty,
    /// Whether repair symbols are ruled out.
    pub source_symbols_only: bool,
    /// An edge moves its symbols in batches of about this long. Zero means that the rates are guesses.
    pub quantum: Duration,
    /// The node's own edges.
    pub edges: Vec<Edge>,
    /// Whom to ask for the manifest, and for symbols if the edges bring none, in order of preference.
    pub fallbacks: Vec<NodeId>,
}

/// What a node is to get out of a transfer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Duty {
    /// It fetches all it can, and keeps a copy.
    Receive,
    /// It fetches only what it relays, and keeps a copy if that comes to be everything.
    Help,
    /// It fetches only what it relays, and never keeps a copy.
    RelayOnly,
}

/// The planned rates to and from one neighbour, in kbit/s.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Edge {
    /// The neighbour.
    pub node: NodeId,
    /// From the neighbour.
    pub in_kbits: u32,
    /// To the neighbour.
    pub out_kbits: u32,
    /// The part that this makes up of all that the neighbour is to receive, in 255ths.
    pub out_share: u8,
}
