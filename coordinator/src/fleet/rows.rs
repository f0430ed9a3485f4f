//! The keys and values that the records are stored as. `docs/formats.md` describes them.
//!
//! The types here are the stored layout and nothing else, so a change to a message cannot change the database.

use ratecast_transport::Role;
use ratecast_wire::{
    ContentId, NodeId, codec,
    fleet::{PastTransfer, Timestamp},
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{
    catalogue::{Intent, Peer, Version},
    passes::{Access, Pass},
};

/// A table of the coordinator's database.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Table {
    /// The known peers, by id.
    Peers,
    /// The latest version of each name, by name.
    Versions,
    /// The version that each peer holds, by name and then id.
    Holdings,
    /// The transfers that have ended, by number.
    History,
    /// The keys that have been vouched for, by id.
    Passes,
}

/// A change to one row.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Row {
    /// Where it is.
    pub table: Table,
    /// Its key.
    pub key: Vec<u8>,
    /// Its value from now on. `None` removes it.
    pub value: Option<Vec<u8>>,
}

/// A stored row that this release would not have written.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a row of the table `{}` is malformed", .0.name())]
pub struct BadRow(Table);

/// What a stored row says.
#[derive(Debug, PartialEq)]
pub(super) enum Entry<'a> {
    Peer(NodeId, Peer),
    Version(Vec<u8>, Version),
    Holding(&'a [u8], NodeId, ContentId),
    Past(u64, PastTransfer),
    Pass(NodeId, Pass),
}

impl Table {
    /// Every table. A row refers only to rows of earlier tables.
    pub const ALL: [Self; 5] = [Self::Peers, Self::Versions, Self::Holdings, Self::History, Self::Passes];

    /// Its name in the database.
    pub fn name(self) -> &'static str {
        match self {
            Self::Peers => "peers",
            Self::Versions => "versions",
            Self::Holdings => "holdings",
            Self::History => "history",
            Self::Passes => "passes",
        }
    }
}

#[derive(Serialize, Deserialize)]
struct StoredPeer {
    name: String,
    helper: bool,
    last_seen: u64,
}

#[derive(Serialize, Deserialize)]
struct StoredVersion {
    content: ContentId,
    outline: Option<ContentId>,
    bytes: u64,
    sent_at: u64,
    to: Vec<String>,
    /// A place in [`INTENTS`].
    intent: u8,
}

#[derive(Serialize, Deserialize)]
struct StoredTransfer {
    transfer: String,
    file: String,
    content: String,
    bytes: u64,
    started_at: u64,
    seconds: f64,
    error: Option<String>,
    source: Option<String>,
    catch_up: bool,
    copies: u32,
    failed: u32,
    absent: u32,
}

#[derive(Serialize, Deserialize)]
struct StoredPass {
    /// A place in [`ACCESSES`].
    access: u8,
    since: u64,
}

const INTENTS: [Intent; 3] = [Intent::Sent, Intent::Kept, Intent::Deleting];
const ACCESSES: [Access; 5] = [
    Access::Ticket(Role::Plain),
    Access::Ticket(Role::Publish),
    Access::KeyOnly,
    Access::Lapsed,
    Access::Revoked,
];

fn place_in<T: PartialEq>(all: &[T], value: T) -> u8 {
    all.iter().take_while(|other| **other != value).count() as u8
}

fn row(table: Table, key: impl Into<Vec<u8>>, value: Option<impl Serialize>) -> Row {
    Row { table, key: key.into(), value: value.as_ref().map(codec::encode) }
}

pub(super) fn peer(node: NodeId, peer: Option<&Peer>) -> Row {
    let store = |Peer { name, helper, last_seen }| StoredPeer { name, helper, last_seen: last_seen.0 };
    row(Table::Peers, node.0.to_be_bytes(), peer.cloned().map(store))
}

pub(super) fn version(name: &[u8], version: Option<&Version>) -> Row {
    let store = |Version { content, outline, bytes, sent_at, to, intent }| StoredVersion {
        content,
        outline,
        bytes,
        sent_at: sent_at.0,
        to,
        intent: place_in(&INTENTS, intent),
    };
    row(Table::Versions, name, version.cloned().map(store))
}

pub(super) fn holding(name: &[u8], node: NodeId, content: Option<ContentId>) -> Row {
    row(Table::Holdings, [name, &node.0.to_be_bytes()].concat(), content)
}

pub(super) fn past(number: u64, transfer: Option<&PastTransfer>) -> Row {
    let store = |past: PastTransfer| StoredTransfer {
        transfer: past.transfer,
        file: past.file,
        content: past.content,
        bytes: past.bytes,
        started_at: past.started_at.0,
        seconds: past.seconds,
        error: past.error,
        source: past.source,
        catch_up: past.catch_up,
        copies: past.copies,
        failed: past.failed,
        absent: past.absent,
    };
    row(Table::History, number.to_be_bytes(), transfer.cloned().map(store))
}

