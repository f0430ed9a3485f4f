//! What ratecast's nodes say to each other. Nothing here knows a socket or a clock.
//!
//! `ratecast-proto` is frozen at version 1 of the protocol. The other crates take their types from here, and
//! what has not changed since version 1 is re-exported.

pub use ratecast_proto::{
    ContentId, Geometry, Manifest, ManifestError, NodeId, RangeSet, TransferId, codec, control, link,
    manifest, status, symbols, text, units,
};
