//! Versions of the protocol, and the features that a node may have within one.

use std::ops::BitOr;

/// A version of the protocol. The TLS handshake chooses one for each connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Version {
    /// What ratecast 0.1 speaks. It cannot be extended.
    V1,
    /// Version 1 with room for fields and messages that a receiver may skip.
    V2,
}

impl Version {
    /// The version that two nodes of this release speak.
    pub const LATEST: Self = Self::V2;
    /// Every version that this release speaks, the preferred one first.
    pub const ALL: [Self; 2] = [Self::V2, Self::V1];

    /// The number that starts each side's stream.
    pub const fn number(self) -> u16 {
        match self {
            Self::V1 => 1,
            Self::V2 => 2,
        }
    }

    /// Its name in TLS's application-layer protocol negotiation.
    pub const fn alpn(self) -> &'static [u8] {
        match self {
            Self::V1 => b"ratecast",
            Self::V2 => b"ratecast/2",
        }
    }
}

/// A set of things that a node can do beyond version 1. Bits that this release does not know are kept and ignored.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Features(pub u64);

impl Features {
    /// Nothing beyond version 1.
    pub const NONE: Self = Self(0);
    /// It takes part in transfers whose [`Content`](crate::control::Content) has a packing.
    pub const PACKS: Self = Self(1 << 0);
    /// A coordinator with it keeps a catalogue. A node with it refuses links with barred nodes, and a peer also says
    /// what it holds, stands in for a sender, and deletes copies.
    pub const FLEET: Self = Self(1 << 1);

    /// What this release can do.
    pub const SUPPORTED: Self = Self(Self::PACKS.0 | Self::FLEET.0);

    /// Whether every feature of `other` is in the set.
    pub const fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }
}

impl BitOr for Features {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// What a node or a coordinator runs. Every opening message carries one.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Software {
    /// The release of ratecast, for people. Only `features` may decide anything.
    pub version: String,
    /// What it can do.
    pub features: Features,
}

impl Software {
    /// This release.
    pub fn current() -> Self {
        Self { version: env!("CARGO_PKG_VERSION").into(), features: Features::SUPPORTED }
    }
}

/// The one release that speaks only version 1, and so cannot say what it is.
impl Default for Software {
    fn default() -> Self {
        Self { version: "0.1.0".into(), features: Features::NONE }
    }
}
