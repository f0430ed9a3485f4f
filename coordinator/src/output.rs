//! What the coordinator asks of whoever runs it.

use std::net::SocketAddr;

use ratecast_transport::{Role, Ticket};
use ratecast_wire::{NodeId, TransferId, control::ToNode, status::TransferStatus};

use crate::{Row, Saved, Work};

/// Something to do for a [`Coordinator`](crate::Coordinator).
#[derive(Debug)]
pub enum Output {
    /// Send this to that node, if it is connected.
    Send(NodeId, ToNode),
    /// Close the connection to a node that is no longer a member, and tell it why.
    Expel(NodeId, String),
    /// Run this where it may take its time, and pass the result to `handle_worked`.
    Work(Work),
    /// Keep this for a restart.
    Save(Saved),
    /// Store these changes to the [`Records`](crate::Records), together with any [`Save`](Self::Save) that comes from
    /// the same call of `advance`.
    Record(Vec<Row>),
    /// Once the records are stored, give `role` a new secret and send `operator` the new ticket.
    ReplaceSecret {
        /// The ticket's role.
        role: Role,
        /// Who has asked.
        operator: NodeId,
        /// For the answer.
        unaware: Vec<String>,
    },
    /// Tell the user.
    Event(Event),
}

/// Something that the user may want to know. Names are users' text.
#[derive(Debug, Clone, PartialEq)]
#[expect(missing_docs, reason = "the fields are what their names say")]
pub enum Event {
    /// A peer was admitted.
    Joined { node: NodeId, name: String, address: SocketAddr },
    /// A peer's connection has ended.
    Left { node: NodeId, name: String },
    /// Enough peers have joined for a transfer to start.
    Started { transfer: TransferId, name: String, bytes: u64 },
    /// A transfer has a new allocation.
    Epoch { transfer: TransferId, epoch: u32, cause: String },
    /// A peer has its copy.
    Complete { transfer: TransferId, name: String, peer: String, seconds: f64 },
    /// A peer sent corrupt symbols, and no longer relays.
    Corrupt { name: String, reported_by: String },
    /// A transfer is over.
    Ended(Box<TransferStatus>),
    /// A node has been shut out for good.
    Revoked { node: NodeId, name: String },
    /// A ticket has been revoked, and this is the new one.
    NewTicket(Ticket),
}
