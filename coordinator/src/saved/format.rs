//! The coordinator's state file: a line that names the version, the encoded state, and the BLAKE3 hash of that.
//!
//! The types here are the file's layout and nothing else, so a change to a message cannot change the file. Version 2
//! is version 1 with more fields at the end of each transfer and each peer.

use std::{net::SocketAddr, time::Duration};

use ratecast_wire::{
    ContentId, NodeId, TransferId, codec,
    control::{Change, Content, MAX_TRANSFERS, MAX_WEIGHT, Packing, Tally, Terms},
    fleet::FleetTerms,
    units::Rate,
};
use serde::{Deserialize, Serialize};

use super::{Record, Saved, SavedTransfer};

const TAG_V1: &[u8] = b"ratecast coordinator state 1\n";
const TAG_V2: &[u8] = b"ratecast coordinator state 2\n";

/// Bytes that are not a coordinator's state.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("is damaged or from a newer ratecast; upgrade, or remove it to forget the open transfers")]
pub struct SavedError;

type BodyV1 = Body<(), ()>;
type BodyV2 = Body<TransferV2, PeerV2>;

/// `T` and `P` are what a version adds to each transfer and to each peer.
#[derive(Serialize, Deserialize)]
struct Body<T, P> {
    transfers: Vec<StoredTransfer<T, P>>,
    changes: Vec<StoredChange>,
}

#[derive(Serialize, Deserialize)]
struct StoredTransfer<T, P> {
    id: TransferId,
    content: ContentId,
    name: Vec<u8>,
    size: u64,
    manifest_len: u32,
    policy: String,
    wait_for: u32,
    to: Vec<String>,
    standing: bool,
    patience: Duration,
    elapsed: Duration,
    epoch: u32,
    peers: Vec<StoredPeer<P>>,
    added: T,
}

#[derive(Serialize, Deserialize)]
struct StoredPeer<P> {
    node: NodeId,
    name: String,
    incarnation: u64,
    selected: bool,
    weight: f64,
    joined: Duration,
    took: Option<Duration>,
    verdict: Option<Result<(), String>>,
    from_source_bytes: u64,
    from_peers_bytes: u64,
    repair_symbols: u64,
    wasted_bytes: u64,
    added: P,
}

#[derive(Serialize, Deserialize)]
struct StoredChange {
    node: NodeId,
    incarnation: u64,
    weight: Option<f64>,
    up: Option<Option<Rate>>,
    down: Option<Option<Rate>>,
}

#[derive(Default, Serialize, Deserialize)]
struct TransferV2 {
    packing_key: Option<[u8; 32]>,
    all: bool,
    keep: bool,
}

#[derive(Default, Serialize, Deserialize)]
struct PeerV2 {
    address: Option<SocketAddr>,
    reused_bytes: u64,
    needed_bytes: Option<u64>,
    set_aside: Option<String>,
}

impl From<()> for TransferV2 {
    fn from((): ()) -> Self {
        Self::default()
    }
}

impl From<()> for PeerV2 {
    fn from((): ()) -> Self {
        Self::default()
    }
}

pub(super) fn encode(saved: &Saved) -> Vec<u8> {
    let change = |&(node, incarnation, Change { weight, up, down })| StoredChange {
        node,
        incarnation,
        weight,
        up,
        down,
    };
    let body = codec::encode(&BodyV2 {
        transfers: saved.transfers.iter().cloned().map(store_transfer).collect(),
        changes: saved.changes.iter().map(change).collect(),
    });
    [TAG_V2, &body, blake3::hash(&body).as_bytes()].concat()
}

pub(super) fn decode(bytes: &[u8]) -> Result<Saved, SavedError> {
    let (tag, rest) = bytes.split_at_checked(TAG_V2.len()).ok_or(SavedError)?;
    let (body, _) = rest
        .split_last_chunk::<32>()
        .filter(|(body, hash)| blake3::hash(body) == **hash)
        .ok_or(SavedError)?;
    let saved = match tag {
        TAG_V1 => codec::decode::<BodyV1>(body).map(load).ok(),
        TAG_V2 => codec::decode::<BodyV2>(body).map(load).ok(),
        _ => None,
    };
    saved.filter(is_within_limits).ok_or(SavedError)
}

