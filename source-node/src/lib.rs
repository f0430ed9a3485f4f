//! The sending side of a node. Nothing here does I/O.
//!
//! A [`Server`] answers receivers' requests for symbols from a [`Supply`]. The [`Source`] is a server whose
//! supply is every block. A peer runs a server too, on what it has received so far.

mod block;
pub mod edge;
mod error;
mod fresh;
mod minter;
mod packer;
mod server;
mod source;

pub use block::{Blocks, VerifiedBlock};
pub use error::DiskError;
pub use minter::{Load, Minter};
pub use packer::{Files, Packer, Product, Task};
pub use server::{Context, Grant, Outbound, Relay, Server, Supply};
pub use source::Source;
