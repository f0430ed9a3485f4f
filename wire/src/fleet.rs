//! What a coordinator remembers of its fleet, as operators see it. Peers' names are users' text and are not escaped.
//!
//! The serde form of these types is the JSON of `ls`, `history` and their routes, so a key is never renamed or removed.

use std::{
    fmt,
    time::{Duration, SystemTime},
};

use serde::{Deserialize, Deserializer, Serialize, Serializer, ser::SerializeStruct};

use crate::ContentId;

/// The most copies in one [`ToCoordinator::Copies`](crate::control::ToCoordinator::Copies). With the longest names,
/// that many still fit a request.
pub const COPIES_PER_MESSAGE: usize = 200;

/// A time of day, in whole seconds since 1970. As text it is RFC 3339, in UTC.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp(pub u64);

/// What a source asks of the standing fleet, beyond serving the peers that are on.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct FleetTerms {
    /// Known peers that are off are waited for too.
    pub all: bool,
    /// Peers that return or join later fetch it from those that hold it.
    pub keep: bool,
    /// The source is a peer that answers [`ToNode::StandIn`](crate::control::ToNode::StandIn). The coordinator then
    /// chooses all other terms, and only the peers that it names take part.
    pub catch_up: bool,
}

/// A copy that ratecast delivered to a peer, and that is still in its output folder.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct HeldCopy {
    /// Its name.
    pub name: Vec<u8>,
    /// The version that was delivered.
    pub content: ContentId,
}

/// A standing peer that the coordinator remembers.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct KnownPeer {
    /// Its label.
    pub name: String,
    /// Its id, in hexadecimal.
    pub id: String,
    /// Whether it is connected.
    pub online: bool,
    /// When it was last connected.
    pub last_seen: Timestamp,
}

/// How far the latest version of one name has spread.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Spread {
    /// The name, escaped if it is not printable UTF-8.
    pub name: String,
    /// Whether peers that lack it catch up by themselves.
    pub kept: bool,
    /// Known peers that hold it.
    pub current: u32,
    /// Known peers that hold another version.
    pub stale: u32,
    /// Known peers that it is meant for, and that hold no version.
    pub missing: u32,
}

/// What has been sent, and who holds what.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Listing {
    /// Every known peer.
    pub peers: Vec<KnownPeer>,
    /// The names, in order.
    pub items: Vec<Item>,
}

/// One name of a [`Listing`].
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Item {
    /// The name, escaped if it is not printable UTF-8.
    pub name: String,
    /// The id of its latest version, in hexadecimal.
    pub content: String,
    /// Bytes of file data in that version.
    pub bytes: u64,
    /// When that version was last sent.
    pub sent_at: Timestamp,
    /// Whether peers that lack it catch up by themselves.
    pub kept: bool,
    /// Whether peers that hold it are asked to delete it.
    pub deleting: bool,
    /// The ids of the other versions that peers hold.
    pub other_versions: Vec<String>,
    /// What each of the listing's peers holds, in their order. That takes a byte a peer on the wire.
    pub holdings: Vec<Holding>,
    /// Why a peer could not catch up, serve or delete, by its place among the listing's peers, in that order.
    pub errors: Vec<(u32, String)>,
}

/// What one peer holds of one name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Holding {
    /// Nothing, and the name is not meant for it.
    Unconcerned,
    /// Nothing.
    Missing,
    /// The latest version.
    Current,
    /// The version at this place in [`Item::other_versions`].
    Stale(u32),
}

/// One peer under one name of a [`Listing`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct ItemPeer<'a> {
    /// Its label.
    pub name: &'a str,
    /// Its id, in hexadecimal.
    pub id: &'a str,
    /// How its copy compares with the latest version.
    pub state: CopyState,
    /// Whether it is connected.
    pub online: bool,
    /// The version that it holds, if that is stale.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub content: Option<&'a str>,
    /// Why it could not catch up, serve or delete.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<&'a str>,
}

/// How a peer's copy compares with the latest version. The worst comes first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum CopyState {
    /// It is another version.
    Stale,
    /// There is none.
    Missing,
    /// It is the latest version.
    Current,
}

