//! Symbols of a block that is not decoded yet.

use std::time::Instant;

use bytes::Bytes;
use ratecast_source_node::DiskError;
use ratecast_store::SavedRun;
use ratecast_wire::{
    NodeId,
    blocks::{BlockIndex, SymbolId, SymbolRun},
    link::Provenance,
};

use crate::Download;

/// A run of symbols as it arrived. It is in memory, on disk, or both.
#[derive(Debug, Clone)]
pub(crate) struct Piece {
    pub(crate) run: SymbolRun,
    pub(crate) data: Option<Bytes>,
    /// Its first slot in the block's region of the partial file.
    pub(super) slot: Option<u32>,
    /// The checksum of what this process wrote there.
    pub(super) checksum: Option<Checksum>,
    /// Whether it came from a node that minted it, and so may be relayed.
    pub(super) first_hand: bool,
    /// This is `None` for a piece that an earlier process saved.
    pub(crate) receipt: Option<Receipt>,
}

/// Where symbols came from.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Receipt {
    pub(crate) from: NodeId,
    pub(crate) provenance: Provenance,
    pub(crate) at: Instant,
}

/// Tells whether the disk gave back what it was given. It is short because it guards against accidents only.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Checksum([u8; 8]);

impl Checksum {
    pub(crate) fn of(data: &[u8]) -> Self {
        let hash = blake3::hash(data);
        Self(std::array::from_fn(|at| hash.as_bytes()[at]))
    }
}

/// The symbols that `saved` stands for.
pub(crate) fn run_of(saved: &SavedRun) -> SymbolRun {
    SymbolRun { block: BlockIndex(saved.block), first: SymbolId(saved.first_id), count: saved.count }
}

impl Piece {
    pub(super) fn received(run: SymbolRun, data: Bytes, receipt: Receipt) -> Self {
        let first_hand = receipt.provenance == Provenance::Minted;
        Self { run, data: Some(data), slot: None, checksum: None, first_hand, receipt: Some(receipt) }
    }

    pub(super) fn resumed(saved: &SavedRun) -> Self {
        let (slot, first_hand) = (Some(saved.slot), saved.first_hand);
        Self { run: run_of(saved), data: None, slot, checksum: None, first_hand, receipt: None }
    }

    pub(super) fn saved(&self) -> Option<SavedRun> {
        let SymbolRun { block, first, count } = self.run;
        Some(SavedRun {
            block: block.0,
            slot: self.slot?,
            first_id: first.0,
            count,
            first_hand: self.first_hand,
        })
    }

    pub(crate) fn sender(&self) -> Option<NodeId> {
        self.receipt.map(|receipt| receipt.from)
    }

    /// Bytes that it takes up in memory.
    pub(super) fn resident_bytes(&self) -> usize {
        self.data.as_ref().map_or(0, Bytes::len)
    }

    /// Its bytes, from memory or else from disk. Returns `None` if they were damaged on disk, so that the damage is
    /// neither relayed nor held against the piece's sender.
    pub(crate) fn read(&self, download: &dyn Download) -> Result<Option<Bytes>, DiskError> {
        let (None, Some(saved)) = (&self.data, self.saved()) else { return Ok(self.data.clone()) };
        match download.load_run(&saved) {
            Ok(data) => Ok(self.checksum.is_none_or(|sum| sum == Checksum::of(&data)).then(|| data.into())),
            Err(DiskError::Damaged(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }
}
