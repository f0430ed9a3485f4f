//! What the unit tests of several modules share.

use std::{collections::BTreeMap, ops::Range, path::PathBuf, sync::Mutex, time::Instant};

use bytes::Bytes;
use ratecast_source_node::{Blocks, DiskError};
use ratecast_store::SavedRun;
use ratecast_wire::{
    Geometry, NodeId,
    blocks::{BlockIndex, SymbolRun},
    link::Provenance,
    symbols::Run,
};

use crate::{
    Download,
    ledger::{Ledger, Receipt},
};

/// Blocks of four symbols of 8 bytes.
pub(crate) fn small_blocks() -> Geometry {
    Geometry::new(0, 8, 4).unwrap()
}

pub(crate) fn run(block: u32, ids: Range<u32>) -> SymbolRun {
    Run::new(block, ids).into()
}

/// A ledger whose open table has a full small block for each entry of `needed`.
pub(crate) fn ledger(needed: &[bool]) -> Ledger {
    let mut ledger = Ledger::new(ratecast_wire::blocks::BlockTable::new(small_blocks()));
    for &needed in needed {
        let block = ledger.add_block(32).unwrap();
        if needed {
            ledger.need(block);
        }
    }
    ledger
}

pub(crate) fn minted_by(from: NodeId) -> Receipt {
    Receipt { from, provenance: Provenance::Minted, at: Instant::now() }
}

/// Stores first-hand symbols of zeros, and returns how many were kept.
pub(crate) fn give(ledger: &mut Ledger, run: SymbolRun, from: NodeId) -> u32 {
    let data = vec![0; run.count as usize * ledger.table().symbol_size()];
    ledger.store(run, &data.into(), minted_by(from))
}

/// A download in memory, which knows what its blocks should be.
#[derive(Default)]
pub(crate) struct Memory {
    pub(crate) blocks: Vec<Vec<u8>>,
    /// Saved symbols, by block and slot.
    pub(crate) saved: Mutex<BTreeMap<(u32, u32), Bytes>>,
}

impl Memory {
    pub(crate) fn of(blocks: Vec<Vec<u8>>) -> Self {
        Self { blocks, saved: Mutex::default() }
    }
}

impl Blocks for Memory {
    fn read_block(&self, block: BlockIndex, _: Vec<u8>) -> Result<Vec<u8>, DiskError> {
        Ok(self.blocks[block.0 as usize].clone())
    }
}

impl Download for Memory {
    fn check_block(&self, block: BlockIndex, data: &[u8]) -> bool {
        self.blocks[block.0 as usize] == data
    }

    fn write_block(&self, block: BlockIndex, data: &[u8]) -> Result<(), DiskError> {
        assert!(self.check_block(block, data));
        Ok(())
    }

    fn save_runs(&self, runs: &[(SavedRun, Bytes)]) -> Result<(), DiskError> {
        self.saved
            .lock()
            .unwrap()
            .extend(runs.iter().map(|(run, data)| ((run.block, run.slot), data.clone())));
        Ok(())
    }

    fn load_run(&self, run: &SavedRun) -> Result<Vec<u8>, DiskError> {
        Ok(self.saved.lock().unwrap()[&(run.block, run.slot)].to_vec())
    }

    fn forget_block(&self, _: BlockIndex) -> Result<(), DiskError> {
        Ok(())
    }

    fn publish(&self) -> Result<PathBuf, DiskError> {
        Ok("copy".into())
    }

    fn discard(&self) -> Result<(), DiskError> {
        Ok(())
    }
}
