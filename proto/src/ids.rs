//! The names of nodes and transfers.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A node's name on the wire: the start of the hash of its public key.
///
/// The coordinator refuses a second key with the same id, and nodes talk only to keys that it vouches for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(from = "[u8; 8]", into = "[u8; 8]")]
pub struct NodeId(pub u64);

impl NodeId {
    /// The id of the node that holds `public_key`.
    pub fn of_key(public_key: &[u8; 32]) -> Self {
        let mut start = [0; 8];
        start.copy_from_slice(&blake3::hash(public_key).as_bytes()[..8]);
        start.into()
    }
}

/// One distribution of one file or folder. The coordinator chooses it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(from = "[u8; 4]", into = "[u8; 4]")]
pub struct TransferId(pub u32);

/// Ids are random, so plain bytes are shorter on the wire than a variable-length integer.
macro_rules! hex_id {
    ($id:ident, $int:ty, $bytes:literal) => {
        impl From<[u8; $bytes]> for $id {
            fn from(bytes: [u8; $bytes]) -> Self {
                Self(<$int>::from_be_bytes(bytes))
            }
        }

        impl From<$id> for [u8; $bytes] {
            fn from(id: $id) -> Self {
                id.0.to_be_bytes()
            }
        }

        impl fmt::Display for $id {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{:01$x}", self.0, 2 * $bytes)
            }
        }

        impl fmt::Debug for $id {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }
    };
}

hex_id!(NodeId, u64, 8);
hex_id!(TransferId, u32, 4);
