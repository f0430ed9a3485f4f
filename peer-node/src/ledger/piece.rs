//! Symbols of a block that is not decoded yet.

use std::time::Instant;

use bytes::Bytes;
use ratecast_store::SavedRun;
use ratecast_wire::{NodeId, link::Provenance, symbols::Run};

use crate::Download;

/// A run of symbols as it arrived. It is in memory, on disk, or both.
#[derive(Debug, Clone)]
pub(crate) struct Piece {
    pub(crate) run: Run,
    pub(crate) data: Option<Bytes>,
    /// Its first slot in the block's region of the partial file.
    pub(crate) slot: Option<u32>,
    pub(crate) first_hand: bool,
    /// Unknown for what an earlier process saved.
    pub(crate) receipt: Option<Receipt>,
}

/// Where symbols came from.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Receipt {
    pub(crate) from: NodeId,
    pub(crate) provenance: Provenance,
    pub(crate) at: Instant,
}

/// What is remembered of a piece of a block that failed its hash, to compare with the good block later.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Suspect {
    pub(crate) run: Run,
    pub(crate) receipt: Receipt,
    pub(crate) hash: blake3::Hash,
}

impl Piece {
    pub(crate) fn resumed(saved: &SavedRun) -> Self {
        let run = Run { block: saved.block, first: saved.first_id, count: saved.count };
        Self { run, data: None, slot: Some(saved.slot), first_hand: saved.first_hand, receipt: None }
    }

    pub(crate) fn saved(&self) -> Option<SavedRun> {
        let Run { block, first, count } = self.run;
        Some(SavedRun { block, slot: self.slot?, first_id: first, count, first_hand: self.first_hand })
    }

    pub(crate) fn sender(&self) -> Option<NodeId> {
        self.receipt.map(|receipt| receipt.from)
    }

    /// Bytes that it takes up in memory.
    pub(crate) fn resident(&self) -> usize {
        self.data.as_ref().map_or(0, Bytes::len)
    }

    /// Its bytes, from memory or else from disk.
    pub(crate) fn read(&self, download: &dyn Download) -> Result<Bytes, String> {
        match (&self.data, self.saved()) {
            (Some(data), _) => Ok(data.clone()),
            (None, Some(saved)) => download.load_run(&saved).map(Bytes::from),
            (None, None) => Ok(Bytes::new()),
        }
    }

    pub(crate) fn suspect(&self, data: &[u8]) -> Option<Suspect> {
        Some(Suspect { run: self.run, receipt: self.receipt?, hash: blake3::hash(data) })
    }
}