fn is_within_limits(saved: &Saved) -> bool {
    let peers = saved.transfers.iter().flat_map(|transfer| &transfer.roster);
    let changed = saved.changes.iter().filter_map(|(.., change)| change.weight);
    saved.transfers.len() <= MAX_TRANSFERS
        && peers.map(|(_, record)| record.weight).chain(changed).all(|w| (0.0..=MAX_WEIGHT).contains(&w))
}

fn store_transfer(transfer: SavedTransfer) -> StoredTransfer<TransferV2, PeerV2> {
    let Content { id: content, name, size, manifest_len, packing } = transfer.content;
    // The source tells its terms again when it returns, and only then do its siblings matter.
    let Terms { policy, wait_for, to, standing, patience, siblings: _, fleet } = transfer.terms;
    StoredTransfer {
        id: transfer.id,
        content,
        name,
        size,
        manifest_len,
        policy,
        wait_for,
        to,
        standing,
        patience,
        elapsed: transfer.elapsed,
        epoch: transfer.epoch,
        peers: transfer.roster.into_iter().map(store_peer).collect(),
        added: TransferV2 {
            packing_key: packing.map(|packing| packing.key),
            all: fleet.all,
            keep: fleet.keep,
        },
    }
}

fn store_peer((node, record): (NodeId, Record)) -> StoredPeer<PeerV2> {
    let Tally { from_source_bytes, from_peers_bytes, repair_symbols, wasted_bytes, reused_bytes } =
        record.tally;
    StoredPeer {
        node,
        name: record.name,
        incarnation: record.incarnation,
        selected: record.selected,
        weight: record.weight,
        joined: record.joined,
        took: record.took,
        verdict: record.verdict,
        from_source_bytes,
        from_peers_bytes,
        repair_symbols,
        wasted_bytes,
        added: PeerV2 {
            address: record.address,
            reused_bytes,
            needed_bytes: record.needed_bytes,
            set_aside: record.set_aside,
        },
    }
}

fn load<T: Into<TransferV2>, P: Into<PeerV2>>(body: Body<T, P>) -> Saved {
    let change = |StoredChange { node, incarnation, weight, up, down }| {
        (node, incarnation, Change { weight, up, down })
    };
    Saved {
        transfers: body.transfers.into_iter().map(load_transfer).collect(),
        changes: body.changes.into_iter().map(change).collect(),
    }
}

fn load_transfer<T: Into<TransferV2>, P: Into<PeerV2>>(stored: StoredTransfer<T, P>) -> SavedTransfer {
    let StoredTransfer { name, size, manifest_len, policy, wait_for, to, standing, patience, .. } = stored;
    let TransferV2 { packing_key, all, keep } = stored.added.into();
    let (packing, fleet) =
        (packing_key.map(|key| Packing { key, expected: None }), FleetTerms { all, keep, catch_up: false });
    SavedTransfer {
        id: stored.id,
        content: Content { id: stored.content, name, size, manifest_len, packing },
        terms: Terms { policy, wait_for, to, standing, patience, siblings: 0, fleet },
        elapsed: stored.elapsed,
        epoch: stored.epoch,
        roster: stored.peers.into_iter().map(load_peer).collect(),
    }
}

