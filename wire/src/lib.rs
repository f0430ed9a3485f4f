//! What ratecast's nodes say to each other. Nothing here knows a socket or a clock.
//!
//! [`control`], [`link`] and [`status`] hold the one set of types that the other crates use. [`Wire`] turns them into
//! the bytes of either [`Version`] of the protocol, and `layout.rs` lists where each field goes. `docs/protocol.md`
//! tells how to add a field or a message.
//!
//! `ratecast-proto` is frozen at version 1. What has not changed since then is re-exported from it.

pub mod blocks;
pub mod control;
mod encoding;
pub mod fleet;
mod index;
mod layout;
pub mod link;
pub mod status;
mod version;

pub use encoding::Wire;
pub use ratecast_proto::{
    ContentId, Geometry, Manifest, ManifestError, NodeId, RangeSet, TransferId, codec, manifest, symbols,
    text, units,
};
pub use version::{Features, Software, Version};
