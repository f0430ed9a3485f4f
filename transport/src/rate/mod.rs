//! How fast a node sends and asks, and how its edges share that. These are state machines that take the time
//! as an argument. Rates are in bytes a second.

mod bucket;
mod capacity;
mod delay;
mod fair;
mod meter;
mod pacer;
mod quota;

pub use delay::{DelayProbe, Queues};
pub use fair::{FairClock, FairTag};
pub use meter::Meter;
pub use pacer::{Direction, Pacer};
