//! What a server sends from.

use std::ops::Range;

use bytes::Bytes;
use ratecast_wire::{
    blocks::{BlockIndex, BlockTable, SymbolRun},
    link::Provenance,
};

/// What a node holds of a transfer. The defaults describe a node with nothing to relay and no fresh symbols.
pub trait Supply {
    /// The transfer's blocks.
    fn table(&self) -> &BlockTable;

    /// The verified blocks that can be read, from which any symbol can be minted.
    fn mintable(&self) -> impl Iterator<Item = Range<BlockIndex>>;

    /// Whether `block` is one of them.
    fn can_mint(&self, block: BlockIndex) -> bool;

    /// The blocks that may have symbols to relay.
    fn partial_blocks(&self) -> impl Iterator<Item = BlockIndex> {
        std::iter::empty()
    }

    /// The symbols of an undecoded block that may be relayed, in the order in which they came.
    fn relayable(&self, _block: BlockIndex) -> impl Iterator<Item = SymbolRun> {
        std::iter::empty()
    }

    /// Finds the start of a run among the relayable symbols.
    fn relay(&mut self, _run: SymbolRun) -> Relay {
        Relay::Missing
    }

    /// Hands out up to so many symbols that nobody has been sent, from one of these blocks.
    fn grant_fresh(&mut self, _blocks: Range<BlockIndex>, _count: u32) -> Grant {
        Grant { run: None, next_fresh: BlockIndex(u32::MAX) }
    }

    /// Records that a run was requested by id, so that it is no longer fresh.
    fn note_requested(&mut self, _run: SymbolRun) {}
}

/// Whether symbols can be sent now.
#[derive(Debug)]
pub enum Relay {
    /// They are in memory.
    Ready {
        /// As much of the start of the run as is at hand.
        run: SymbolRun,
        /// Who answers for it.
        provenance: Provenance,
        /// Its bytes.
        data: Bytes,
    },
    /// They have to be read first. [`Server::retry_blocked`](super::Server::retry_blocked) says when they have been.
    OnDisk,
    /// The node does not have them.
    Missing,
}

/// The answer to a request for fresh symbols.
#[derive(Debug, Clone, Copy)]
pub struct Grant {
    /// The symbols, if any were left.
    pub run: Option<SymbolRun>,
    /// No block from the first one asked for up to this one has fresh symbols left.
    pub next_fresh: BlockIndex,
}
