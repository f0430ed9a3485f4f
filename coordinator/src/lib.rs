//! The coordinator admits nodes, keeps estimates of their links, and gives each its edges for every epoch.
//! No file data passes through it.
//!
//! [`Coordinator`] makes every decision and does no I/O. [`runtime`] runs one on a real socket.

mod blame;
mod edges;
mod fleet;
mod machine;
mod member;
mod output;
mod quantum;
pub mod runtime;
mod saved;
#[cfg(test)]
mod testing;
mod transfer;
mod work;

pub use fleet::{BadRow, Records, Row, Table};
pub use machine::{Coordinator, MAX_NODES, Refusal};
pub use member::matches;
pub use output::{Event, Output};
pub use saved::{Saved, SavedError};
pub use work::{Work, Worked};
