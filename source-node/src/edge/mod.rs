//! What both ends of an edge use. An *edge* is one sender and one receiver in one transfer.

mod flow;
mod message;
mod outbox;
mod plan;
mod turns;

use std::{collections::BTreeMap, time::Duration};

pub use flow::{Batching, Flow};
pub use message::{EdgeMessage, FromReceiver, FromSender, Violation};
pub use outbox::Outbox;
pub use plan::{EdgePlan, MAX_QUANTUM, Outgoing};
use ratecast_wire::NodeId;
pub use turns::TurnQueue;

/// The most requests, or offers, that a receiver keeps open on one edge.
pub const MAX_OPEN: usize = 1024;

/// The links that a node has open.
pub trait OpenLinks {
    /// The round-trip time of the link to `node`, if there is one.
    fn rtt(&self, node: NodeId) -> Option<Duration>;
    /// The nodes that it has links to.
    fn nodes(&self) -> impl Iterator<Item = NodeId>;
}

/// Round-trip times by node.
impl OpenLinks for BTreeMap<NodeId, Duration> {
    fn rtt(&self, node: NodeId) -> Option<Duration> {
        self.get(&node).copied()
    }

    fn nodes(&self) -> impl Iterator<Item = NodeId> {
        self.keys().copied()
    }
}
