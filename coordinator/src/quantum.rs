//! How long a batch on an edge should take.
//!
//! Short batches pay for more control packets, and long ones make the pipeline slow to fill. Their sum is least at a
//! batch of √(overhead × size ÷ (depth × edges into a receiver)) bytes.

use std::time::Duration;

use ratecast_planner::Allocation;

use crate::edges::{Edges, PlanInput};

/// What a batch costs, in bytes' worth: its control packets, their acknowledgements, and the wake-ups for both.
const OVERHEAD: f64 = 500.0;
/// The same where processors are the limit. They are busy while the pipeline fills, so only the wake-ups count.
const BUSY_OVERHEAD: f64 = 4000.0;
/// How many batches' worth of time the pipeline from source to receiver takes to fill.
const PIPELINE_BATCHES: f64 = 2.5;
/// Past both this size and this time, a longer batch saves nothing worth having.
const AMPLE_BYTES: f64 = 24_000.0;
const AMPLE_SECONDS: f64 = 0.1;
const MIN_SECONDS: f64 = 0.010;
const MAX_SECONDS: f64 = 1.0;

/// The quantum for the `edges` of `allocation`. Where there are relays, their edges decide.
pub(crate) fn quantum(input: &PlanInput, allocation: &Allocation, edges: &Edges) -> Duration {
    let edge = match &allocation.relays[..] {
        [] => edges.values().sum::<f64>() / edges.len() as f64,
        relays => relays.iter().map(|relay| relay.rate).sum::<f64>() / relays.len() as f64,
    };
    let download = allocation.download_rates().into_iter().fold(0.0, f64::max);
    let overhead = if input.links_limit { OVERHEAD } else { BUSY_OVERHEAD };
    let best = (overhead * input.snapshot.bits / 8.0 * edge / download / PIPELINE_BATCHES).sqrt();
    let seconds = |bytes: f64| 8.0 * bytes / edge;
    // Without edges the quotient is not a number, and `max` then gives the least.
    Duration::from_secs_f64(
        seconds(best).max(MIN_SECONDS).min(seconds(AMPLE_BYTES).max(AMPLE_SECONDS)).min(MAX_SECONDS),
    )
}
