//! What ratecast's nodes say to each other and keep on disk. Nothing here knows a socket or a clock.

pub mod codec;
pub mod control;
mod ids;
pub mod link;
mod ranges;
pub mod status;
pub mod symbols;
mod geometry;
pub mod units;
pub mod manifest;
pub mod text;

pub use geometry::Geometry;
pub use manifest::{ContentId, Manifest, ManifestError};
pub use ids::{NodeId, TransferId};
pub use ranges::RangeSet;
