//! What nodes and the coordinator say to each other.

use std::{net::SocketAddr, ops::Range, time::Duration};

pub use ratecast_proto::control::{
    Caps, Duty, Edge, Kind, MAX_ADDRESSES, MAX_NAME_LEN, MAX_REPLY_LEN, MAX_REQUEST_LEN, MAX_TRANSFERS,
    MAX_WEIGHT, Measure, Secret, Stage, Stay, Voucher,
};

use crate::{
    ContentId, NodeId, Software, TransferId,
    fleet::{Deletion, FleetTerms, HeldCopy, Listing, PastTransfer},
    status::{Status, TransferStatus},
    units::Rate,
};

/// The reason in a [`ToNode::End`] for a transfer that the coordinator has no trace of, as after a restart.
pub const UNKNOWN_TRANSFER: &str = "the coordinator no longer knows the transfer";

/// The first message to the coordinator. It answers with a [`Welcome`], or closes with the reason.
#[derive(Debug, Clone, PartialEq)]
pub struct Hello {
    /// From the ticket.
    pub secret: Secret,
    /// Who joins.
    pub profile: Profile,
}

/// The coordinator's answer to a node that it admits.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Welcome {
    /// The node's proof to other nodes that it belongs.
    pub voucher: Voucher,
    /// What the coordinator runs.
    pub software: Software,
}

/// How a node presents itself.
#[derive(Debug, Clone, PartialEq)]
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
    /// What it runs.
    pub software: Software,
}

/// A file or folder, as the coordinator knows it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Content {
    /// The hash of the manifest, or of the outline if it is packed.
    pub id: ContentId,
    /// The name that it arrives under.
    pub name: Vec<u8>,
    /// Bytes of file data.
    pub size: u64,
    /// Bytes of manifest, or an estimate of the bytes of log if it is packed.
    pub manifest_len: u32,
    /// Set if the swarm moves a pack instead of the files' own bytes. Only nodes with
    /// [`Features::PACKS`](crate::Features::PACKS) can take part then.
    pub packing: Option<Packing>,
}

impl Content {
    /// Tells this way of sending the content from the others that one transfer may have. It is 0 if it is plain.
    ///
    /// A transfer gets a new edition when its source restarts, and when it becomes plain for a released peer.
    pub fn edition(&self) -> u32 {
        self.packing.map_or(0, |Packing { key: [a, b, c, d, ..], .. }| u32::from_le_bytes([a, b, c, d]))
    }
}

/// How content is packed: as the chunks that some peer lacks, each once.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Packing {
    /// The key that signs the pack's log. It tells this pack from others of the same content.
    pub key: [u8; 32],
    /// The id that the content must turn out to have. It is set when a peer stands in for the sender, since the
    /// outline's id does not cover the files' data.
    pub expected: Option<ContentId>,
}

/// How a source wants its content distributed.
#[derive(Debug, Clone, PartialEq, Eq)]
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
    /// How many other contents the source offers along with this one. They make a *bundle*, whose transfers start
    /// and end together.
    pub siblings: u32,
    /// What it asks of the standing fleet.
    pub fleet: FleetTerms,
}

/// A message to the coordinator.
#[derive(Debug, Clone, PartialEq)]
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
    /// Peer: which chunks of packed content it lacks.
    Wants {
        /// The transfer.
        transfer: TransferId,
        /// The key of its [`Packing`].
        key: [u8; 32],
        /// The peer has now said of every chunk below this number whether it lacks it.
        answered: u32,
        /// The chunks that it lacks.
        chunks: Vec<Range<u32>>,
    },
    /// Source: it has read all of the packed content that it published. Sent again after every reconnection.
    Scanned {
        /// The id that it was published under.
        outline: ContentId,
        /// The id that covers its data too.
        content: ContentId,
    },
    /// Peer: every copy that it holds in a range of names. Sent after joining, and whenever that changes.
    Copies {
        /// The first name of the range.
        from: Vec<u8>,
        /// The first name past the range, if it has an end.
        until: Option<Vec<u8>>,
        /// The copies.
        copies: Vec<HeldCopy>,
    },
    /// Peer: it cannot do as [`ToNode::StandIn`] asks.
    CannotStandIn {
        /// The version that it was asked for.
        content: ContentId,
        /// Why not.
        reason: String,
    },
    /// Peer: the answer to [`ToNode::Delete`].
    Deleted {
        /// The copy's name.
        name: Vec<u8>,
        /// Why the copy is still there.
        error: Option<String>,
    },
    /// Operator: asks for [`ToNode::Listing`].
    List {
        /// A name or a glob, if not all names are meant.
        name: Option<String>,
    },
    /// Operator: asks for [`ToNode::History`].
    History {
        /// A name or a glob, if not all names are meant.
        name: Option<String>,
    },
    /// Operator: stops keeping a name. The answer is [`ToNode::Removed`].
    Remove {
        /// The name.
        name: String,
        /// Whether peers are to delete their copies.
        delete: bool,
    },
    /// Operator: drops known peers that are off. The answer is [`ToNode::Forgotten`].
    Forget {
        /// A glob on names, or an id.
        peer: String,
    },
    /// Operator: shuts one node out for good. The answer is [`ToNode::Revoked`].
    Revoke {
        /// Its name or id.
        peer: String,
    },
    /// Operator: replaces a ticket. The answer is [`ToNode::NewTicket`].
    RevokeTicket {
        /// Whether the publish ticket is meant, or the plain one.
        publish: bool,
    },
}

