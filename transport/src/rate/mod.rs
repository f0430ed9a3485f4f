//! How fast a node sends and asks, and how its edges share that. `docs/rate-control.md` explains the whole.
//!
//! One controller finds the rate of a bottleneck. A [`Pacer`] runs it for the node's own uplink or downlink, and a
//! [`PathPacer`] for whatever lies on the way to one other node. All are state machines that take the time as an argument.

mod bucket;
mod controller;
mod delay;
mod fair;
mod loss;
mod meter;
mod pacer;
mod path;
mod quota;
mod throughput;
mod units;

pub use delay::{DelayProbe, Queues};
pub use fair::{FairClock, FairTag};
pub use meter::Meter;
pub use pacer::{DOUBT, Direction, Pacer};
pub use path::PathPacer;
pub use units::ByteRate;
