//! Turns verified blocks into symbols. The source does it for every block, and a peer for those it has decoded.

mod block;
mod fresh;
mod minter;

pub use block::{Blocks, VerifiedBlock};
pub use fresh::FreshSymbols;
pub use minter::{Load, Minter, Urgency};
