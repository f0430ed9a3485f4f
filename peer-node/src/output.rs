//! What a node asks of whoever runs it.

use std::{collections::VecDeque, net::SocketAddr, path::PathBuf, time::Instant};

use ratecast_source_node::Minter;
use ratecast_transport::rate::FairClock;
use ratecast_wire::{
    ContentId, NodeId, TransferId,
    control::{Content, ToCoordinator},
    link::Frame,
};

use crate::Job;

/// Something to do for a [`Node`](crate::Node).
#[derive(Debug)]
pub enum Output {
    /// Send this on the link to that node.
    Frame(NodeId, Frame),
    /// Try to open a link. The answer is `handle_link_up` or `handle_dial_failed`.
    Dial(NodeId, Vec<SocketAddr>),
    /// Close the link. The node has already forgotten it.
    Close(NodeId),
    /// Send this to the coordinator, if it is connected.
    Control(ToCoordinator),
    /// Run this where it may block, and pass the result to `handle_done`.
    Job(Job),
    /// Tell the user.
    Event(Event),
}

/// Something that the user may want to know.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Event {
    /// The node has been given a part in a transfer.
    Started {
        /// The transfer.
        transfer: TransferId,
        /// What it carries.
        content: Content,
        /// Whether the node is waited for, rather than only helping.
        receives: bool,
    },
    /// The copy has its final name. The answer is `handle_hook`.
    Delivered {
        /// The transfer.
        transfer: TransferId,
        /// What it carries.
        content: Content,
        /// The final name.
        path: PathBuf,
        /// Whether an identical copy was there already.
        unchanged: bool,
    },
    /// The node cannot go on with a transfer. If the cause may pass, it tries again until the transfer ends.
    Failed(TransferId, String),
    /// A transfer that had failed is under way again.
    Recovered(TransferId),
    /// Nothing arrives, the source is gone, and this many bytes are missing.
    Starved(TransferId, u64),
    /// This node sent a corrupt symbol, and is not asked for a while.
    Corrupt(NodeId),
    /// The node's part in a transfer is over. The text says why, unless all went well.
    Ended(TransferId, Option<String>),
    /// Content that the node published is sent whole, because these peers run a release that cannot take it packed.
    /// With no names, the coordinator does.
    HeldBack(ContentId, Vec<String>),
    /// Content that the node published can no longer be read.
    Unreadable(ContentId, String),
}

/// What all of a node's transfers share.
#[derive(Debug)]
pub(crate) struct Shared {
    pub(crate) now: Instant,
    pub(crate) rng: fastrand::Rng,
    pub(crate) minter: Minter,
    pub(crate) uplink: FairClock,
    pub(crate) downlink: FairClock,
    pub(crate) outputs: VecDeque<Output>,
    /// How many attempts at transfers there have been.
    pub(crate) attempts: u64,
}

impl Shared {
    pub(crate) fn new(now: Instant, seed: u64) -> Self {
        Self {
            now,
            rng: fastrand::Rng::with_seed(seed),
            minter: Minter::default(),
            uplink: FairClock::default(),
            downlink: FairClock::default(),
            outputs: VecDeque::new(),
            attempts: 0,
        }
    }

    pub(crate) fn emit(&mut self, event: Event) {
        self.outputs.push_back(Output::Event(event));
    }

    pub(crate) fn tell_coordinator(&mut self, message: ToCoordinator) {
        self.outputs.push_back(Output::Control(message));
    }
}
