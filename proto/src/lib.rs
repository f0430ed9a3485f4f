//! What ratecast's nodes say to each other and keep on disk. Nothing here knows a socket or a clock.

pub mod codec;
pub mod control;
mod geometry;
mod ids;
pub mod link;
pub mod manifest;
mod ranges;
pub mod status;
pub mod symbols;
pub mod text;
pub mod units;

pub use geometry::Geometry;
pub use ids::{NodeId, TransferId};
pub use manifest::{ContentId, Manifest, ManifestError};
pub use ranges::RangeSet;