/// A transfer that has ended.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PastTransfer {
    /// Its id, in hexadecimal.
    pub transfer: String,
    /// The name that it arrived under, escaped if it is not printable UTF-8.
    pub file: String,
    /// The id of the version, in hexadecimal.
    pub content: String,
    /// Bytes of file data.
    pub bytes: u64,
    /// When it started.
    pub started_at: Timestamp,
    /// How long it was open.
    pub seconds: f64,
    /// Whether every peer that was waited for got a copy.
    pub ok: bool,
    /// Why not.
    pub error: Option<String>,
    /// The name of its source, if that was still connected at the end.
    pub source: Option<String>,
    /// Whether its source was a peer that stood in for the sender of a kept version.
    pub catch_up: bool,
    /// How many peers got a copy.
    pub copies: u32,
    /// How many peers were waited for and failed.
    pub failed: u32,
    /// How many known peers were off.
    pub absent: u32,
}

/// What became of one peer's copy when its name was removed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Deletion {
    /// The peer's label.
    pub name: String,
    /// Its id, in hexadecimal.
    pub id: String,
    /// Why the copy is still there. `None` if it has been deleted.
    pub error: Option<String>,
}

impl Timestamp {
    /// The last second of the year 9999, which is as far as RFC 3339 goes.
    const LAST: u64 = 253_402_300_799;

    /// The time that lies `time` before this one.
    pub fn before(self, time: Duration) -> Self {
        Self(self.0.saturating_sub(time.as_secs()))
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        Self(time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs())
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let time = SystemTime::UNIX_EPOCH + Duration::from_secs(self.0.min(Self::LAST));
        humantime::format_rfc3339_seconds(time).fmt(f)
    }
}

impl Serialize for Timestamp {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Timestamp {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        humantime::parse_rfc3339(&text).map(Self::from).map_err(serde::de::Error::custom)
    }
}

impl CopyState {
    /// The word for it, as in JSON.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Stale => "stale",
            Self::Missing => "missing",
            Self::Current => "current",
        }
    }
}

impl Listing {
    /// The peers that hold `item` or are meant to.
    pub fn peers_of<'a>(&'a self, item: &'a Item) -> impl Iterator<Item = ItemPeer<'a>> {
        (0..).zip(self.peers.iter().zip(&item.holdings)).filter_map(|(place, (peer, holding))| {
            let (state, content) = match *holding {
                Holding::Unconcerned => return None,
                Holding::Missing => (CopyState::Missing, None),
                Holding::Current => (CopyState::Current, None),
                Holding::Stale(version) => (CopyState::Stale, item.other_versions.get(version as usize)),
            };
            let error = item.errors.binary_search_by_key(&place, |(place, _)| *place).ok();
            Some(ItemPeer {
                name: &peer.name,
                id: &peer.id,
                state,
                online: peer.online,
                content: content.map(String::as_str),
                error: error.map(|at| item.errors[at].1.as_str()),
            })
        })
    }
}

/// The JSON spells each peer out under each name, which is done as it is written.
impl Serialize for Listing {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        struct Spelled<'a> {
            name: &'a str,
            content: &'a str,
            bytes: u64,
            sent_at: Timestamp,
            kept: bool,
            deleting: bool,
            peers: PeersOf<'a>,
        }
        struct PeersOf<'a>(&'a Listing, &'a Item);
        impl Serialize for PeersOf<'_> {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_seq(self.0.peers_of(self.1))
            }
        }

        let items = self.items.iter().map(|item| Spelled {
            name: &item.name,
            content: &item.content,
            bytes: item.bytes,
            sent_at: item.sent_at,
            kept: item.kept,
            deleting: item.deleting,
            peers: PeersOf(self, item),
        });
        let mut listing = serializer.serialize_struct("Listing", 2)?;
        listing.serialize_field("items", &items.collect::<Vec<_>>())?;
        listing.serialize_field("peers", &self.peers)?;
        listing.end()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_timestamp_prints() {
        let printed = [0, 1_798_016_400, u64::MAX].map(|seconds| Timestamp(seconds).to_string());
        assert_eq!(printed, ["1970-01-01T00:00:00Z", "2026-12-23T09:00:00Z", "9999-12-31T23:59:59Z"]);
    }
}
