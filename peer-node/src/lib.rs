//! A node of the swarm. It asks for symbols, relays them, decodes and stores blocks, and serves what it holds.
//! A source is a node that starts with every block.
//!
//! [`Node`] makes every decision and does no I/O. [`runtime`] runs one on real sockets and disks.

mod disk;
mod exchange;
mod job;
mod ledger;
mod links;
mod manifest_fetch;
mod node;
mod output;
pub mod runtime;
mod transfer;

pub use disk::{Disk, Download};
pub use job::{Done, Job};
pub use node::{Load, Node};
pub use output::{Event, Output};
