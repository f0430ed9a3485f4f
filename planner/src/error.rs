//! Why there is no plan.

use crate::Policy;

/// Why a snapshot could not be planned.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum PlanError {
    /// A number in the input is NaN, negative or too large.
    #[error("{what} is {value}, which is out of range")]
    OutOfRange {
        /// Which number.
        what: String,
        /// Its value.
        value: f64,
    },
    /// The policy's solver would take too long.
    #[error("{policy} handles at most {limit} peers, and there are {peers}: use auto or static")]
    TooManyPeers {
        /// The policy that was asked for.
        policy: Policy,
        /// The most peers that it handles.
        limit: usize,
        /// The peers in the snapshot.
        peers: usize,
    },
    /// The policy cannot do what was asked.
    #[error("{policy} cannot {action}")]
    Unsupported {
        /// The policy that was asked for.
        policy: Policy,
        /// What it cannot do.
        action: &'static str,
    },
    /// A finishing order does not list exactly the peers that are waited for.
    #[error("a finishing order must list each unfinished peer that has weight exactly once")]
    BadOrder,
    /// The convex solver did not converge.
    #[error("the solver did not converge ({0}): use auto or static, which need none")]
    Solver(String),
}
