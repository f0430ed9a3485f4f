//! A node of the swarm. It asks for symbols, relays them, decodes and stores blocks, and serves what it holds.
//! A node that publishes runs the source of `ratecast-source-node` on the same links.
//!
//! [`Node`] makes every decision and does no I/O. [`runtime`] runs one on real sockets and disks.

mod assembler;
mod blame;
mod disk;
mod exchange;
mod fetcher;
mod job;
mod ledger;
mod links;
mod node;
mod output;
mod picker;
mod publications;
pub mod runtime;
#[cfg(test)]
mod testing;
mod transfer;

pub use disk::{Assembly, AssemblyOptions, Cancellation, Disk, Download};
pub use job::{Done, Job};
pub use node::{Load, Node};
pub use output::{Event, Output};
pub use publications::Tree;
