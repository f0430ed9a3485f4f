//! What a coordinator keeps across a restart, and its file format.

use std::time::Duration;

use ratecast_proto::{
    NodeId, TransferId,
    control::{Change, Content, MAX_TRANSFERS, MAX_WEIGHT, Terms},
};
use serde::{Deserialize, Serialize};

use crate::transfer::Record;

/// Starts the file. The digit is the format's version.
const TAG: &[u8] = b"ratecast coordinator state 1\n";

/// The open transfers, with who has finished, and the settings that operators have changed.
///
/// Nodes report everything else again. Transfers are kept here because a plain ticket must not be able to
/// bring one into being by claiming that it existed.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Saved {
    pub(crate) transfers: Vec<SavedTransfer>,
    /// Each holds until that incarnation of the node ends.
    pub(crate) changes: Vec<(NodeId, u64, Change)>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct SavedTransfer {
    pub(crate) id: TransferId,
    pub(crate) content: Content,
    pub(crate) terms: Terms,
    pub(crate) elapsed: Duration,
    pub(crate) epoch: u32,
    pub(crate) roster: Vec<(NodeId, Record)>,
}

/// Bytes that are not a coordinator's state.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("is damaged or from a newer ratecast; upgrade, or remove it to forget the open transfers")]
pub struct SavedError;

impl Saved {
    /// The file's bytes: the tag, the encoded state, and the BLAKE3 hash of that.
    pub fn encode(&self) -> Vec<u8> {
        let body = ratecast_proto::codec::encode(self);
        [TAG, &body, blake3::hash(&body).as_bytes()].concat()
    }

    /// Reads a file's bytes.
    pub fn decode(bytes: &[u8]) -> Result<Self, SavedError> {
        let (body, hash) =
            bytes.strip_prefix(TAG).and_then(<[u8]>::split_last_chunk::<32>).ok_or(SavedError)?;
        let saved: Self = ratecast_proto::codec::decode(body).map_err(|_| SavedError)?;
        let weights =
            saved.transfers.iter().flat_map(|transfer| &transfer.roster).map(|(_, record)| record.weight);
        let sound = blake3::hash(body) == *hash
            && saved.transfers.len() <= MAX_TRANSFERS
            && weights
                .chain(saved.changes.iter().filter_map(|(.., change)| change.weight))
                .all(|w| (0.0..=MAX_WEIGHT).contains(&w));
        sound.then_some(saved).ok_or(SavedError)
    }
}
