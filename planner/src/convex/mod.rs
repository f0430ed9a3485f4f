//! The optima that the paper states as convex programs.

mod dynamic;
mod edges;
mod fixed;
mod program;

pub(crate) use dynamic::{best_schedule, schedule};
pub(crate) use fixed::{any_depth, depth2, routing};
