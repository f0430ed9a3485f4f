//! What ratecast's nodes say to each other and keep on disk. Nothing here knows a socket or a clock.

pub mod codec;
mod geometry;

pub use geometry::Geometry;