/// New settings for a peer. `None` leaves one as it is.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Change {
    /// The weight.
    pub weight: Option<f64>,
    /// The uplink cap, or `Some(None)` to lift it.
    pub up: Option<Option<Rate>>,
    /// The downlink cap, or `Some(None)` to lift it.
    pub down: Option<Option<Rate>>,
}

/// A node's whole state, so that a coordinator that has restarted needs no earlier report.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Report {
    /// What it has seen of its uplink.
    pub up: Measure,
    /// What it has seen of its downlink.
    pub down: Measure,
    /// Its part in each transfer.
    pub transfers: Vec<(TransferId, Progress)>,
}

/// A peer's part in one transfer.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Progress {
    /// How far it has come.
    pub stage: Stage,
    /// Bytes that it holds, as blocks or as symbols.
    pub held_bytes: u64,
    /// What it has received.
    pub tally: Tally,
    /// The measured bit/s of its busiest incoming edges. Sent less often than the rest.
    pub inflows: Option<Vec<(NodeId, u64)>>,
    /// The bytes that it has to receive in all, if that is not the content's size.
    pub needed_bytes: Option<u64>,
    /// From a source: the size of its pack.
    pub packed_bytes: Option<u64>,
    /// Whether it holds the whole pack.
    pub holds_pack: bool,
    /// Where it moved files of its own that were in the copy's way.
    pub set_aside: Option<String>,
    /// The [edition](Content::edition) that all this is about.
    pub edition: u32,
}

/// Counts of the symbols that a peer has received.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Tally {
    /// Bytes from the source.
    pub from_source_bytes: u64,
    /// Bytes from other peers.
    pub from_peers_bytes: u64,
    /// Repair symbols.
    pub repair_symbols: u64,
    /// Bytes that were not needed, or were thrown away with a corrupt block.
    pub wasted_bytes: u64,
    /// Bytes that it found on its own disk, and so did not fetch.
    pub reused_bytes: u64,
}

/// A message from the coordinator.
#[derive(Debug, Clone, PartialEq)]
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
    /// To a source: which chunks to pack.
    Pack {
        /// The transfer.
        transfer: TransferId,
        /// The key of its [`Packing`].
        key: [u8; 32],
        /// The chunks, in groups that the same peers lack.
        groups: Vec<Vec<Range<u32>>>,
    },
    /// To a peer that stays for one `send`: that `send` is a bundle.
    Bundle {
        /// Its open transfers. The peer takes part in them all.
        transfers: Vec<TransferId>,
        /// How many it began with.
        paths: u32,
    },
    /// To a source: some peers cannot take its content packed.
    NeedsPlain {
        /// The content.
        content: ContentId,
        /// The names of those peers.
        peers: Vec<String>,
    },
    /// To a source: something that its user should know.
    Remark {
        /// A sentence, in which names are escaped.
        text: String,
    },
    /// The nodes whose vouchers are void, in place of any earlier list. No link with them is kept or opened.
    Barred {
        /// The nodes.
        nodes: Vec<NodeId>,
    },
    /// To a peer: publish your copy of this version, with [`FleetTerms::catch_up`].
    StandIn {
        /// The copy's name.
        name: Vec<u8>,
        /// The version.
        content: ContentId,
    },
    /// To a peer: delete this copy, if nobody has changed it and you may replace it.
    Delete {
        /// The copy's name.
        name: Vec<u8>,
    },
    /// The answer to [`ToCoordinator::List`].
    Listing {
        /// What has been sent, and who holds what.
        listing: Listing,
    },
    /// The answer to [`ToCoordinator::History`].
    History {
        /// The transfers, oldest first.
        transfers: Vec<PastTransfer>,
    },
    /// The answer to [`ToCoordinator::Remove`].
    Removed {
        /// What became of each copy that was to be deleted.
        copies: Vec<Deletion>,
    },
    /// The answer to [`ToCoordinator::Forget`].
    Forgotten {
        /// The peers' labels.
        peers: Vec<String>,
    },
    /// The answer to [`ToCoordinator::Revoke`].
    Revoked {
        /// The node's label.
        name: String,
        /// Its id.
        node: NodeId,
        /// The names of the connected nodes that do not understand [`ToNode::Barred`].
        unaware: Vec<String>,
    },
    /// The answer to [`ToCoordinator::RevokeTicket`].
    NewTicket {
        /// The new ticket's secret.
        secret: Secret,
        /// The addresses that the coordinator puts into tickets.
        addresses: Vec<String>,
        /// The names of the connected nodes that do not understand [`ToNode::Barred`].
        unaware: Vec<String>,
    },
}

/// One node's share of an epoch's allocation.
#[derive(Debug, Clone, PartialEq)]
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

impl Plan {
    /// What frames call the transfer. Each edition has its own blocks, so their frames must never mix.
    pub fn channel(&self) -> TransferId {
        TransferId(self.transfer.0 ^ self.content.edition())
    }
}
