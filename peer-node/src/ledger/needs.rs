//! The blocks that a peer needs for itself, and how much of them it holds.

use ratecast_wire::blocks::{BlockIndex, BlockSet};

#[derive(Debug, Default)]
pub(crate) struct Needs {
    blocks: BlockSet,
    /// Whether the peer has been told that it will need no others.
    closed: bool,
    bytes: u64,
    /// Bytes of the needed blocks that are not verified.
    unverified_bytes: u64,
    /// Bytes of the symbols that it holds of those.
    symbol_bytes: u64,
}

impl Needs {
    pub(crate) fn contains(&self, block: BlockIndex) -> bool {
        self.blocks.contains(block)
    }

    /// The number of needed blocks.
    pub(super) fn count(&self) -> u32 {
        self.blocks.len()
    }

    /// Whether no more blocks will become needed.
    pub(crate) fn is_closed(&self) -> bool {
        self.closed
    }

    /// Whether every block that is needed so far is verified.
    pub(crate) fn are_met(&self) -> bool {
        self.unverified_bytes == 0
    }

    /// Whether every block that will ever be needed is verified.
    pub(crate) fn is_complete(&self) -> bool {
        self.closed && self.are_met()
    }

    /// Bytes held of the needed blocks, as blocks or as symbols.
    pub(crate) fn held_bytes(&self) -> u64 {
        self.bytes - self.missing_bytes()
    }

    pub(crate) fn missing_bytes(&self) -> u64 {
        self.unverified_bytes.saturating_sub(self.symbol_bytes)
    }

    /// Adds a block of `len` bytes that was not needed before, and of which nothing is counted as held.
    pub(super) fn add(&mut self, block: BlockIndex, len: usize) {
        self.blocks.set(block, true);
        self.bytes += len as u64;
        self.unverified_bytes += len as u64;
    }

    pub(super) fn close(&mut self) {
        self.closed = true;
    }

    /// Records that `block`, of `len` bytes, has become verified or has ceased to be.
    pub(super) fn set_verified(&mut self, block: BlockIndex, len: usize, verified: bool) {
        match (self.contains(block), verified) {
            (true, true) => self.unverified_bytes -= len as u64,
            (true, false) => self.unverified_bytes += len as u64,
            (false, _) => {}
        }
    }

    pub(super) fn add_symbols(&mut self, block: BlockIndex, bytes: usize) {
        self.symbol_bytes += if self.contains(block) { bytes as u64 } else { 0 };
    }

    pub(super) fn remove_symbols(&mut self, block: BlockIndex, bytes: usize) {
        self.symbol_bytes -= if self.contains(block) { bytes as u64 } else { 0 };
    }
}
