//! What a coordinator keeps across a restart.

mod format;

use std::{net::SocketAddr, time::Duration};

use ratecast_wire::{
    NodeId, TransferId,
    control::{Change, Content, Tally, Terms},
};

pub use format::SavedError;
#[cfg(test)]
pub(crate) use format::tests::released;

/// The open transfers, with who has finished, and the settings that operators have changed.
///
/// Nodes report everything else again. Transfers are kept here because a plain ticket must not be able to
/// bring one into being by claiming that it existed.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Saved {
    pub(crate) transfers: Vec<SavedTransfer>,
    /// Each holds until that incarnation of the node ends.
    pub(crate) changes: Vec<(NodeId, u64, Change)>,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct SavedTransfer {
    pub(crate) id: TransferId,
    pub(crate) content: Content,
    pub(crate) terms: Terms,
    pub(crate) elapsed: Duration,
    pub(crate) epoch: u32,
    pub(crate) roster: Vec<(NodeId, Record)>,
}

/// What is kept of one peer's part in one transfer.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Record {
    pub(crate) name: String,
    /// Where its packets last came from.
    pub(crate) address: Option<SocketAddr>,
    pub(crate) incarnation: u64,
    /// Whether it is to get a copy.
    pub(crate) selected: bool,
    pub(crate) weight: f64,
    /// When it joined, from the transfer's start.
    pub(crate) joined: Duration,
    /// From its joining until its copy had its final name.
    pub(crate) took: Option<Duration>,
    /// Set once it is no longer waited for.
    pub(crate) verdict: Option<Result<(), String>>,
    pub(crate) tally: Tally,
    /// The bytes that it has to receive in all, if it has said.
    pub(crate) needed_bytes: Option<u64>,
    /// Where it moved files of its own that were in the copy's way.
    pub(crate) set_aside: Option<String>,
}

impl Saved {
    /// The state file's bytes.
    pub fn encode(&self) -> Vec<u8> {
        format::encode(self)
    }

    /// Reads a state file of any version.
    pub fn decode(bytes: &[u8]) -> Result<Self, SavedError> {
        format::decode(bytes)
    }
}