fn load_peer<P: Into<PeerV2>>(stored: StoredPeer<P>) -> (NodeId, Record) {
    let StoredPeer { from_source_bytes, from_peers_bytes, repair_symbols, wasted_bytes, .. } = stored;
    let PeerV2 { address, reused_bytes, needed_bytes, set_aside } = stored.added.into();
    let record = Record {
        name: stored.name,
        address,
        incarnation: stored.incarnation,
        selected: stored.selected,
        weight: stored.weight,
        joined: stored.joined,
        took: stored.took,
        verdict: stored.verdict,
        tally: Tally { from_source_bytes, from_peers_bytes, repair_symbols, wasted_bytes, reused_bytes },
        needed_bytes,
        set_aside,
    };
    (stored.node, record)
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    /// The bodies of a file of each version. Files like them are on users' disks, so these bytes never change.
    const BODY_V1: &str = "0100000001cccccccccccccccccccccccccccccccccccccccccccccccccccccccccccccccc\
        0166fb2c014b046175746f0201012a001e000a0b0c\
        01000000000000000201610301000000000000004004000105000101026e6f06070809\
        0100000000000000020301000000000000e03f01010d0100";
    const BODY_V2: &str = "0100000001cccccccccccccccccccccccccccccccccccccccccccccccccccccccccccccccc\
        0166fb2c014b046175746f0201012a001e000a0b0c\
        01000000000000000201610301000000000000004004000105000101026e6f06070809\
        0100c00002070e0f0110010173\
        01dddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddddd0001\
        0100000000000000020301000000000000e03f01010d0100";

    fn sample_v1() -> Saved {
        let record = Record {
            name: "a".into(),
            incarnation: 3,
            selected: true,
            weight: 2.0,
            joined: Duration::from_secs(4),
            took: Some(Duration::from_secs(5)),
            verdict: Some(Err("no".into())),
            tally: Tally {
                from_source_bytes: 6,
                from_peers_bytes: 7,
                repair_symbols: 8,
                wasted_bytes: 9,
                reused_bytes: 0,
            },
            ..Record::default()
        };
        let id = ContentId([0xcc; 32]);
        let transfer = SavedTransfer {
            id: TransferId(1),
            content: Content { id, name: b"f".into(), size: 300, manifest_len: 75, packing: None },
            terms: Terms {
                policy: "auto".into(),
                wait_for: 2,
                to: vec!["*".into()],
                standing: false,
                patience: Duration::from_secs(30),
                siblings: 0,
                fleet: FleetTerms::default(),
            },
            elapsed: Duration::new(10, 11),
            epoch: 12,
            roster: vec![(NodeId(2), record)],
        };
        let change =
            Change { weight: Some(0.5), up: Some(Some(Rate::from_bits_per_second(13))), down: Some(None) };
        Saved { transfers: vec![transfer], changes: vec![(NodeId(2), 3, change)] }
    }

    fn sample_v2() -> Saved {
        let mut saved = sample_v1();
        saved.transfers[0].content.packing = Some(Packing { key: [0xdd; 32], expected: None });
        saved.transfers[0].terms.fleet.keep = true;
        let (_, record) = &mut saved.transfers[0].roster[0];
        record.address = Some(([192, 0, 2, 7], 14).into());
        record.tally.reused_bytes = 15;
        record.needed_bytes = Some(16);
        record.set_aside = Some("s".into());
        saved
    }

    fn file(version: u8, hex: &str) -> Vec<u8> {
        let body: Vec<u8> =
            (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect();
        let tag = format!("ratecast coordinator state {version}\n");
        [tag.as_bytes(), &body, blake3::hash(&body).as_bytes()].concat()
    }

    /// A state file as the release wrote it, and what it says.
    pub(crate) fn released() -> (Vec<u8>, Saved) {
        (file(1, BODY_V1), sample_v1())
    }

    #[test]
    fn version_1_still_opens() {
        assert_eq!(decode(&file(1, BODY_V1)), Ok(sample_v1()));
    }

    #[test]
    fn version_2_has_fixed_bytes() {
        assert_eq!(encode(&sample_v2()), file(2, BODY_V2));
        assert_eq!(decode(&file(2, BODY_V2)), Ok(sample_v2()));
    }

    #[test]
    fn any_damage_is_found() {
        for file in [file(1, BODY_V1), file(2, BODY_V2)] {
            for at in 0..file.len() {
                let mut flipped = file.clone();
                flipped[at] ^= 1;
                assert_eq!(decode(&flipped), Err(SavedError), "byte {at}");
                assert_eq!(decode(&file[..at]), Err(SavedError), "{at} bytes");
            }
        }
    }
}
