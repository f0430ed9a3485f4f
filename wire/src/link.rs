//! What two nodes say on the link between them. `docs/protocol.md` tells how the messages fit together.

use std::ops::Range;

use bytes::Bytes;
pub use ratecast_proto::link::{MAX_MESSAGES_LEN, MAX_PAYLOAD, Provenance, Stamp};

use crate::{Software, TransferId, control::Voucher, symbols::Run};

/// The first thing that each side of a link sends.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Greeting {
    /// The coordinator's word that the sender's key belongs to the swarm.
    pub voucher: Voucher,
    /// Differs each time the sender's process starts.
    pub incarnation: u64,
    /// What the sender runs.
    pub software: Software,
}

/// Messages about one transfer, sent together.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Frame {
    /// Timing, from which both sides learn where packets queue.
    pub stamp: Stamp,
    /// The transfer that the messages are about, by its [channel](crate::control::Plan::channel).
    pub transfer: TransferId,
    /// The messages. At most one has a payload.
    pub messages: Vec<Message>,
    /// The bytes of a [`Message::Symbols`] or [`Message::Manifest`]. They follow the encoded frame.
    pub payload: Bytes,
}

/// A message between a receiver and a sender. One link carries both relations, in both directions.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Message {
    /// Receiver: starts an edge, or starts it afresh.
    Subscribe,
    /// Receiver: ends the edge.
    Unsubscribe,
    /// Receiver: in each of these blocks, this many symbols are neither held, requested nor offered.
    Lacks(Range<u32>, u16),
    /// Receiver: send these symbols, which were offered.
    Take(Run),
    /// Receiver: this many offered symbols will not be taken.
    Decline(u32),
    /// Receiver: mint and send exactly these symbols.
    Request(Run),

    /// Receiver, to the source: send source symbols that nobody has been sent.
    RequestFresh {
        /// The blocks that will do.
        blocks: Range<u32>,
        /// The most symbols to send.
        count: u32,
    },
    /// Receiver: it has requested all that it needs, so its last requests should not wait for others'.
    Finishing,
    /// Receiver: refuse every request that is still queued.
    Cancel,
    /// Receiver: a symbol that the sender relayed from this run was corrupt.
    Tainted(Run),
    /// Receiver: send this part of the manifest, or of a pack's log, as soon as it is there.
    RequestManifest(Range<u32>),

    /// Sender: it now knows a transfer that the receiver asked about too early.
    Ready,
    /// Sender: the edge is open.
    Accepted,
    /// Sender: it has left the transfer.
    Gone,
    /// Sender: it holds these blocks, verified, and can mint any symbol of them.
    Has(Range<u32>),
    /// Sender: it can no longer read this block.
    Lost(u32),
    /// Sender: it holds these first-hand symbols of a block that it has not decoded.
    Offer(Run),
    /// Sender: the answer to the oldest [`Message::RequestFresh`]. The symbols follow.
    Granted {
        /// What will be sent, if any fresh symbols were left in the blocks.
        run: Option<Run>,
        /// No block from the first one asked for up to this one has fresh symbols left.
        next_fresh: u32,
    },
    /// Sender: these requested symbols will not come.
    Refused(Run),
    /// Sender: the payload is these symbols.
    Symbols(Run, Provenance),
    /// Sender: the payload is the manifest or the log from this offset on.
    Manifest(u32),
}