pub(super) fn pass(node: NodeId, pass: Option<Pass>) -> Row {
    let store = |Pass { access, since }| StoredPass { access: place_in(&ACCESSES, access), since: since.0 };
    row(Table::Passes, node.0.to_be_bytes(), pass.map(store))
}

pub(super) fn decode<'a>(table: Table, key: &'a [u8], value: &[u8]) -> Result<Entry<'a>, BadRow> {
    try_decode(table, key, value).ok_or(BadRow(table))
}

fn try_decode<'a>(table: Table, key: &'a [u8], value: &[u8]) -> Option<Entry<'a>> {
    fn read<T: DeserializeOwned>(value: &[u8]) -> Option<T> {
        codec::decode(value).ok()
    }
    let number = || key.try_into().ok().map(u64::from_be_bytes);
    Some(match table {
        Table::Peers => {
            let StoredPeer { name, helper, last_seen } = read(value)?;
            Entry::Peer(NodeId(number()?), Peer { name, helper, last_seen: Timestamp(last_seen) })
        }
        Table::Versions => {
            let StoredVersion { content, outline, bytes, sent_at, to, intent } = read(value)?;
            let (sent_at, intent) = (Timestamp(sent_at), *INTENTS.get(usize::from(intent))?);
            Entry::Version(key.into(), Version { content, outline, bytes, sent_at, to, intent })
        }
        Table::Holdings => {
            let (name, node) = key.split_last_chunk()?;
            Entry::Holding(name, NodeId::from(*node), ContentId(value.try_into().ok()?))
        }
        Table::History => {
            let stored: StoredTransfer = read(value)?;
            let transfer = PastTransfer {
                transfer: stored.transfer,
                file: stored.file,
                content: stored.content,
                bytes: stored.bytes,
                started_at: Timestamp(stored.started_at),
                seconds: stored.seconds,
                ok: stored.error.is_none(),
                error: stored.error,
                source: stored.source,
                catch_up: stored.catch_up,
                copies: stored.copies,
                failed: stored.failed,
                absent: stored.absent,
            };
            Entry::Past(number()?, transfer)
        }
        Table::Passes => {
            let StoredPass { access, since } = read(value)?;
            let pass = Pass { access: *ACCESSES.get(usize::from(access))?, since: Timestamp(since) };
            Entry::Pass(NodeId(number()?), pass)
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::past_transfer;

    const NODE: NodeId = NodeId(2);
    const CONTENT: ContentId = ContentId([0xcc; 32]);

    /// Rows like these are on users' disks, so their bytes never change.
    #[track_caller]
    fn assert_golden(row: Row, key: &[u8], value: &[&[u8]], entry: Entry<'_>) {
        let value = value.concat();
        assert_eq!((row.key.as_slice(), row.value.as_ref()), (key, Some(&value)));
        assert_eq!(decode(row.table, key, &value), Ok(entry));
        (0..value.len()).for_each(|len| assert!(decode(row.table, key, &value[..len]).is_err()));
    }

    #[test]
    fn version_1_has_fixed_bytes() {
        let id = b"\0\0\0\0\0\0\0\x02";
        let known = Peer { name: "a".into(), helper: true, last_seen: Timestamp(3) };
        assert_golden(peer(NODE, Some(&known)), id, &[b"\x01a\x01\x03"], Entry::Peer(NODE, known.clone()));

        for (intent, byte) in [(Intent::Sent, 0), (Intent::Kept, 1), (Intent::Deleting, 2)] {
            let (outline, to) = (Some(ContentId([0xdd; 32])), vec!["*".into()]);
            let sent = Version { content: CONTENT, outline, bytes: 4, sent_at: Timestamp(5), to, intent };
            let value = [&[0xcc; 32][..], b"\x01", &[0xdd; 32], b"\x04\x05\x01\x01*", &[byte]];
            assert_golden(
                version(b"f", Some(&sent)),
                b"f",
                &value,
                Entry::Version(b"f".into(), sent.clone()),
            );
        }

        let held = Entry::Holding(b"f", NODE, CONTENT);
        assert_golden(holding(b"f", NODE, Some(CONTENT)), b"f\0\0\0\0\0\0\0\x02", &[&[0xcc; 32]], held);

        let value = b"\x01t\x01f\x01c\x01\x02\0\0\0\0\0\0\xe0\x3f\x01\x02no\x01\x01s\x01\x03\x04\x05";
        assert_golden(past(2, Some(&past_transfer())), id, &[value], Entry::Past(2, past_transfer()));

        let tickets = [(Access::Ticket(Role::Plain), 0), (Access::Ticket(Role::Publish), 1)];
        for (access, byte) in
            [(Access::KeyOnly, 2), (Access::Lapsed, 3), (Access::Revoked, 4)].into_iter().chain(tickets)
        {
            let issued = Pass { access, since: Timestamp(6) };
            assert_golden(pass(NODE, Some(issued)), id, &[&[byte, 6]], Entry::Pass(NODE, issued));
        }
    }
}
