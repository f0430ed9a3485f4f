//! What a coordinator keeps across a restart, and its file format.

use std::time::Duration;

use ratecast_wire::{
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
        let body = ratecast_wire::codec::encode(self);
        [TAG, &body, blake3::hash(&body).as_bytes()].concat()
    }

    /// Reads a file's bytes.
    pub fn decode(bytes: &[u8]) -> Result<Self, SavedError> {
        let (body, hash) =
            bytes.strip_prefix(TAG).and_then(<[u8]>::split_last_chunk::<32>).ok_or(SavedError)?;
        let saved: Self = ratecast_wire::codec::decode(body).map_err(|_| SavedError)?;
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

#[cfg(test)]
mod tests {
    use ratecast_wire::{ContentId, control::Tally, units::Rate};

    use super::*;

    /// The body of a version 1 file. Files like it are on users' disks, so these bytes never change.
    const BODY_V1: &str = "0100000001cccccccccccccccccccccccccccccccccccccccccccccccccccccccccccccccc\
        0166fb2c014b046175746f0201012a001e000a0b0c\
        01000000000000000201610301000000000000004004000105000101026e6f06070809\
        0100000000000000020301000000000000e03f01010d0100";

    fn sample() -> Saved {
        let record = Record {
            name: "a".into(),
            incarnation: 3,
            selected: true,
            weight: 2.0,
            joined: Duration::from_secs(4),
            took: Some(Duration::from_secs(5)),
            verdict: Some(Err("no".into())),
            tally: Tally { from_source_bytes: 6, from_peers_bytes: 7, repair_symbols: 8, wasted_bytes: 9 },
        };
        let transfer = SavedTransfer {
            id: TransferId(1),
            content: Content { id: ContentId([0xcc; 32]), name: b"f".into(), size: 300, manifest_len: 75 },
            terms: Terms {
                policy: "auto".into(),
                wait_for: 2,
                to: vec!["*".into()],
                standing: false,
                patience: Duration::from_secs(30),
            },
            elapsed: Duration::new(10, 11),
            epoch: 12,
            roster: vec![(NodeId(2), record)],
        };
        let change =
            Change { weight: Some(0.5), up: Some(Some(Rate::from_bits_per_second(13))), down: Some(None) };
        Saved { transfers: vec![transfer], changes: vec![(NodeId(2), 3, change)] }
    }

    #[test]
    fn version_1_has_fixed_bytes() {
        let digits =
            (0..BODY_V1.len()).step_by(2).map(|at| u8::from_str_radix(&BODY_V1[at..at + 2], 16).unwrap());
        let body: Vec<u8> = digits.collect();
        let file = [b"ratecast coordinator state 1\n", &body[..], blake3::hash(&body).as_bytes()].concat();
        assert_eq!(sample().encode(), file);
        assert_eq!(Saved::decode(&file), Ok(sample()));
    }

    #[test]
    fn any_damage_is_found() {
        let file = sample().encode();
        for at in 0..file.len() {
            let mut flipped = file.clone();
            flipped[at] ^= 1;
            assert_eq!(Saved::decode(&flipped), Err(SavedError), "byte {at}");
            assert_eq!(Saved::decode(&file[..at]), Err(SavedError), "{at} bytes");
        }
    }
}
