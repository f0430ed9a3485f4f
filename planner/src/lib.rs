//! Rate allocation for ratecast: who sends to whom and how fast, so that the weighted mean download time is
//! least. Nothing here does I/O. Rates are in bit/s and sizes in bits.
//!
//! "The paper" is B. Xie, M. van der Schaar and R. D. Wesel, *Minimizing Weighted Sum Download Time for
//! One-to-Many File Transfer in Peer-to-Peer Networks* (arXiv 1002.3449). `docs/planning.md` describes the
//! model and lists our departures from it.
//!
//! A [`Replanner`] allocates the epochs of a running transfer, and [`forecast`] simulates one to its end.
//!
//! ```
//! use ratecast_planner::{Peer, Policy, Replanner, Snapshot, forecast};
//!
//! // 48 MB to sixteen peers, with every link at 40 Mbit/s.
//! let peer = Peer { uplink: 40e6, downlink: 40e6, weight: 1.0 };
//! let snapshot = Snapshot::at_start(40e6, 48e6 * 8.0, [peer; 16]);
//!
//! let allocation = Replanner::new(Policy::Auto).allocate(&snapshot)?;
//! assert!(allocation.relays.iter().all(|relay| (relay.rate - 2.5e6).abs() < 1.0));
//! assert!((forecast(Policy::Auto, &snapshot)?.weighted_mean_seconds - 9.6).abs() < 1e-6);
//! # Ok::<(), ratecast_planner::PlanError>(())
//! ```

mod allocation;
mod bound;
mod chunks;
mod convex;
mod epoch;
mod error;
mod fill;
mod fluid;
mod forecast;
mod network;
mod policy;
mod ranking;
mod replanner;
mod rule;
mod schemes;
mod search;
mod snapshot;

pub use allocation::{Allocation, Infeasible, Relay};
pub use chunks::{ChunkRun, route_chunks};
pub use error::PlanError;
pub use forecast::{Forecast, forecast, forecast_in_order, forecast_with_joins};
pub use policy::{Policy, UnknownPolicy};
pub use replanner::Replanner;
pub use search::{Strategy, search};
pub use snapshot::{LivePeer, Peer, Snapshot};
